"""The figures of merit. `docs/results.md` defines each, and `docs/contributing.md` how to add one.

Results, reports, comparisons, sweeps and requirements all take them from `FIGURES`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kpcosim.analysis.figures.inputs import input_kinds
from kpcosim.analysis.figures.response import Extremes, RunResponse
from kpcosim.analysis.figures.settling import main_signal, settling_time, unrest
from kpcosim.base.signals import Flags, Role
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.regulation import Regulation
from kpcosim.simulation.simulation import Trajectory

Merits = dict[str, float | None]

# Of the reference, or else of the largest deviation. An output that starts further off than this
# makes a step, and overshoots in that step's direction. A droop of 5% is usual, and is no step.
_STEP = 0.05


class Meaning(NamedTuple):
    """What a figure is, where that is not its usual meaning."""

    qualifier: str
    """Follows the figure's name in reports."""

    note: str
    """For its requirement."""


FROM_FINAL_VALUE = Meaning(
    "from the final value",
    "It is measured from the output's final value: no voltage_reference is stated for that output.",
)
WEIGHTED_MEAN = Meaning(
    "weighted mean", "It is the weighted mean of V − V*, which is what this law regulates."
)
BY_THE_LAW = Meaning("as the law defines it", "It is what the law's errors method gives.")
SUPPLIED_NODES = Meaning("nodes with supply", "It leaves out a node while that has no supply.")

Measure = Callable[[RunResponse], float | dict[str, float] | None]
"""Gives None if the plant has no such figure, and NaN if this run has no value for it.

A dictionary holds the figure under its name, and its variants under theirs.
"""


@dataclass(frozen=True)
class Figure:
    name: str
    measure: Measure
    label: str
    """What reports call it."""

    unit: str | Role
    """A unit, or the role of the signal whose unit it has."""

    at_end: bool = False
    """True if only a run that completes has it."""

    of_voltage: bool = False
    """True if no requirement on it is met while a load has no supply."""

    larger_is_better: bool = False
    """True if a requirement is a lower limit."""

    in_range: bool = False
    """True for one end of a range. Reports show the two ends in one row, and rank neither."""

    meaning: Callable[[RunResponse], Meaning | None] = lambda response: None


def _regulation_error(response: RunResponse) -> float | dict[str, float] | None:
    deviation = response.final_deviation
    by_the_law = response.law_figures.get("regulation_error")
    if deviation is None:
        return by_the_law
    largest = float(abs(deviation).max(initial=0.0))
    if by_the_law is None:
        return largest
    return {"regulation_error": by_the_law, "largest_regulation_error": largest}


def _regulation_meaning(response: RunResponse) -> Meaning | None:
    if "regulation_error" not in response.law_figures:
        return _voltage_meaning(response)
    return BY_THE_LAW if response.experiment.controller.has_users_code else WEIGHTED_MEAN


def _input_error(response: RunResponse) -> dict[str, float] | None:
    if "input_error" not in response.law_figures:
        return None
    errors = {"input_error": response.law_figures["input_error"]}
    samples = response.final_samples
    if "input_reference" in samples:
        distance = abs(samples["u"] - samples["input_reference"])
        for kind in input_kinds(response.experiment).values():
            errors[f"input_error[{kind.converter}]"] = float(distance[kind.elements].max())
    return errors


def _sharing_error(response: RunResponse) -> float | None:
    return response.law_figures.get("sharing_error")


def _peak_deviation(response: RunResponse) -> float:
    if response.deviation is None or response.final_deviation is None:
        return _about_final_value(response).peak
    # A step of the reference at the stop time lies in no bin.
    return max(response.deviation.peak, float(abs(response.final_deviation).max(initial=0.0)))


def _overshoot(response: RunResponse) -> float:
    deviation = response.deviation
    if deviation is None or response.regulation is None:
        return _overshoot_of_final_value(response)
    upwards = _overshoots_upwards(response, response.regulation)
    beyond = np.where(upwards, deviation.highs, -deviation.lows)
    return float(np.fmax.reduce(beyond, None, initial=0.0, where=deviation.where))


def _overshoots_upwards(response: RunResponse, regulated: Regulation) -> Flags:
    """For each bin and input: False while the output is on its way down to its reference."""
    event_times = response.experiment.timeline.event_times
    starts = response.envelope.starts + response.experiment.clock.slack
    upwards = np.ones((len(starts), len(regulated.elements)), dtype=bool, order="F")
    for element in regulated.tracks:
        times, directions = regulated.turns(element)
        turns_made = np.searchsorted(times, starts, side="right")
        upwards[:, element] = np.append(1, directions)[turns_made] > 0
    if 0 not in event_times:
        first = response.run.signal(regulated.signal)[0, regulated.elements]
        starts_above = first > (1 + _STEP) * regulated.start
        before_events = starts < min(event_times, default=np.inf)
        upwards[np.ix_(before_events, starts_above)] = False
    return upwards


def _about_final_value(response: RunResponse) -> Extremes:
    """The main output less its last value, which stands in for a reference."""
    envelope = response.envelope
    name = main_signal(response.experiment, envelope)
    final = response.run.signal(name)[-1]
    return Extremes(envelope.lowest(name) - final, envelope.highest(name) - final)


def _overshoot_of_final_value(response: RunResponse) -> float:
    """After the last change."""
    envelope = response.envelope
    first = int(np.searchsorted(envelope.starts, response.peaks.detection.last_change))
    if not response.completed or first >= envelope.bins:
        return math.nan
    extremes = _about_final_value(response)
    above = extremes.highs[first:]
    below = -extremes.lows[first:]
    falls = above[0] > _STEP * np.maximum(above, below).max(axis=0)
    return float(np.where(falls, below, above).max(initial=0.0))


