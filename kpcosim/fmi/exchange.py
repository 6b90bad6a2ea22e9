"""A model-exchange FMU as a system for our solvers. `exchange.c` is its face in C."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import byref, c_double, c_int, c_size_t, c_void_p
from functools import cache
from typing import Any

import numpy as np

from kpcosim.base.failures import FailureKind
from kpcosim.base.signals import Vector
from kpcosim.errors import SimulationError
from kpcosim.fmi.directional import DirectionalStruct
from kpcosim.fmi.instance import FmuInstance, InstanceSetup, at_the_start, initialized
from kpcosim.fmi.patterns import declared_patterns
from kpcosim.fmi.ports import pointer
from kpcosim.fmi.sensitivity import Sensitivity
from kpcosim.fmi.sources import CallStruct, FmuStruct, library
from kpcosim.host.abi import SystemStruct, fields

_MOST_EVENT_ITERATIONS = 1000
_SANE_NOMINALS = (1e-15, 1e15)

_Trust = ctypes.CFUNCTYPE(c_int, c_double, ctypes.POINTER(c_double), ctypes.POINTER(c_double))


class _EventInfo(ctypes.Structure):
    """Of FMI 2. FMI 3 takes a pointer to each field, and writes only a flag's first byte."""

    _fields_ = fields(
        (c_int, "again terminate nominals_changed states_changed timed"), (c_double, "time")
    )


class _ModelStruct(ctypes.Structure):
    _fields_ = fields(
        (SystemStruct, "system"),
        (ctypes.POINTER(FmuStruct), "fmu"),
        (CallStruct, "set_time set_states get_states get_derivatives get_indicators complete"),
        (CallStruct, "enter_event iterate leave_event"),
        (DirectionalStruct, "directional"),
        (_Trust, "trust"),
        (c_void_p, "state_of derived factors nominals input_sizes work"),
        (c_double, "step time last_event event_time"),
        (c_int, "derived_count trusted placed"),
    )


@contextmanager
def model_exchange(setup: InstanceSetup) -> Iterator["ModelExchange"]:
    """A fresh instance at time 0, with the events of that instant handled."""
    with initialized(setup, "me") as instance:
        with at_the_start():
            system = ModelExchange(instance, setup.inputs)
        yield system


