"""The structs of `kp_native.h`, and the Python face of a plant that is written in C."""

import ctypes
from collections.abc import Callable
from ctypes import c_char, c_double, c_int, c_void_p
from typing import Protocol

import numpy as np

from kpcosim.errors import SimulationError
from kpcosim.protocols import System
from kpcosim.signals import Layout, Vector

MESSAGE_SIZE = 512

_Read = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p)
_Advance = ctypes.CFUNCTYPE(c_int, c_void_p, c_double, c_double, c_void_p, c_void_p)
_SYSTEM_SIZES = ("states", "inputs", "outputs", "indicator_count")
_SYSTEM_CALLS = ("derivatives", "observe", "output_rates", "indicators", "complete_step", "update")


class KernelStruct(ctypes.Structure):
    _fields_ = (("evaluate", c_void_p), ("coefficients", c_void_p), ("work", c_void_p))


class PlantStruct(ctypes.Structure):
    _fields_ = (
        ("self", c_void_p),
        ("read", _Read),
        ("advance", _Advance),
        ("message", c_char * MESSAGE_SIZE),
    )


class SystemStruct(ctypes.Structure):
    _fields_ = (
        ("self", c_void_p),
        *((name, c_int) for name in _SYSTEM_SIZES),
        *((name, c_void_p) for name in _SYSTEM_CALLS),
        ("message", c_char * MESSAGE_SIZE),
    )


class CompilableSystem(System, Protocol):
    """A system that also has a face in C. Use one face or the other on an instance."""

    def native(self) -> SystemStruct:
        """The C face, valid while this object lives."""

    def explain(self, message: str) -> str:
        """A failure's message from C, with what only Python knows, such as the FMU's log."""


class NativePlant:
    """A `kp_plant`. The compiled loop takes its `struct`; the Python loop calls its methods."""

    def __init__(
        self,
        struct: PlantStruct,
        inputs: Layout,
        outputs: Layout,
        *,
        whole_steps: bool = False,
        explain: Callable[[str], str] = str,
        owner: object = None,
    ) -> None:
        """`owner` is whatever holds the memory that `struct` points to."""
        self.struct = struct
        self.inputs = inputs
        self.outputs = outputs
        self.whole_steps = whole_steps
        self._explain = explain
        self._owner = owner
        self._self, self._read, self._advance = struct.self, struct.read, struct.advance
        self._y, self._v, self._dv = (np.zeros(n) for n in (outputs.size, inputs.size, inputs.size))
        self._y_at, self._v_at, self._dv_at = (a.ctypes.data for a in (self._y, self._v, self._dv))

    def failure(self) -> SimulationError:
        """The error for the call that has just returned nonzero."""
        return SimulationError(self._explain(self.struct.message.decode(errors="replace")))

    def read(self) -> Vector:
        if self._read(self._self, self._y_at):
            raise self.failure()
        return self._y

    def advance(self, time: float, step: float, inputs: Vector, slopes: Vector | None) -> None:
        self._v[:] = inputs
        if slopes is not None:
            self._dv[:] = slopes
        slopes_at = None if slopes is None else self._dv_at
        if self._advance(self._self, time, step, self._v_at, slopes_at):
            raise self.failure()
