"""The structs of `kp_native.h`, and the Python face of a plant that is written in C."""

import ctypes
from collections.abc import Callable
from ctypes import c_char_p, c_double, c_int, c_void_p
from typing import Any, Protocol

import numpy as np

from kpcosim.base.failures import Failure, FailureKind
from kpcosim.base.protocols import System
from kpcosim.base.signals import Layout, Vector
from kpcosim.errors import SimulationError

_Read = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p)
_Advance = ctypes.CFUNCTYPE(c_int, c_void_p, c_double, c_double, c_void_p, c_void_p)


def fields(*groups: tuple[Any, str]) -> list[tuple[str, Any]]:
    """A struct's fields, as C declares them: a type, then the names that have it."""
    return [(name, kind) for kind, names in groups for name in names.split()]


class FailureStruct(ctypes.Structure):
    _fields_ = fields((c_int, "kind index"), (c_double, "value time"), (c_char_p, "detail"))

    def read(self) -> Failure:
        kind = list(FailureKind)[self.kind - 1]
        detail = (self.detail or b"").decode()
        return Failure(kind, self.index, self.value, detail, self.time)


class KernelStruct(ctypes.Structure):
    _fields_ = fields((c_void_p, "evaluate coefficients work"))


class PlantStruct(ctypes.Structure):
    _fields_ = fields(
        (c_void_p, "self"),
        (_Read, "read"),
        (_Advance, "advance"),
        (ctypes.POINTER(FailureStruct), "failure"),
    )


class SystemStruct(ctypes.Structure):
    _fields_ = fields(
        (c_void_p, "self"),
        (c_int, "states inputs outputs indicator_count"),
        (c_void_p, "derivatives observe output_rates indicators complete_step update"),
        (ctypes.POINTER(FailureStruct), "failure"),
    )


class CompilableSystem(System, Protocol):
    """A system that also has a face in C. Use one face or the other on an instance."""

    def native(self) -> SystemStruct:
        """The C face, valid while this object lives."""

    def explain(self, failure: Failure) -> Failure:
        """A failure from C, with what only Python knows, such as the FMU's log."""


class NativePlant:
    """A `kp_plant`. The compiled loop takes its `struct`; the Python loop calls its methods."""

    def __init__(
        self,
        struct: PlantStruct,
        inputs: Layout,
        outputs: Layout,
        *,
        whole_steps: bool = False,
        explain: Callable[[Failure], Failure] = lambda failure: failure,
        owner: object = None,
    ) -> None:
        """`owner` is whatever holds the memory that `struct` points to."""
        self.struct = struct
        self.inputs = inputs
        self.outputs = outputs
        self.whole_steps = whole_steps
        self._explain = explain
        self._owner = owner
        self._self = struct.self
        self._read = struct.read
        self._advance = struct.advance
        # The buffers and their addresses are made once, since each sample uses them.
        self._outputs = np.zeros(outputs.size)
        self._inputs = np.zeros(inputs.size)
        self._slopes = np.zeros(inputs.size)
        self._outputs_at = self._outputs.ctypes.data
        self._inputs_at = self._inputs.ctypes.data
        self._slopes_at = self._slopes.ctypes.data

    def failure(self) -> SimulationError:
        """The error for the call that has just returned nonzero."""
        return SimulationError(self._explain(self.struct.failure.contents.read()))

    def read(self) -> Vector:
        if self._read(self._self, self._outputs_at):
            raise self.failure()
        return self._outputs

    def advance(self, time: float, step: float, inputs: Vector, slopes: Vector | None) -> None:
        self._inputs[...] = inputs
        slopes_at = None
        if slopes is not None:
            self._slopes[...] = slopes
            slopes_at = self._slopes_at
        if self._advance(self._self, time, step, self._inputs_at, slopes_at):
            raise self.failure()
