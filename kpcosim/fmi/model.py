"""The calls of a model-exchange instance. Its failures are not yet put in words."""

import ctypes
from collections.abc import Callable
from ctypes import byref, c_bool, c_double, c_int, c_size_t
from typing import Any

import numpy as np

from kpcosim.errors import SimulationError
from kpcosim.fmi.instance import Instance
from kpcosim.fmi.ports import pointer
from kpcosim.fmi.sources import fields
from kpcosim.signals import Vector

MOST_EVENT_ITERATIONS = 1000

# In the order of `model` in exchange.c. The names of FMI 2, and those of FMI 3 where they differ.
_CALLS = (
    *("SetTime", "SetContinuousStates", "GetContinuousStates", "GetDerivatives"),
    *("GetEventIndicators", "CompletedIntegratorStep", "EnterEventMode", "NewDiscreteStates"),
    "EnterContinuousTimeMode",
)
_IN_FMI3 = {
    "GetDerivatives": "GetContinuousStateDerivatives",
    "NewDiscreteStates": "UpdateDiscreteStates",
}
_SANE_NOMINALS = (1e-15, 1e15)


def _event_info(flag: Any) -> type[ctypes.Structure]:
    names = "again terminate nominals_changed states_changed timed"
    return type(
        "EventInfo", (ctypes.Structure,), {"_fields_": fields((flag, names), (c_double, "time"))}
    )


_EVENT_INFO = {2: _event_info(c_int), 3: _event_info(c_bool)}


class Model:
    """An instance in continuous-time mode, but for the inside of `update`."""

    def __init__(self, instance: Instance) -> None:
        binding = instance.binding
        self.instance = instance
        self.x, self._dx = np.zeros((2, sum(state.size for state, _ in binding.states)))
        self._y, self._z = np.zeros(binding.outputs.size), np.zeros(binding.indicator_count)
        self._time, self._info = c_double(), _EVENT_INFO[instance.version]()
        flag = c_int if instance.version == 2 else c_bool
        self._wants_event, self._wants_end = flag(), flag()
        parts = [getattr(type(self._info), name).offset for name, *_ in self._info._fields_]
        arguments: dict[str, list[Any] | None] = {
            "SetTime": [self._time],
            "SetContinuousStates": _sized(self.x),
            "GetContinuousStates": _sized(self.x),
            "GetDerivatives": _sized(self._dx),
            "GetEventIndicators": _sized(self._z),
            "CompletedIntegratorStep": [flag(1), byref(self._wants_event), byref(self._wants_end)]
            if instance.capabilities.needs_completed_step
            else None,
            "EnterEventMode": [],
            "NewDiscreteStates": [
                byref(self._info, at) for at in parts[: 1 if flag is c_int else 6]
            ],
            "EnterContinuousTimeMode": [],
        }
        self.names: list[str | None] = []
        """The FMU's function for each of `_CALLS`, or None where it needs no such call."""
        calls: list[Callable[[], None]] = []
        for name in _CALLS:
            spelt, given = _IN_FMI3.get(name, name) if flag is c_bool else name, arguments[name]
            self.names.append(None if given is None else spelt)
            calls.append((lambda: None) if given is None else instance.bound(spelt, *given))
        self._set_time, self._set_states, self._get_states, self._get_derivatives = calls[:4]
        self._get_indicators, self._complete, self._enter_event = calls[4:7]
        self._iterate, self._leave_event = calls[7:]
        self._settle()  # initialization ends in event mode

    @property
    def time(self) -> float:
        return self._time.value

    def move(self, t: float, x: Vector, v: Vector) -> None:
        self._time.value, self.x[:] = t, x
        self._set_time()
        self.instance.write(np.asarray(v, dtype=float), stepwise=False)
        self._set_states()

    def derivatives(self) -> Vector:
        self._get_derivatives()
        return self._dx

    def outputs(self) -> Vector:
        return self.instance.read(self._y)

    def indicators(self) -> Vector:
        self._get_indicators()
        return self._z

    def complete_step(self, v: Vector) -> bool:
        self._complete()
        if self._wants_end:
            raise SimulationError("{terminated}")
        ports = self.instance.input_ports
        return bool(self._wants_event) or any(p.stepwise and p.differs(v) for p in ports)

    def update(self, after: Vector) -> float:
        """Handle an event. Leaves the state in `x`, and returns the time of the next time event."""
        self._enter_event()
        self.instance.write(np.asarray(after, dtype=float))
        return self._settle()

    def nominals(self) -> Vector:
        """The FMU's, else the description's, else 1: some FMUs report 0."""
        reported, name = np.zeros(len(self.x)), "GetNominalsOfContinuousStates"
        if len(reported) and self.instance.has(name):
            self.instance.bound(name, pointer(reported), c_size_t(len(reported)))()
        states = self.instance.binding.states
        declared = np.array(
            [state.nominal or 0.0 for state, _ in states for _ in range(state.size)]
        )
        nominals = np.ones(len(reported))
        for better in (abs(declared), abs(reported)):
            sane = (better >= _SANE_NOMINALS[0]) & (better <= _SANE_NOMINALS[1])
            nominals[sane] = better[sane]
        return nominals

    def _settle(self) -> float:
        info = self._info
        for _ in range(MOST_EVENT_ITERATIONS):
            info.again = info.terminate = info.timed = False
            self._iterate()
            if info.terminate:
                raise SimulationError("{terminated}")
            if not info.again:
                self._leave_event()
                self._get_states()  # whatever it says of them: not every FMU reports a change
                return float(info.time) if info.timed and info.time == info.time else np.inf
        raise SimulationError("{restless}")


def _sized(array: Vector) -> list[Any] | None:
    return [pointer(array), c_size_t(len(array))] if len(array) else None
