"""Hands a running task to `task.h`."""

import ctypes
import math
from ctypes import c_double, c_longlong, c_void_p
from typing import Any

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.host.abi import fields
from kpcosim.sampling.view import Indices
from kpcosim.simulation.outcome import DivergenceError, escaped_command
from kpcosim.simulation.running_task import RunningTask
from kpcosim.tracing.kernel import Kernel


class TaskStruct(ctypes.Structure):
    _fields_ = fields(
        (c_double, "offset period interval last_sample next_sample next_switching"),
        (c_longlong, "k"),
        (c_void_p, "lateness bank filters filtered_places"),
        (c_longlong, "filter_count"),
        (c_void_p, "filtered sensors drawn"),
        (c_longlong, "first_drawn draw_count"),
        (c_void_p, "sensed shown"),
        (c_longlong, "shown_count"),
        (c_void_p, "controller measured gather"),
        (c_longlong, "gather_count"),
        (c_void_p, "references tap_targets tap_sources"),
        (c_longlong, "tap_count reference_count"),
        (c_void_p, "memory next_memory outputs published_sources published_targets"),
        (c_longlong, "published_count"),
        (c_void_p, "actuator own_outputs targets"),
        (c_longlong, "size"),
        (c_void_p, "command line"),
        (c_longlong, "line_size"),
        (c_void_p, "fractions levels mean order"),
        (c_longlong, "switching switching_count"),
        (c_void_p, "scratch injected on_commands on_sensed"),
        (c_longlong, "injected_count"),
    )


class CompiledTask:
    """Fills a struct from a task that has started, and owns the memory that it points to."""

    def __init__(self, begun: RunningTask, struct: TaskStruct, outputs: Vector) -> None:
        """`outputs` is where the loop reads those of the plant."""
        self._begun = begun
        self._struct = struct
        self._arrays: dict[str, Any] = {}
        struct.offset = begun.clock.offset
        struct.period = begun.clock.true_period
        struct.interval = begun.interval
        struct.k = begun.k
        struct.last_sample = begun.clock.time(max(begun.k - 1, 0))
        struct.next_sample = begun.next_sample
        self._point(scratch=np.zeros(max(len(outputs), len(begun.line))))
        self._hand_over_sensors(outputs)
        self._hand_over_controller()
        self._hand_over_actuator()
        if injected := begun.injected:
            struct.injected_count = len(injected.values)
            self._point(injected=injected.values)
            self._point(on_commands=injected.on_commands, on_sensed=injected.on_sensed)

    def draw_for(self, duration: float) -> None:
        begun = self._begun
        begun.k = self._struct.k
        begun.draw_for(duration)
        self._struct.first_drawn = begun.first_drawn
        if begun.draws:
            self._point(drawn=begun.drawn)
        if begun.clock.jitter:
            self._point(lateness=begun.lateness)

    def escaped(self) -> DivergenceError:
        """The error for the command that it has just made."""
        arrays = self._arrays
        memories = arrays["memory"], arrays["next_memory"]  # which take turns
        memory = next(each for each in memories if each.ctypes.data == self._struct.memory)
        arguments = memory, arrays["measured"], arrays["references"]
        return escaped_command(self._begun.task, self._struct.k, arrays["command"], *arguments)

    def _hand_over_sensors(self, outputs: Vector) -> None:
        begun = self._begun
        self._point(sensed=begun.sensed.copy() if begun.sensors else outputs)
        self._point_at_indices(shown=begun.shown)
        self._struct.shown_count = len(begun.shown)
        if len(begun.filters):
            self._struct.filter_count = len(begun.filters)
            self._point(bank=begun.bank.values, filtered=np.zeros(len(outputs)))
            self._point_at_indices(filters=begun.filters, filtered_places=begun.filtered_places)
        if begun.sensors:
            self._struct.sensors = _address(begun.sensors.kernel)
            self._struct.draw_count = begun.sensors.draws.size

    def _hand_over_controller(self) -> None:
        begun = self._begun
        struct = self._struct
        assert isinstance(begun.controller.step, Kernel)
        struct.controller = _address(begun.controller.step)
        measured = _in_place(self._arrays["sensed"], begun.gather)
        if measured is None:
            measured = np.zeros(len(begun.gather))
            struct.gather_count = len(begun.gather)
        struct.reference_count = begun.controller.references.size
        references = None if begun.taps_add else _in_place(begun.board.values, begun.tap_sources)
        if references is None:
            references = np.zeros(struct.reference_count)
            struct.tap_count = len(begun.tap_sources)
        struct.published_count = len(begun.published_sources)
        self._point(
            measured=measured,
            references=references,
            memory=begun.memory,
            next_memory=np.zeros(len(begun.memory)),
            outputs=np.zeros(begun.controller.size),
        )
        self._point_at_indices(
            gather=begun.gather,
            tap_targets=begun.tap_targets,
            tap_sources=begun.tap_sources,
            published_sources=begun.published_sources,
            published_targets=begun.published_targets,
        )

    def _hand_over_actuator(self) -> None:
        begun = self._begun
        struct = self._struct
        struct.size = len(begun.targets)
        self._point(command=np.zeros(struct.size), mean=np.zeros(struct.size), line=begun.line)
        self._point_at_indices(own_outputs=begun.own_outputs, targets=begun.targets)
        struct.next_switching = begun.switchings[-1][0] if begun.switchings else math.inf
        if begun.actuator is None:
            return
        struct.actuator = _address(begun.actuator)
        struct.line_size = len(begun.line)
        struct.switching_count = len(begun.fractions)
        struct.switching = struct.switching_count - len(begun.switchings)
        self._point(fractions=begun.fractions, levels=begun.levels)
        self._point_at_indices(order=np.argsort(begun.fractions, kind="stable"))

    def _point(self, **arrays: Any) -> None:
        self._arrays |= arrays
        for name, array in arrays.items():
            setattr(self._struct, name, array.ctypes.data)

    def _point_at_indices(self, **indices: Indices) -> None:
        self._point(**{name: each.astype(np.intc) for name, each in indices.items()})


def _address(kernel: Kernel) -> int:
    return ctypes.addressof(kernel.native())


def _in_place(vector: Vector, indices: Indices) -> Vector | None:
    """Those elements with no copy, if they lie side by side."""
    first = int(indices[0]) if len(indices) else 0
    if indices.tolist() == list(range(first, first + len(indices))):
        return vector[first : first + len(indices)]
    return None