class ModelExchange:
    """A `CompilableSystem`. A stepwise input takes a new value in `update`, and nowhere else.

    The instance is in continuous-time mode, but for the inside of `update`.
    """

    def __init__(self, instance: FmuInstance, start_inputs: Vector) -> None:
        binding = instance.binding
        fmi3 = instance.version == 3
        self._instance = instance
        self._struct = _ModelStruct()
        self.inputs = binding.inputs
        self.outputs = binding.outputs
        self.indicator_count = binding.indicator_count
        self.explain = instance.explain
        self.patterns = cache(lambda: declared_patterns(binding))
        self._x, self._dx = np.zeros((2, sum(state.size for state, _ in binding.states)))
        self._z = np.zeros(binding.indicator_count)
        self._time = 0.0
        self._clock = c_double(instance.start_time)
        self._info = _EventInfo()
        self._wants_event = c_int()
        self._wants_end = c_int()

        def call(field: str, name: str, *arguments: Any, needed: bool = True) -> Callable[[], None]:
            """For both faces."""
            if not needed:
                return lambda: None
            setattr(self._struct, field, instance.call_struct(name))
            return instance.bound(name, *arguments)

        def on(array: Vector, field: str, name: str) -> Callable[[], None]:
            return call(field, name, pointer(array), c_size_t(len(array)), needed=len(array) > 0)

        self._set_time = call("set_time", "SetTime", self._clock)
        self._set_states = on(self._x, "set_states", "SetContinuousStates")
        self._get_states = on(self._x, "get_states", "GetContinuousStates")
        rates = "GetContinuousStateDerivatives" if fmi3 else "GetDerivatives"
        self._get_derivatives = on(self._dx, "get_derivatives", rates)
        self._get_indicators = on(self._z, "get_indicators", "GetEventIndicators")
        wishes = (c_int(1), byref(self._wants_event), byref(self._wants_end))
        needed = instance.capabilities.needs_completed_step
        self._complete = call("complete", "CompletedIntegratorStep", *wishes, needed=needed)
        self._enter_event = call("enter_event", "EnterEventMode")
        info = [byref(self._info, getattr(_EventInfo, f[0]).offset) for f in _EventInfo._fields_]
        self._iterate = (
            call("iterate", "UpdateDiscreteStates", *info)
            if fmi3
            else call("iterate", "NewDiscreteStates", info[0])
        )
        self._leave_event = call("leave_event", "EnterContinuousTimeMode")

        self._settle()  # initialization ends in event mode
        self.start_state = self._x.copy()
        self.start_inputs = np.array(start_inputs, dtype=float)
        self.nominals = self._nominals()
        self._sensitivity = Sensitivity(self, instance, self._move)
        self.output_rates = self._sensitivity.output_rates
        self.jacobians = self._sensitivity.jacobians

    def derivatives(self, t: float, x: Vector, v: Vector) -> Vector:
        self._move(t, x, v)
        self._get_derivatives()
        return self._dx

    def observe(self, t: float, x: Vector, v: Vector) -> Vector:
        self._move(t, x, v)
        return self._instance.read()

    def indicators(self, t: float, x: Vector, v: Vector) -> Vector:
        self._move(t, x, v)
        self._get_indicators()
        return self._z

    def complete_step(self, t: float, x: Vector, v: Vector) -> bool:
        self._move(t, x, v)
        self._complete()
        if self._wants_end:
            raise self._instance.error(FailureKind.TERMINATED)
        ports = self._instance.input_ports
        return bool(self._wants_event) or any(p.stepwise and p.differs(v) for p in ports)

    def update(self, t: float, x: Vector, before: Vector, after: Vector) -> tuple[Vector, float]:
        self._move(t, x, before)
        self._enter_event()
        self._instance.write(np.asarray(after, dtype=float))
        next_time = self._settle()
        return self._x.copy(), next_time

    @property
    def exact_jacobians(self) -> bool:
        """Whether they come from the FMU's directional derivatives, and not from differences."""
        return self._sensitivity.exact(self._time, self.start_state, self.start_inputs)

    def native(self) -> SystemStruct:
        if not self._struct.fmu:
            self._open_native()
        return self._struct.system  # type: ignore[no-any-return]

    def _move(self, t: float, x: Vector, v: Vector) -> None:
        self._struct.placed = 0  # C skips setting a point that it believes the FMU to be at
        start = self._instance.start_time
        struct = self._struct
        # Round-off must not leave the FMU's clock short of an event.
        least = struct.event_time if t >= struct.event_time - start else struct.last_event
        self._time = t
        self._clock.value = max(start + t, least)
        self._x[:] = x
        self._set_time()
        self._instance.write(np.asarray(v, dtype=float), stepwise=False)
        self._set_states()

    def _settle(self) -> float:
        info = self._info
        for _ in range(_MOST_EVENT_ITERATIONS):
            info.again = info.terminate = info.timed = False
            self._iterate()
            if info.terminate:
                raise self._instance.error(FailureKind.TERMINATED)
            if not info.again:
                self._leave_event()
                self._get_states()  # whatever it says of them: not every FMU reports a change
                due = float(info.time) if info.timed and info.time == info.time else np.inf
                self._struct.last_event = self._clock.value
                self._struct.event_time = due
                return due - self._instance.start_time
        raise self._instance.error(FailureKind.RESTLESS)

    def _nominals(self) -> Vector:
        """The FMU's, else the description's, else 1: some FMUs report 0."""
        reported = np.zeros(len(self._x))
        name = "GetNominalsOfContinuousStates"
        if len(reported) and self._instance.has(name):
            self._instance.bound(name, pointer(reported), c_size_t(len(reported)))()
        states = self._instance.binding.states
        declared = np.array(
            [state.nominal or 0.0 for state, _ in states for _ in range(state.size)]
        )
        nominals = np.ones(len(reported))
        for better in (abs(declared), abs(reported)):
            sane = (better >= _SANE_NOMINALS[0]) & (better <= _SANE_NOMINALS[1])
            nominals[sane] = better[sane]
        return nominals

    def _open_native(self) -> None:
        struct = self._struct
        sensitivity = self._sensitivity
        n = len(self._x)
        m = self.inputs.size
        p = self.outputs.size

        def trust(t: float, x: "ctypes._Pointer[c_double]", v: "ctypes._Pointer[c_double]") -> int:
            try:
                return sensitivity.trusts_outputs(t, np.array(x[:n]), np.array(v[:m]))
            except SimulationError:
                return 0  # the instance is broken, and C's next call says by what

        self._work = np.zeros(2 * n + m + 2 * p + 1)
        struct.system = SystemStruct(None, n, m, p, self.indicator_count)
        struct.fmu = self._instance.native()
        struct.trust = _Trust(trust)
        for name in ("state_of", "derived", "factors", "input_sizes"):
            setattr(struct, name, getattr(sensitivity, name).ctypes.data)
        struct.nominals = self.nominals.ctypes.data
        struct.work = self._work.ctypes.data
        struct.step = sensitivity.step
        struct.derived_count = len(sensitivity.derived)
        if sensitivity.of_outputs:
            struct.directional = sensitivity.of_outputs.struct()
            struct.trusted = -1
        library().kp_exchange_open(byref(struct))
