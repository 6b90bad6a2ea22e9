"""Whether and when a run comes to rest. `docs/results.md` has the definitions."""

import math
from collections.abc import Mapping
from typing import Literal

import numpy as np

from kpcosim.analysis.figures.trend import Trend, trend
from kpcosim.base.records import Record
from kpcosim.base.signals import Indices, Matrix, Role, Vector, role_of, signals_with
from kpcosim.numerics.equilibrium import NoEquilibrium
from kpcosim.simulation.envelope import Envelope
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.peaks import Peaks
from kpcosim.simulation.simulation import Trajectory

_BAND = 0.02  # of the largest deviation, as is usual for a settling time
_SOLVER_NOISE = 1e-7  # of a signal's size: ten times the default tolerance
_LEAST_BAND = 1e-12  # for a signal that is zero throughout
# The share of the time that must lie inside the band, at the end, for a run to count as settled.
# Measured from its own end, a run that is still drifting would pass with the smaller one.
_HOLD_ABOUT_EQUILIBRIUM = 0.05
_HOLD_ABOUT_TREND = 0.25
_MOST_DRIFT = 0.05  # of the band, in the last quarter: a fifth of it in as long a run again
_FAR = 0.25  # of the range since the last change: more than a sensor's error explains

# An oscillation is sustained if the last quarter spans this much of the third quarter's span again.
_SUSTAINED = 0.9
# It must also be larger than each of these, which a settled run can show too.
_LEAST_SWING = 1e-4  # of the signal's size
_LEAST_SWING_AMID_NOISE = 0.02
_LEAST_SWING_IN_TOLERANCES = 1000
_LEAST_SWING_IN_SENSOR_STEPS = 20  # a sensor's noise or resolution, which the loop amplifies
_LEAST_SAMPLES = 16  # since the last change: four for each quarter

_TIME_ON_LIMIT = 0.1  # of the time since the last change: longer than a transient's touch
_NEAR_LIMIT = 1e-6  # of the input's size, for its rounding


class Unrest(Record):
    """How a run ends that has a sustained oscillation, or sits on a limit of its input."""

    kind: Literal["swing", "limit"]
    signal: str
    lowest: float
    highest: float

    def __str__(self) -> str:
        if self.kind == "limit":
            return f"ends with {self.signal} on its limit of {self.lowest:.6g}"
        return f"keeps swinging, with {self.signal} from {self.lowest:.6g} to {self.highest:.6g}"


def settling_time(experiment: Experiment, run: Trajectory) -> float | None:
    """In s, from the last change of a load or reference until the outputs stay near their rest.

    That rest is the computed equilibrium where it can be trusted, and else the value that the run
    tends to. It need not be the reference.
    """
    peaks = run.peaks
    if peaks is None or run.outcome.status != "completed":
        return None
    since = peaks.detection.last_change
    duration = run.times[-1] - since
    if duration <= 0:
        return None
    names = _settling_signals(experiment, peaks.envelope)
    envelopes = {name: _without_ripple(peaks, name) for name in names}

    def time_about(rests: Mapping[str, Trend], hold: float) -> float | None:
        entries = (_enters_band(peaks, envelopes[name], name, rests[name]) for name in names)
        time = max(entries, default=since) - since
        return float(f"{time:.6g}") if time <= (1 - hold) * duration else None

    about_equilibrium = None
    if equilibrium := _equilibrium(experiment, since):
        rests = {name: Trend(equilibrium[name], 0 * equilibrium[name]) for name in names}
        about_equilibrium = time_about(rests, _HOLD_ABOUT_EQUILIBRIUM)
    trusted = rest_is_known(experiment)
    if trusted and about_equilibrium is not None:
        return about_equilibrium
    # A run that still moves may be creeping towards an equilibrium that is far away.
    if trusted and equilibrium and not all(_stands_still(peaks, name) for name in names):
        return None

    trends = {name: trend(envelopes[name], name, since) for name in names}
    about_trend = time_about(trends, _HOLD_ABOUT_TREND)
    return about_equilibrium if about_trend is None else about_trend


