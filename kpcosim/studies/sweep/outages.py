"""Single outages: each line opens and each converter stops, in turn."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpcosim.base.keys import vector
from kpcosim.base.signals import Vector
from kpcosim.errors import InputError, KeyProblem
from kpcosim.report.content import duration
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.overrides import plain
from kpcosim.scenario.reading import Scenario
from kpcosim.scenario.schema import ScenarioFile
from kpcosim.studies.key_values import in_numbers

OUTAGE = "outage"
"""Stands among a sweep's keys. Its values are such as `line 3` and `converter 2`."""

_BREAKERS = {"line": "line_closed", "converter": "converter_on"}
_TOPOLOGY = ("grid", "grid.lines", "grid.nodes", "grid.buses")

# Of a run without events: enough to show the rest before the outage, and most is left for after.
_SHARE_BEFORE = 0.1


@dataclass(frozen=True)
class Outages:
    scenario: Scenario
    time: float
    first_states: dict[str, Vector]
    """Of each kind of breaker that the plant has, unless `[grid]` states them."""

    warnings: list[str]

    @property
    def names(self) -> list[str]:
        return [
            f"{element} {number}"
            for element, signal in _BREAKERS.items()
            for number in range(1, len(self.first_states.get(signal, ())) + 1)
        ]

    def overrides(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """A case's values, with its outage as an event. No later event ends the outage."""
        overrides = {key: value for key, value in values.items() if key != OUTAGE}
        scenario = self.scenario.changed(overrides)
        tables = scenario.tables
        _check_time(self.time, tables)
        element, number = values[OUTAGE].split()
        signal = _BREAKERS[element]

        def with_outage(states: Any) -> Any:
            each = vector(signal, states, len(self.first_states[signal]), element).tolist()
            each[int(number) - 1] = 0
            return [int(state) if state in (0, 1) else state for state in each]

        stated = getattr(tables.grid, signal, None)
        before = self.first_states[signal].tolist() if stated is None else stated
        events = plain(scenario.document.get("events", []))
        timed = sorted(zip(tables.events or (), events, strict=True), key=lambda pair: pair[0].time)
        has_event = False
        for event, written in timed:
            states = (event.model_extra or {}).get(signal)
            if states is None:
                continue
            if event.time < self.time:
                before = states
            else:
                written[signal] = with_outage(states)
                has_event |= event.time == self.time
        if not has_event:
            events.append({"time": self.time, signal: with_outage(before)})
        return overrides | {"events": events}


def outages_of(scenario: Scenario, time: float | str | None, varied: Iterable[str]) -> Outages:
    for key in varied:
        if key == OUTAGE:
            raise KeyProblem(key, "is no key of a scenario. A sweep of outages tries them all.")
        if key in _TOPOLOGY:
            raise KeyProblem(key, "cannot vary with outages. Make a sweep for each grid.")
    experiment = assemble(scenario)
    plant = experiment.plant
    grid = scenario.tables.grid
    warnings = []
    if grid and not plant.foreign:
        states = {"line_closed": np.ones(len(grid.lines)), "converter_on": np.ones(grid.nodes)}
    else:
        start = experiment.timeline.start
        states = {signal: start[signal] for signal in _BREAKERS.values() if signal in plant.inputs}
        if not states:
            raise InputError(
                f"{scenario.origin}: outages need breakers. Use a [grid], or map the inputs "
                "line_closed or converter_on of your plant in [plant.signals]."
            )
        for element, signal in _BREAKERS.items():
            if signal not in states:
                warnings.append(f"No {element} is taken out: the plant has no input {signal}.")
        if not grid:
            warnings.append("A lost load cannot be told without [grid]. Require a lowest_voltage.")
    for signal in states.keys() & experiment.timeline.moved:
        if not any(signal in (event.model_extra or ()) for event in scenario.tables.events or ()):
            raise InputError(
                f"{scenario.origin}: a profile drives {signal}, which an outage must set. Write "
                "that switching as [[events]]."
            )
    seconds = _default_time(scenario.tables) if time is None else _in_seconds(scenario, time)
    _check_time(seconds, scenario.tables)
    return Outages(scenario, seconds, states, warnings)


def _default_time(tables: ScenarioFile) -> float:
    """Before the first event, so that the weakened grid must bear all the scenario's events."""
    stop = tables.simulation.stop_time
    if tables.grid and tables.grid.start == "zero":
        return stop / 2  # which leaves it time to start up
    times = [event.time for event in tables.events or () if 0 < event.time < stop]
    return min(times) / 2 if times else float(f"{_SHARE_BEFORE * stop:.12g}")


def _in_seconds(scenario: Scenario, time: float | str) -> float:
    try:
        seconds = in_numbers(scenario, "simulation.record_detail", time)  # any key in seconds
    except InputError:
        seconds = None
    is_number = isinstance(seconds, int | float) and not isinstance(seconds, bool)
    if not is_number or not 0 <= seconds < math.inf:
        raise InputError(f"The outage's time is {time!r}. Write a time, such as 0.02 or 20ms.")
    return float(seconds)


def _check_time(time: float, tables: ScenarioFile) -> None:
    stop = tables.simulation.stop_time
    if time >= stop:
        raise InputError(
            f"The outage at {duration(time)} does not come before the stop time of "
            f"{duration(stop)}. Give an earlier --outage-time."
        )
