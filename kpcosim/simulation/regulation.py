"""Which output the scenario's reference is for. It does not matter whether a law reads it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kpcosim.base.signals import Indices, Layout, Matrix, Role, Vector, role_of, signal_with
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.timeline import Timeline, Track

REFERENCE = "voltage_reference"

_ROUND_OFF = 1e-9  # of a reference's value: a smaller jump is the rounding at the end of a ramp


@dataclass(frozen=True)
class Regulation:
    """An output and its reference, which has an element for each input."""

    signal: str
    elements: Indices
    """For each input, the element of `signal` that its reference is for."""

    timeline: Timeline

    @property
    def start(self) -> Vector:
        """The reference before any event."""
        return self.timeline.start[REFERENCE]

    @cached_property
    def tracks(self) -> dict[int, Track]:
        """The course of each element of the reference that moves.

        For an output with a stated start, the reference steps at time 0 from there to its value.
        """
        found = {i: track for (name, i), track in self.timeline.tracks.items() if name == REFERENCE}
        for i in np.flatnonzero(~np.isnan(self._stated_outputs)).tolist():
            found[i] = _from_time_zero(found.get(i), self.start[i])
        return found

    @cached_property
    def _stated_outputs(self) -> Vector:
        """For each input, the value at which its output starts. NaN if that is not stated."""
        stated = self.timeline.initial.plant.get(self.signal)
        return np.full(len(self.elements), np.nan) if stated is None else stated[self.elements]

    def reference_at(self, times: Vector, slack: float = 0.0) -> Matrix:
        """A row for each time. A change within `slack` after it counts."""
        return self.timeline.course(REFERENCE, times, slack)

    def turns(self, element: int) -> tuple[Vector, Vector]:
        """The times from which an overshoot is downwards (-1) or upwards (1), and which.

        It is downwards from a fall of the reference until that rises or the next event comes.
        """
        track = self.tracks.get(element)
        if track is None:
            return np.zeros(0), np.zeros(0)
        reached = track.values[:-1] + track.slopes[:-1] * np.diff(track.times)
        stated = self._stated_outputs[element]
        origin = self.start[element] if np.isnan(stated) else stated
        jumps = track.values - np.append(origin, reached)
        jumps[abs(jumps) <= _ROUND_OFF * abs(track.values)] = 0.0
        moves = np.sign(np.where(jumps, jumps, track.slopes))

        # An event in the middle of a falling ramp changes nothing.
        events = np.array(self.timeline.event_times)
        piece = np.searchsorted(track.times, events, side="right") - 1
        events = events[(piece < 0) | (track.slopes[piece] >= 0)]

        # Of a move and an event at one time, the move counts.
        times, first = np.unique(np.append(track.times[moves != 0], events), return_index=True)
        directions = np.append(moves[moves != 0], np.ones(len(events)))[first]
        is_turn = np.diff(directions, prepend=1.0) != 0
        return times[is_turn].clip(0), directions[is_turn]


def regulation(experiment: Experiment, outputs: Layout) -> Regulation | None:
    """For a plant with these outputs. None if the scenario states no reference for any of them."""
    if REFERENCE not in experiment.references:
        return None
    signal = _regulated_signal(experiment, outputs)
    if signal is None:
        return None
    elements = _paired_elements(experiment.timeline, outputs.sizes[signal])
    return None if elements is None else Regulation(signal, elements, experiment.timeline)


def _from_time_zero(track: Track | None, start: float) -> Track:
    """The same course, with its first point at time 0. Before its own it has the value `start`."""
    if track is None:
        return Track.held(np.zeros(1), np.array([start]))
    later = track.times > 0
    first_slope = track.slopes[~later][-1:].sum()
    return Track(
        np.append(0.0, track.times[later]),
        np.append(track.at(np.zeros(1), start), track.values[later]),
        np.append(first_slope, track.slopes[later]),
    )


def _regulated_signal(experiment: Experiment, outputs: Layout) -> str | None:
    """The voltage, or else a main output that may be one under another name."""
    if voltage := signal_with(Role.VOLTAGE, outputs):
        return voltage
    plant = experiment.plant
    main = plant.port.watched[0]
    may_be_volts = plant.signal_units.get(main) in (None, "V")
    return main if main in outputs and role_of(main) is Role.OTHER and may_be_volts else None


def _paired_elements(timeline: Timeline, output_count: int) -> Indices | None:
    """The output of each input, from 0. None if that cannot be told.

    With enough outputs, each input has its own and the rest are buses. With fewer, inputs share an
    output, as the phases of one converter do, and those with the same reference belong together.
    """
    inputs = np.arange(len(timeline.start[REFERENCE]))
    if output_count >= len(inputs):
        return inputs
    courses = [_course(timeline, i) for i in range(len(inputs))]
    distinct = list(dict.fromkeys(courses))
    if len(distinct) == output_count:
        return np.array([distinct.index(course) for course in courses])
    if len(distinct) == 1 or output_count == 1:
        return inputs % output_count
    return None


def _course(timeline: Timeline, element: int) -> bytes:
    """The same for two elements of the reference that are always equal."""
    parts = [timeline.start[REFERENCE][[element]]]
    if track := timeline.tracks.get((REFERENCE, element)):
        parts += [track.times, track.values, track.slopes]
    return np.concatenate(parts).tobytes()
