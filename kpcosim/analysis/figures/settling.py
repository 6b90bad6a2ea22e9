"""Whether and when a run comes to rest. `docs/results.md` has the definitions."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from kpcosim.analysis.figures.heading import heading
from kpcosim.base.records import Record
from kpcosim.base.signals import Matrix, Vector
from kpcosim.numerics.equilibrium import NoEquilibrium
from kpcosim.simulation.envelope import Envelope
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.peak_detector import Peaks
from kpcosim.simulation.simulation import Trajectory

_BAND = 0.02
_QUIET = 1e-7  # a deviation this small, relative to the signal, is the solver's
# The share of the time that must lie inside the band, at the end, for a run to count as settled.
# Measured from its own last value, a run that is still drifting would else pass for settled.
_CALM_ABOUT_EQUILIBRIUM = 0.05
_CALM_ABOUT_LAST_VALUE = 0.25
_FAR = 0.25  # of the range since the last change
_ADRIFT = 0.05  # of the band, in the last quarter
_UNDAMPED = 0.9  # of the swing in the third quarter, that the last quarter must span again
_SWING, _SWING_AMID_NOISE = 1e-4, 0.02  # of the signal's size
_ON_LIMIT, _AT_LIMIT = 0.1, 1e-6  # of the time since the last change; of the limit's size
_LEAST_SAMPLES = 16


class Unrest(Record):
    """How a run ends that keeps swinging, or sits on a limit of its input."""

    kind: Literal["swing", "limit"]
    signal: str
    lowest: float
    highest: float

    def __str__(self) -> str:
        if self.kind == "limit":
            return f"ends with {self.signal} on its limit of {self.lowest:.6g}"
        return f"keeps swinging, with {self.signal} from {self.lowest:.6g} to {self.highest:.6g}"


def settling_time(experiment: Experiment, run: Trajectory) -> float | None:
    """From the last change of a load or reference until the outputs stay near their end."""
    if run.peaks is None or run.outcome.status != "completed":
        return None
    since = run.peaks.detection.last_change
    end = run.times[-1]
    if since >= end:
        return None
    target = _equilibrium(experiment, since)
    settled = since
    for name in experiment.plant.port.watched:
        if name in run.peaks.envelope.signals:
            settled = max(settled, _enters_band(run.peaks, name, target[name] if target else None))
    calm = _CALM_ABOUT_EQUILIBRIUM if target else _CALM_ABOUT_LAST_VALUE
    return float(f"{settled - since:.6g}") if end - settled >= calm * (end - since) else None


def unrest(experiment: Experiment, run: Trajectory) -> Unrest | None:
    """From the trajectory alone: a loop that is stable near its equilibrium may never get there."""
    if run.peaks is None or run.outcome.status != "completed":
        return None
    return _swing(experiment, run.peaks) or _on_limit(experiment, run.peaks)


def main_signal(experiment: Experiment, envelope: Envelope) -> str:
    """The first of the watched signals that a run has."""
    return next(name for name in experiment.plant.port.watched if name in envelope.signals)


def ends_far_from(experiment: Experiment, peaks: Peaks, rest: Mapping[str, Vector]) -> bool:
    """By more than the faults of its hardware are likely to explain."""
    envelope = peaks.envelope
    name = main_signal(experiment, peaks.envelope)
    span = np.ptp(_span(envelope, name, peaks.detection.last_change, 0, 1), axis=0).max()
    off = abs(envelope.last(name) - rest[name])[_counted(peaks, name)].max(initial=0.0)
    return bool(off > _FAR * span + _QUIET * abs(rest[name]).max())


def _enters_band(peaks: Peaks, name: str, equilibrium: Vector | None) -> float:
    envelope = _without_ripple(peaks, name)
    since = peaks.detection.last_change
    goal, adrift = (
        (equilibrium, 0 * equilibrium)
        if equilibrium is not None
        else heading(envelope, name, since)
    )
    first = np.searchsorted(envelope.starts, since)
    counted = _counted(peaks, name)
    lowest = envelope.lowest(name)[first:]
    highest = envelope.highest(name)[first:]
    deviation = np.maximum(highest - goal, goal - lowest).T[counted].max(axis=0, initial=0.0)
    size = abs(goal[counted]).max(initial=0.0) + deviation.max(initial=0.0)
    band = max(_BAND * deviation.max(initial=0.0), _QUIET * size, 1e-12)
    if (adrift[counted] > max(_ADRIFT * band, _QUIET * size)).any():
        return np.inf
    if not len(outside := np.flatnonzero(deviation > band)):
        return since if len(deviation) else np.inf
    return float(envelope.starts[first + outside[-1]] + envelope.ends[first + outside[-1]]) / 2


def _counted(peaks: Peaks, name: str) -> NDArray[np.intp]:
    """The elements that count at the end: no voltage of an island without supply does."""
    if name == "V":
        return np.flatnonzero(peaks.detection.supplied[-1])
    return np.arange(peaks.envelope.signals.sizes[name])


def _without_ripple(peaks: Peaks, name: str) -> Envelope:
    """The samples, under PWM or where a switched plant's ripple alone would fill the band."""
    whole = peaks.envelope
    samples = peaks.at_samples
    since = peaks.detection.last_change
    if samples is None:
        return whole
    late, late_samples = (np.ptp(_span(e, name, since, 0.75, 1), axis=0) for e in (whole, samples))
    band = _BAND * np.ptp(_span(whole, name, since, 0, 1), axis=0).max()
    return samples if peaks.detection.pwm or (late - late_samples).max() > band else whole


