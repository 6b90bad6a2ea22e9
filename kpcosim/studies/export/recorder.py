"""A controller that notes what it reads and writes at each of its samples, in either loop.

A run's rows cannot tell that: each task has its own sensors, and may read a signal that another
changes at the same instant.
"""

import ctypes
from ctypes import c_longlong, c_void_p
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from kpcosim.base.signals import Indices, Layout, Vector
from kpcosim.host.abi import KernelStruct, fields
from kpcosim.host.compiler import load_library, read_sources
from kpcosim.host.isolation import SharedArray
from kpcosim.tracing.controller import TracedController
from kpcosim.tracing.kernel import Kernel

_SOURCE = Path(__file__).with_name("recorder.c")
_COUNT = Layout({"(samples taken)": 1})


def recordable(controller: TracedController) -> Layout:
    """The values of one step, among which a recorder's `places` count. The memory is the new."""
    return Layout(
        {
            "measured": controller.measured.size,
            "references": controller.references.size,
            "memory": controller.memory.size,
            "u": controller.size,
        }
    )


def recorded(controller: TracedController, places: Indices, table: SharedArray) -> TracedController:
    """It fills a row of the table at each sample, until the table is full.

    It starts its memory from its own first sample, as exported code does. The number of the
    sample is kept in the memory, so a step that is only rehearsed uses up no row.
    """
    return replace(
        controller,
        memory=controller.memory + _COUNT,
        start=_CountingStart(controller.start),
        step=_RecordingStep(controller.start, controller.step, places, table),
    )


class _CountingStart(Kernel):
    def __init__(self, start: Kernel) -> None:
        super().__init__(start.function, start.coefficients)
        self._start = start

    def __reduce__(self) -> tuple[Any, ...]:
        return _CountingStart, (self._start,)

    def __call__(self, *vectors: Vector) -> list[Vector]:
        (memory,) = self._start(*vectors)
        return [np.append(memory, 0.0)]


class _RecorderStruct(ctypes.Structure):
    _fields_ = fields(
        (c_void_p, "start step"),
        (c_longlong, "measured_size reference_size memory_size output_size"),
        (c_void_p, "values places"),
        (c_longlong, "place_count"),
        (c_void_p, "table"),
        (c_longlong, "row_count"),
    )


class _RecordingStep(Kernel):
    def __init__(self, start: Kernel, step: Kernel, places: Indices, table: SharedArray) -> None:
        super().__init__(step.function, step.coefficients)
        self._start = start
        self._step = step
        self._places = places.astype(np.intc)
        self._table = table

    def __reduce__(self) -> tuple[Any, ...]:
        return _RecordingStep, (self._start, self._step, self._places, self._table)

    def __call__(self, *vectors: Vector) -> list[Vector]:
        counted, measured, references = vectors
        k = int(counted[-1])
        memory = counted[:-1]
        if k == 0:
            (memory,) = self._start(measured, references)
        memory, u = self._step(memory, measured, references)
        if k < len(self._table.array):
            self._table.array[k] = np.concatenate([measured, references, memory, u])[self._places]
        return [np.append(memory, k + 1), u]

    def native(self) -> KernelStruct:
        return self._native[0]

    @cached_property
    def _native(self) -> tuple[KernelStruct, _RecorderStruct, Vector]:
        """With what it points to, which must live as long."""
        memory_size, measured_size, reference_size = self._step.input_sizes
        output_size = self._step.output_sizes[1]
        values = np.zeros(measured_size + reference_size + memory_size + output_size)
        recorder = _RecorderStruct(
            start=ctypes.addressof(self._start.native()),
            step=ctypes.addressof(self._step.native()),
            measured_size=measured_size,
            reference_size=reference_size,
            memory_size=memory_size,
            output_size=output_size,
            values=values.ctypes.data,
            places=self._places.ctypes.data,
            place_count=len(self._places),
            table=self._table.array.ctypes.data,
            row_count=len(self._table.array),
        )
        library = load_library(read_sources(_SOURCE))
        entry = ctypes.cast(library.kp_record, c_void_p)
        return KernelStruct(entry, None, ctypes.addressof(recorder)), recorder, values