def unrest(experiment: Experiment, run: Trajectory) -> Unrest | None:
    """From the trajectory alone: a loop that is stable near its equilibrium may never get there."""
    if run.peaks is None or run.outcome.status != "completed":
        return None
    return _oscillation(experiment, run.peaks) or _on_limit(experiment, run.peaks)


def main_signal(experiment: Experiment, envelope: Envelope) -> str:
    """The first of the watched signals that a run has."""
    return next(name for name in experiment.plant.port.watched if name in envelope.signals)


def ends_far_from(experiment: Experiment, peaks: Peaks, rest: Mapping[str, Vector]) -> bool:
    """By more than the faults of its hardware are likely to explain."""
    envelope = peaks.envelope
    name = main_signal(experiment, envelope)
    whole = _span(envelope, name, peaks.detection.last_change, 0, 1)
    distance = abs(envelope.last(name) - rest[name])[_counted(peaks, name)].max(initial=0.0)
    allowed = _FAR * np.ptp(whole, axis=0).max() + _SOLVER_NOISE * abs(rest[name]).max()
    return bool(distance > allowed)


def rest_is_known(experiment: Experiment) -> bool:
    """Whether the nominal model can tell where a run comes to rest.

    Under a user's law it cannot: one with no `rest` method is only assumed to reach its reference.
    """
    return _has_nominal_rest(experiment) and not experiment.controller.has_users_code


def _settling_signals(experiment: Experiment, envelope: Envelope) -> list[str]:
    """The watched outputs. With a voltage, the current too, whatever the law knows of the plant."""
    names = [name for name in experiment.plant.port.watched if name in envelope.signals]
    if signals_with(Role.VOLTAGE, names):
        names += signals_with(Role.CURRENT, envelope.signals)
    return list(dict.fromkeys(names))


def _has_nominal_rest(experiment: Experiment) -> bool:
    is_nominal = experiment.plant.grid is not None and not experiment.plant.foreign
    return is_nominal and experiment.controller.rests_as_its_laws_say


def _equilibrium(experiment: Experiment, time: float) -> Mapping[str, Vector] | None:
    if not _has_nominal_rest(experiment):
        return None
    try:
        return experiment.controller.rest(experiment.timeline.at(time))
    except NoEquilibrium:
        return None


def _enters_band(peaks: Peaks, envelope: Envelope, name: str, rest: Trend) -> float:
    """The time, in s, from which a signal stays in the band about its rest. Else infinity.

    It is the middle of the last bin that is not wholly inside.
    """
    since = peaks.detection.last_change
    first = np.searchsorted(envelope.starts, since)
    if first >= envelope.bins:
        return math.inf
    counted = _counted(peaks, name)
    above = envelope.highest(name)[first:] - rest.final_value
    below = rest.final_value - envelope.lowest(name)[first:]
    deviation = np.maximum(above, below).T[counted].max(axis=0, initial=0.0)

    largest = deviation.max()
    noise = _SOLVER_NOISE * (abs(rest.final_value[counted]).max(initial=0.0) + largest)
    band = max(_BAND * largest, noise, _LEAST_BAND)
    if (rest.drift[counted] > max(_MOST_DRIFT * band, noise)).any():
        return math.inf
    outside = first + np.flatnonzero(deviation > band)
    if not len(outside):
        return since
    return float(envelope.starts[outside[-1]] + envelope.ends[outside[-1]]) / 2


def _stands_still(peaks: Peaks, name: str) -> bool:
    """Whether a signal moves by no more than the solver's noise in the last quarter."""
    last_quarter = _span(peaks.envelope, name, peaks.detection.last_change, 0.75, 1)
    last_quarter = last_quarter[:, _counted(peaks, name)]
    noise = _SOLVER_NOISE * abs(last_quarter).max(initial=0.0)
    return bool((np.ptp(last_quarter, axis=0) <= max(noise, _LEAST_BAND)).all())


def _counted(peaks: Peaks, name: str) -> Indices:
    """The elements that count at the end: no voltage of an island without supply does."""
    if role_of(name) is Role.VOLTAGE:
        return np.flatnonzero(peaks.detection.supplied[-1])
    return np.arange(peaks.envelope.signals.sizes[name])


