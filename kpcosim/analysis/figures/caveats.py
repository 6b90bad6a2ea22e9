"""What limits the trust in a run's figures."""

import numpy as np

from kpcosim.analysis.figures.response import Extremes
from kpcosim.base.signals import Role, signal_with
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.peaks import Peaks
from kpcosim.simulation.simulation import Trajectory

# A current that is less negative than both of these is a zero with the solver's error on it.
_REVERSED_SHARE = 1e-4  # of the peak current
_REVERSED_AMPERES = 1e-6

_ACCURACY = 0.01  # of a signal's range: what a requirement on a peak is judged to
_LEAST_RANGE = 1e-5  # of a signal's size, so that a level signal is not judged by its noise
_ROUND_OFF = 1e-12


def reversed_current(experiment: Experiment, run: Trajectory) -> tuple[str, bool] | None:
    """A remark on a grid's current that goes below zero, and whether only its ripple does."""
    if not experiment.plant.grid or experiment.plant.foreign or not run.peaks:
        return None
    envelope = run.peaks.envelope
    name = signal_with(Role.CURRENT, envelope.signals)
    if run.outcome.status != "completed" or name is None:
        return None
    current = Extremes(envelope.lowest(name), envelope.highest(name))
    if current.lowest >= -max(_REVERSED_SHARE * current.peak, _REVERSED_AMPERES):
        return None

    node = current.lows.min(axis=0).argmin()
    remark = (
        f"{name}[{node + 1}] reverses, down to {current.lowest:.3g} A. The model's converters "
        "conduct both ways. One with a diode would conduct discontinuously there, and its V would "
        "rise above this run's."
    )
    samples = run.peaks.at_samples
    only_ripple = samples is not None and bool(samples.last(name)[node] > 0)
    return remark, only_ripple


def too_coarse(peaks: Peaks) -> bool:
    """Whether over 1% of a signal's range may lie between its samples.

    A parabola leaves its chord by an eighth of its second difference.
    """
    watched = peaks.detection.watched
    groups = peaks.detection.groups
    table = peaks.envelope.table[: peaks.envelope.bins][:, :, watched]
    column_ranges = np.ptp(table, axis=(0, 1)) + _LEAST_RANGE * abs(table).max(axis=(0, 1))
    group_ranges = np.zeros(len(watched))
    np.fmax.at(group_ranges, groups, column_ranges)
    return bool((peaks.bends / 8 > _ACCURACY * group_ranges[groups] + _ROUND_OFF).any())
