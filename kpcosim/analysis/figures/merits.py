"""Figures of merit, from a run's envelope and its last row. `docs/results.md` defines each."""

from contextlib import suppress

import numpy as np

from kpcosim.analysis.figures.inputs import input_kinds
from kpcosim.analysis.figures.settling import main_signal, settling_time, unrest
from kpcosim.base.signals import Matrix, Vector
from kpcosim.errors import InputError
from kpcosim.laws.law import Samples
from kpcosim.simulation.detection import reference_turns
from kpcosim.simulation.envelope import DEVIATION, Envelope
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.peak_detector import Peaks
from kpcosim.simulation.simulation import Trajectory
from kpcosim.simulation.supply import Flags

Merits = dict[str, float | None]

_STEP = 0.05  # of V*, or of y's largest deviation: a start further off than this is a step
_REVERSED = 1e-4  # of the peak current


def mean_input(run: Trajectory) -> Matrix:
    """The input as the plant feels it: under PWM, its mean over each period."""
    return run.signal("u_mean" if run.names("u_mean") else "u")


def merits(experiment: Experiment, run: Trajectory, at_rest: bool | None = None) -> Merits:
    """What needs the end of the run is None if the run did not get there.

    `at_rest` says that the run has no `unrest`, if that is known.
    """
    if not len(run.rows) or run.peaks is None or not run.peaks.envelope.bins:
        return {}
    envelope = run.peaks.envelope
    final = _final_errors(experiment, run)
    at_rest = not unrest(experiment, run) if at_rest is None else at_rest
    final["settling_time"] = settling_time(experiment, run) if at_rest else None
    if run.outcome.status != "completed":
        final = dict.fromkeys(final)

    detection = run.peaks.detection
    supplied = detection.supplied[: envelope.bins]
    running = detection.running[: envelope.bins]
    found: dict[str, float] = {}
    if "V" in envelope.signals:
        found["lowest_voltage"], found["highest_voltage"] = _range(envelope, "V", supplied)
    if DEVIATION in envelope.signals:
        low, high = _range(envelope, DEVIATION, running)
        found["peak_deviation"] = max(-low, high, 0.0)
        found["overshoot"] = _overshoot(experiment, envelope, running, run.signal("V")[0])
    else:
        found |= _about_last_value(experiment, run, envelope)
    if "I" in envelope.signals:
        found["peak_current"] = max(map(abs, _range(envelope, "I")))
    found["lowest_input"], found["highest_input"] = _range(envelope, "u", running)
    for kind in input_kinds(experiment).values():
        own = np.isin(np.arange(running.shape[1]), kind.elements)
        low, high = _range(envelope, "u", running & own)
        found |= {f"lowest_input[{kind.converter}]": low, f"highest_input[{kind.converter}]": high}
    return final | {name: float(x) if np.isfinite(x) else None for name, x in found.items()}


def reversed_current(experiment: Experiment, run: Trajectory) -> tuple[str, bool] | None:
    """A remark on a grid's current that goes below zero, and whether only its ripple does."""
    if not experiment.plant.grid or experiment.plant.foreign or not run.peaks:
        return None
    envelope = run.peaks.envelope
    samples = run.peaks.at_samples
    if run.outcome.status != "completed" or "I" not in envelope.signals:
        return None
    lowest = envelope.lowest("I")
    floor = -_REVERSED * max(map(abs, _range(envelope, "I")))
    node = lowest.min(axis=0).argmin()
    if lowest.min() >= min(floor, -1e-6):
        return None
    remark = (
        f"I[{node + 1}] reverses, down to {lowest.min():.3g} A. The model's converters conduct "
        "both ways. One with a diode would conduct discontinuously there, and its V would rise "
        "above this run's."
    )
    return remark, samples is not None and bool(samples.last("I")[node] > 0)