def _without_ripple(peaks: Peaks, name: str) -> Envelope:
    """The samples, under PWM or where a switched plant's ripple alone would fill the band."""
    whole = peaks.envelope
    samples = peaks.at_samples
    if samples is None:
        return whole
    if peaks.detection.pwm:
        return samples
    since = peaks.detection.last_change
    with_ripple = np.ptp(_span(whole, name, since, 0.75, 1), axis=0)
    at_samples = np.ptp(_span(samples, name, since, 0.75, 1), axis=0)
    band = _BAND * np.ptp(_span(whole, name, since, 0, 1), axis=0).max()
    return samples if (with_ripple - at_samples).max() > band else whole


def _span(envelope: Envelope, name: str, since: float, start: float, end: float) -> Matrix:
    """A row of the lowest and one of the highest values, between two shares of the time `since`."""
    duration = envelope.ends[-1] - since
    first = envelope.starts.searchsorted(since + start * duration, "right") - 1
    after = envelope.starts.searchsorted(since + end * duration, "right")
    bins = slice(max(first, 0), after)
    return np.array([envelope.lowest(name)[bins].min(0), envelope.highest(name)[bins].max(0)])


def _oscillation(experiment: Experiment, peaks: Peaks) -> Unrest | None:
    """Of the main signal, if its last two quarters cover nearly the same range."""
    since = peaks.detection.last_change
    period = 0.0 if peaks.detection.every_period else experiment.clock.period
    if experiment.clock.stop_time - since <= _LEAST_SAMPLES * period:
        return None
    name = main_signal(experiment, peaks.envelope)
    envelope = _without_ripple(peaks, name)
    earlier_low, earlier_high = _span(envelope, name, since, 0.5, 0.75)
    low, high = _span(envelope, name, since, 0.75, 1)

    overlap = np.minimum(high, earlier_high) - np.maximum(low, earlier_low)
    least = _least_swing(experiment, name, _span(envelope, name, since, 0, 1))
    is_sustained = overlap > np.maximum(_SUSTAINED * (earlier_high - earlier_low), least)
    counted = _counted(peaks, name)
    swings = np.where(is_sustained, high - low, 0)[counted]
    if not swings.any():
        return None
    i = int(counted[swings.argmax()])
    signal = envelope.signals.columns(name)[i]
    return Unrest(kind="swing", signal=signal, lowest=low[i], highest=high[i])


def _least_swing(experiment: Experiment, name: str, whole_span: Matrix) -> float:
    """From peak to peak, in the signal's unit."""
    hardware = experiment.hardware
    rounds = hardware.resolution is not None
    noisy = hardware.chains or hardware.loss_probability or rounds or experiment.plant.foreign
    share = _LEAST_SWING_AMID_NOISE if noisy else _LEAST_SWING
    floors = [
        share * abs(whole_span).max(),
        2 * _BAND * np.ptp(whole_span, axis=0).max(),
        _LEAST_SWING_IN_TOLERANCES * experiment.settings.tolerance,
    ]
    for chain in hardware.chains:
        for step in (chain.noise, chain.resolution):
            if chain.signal == name and step is not None:
                floors.append(_LEAST_SWING_IN_SENSOR_STEPS * np.max(step))
    return float(max(floors))


def _on_limit(experiment: Experiment, peaks: Peaks) -> Unrest | None:
    limits = experiment.controller.limits
    if limits is None:
        return None
    # Under a profile that moves to the end, there is no time since the last change.
    since = min(peaks.detection.last_change, (1 - _TIME_ON_LIMIT) * experiment.clock.stop_time)
    at_end = _span(peaks.envelope, "u", since, 1 - _TIME_ON_LIMIT, 1)
    near = _NEAR_LIMIT * abs(_span(peaks.envelope, "u", 0.0, 0, 1)).max(axis=0)
    if experiment.hardware.resolution is not None:
        near += experiment.hardware.resolution

    for limit in (limits.lower, limits.upper):
        sits = (abs(at_end - limit) <= near).all(axis=0) & peaks.detection.running[-1]
        if sits.any():
            i = int(sits.argmax())
            return Unrest(kind="limit", signal=f"u[{i + 1}]", lowest=limit[i], highest=limit[i])
    return None
