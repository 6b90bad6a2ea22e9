"""The Python face of a system that is written in C."""

import ctypes
from ctypes import c_double, c_int, c_void_p
from dataclasses import replace

import numpy as np

from kpcosim.base.failures import Failure
from kpcosim.base.signals import Vector
from kpcosim.errors import SimulationError
from kpcosim.host.abi import SystemStruct

# Each function of a `kp_system` takes itself, the time, and this many arrays.
_ARRAY_COUNTS = {
    "derivatives": 3,
    "observe": 3,
    "output_rates": 5,
    "indicators": 3,
    "complete_step": 3,
    "update": 4,
}


class _Buffer:
    """An array that stays at one address. Filling it checks the size that C relies on."""

    def __init__(self, size: int) -> None:
        self.values = np.zeros(size)
        self.address = self.values.ctypes.data

    def filled(self, values: Vector) -> int:
        self.values[:] = values
        return self.address


class NativeSystem:
    """The methods of an `OpenSystem`, as calls of a `kp_system` that has been opened."""

    def __init__(self, struct: SystemStruct) -> None:
        self._system = struct
        self._functions = {}
        for name, count in _ARRAY_COUNTS.items():
            prototype = ctypes.CFUNCTYPE(c_int, c_void_p, c_double, *[c_void_p] * count)
            if address := getattr(struct, name):
                self._functions[name] = prototype(address)
        self._x = _Buffer(struct.states)
        self._dx = _Buffer(struct.states)
        self._v = _Buffer(struct.inputs)
        self._other_v = _Buffer(struct.inputs)
        self._y = _Buffer(struct.outputs)
        self._dy = _Buffer(struct.outputs)
        self._z = _Buffer(struct.indicator_count)

    def native(self) -> SystemStruct:
        return self._system

    def explain(self, failure: Failure) -> Failure:
        """A failure from C, with what only Python knows."""
        return failure

    def failure(self) -> SimulationError:
        """The error for the call that has just returned nonzero."""
        failure = self._system.failure.contents.read()
        return SimulationError(self.explain(replace(failure, time=None)))

    def derivatives(self, t: float, x: Vector, v: Vector) -> Vector:
        self._call("derivatives", t, x, v, self._dx.address)
        return self._dx.values

    def observe(self, t: float, x: Vector, v: Vector) -> Vector:
        self._call("observe", t, x, v, self._y.address)
        return self._y.values

    def output_rates(self, t: float, x: Vector, v: Vector, dx: Vector, dv: Vector | None) -> Vector:
        slopes = None if dv is None else self._other_v.filled(dv)
        self._call("output_rates", t, x, v, self._dx.filled(dx), slopes, self._dy.address)
        return self._dy.values

    def indicators(self, t: float, x: Vector, v: Vector) -> Vector:
        self._call("indicators", t, x, v, self._z.address)
        return self._z.values

    def complete_step(self, t: float, x: Vector, v: Vector) -> bool:
        wants_event = c_int()
        self._call("complete_step", t, x, v, ctypes.addressof(wants_event))
        return bool(wants_event)

    def update(self, t: float, x: Vector, before: Vector, after: Vector) -> tuple[Vector, float]:
        next_time = c_double()
        self._call("update", t, x, before, self._other_v.filled(after), ctypes.addressof(next_time))
        return self._x.values.copy(), next_time.value

    def _call(self, name: str, t: float, x: Vector, v: Vector, *more: int | None) -> None:
        if self._functions[name](self._system.self, t, self._x.filled(x), self._v.filled(v), *more):
            raise self.failure()
