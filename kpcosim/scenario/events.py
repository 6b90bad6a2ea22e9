"""The timeline of `[[events]]` and `[[profiles]]`."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from kpcosim.base.keys import vector
from kpcosim.base.signals import Layout, Vector
from kpcosim.errors import KeyProblem, suggestion
from kpcosim.laws.links import ENABLED, LINK_UP
from kpcosim.scenario.grid import entry_of
from kpcosim.scenario.profiles.tracks import LEAST, read_profile
from kpcosim.scenario.schema import SWITCHES, ScenarioFile
from kpcosim.simulation.timeline import Channel, Timeline, Track

_NEEDS = {
    "source_voltage": "grid.source_voltage, the voltage before the event",
    "line_closed": "grid.lines",
    LINK_UP: 'a law with links, as kind = "consensus" with controller.links',
}


def timeline(tables: ScenarioFile, start: Mapping[str, Vector], drivable: Layout) -> Timeline:
    """A profile that covers time 0 replaces its channels' values in `start`.

    Where there is `converter_on`, the controller's copy of it is added.
    """
    tracks = _profile_tracks(tables, drivable)
    first = {name: values.copy() for name, values in start.items()}
    for (name, i), track in tracks.items():
        first[name][i] = track.at(np.zeros(1), first[name][i])[0]

    tracks |= _event_tracks(tables, drivable, profiled={name for name, _ in tracks})

    if "converter_on" in first:
        first[ENABLED] = first["converter_on"]
        for (name, i), track in list(tracks.items()):
            if name == "converter_on":
                tracks[ENABLED, i] = track
    stop = tables.simulation.stop_time
    event_times = {event.time for event in tables.events or [] if event.time < stop}
    return Timeline(first, tracks, tuple(sorted(event_times)))


def _event_tracks(
    tables: ScenarioFile, drivable: Layout, profiled: set[str]
) -> dict[Channel, Track]:
    steps: dict[str, dict[float, Vector]] = defaultdict(dict)
    for number, event in enumerate(tables.events or [], 1):
        if not event.model_extra:
            raise KeyProblem(
                f"events[{number}]", f"sets nothing. Add one of {', '.join(drivable)}."
            )
        for name, value in event.model_extra.items():
            key = f"events[{number}].{name}"
            _check_drivable(key, name, drivable, tables)
            if event.time in steps[name]:
                raise KeyProblem(key, f"another event sets it at {event.time:g} s. Merge the two.")
            if name in profiled:
                raise KeyProblem(key, "a profile drives it too. Put the step into the profile.")
            values = vector(key, value, drivable.sizes[name], entry_of(name, tables))
            _check_physical(key, name, values)
            if name in SWITCHES:
                _check_switch(key, values, name)
            steps[name][event.time] = values

    tracks = {}
    for name, by_time in steps.items():
        times = sorted(by_time)
        courses = np.array([by_time[time] for time in times]).T
        for i, course in enumerate(courses):
            tracks[name, i] = Track.held(np.array(times), course)
    return tracks


def _profile_tracks(tables: ScenarioFile, drivable: Layout) -> dict[Channel, Track]:
    tracks: dict[Channel, Track] = {}
    stop = tables.simulation.stop_time
    for number, table in enumerate(tables.profiles or [], 1):
        key = f"profiles[{number}]"
        path = None if table.file is None else Path(table.file)
        for (name, i), track in read_profile(key, table, path, drivable).items():
            if (name, i) in tracks:
                raise KeyProblem(key, f"an earlier profile drives {name}[{i + 1}]. Keep one.")
            if name in SWITCHES:
                _check_switch(key, track.values, name, has_ramps=bool(track.slopes.any()))
            if track.times[0] > stop:
                raise KeyProblem(key, _begins_too_late(str(path or "it"), track, stop))
            # A discrete map finishes the period that the run stops in.
            tracks[name, i] = track.between(0.0, stop + tables.shortest_period)
    return tracks


def _begins_too_late(name: str, track: Track, stop: float) -> str:
    first = track.times[0]
    return (
        f"{name} begins at {first:.10g} s, after the stop time of {stop:g} s, and would do "
        f"nothing. As it is read, its course ends {track.times[-1] - first:g} s later. If that is "
        "right, write start_time = 0 to play it. If its times are not in seconds, also state "
        'their unit, as in time_unit = "ms".'
    )


def _check_drivable(key: str, name: str, drivable: Layout, tables: ScenarioFile) -> None:
    if name not in drivable:
        if name in _NEEDS and tables.grid and not tables.plant.foreign:
            raise KeyProblem(key, f"needs {_NEEDS[name]}. Add that, or remove this.")
        hint = suggestion(name, [*drivable, "time"])
        problem = f"is an unknown key.{hint} An event can set {', '.join(drivable)}."
        if tables.plant.foreign:
            problem += " Map an FMU's input in [plant.signals] to drive it."
        raise KeyProblem(key, problem)


def _check_switch(key: str, values: Vector, name: str, has_ramps: bool = False) -> None:
    if has_ramps or not np.isin(values, (0, 1)).all():
        raise KeyProblem(
            key,
            f"sets {name} to a value besides 0 and 1. Write those, or false and true, as steps.",
        )


def _check_physical(key: str, name: str, values: Vector) -> None:
    least, wanted = LEAST.get(name, (-np.inf, ""))
    if (values < least).any():
        raise KeyProblem(
            key, f"holds {values.min():g}, which is not physical. Write values {wanted}."
        )