def _span(envelope: Envelope, name: str, since: float, start: float, end: float) -> Matrix:
    """The lowest and highest values, between two shares of the time since the last change."""
    length = envelope.ends[-1] - since
    first, last = (envelope.starts.searchsorted(since + s * length, "right") for s in (start, end))
    bins = slice(max(first - 1, 0), last)
    return np.array([envelope.lowest(name)[bins].min(0), envelope.highest(name)[bins].max(0)])


def _swing(experiment: Experiment, peaks: Peaks) -> Unrest | None:
    since = peaks.detection.last_change
    hardware = experiment.hardware
    sampling = 0.0 if peaks.detection.every_period else experiment.clock.period
    name = main_signal(experiment, peaks.envelope)
    if experiment.clock.stop_time - since <= _LEAST_SAMPLES * sampling:
        return None
    envelope = _without_ripple(peaks, name)
    whole, before, (low, high) = (
        _span(envelope, name, since, start, end) for start, end in ((0, 1), (0.5, 0.75), (0.75, 1))
    )
    rounds = hardware.actuator is not None and hardware.actuator.resolution is not None
    noisy = hardware.chains or hardware.loss_probability or rounds or experiment.plant.foreign
    blurs = [size for c in hardware.chains if c.signal == name for size in (c.noise, c.resolution)]
    least = max(
        (_SWING_AMID_NOISE if noisy else _SWING) * abs(whole).max(),
        2 * _BAND * np.ptp(whole, axis=0).max(),
        1000 * experiment.settings.tolerance,
        *(20 * np.max(size) for size in blurs if size is not None),
    )
    again = np.minimum(high, before[1]) - np.maximum(low, before[0])
    swings = np.where(again > np.maximum(_UNDAMPED * np.ptp(before, axis=0), least), high - low, 0)
    counted = _counted(peaks, name)
    if not swings[counted].any():
        return None
    i = int(counted[swings[counted].argmax()])
    signal = envelope.signals.columns(name)[i]
    return Unrest(kind="swing", signal=signal, lowest=low[i], highest=high[i])


def _on_limit(experiment: Experiment, peaks: Peaks) -> Unrest | None:
    limits = experiment.controller.limits
    actuator = experiment.hardware.actuator
    if limits is None:
        return None
    # Under a profile that moves to the end, there is no time since the last change.
    since = min(peaks.detection.last_change, 0.9 * experiment.clock.stop_time)
    span = _span(peaks.envelope, "u", since, 1 - _ON_LIMIT, 1)
    near = _AT_LIMIT * abs(_span(peaks.envelope, "u", 0.0, 0, 1)).max(axis=0)
    if actuator and actuator.resolution is not None:
        near += actuator.resolution
    for limit in (limits.lower, limits.upper):
        sits = (abs(span - limit) <= near).all(axis=0) & peaks.detection.running[-1]
        for i in np.flatnonzero(sits):
            return Unrest(kind="limit", signal=f"u[{i + 1}]", lowest=limit[i], highest=limit[i])
    return None


def rest_is_known(experiment: Experiment) -> bool:
    """Whether the nominal model can tell where a run is bound."""
    ours = experiment.plant.grid is not None and not experiment.plant.foreign
    return ours and experiment.hardware.keeps_the_rest and experiment.controller.runs_its_law


def _equilibrium(experiment: Experiment, time: float) -> Mapping[str, Vector] | None:
    if not rest_is_known(experiment):
        return None
    try:
        return experiment.controller.rest(experiment.timeline.at(time))
    except NoEquilibrium:
        return None