def too_coarse(peaks: Peaks) -> bool:
    """Whether a signal bends so much from sample to sample that 1% of it may lie between."""
    watched = peaks.detection.watched
    groups = peaks.detection.groups
    table = peaks.envelope.table[: peaks.envelope.bins][:, :, watched]
    ranges = np.zeros(len(watched))
    np.fmax.at(ranges, groups, np.ptp(table, axis=(0, 1)) + 1e-5 * abs(table).max(axis=(0, 1)))
    return bool((peaks.bends / 8 > 0.01 * ranges[groups] + 1e-12).any())


def _range(envelope: Envelope, signal: str, counted: Flags | bool = True) -> tuple[float, float]:
    return (
        float(np.fmin.reduce(envelope.lowest(signal), None, initial=np.inf, where=counted)),
        float(np.fmax.reduce(envelope.highest(signal), None, initial=-np.inf, where=counted)),
    )


def merit_notes(experiment: Experiment, run: Trajectory) -> list[str]:
    """Why the figures of a user's law are missing, if they are."""
    try:
        if experiment.controller.own and len(run.rows):
            experiment.controller.errors(_last_samples(experiment, run))
    except InputError as error:
        return [f"{error} Its figures are left out."]
    return []


def _last_samples(experiment: Experiment, run: Trajectory) -> Samples:
    last = {name: run.signal(name)[-1] for name in experiment.plant.outputs if run.names(name)}
    return Samples(experiment.timeline.at(run.times[-1]) | last, u=mean_input(run)[-1])


def _final_errors(experiment: Experiment, run: Trajectory) -> Merits:
    assert run.peaks is not None
    samples = _last_samples(experiment, run)
    errors: Merits = {}
    if DEVIATION in run.peaks.envelope.signals:
        V_star = samples["voltage_reference"]
        running = run.peaks.detection.running[-1]
        off = abs(samples["V"][: len(V_star)] - V_star)
        errors["regulation_error"] = float(off.max(initial=0.0, where=running))
    with suppress(InputError):  # which `merit_notes` tells
        errors |= experiment.controller.errors(samples)
    if "input_error" in errors and "input_reference" in samples:
        off = abs(samples["u"] - samples["input_reference"])
        for kind in input_kinds(experiment).values():
            errors[f"input_error[{kind.converter}]"] = float(off[kind.elements].max())
    return errors


def _overshoot(experiment: Experiment, envelope: Envelope, running: Flags, first: Vector) -> float:
    lowest = envelope.lowest(DEVIATION)
    highest = envelope.highest(DEVIATION)
    timeline = experiment.timeline
    upwards = np.ones(lowest.shape, dtype=bool)
    starts = envelope.starts + experiment.clock.slack
    for node, V_star in enumerate(timeline.start["voltage_reference"]):
        times, directions = reference_turns(timeline, node)
        upwards[:, node] = np.append(1, directions)[np.searchsorted(times, starts, "right")] > 0
        if first[node] > (1 + _STEP) * V_star and 0 not in timeline.event_times:
            # A plant that starts above its reference comes down to it.
            upwards[starts < min(timeline.event_times, default=np.inf), node] = False
    beyond = np.where(upwards, highest, -lowest)
    return float(np.fmax.reduce(beyond, None, initial=0.0, where=running))


def _about_last_value(
    experiment: Experiment, run: Trajectory, envelope: Envelope
) -> dict[str, float]:
    """With no V*, the value at the end stands in for the reference."""
    assert run.peaks is not None
    name = main_signal(experiment, envelope)
    last: Vector = run.signal(name)[-1]
    above = envelope.highest(name) - last
    below = last - envelope.lowest(name)
    found = {"peak_deviation": float(np.nanmax([above, below])), "overshoot": np.nan}
    since = int(np.searchsorted(envelope.starts, run.peaks.detection.last_change))
    if run.outcome.status == "completed" and since < envelope.bins:
        above = above[since:]
        below = below[since:]
        falls = above[0] > _STEP * np.maximum(above, below).max(axis=0)
        found["overshoot"] = float(np.where(falls, below, above).max(initial=0.0))
    return found