def _deviation_meaning(response: RunResponse) -> Meaning | None:
    if response.regulation is None:
        return FROM_FINAL_VALUE
    return _voltage_meaning(response)


def _voltage_meaning(response: RunResponse) -> Meaning | None:
    """Which outputs have a reference, where only their order tells it and not a grid."""
    regulated = response.regulation
    if regulated is None or response.experiment.plant.grid:
        return None
    columns = response.envelope.signals.columns(regulated.signal)
    count = len(regulated.elements)
    if len(columns) <= count:
        return None
    covered = columns[0] if count == 1 else f"{columns[0]} to {columns[count - 1]}"
    return Meaning(f"{covered} only", f"It covers {covered} only: each input has one reference.")


def _peak_current(response: RunResponse) -> float | None:
    current = response.extremes(Role.CURRENT)
    return current.peak if current else None


def _settling_time(response: RunResponse) -> float:
    time = settling_time(response.experiment, response.run) if response.at_rest else None
    return math.nan if time is None else time


def _lowest_voltage(response: RunResponse) -> float | None:
    voltage = response.extremes(Role.VOLTAGE)
    return voltage.lowest if voltage else None


def _highest_voltage(response: RunResponse) -> float | None:
    voltage = response.extremes(Role.VOLTAGE)
    return voltage.highest if voltage else None


def _range_meaning(response: RunResponse) -> Meaning | None:
    supplied = response.peaks.detection.supplied[: response.envelope.bins]
    return None if supplied.all() else SUPPLIED_NODES


def _lowest_input(response: RunResponse) -> dict[str, float]:
    return {
        f"lowest_input{kind}": extremes.lowest
        for kind, extremes in _input_extremes(response).items()
    }


def _highest_input(response: RunResponse) -> dict[str, float]:
    return {
        f"highest_input{kind}": extremes.highest
        for kind, extremes in _input_extremes(response).items()
    }


def _input_extremes(response: RunResponse) -> dict[str, Extremes]:
    """Of all inputs, and in a mixed grid of each kind of converter, by the end of a key."""
    whole = response.extremes(Role.INPUT)
    assert whole is not None
    kinds = input_kinds(response.experiment).values()
    return {"": whole} | {f"[{kind.converter}]": whole.of(kind.elements) for kind in kinds}


_TABLE = (
    Figure(
        "regulation_error",
        _regulation_error,
        "regulation error",
        Role.VOLTAGE,
        at_end=True,
        of_voltage=True,
        meaning=_regulation_meaning,
    ),
    Figure("input_error", _input_error, "distance of u from u*", Role.INPUT, at_end=True),
    Figure("sharing_error", _sharing_error, "sharing error", Role.CURRENT, at_end=True),
    Figure("settling_time", _settling_time, "settling time", "s", at_end=True, of_voltage=True),
    Figure(
        "lowest_voltage",
        _lowest_voltage,
        "voltage range",
        "V",
        of_voltage=True,
        larger_is_better=True,
        in_range=True,
        meaning=_range_meaning,
    ),
    Figure(
        "highest_voltage",
        _highest_voltage,
        "voltage range",
        "V",
        of_voltage=True,
        in_range=True,
        meaning=_range_meaning,
    ),
    Figure(
        "peak_deviation",
        _peak_deviation,
        "peak deviation",
        Role.VOLTAGE,
        of_voltage=True,
        meaning=_deviation_meaning,
    ),
    Figure(
        "overshoot",
        _overshoot,
        "overshoot",
        Role.VOLTAGE,
        of_voltage=True,
        meaning=_deviation_meaning,
    ),
    Figure("peak_current", _peak_current, "peak current", "A"),
    Figure("lowest_input", _lowest_input, "input range", Role.INPUT, in_range=True),
    Figure("highest_input", _highest_input, "input range", Role.INPUT, in_range=True),
)
FIGURES = {figure.name: figure for figure in _TABLE}
"""In the order of a result's keys and columns."""

REPORTED = sorted(_TABLE, key=lambda figure: (figure.in_range, figure.unit == "s"))
"""In the order of a report's rows: errors and peaks, then times, then ranges."""


@dataclass
class Measurement:
    """The figures of one run."""

    values: Merits = field(default_factory=dict)
    meanings: dict[str, Meaning] = field(default_factory=dict)
    """Of those figures that do not have their usual one."""

    notes: list[str] = field(default_factory=list)

    @property
    def qualifiers(self) -> dict[str, str]:
        return {name: meaning.qualifier for name, meaning in self.meanings.items()}


def measure(experiment: Experiment, run: Trajectory, at_rest: bool | None = None) -> Measurement:
    """`at_rest` says that the run has no `unrest`, if that is known."""
    found = Measurement()
    if not len(run.rows) or run.peaks is None or not run.peaks.envelope.bins:
        return found
    if at_rest is None:
        at_rest = unrest(experiment, run) is None
    response = RunResponse(experiment, run, run.peaks, at_rest)

    for figure in FIGURES.values():
        measured = figure.measure(response)
        if measured is None:
            continue
        values = measured if isinstance(measured, dict) else {figure.name: measured}
        is_known = response.completed or not figure.at_end
        for key, value in values.items():
            found.values[key] = float(value) if is_known and math.isfinite(value) else None
        if meaning := figure.meaning(response):
            found.meanings[figure.name] = meaning

    for key, value in response.law_figures.items():
        found.values.setdefault(key, value if response.completed else None)
    if response.law_failure:
        found.notes.append(f"{response.law_failure} Its figures are left out.")
    return found


def merits(experiment: Experiment, run: Trajectory) -> Merits:
    """What needs the end of the run is None if the run did not get there."""
    return measure(experiment, run).values
