"""A model-exchange FMU as a system for our solvers. This opens `exchange.c` on an instance."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_double, c_int, c_void_p
from functools import cache
from typing import Any, Protocol

import numpy as np

from kpcosim.base.failures import Failure
from kpcosim.base.protocols import OpenSystem
from kpcosim.base.signals import Matrix, Vector
from kpcosim.errors import SimulationError
from kpcosim.fmi.directional import Directional, DirectionalStruct
from kpcosim.fmi.instance import FmuInstance, InstanceSetup, at_the_start, initialized
from kpcosim.fmi.patterns import declared_patterns
from kpcosim.fmi.ranges import LimitStruct, RangeLimit
from kpcosim.fmi.sensitivity import Sensitivity
from kpcosim.fmi.sources import CallStruct, FmuStruct, library
from kpcosim.host.abi import CompilableSystem, SystemStruct, fields
from kpcosim.solvers.system import NativeSystem

# How far beyond an enforced limit the model is continued, in steps of a difference.
_REACH = 2.0

_Trust = ctypes.CFUNCTYPE(c_int, c_double, ctypes.POINTER(c_double), ctypes.POINTER(c_double))


class _ModelStruct(ctypes.Structure):
    _fields_ = fields(
        (SystemStruct, "system"),
        (ctypes.POINTER(FmuStruct), "fmu"),
        (CallStruct, "set_time set_states get_states get_derivatives get_indicators get_nominals"),
        (CallStruct, "complete enter_event iterate leave_event"),
        (DirectionalStruct, "of_outputs"),
        (_Trust, "trust"),
        (c_void_p, "state_of derived factors input_sizes declared_nominals limits"),
        (c_void_p, "nominals state inside mirrored shifted spare outputs"),
        (c_double, "step time last_event event_time"),
        (c_int, "derived_count limit_count forgets_ticks trusted placed"),
    )


class PlantSystem(CompilableSystem, OpenSystem, Protocol):
    """What the solvers and the analyses ask of one FMU by model exchange, or of coupled ones."""

    @property
    def exact_jacobians(self) -> bool:
        """Whether they come from directional derivatives, and not from differences."""

    def jacobians(self, t: float, x: Vector, v: Vector) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """∂f/∂x, ∂f/∂v, ∂h/∂x and ∂h/∂v."""

    def failure(self) -> SimulationError:
        """That of the last call through `native`."""


@contextmanager
def model_exchange(setup: InstanceSetup) -> Iterator["ModelExchange"]:
    """A fresh instance at time 0, with the events of that instant handled."""
    with initialized(setup, "me") as instance:
        with at_the_start():
            system = ModelExchange(instance, setup)
        yield system


class ModelExchange(NativeSystem):
    """A `PlantSystem`. A stepwise input takes a new value in `update`, and nowhere else.

    The instance is in continuous-time mode, but for the inside of `update`.
    """

    def __init__(self, instance: FmuInstance, setup: InstanceSetup) -> None:
        binding = instance.binding
        self.inputs = binding.inputs
        self.outputs = binding.outputs
        self.indicator_count = binding.indicator_count
        self.patterns = cache(lambda: declared_patterns(binding))
        self._instance = instance
        self._arrays: dict[str, Any] = {}  # what the struct points to

        states = [state for state, _ in binding.states for _ in range(state.size)]
        self.nominals = np.ones(len(states))
        """The FMU's, else the description's, else 1. An event may change them."""
        self._struct = self._new_struct(len(states))
        self._share(declared_nominals=np.array([state.nominal or 0.0 for state in states]))
        self._bind_calls()
        library().kp_exchange_open(byref(self._struct))
        super().__init__(self._struct.system)

        if library().kp_exchange_start(byref(self._struct)):
            raise self.failure()
        self.start_state: Vector = self._arrays["state"].copy()
        self.start_inputs = np.array(setup.inputs, dtype=float)
        self.sensitivity = Sensitivity(self, instance, may_ask=not setup.failing_derivatives)
        self._share_sensitivity()
        self._enforce(setup.enforced_limits)

    def explain(self, failure: Failure) -> Failure:
        return self._instance.explain(failure)

    def output_rates(self, t: float, x: Vector, v: Vector, dx: Vector, dv: Vector | None) -> Vector:
        self.sensitivity.trusts_outputs(t, x, v)  # or C would ask while our buffers are in use
        return super().output_rates(t, x, v, dx, dv)

    def jacobians(self, t: float, x: Vector, v: Vector) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        return self.sensitivity.jacobians(t, x, v)

    @property
    def exact_jacobians(self) -> bool:
        return self.sensitivity.exact(self._struct.time, self.start_state, self.start_inputs)

    def move(self, t: float, x: Vector, v: Vector) -> None:
        """Takes the FMU to a point, and evaluates nothing."""
        point = self._point(x, v)
        if library().kp_exchange_move(byref(self._struct), c_double(t), point.ctypes):
            raise self.failure()

    def differentiate(self, directional: Directional, dx: Vector, dv: Vector) -> Vector:
        """A directional derivative at the point that the FMU was last moved to."""
        direction = self._point(dx, dv)
        result = np.zeros(directional.struct.count)
        arguments = (byref(directional.struct), direction.ctypes, result.ctypes)
        if library().kp_exchange_differentiate(byref(self._struct), *arguments):
            raise self.failure()
        return result

    def _point(self, x: Vector, v: Vector) -> Vector:
        return np.concatenate([x, v], dtype=float).reshape(len(self.nominals) + self.inputs.size)

    def _new_struct(self, states: int) -> _ModelStruct:
        inputs = self.inputs.size
        outputs = self.outputs.size
        self._struct = _ModelStruct(
            system=SystemStruct(None, states, inputs, outputs, self.indicator_count),
            fmu=ctypes.pointer(self._instance.struct),
            forgets_ticks="OpenModelica" in (self._instance.binding.description.tool or ""),
        )
        self._share(
            nominals=self.nominals,
            state=np.zeros(states),
            inside=np.zeros(states + inputs),
            mirrored=np.zeros(states + inputs),
            shifted=np.zeros(states + inputs),
            spare=np.zeros(max(states, outputs, self.indicator_count)),
            outputs=np.zeros(2 * outputs),
        )
        return self._struct

    def _share(self, **arrays: Any) -> None:
        self._arrays |= arrays
        for name, array in arrays.items():
            setattr(self._struct, name, array.ctypes.data)

    def _bind_calls(self) -> None:
        """Those that this FMU needs. The others stay NULL."""
        instance = self._instance
        is_fmi3 = instance.version == 3
        calls = {
            "set_time": "SetTime",
            "enter_event": "EnterEventMode",
            "iterate": "UpdateDiscreteStates" if is_fmi3 else "NewDiscreteStates",
            "leave_event": "EnterContinuousTimeMode",
        }
        if len(self.nominals):
            calls["set_states"] = "SetContinuousStates"
            calls["get_states"] = "GetContinuousStates"
            calls["get_derivatives"] = (
                "GetContinuousStateDerivatives" if is_fmi3 else "GetDerivatives"
            )
            if instance.has("GetNominalsOfContinuousStates"):
                calls["get_nominals"] = "GetNominalsOfContinuousStates"
        if self.indicator_count:
            calls["get_indicators"] = "GetEventIndicators"
        if instance.capabilities.needs_completed_step:
            calls["complete"] = "CompletedIntegratorStep"
        for field, name in calls.items():
            setattr(self._struct, field, instance.call_struct(name))

    def _share_sensitivity(self) -> None:
        struct = self._struct
        sensitivity = self.sensitivity
        states = len(self.nominals)
        inputs = self.inputs.size

        def trust(t: float, x: "ctypes._Pointer[c_double]", v: "ctypes._Pointer[c_double]") -> int:
            try:
                return sensitivity.trusts_outputs(t, np.array(x[:states]), np.array(v[:inputs]))
            except SimulationError:
                return 0  # the instance is broken, and C's next call says by what

        self._share(
            state_of=sensitivity.state_of,
            derived=sensitivity.derived,
            factors=sensitivity.factors,
            input_sizes=sensitivity.input_sizes,
        )
        struct.step = sensitivity.step
        struct.derived_count = len(sensitivity.derived)
        if sensitivity.of_outputs:
            struct.of_outputs = sensitivity.of_outputs.struct
            struct.trust = _Trust(trust)
            struct.trusted = -1

    def _enforce(self, limits: tuple[RangeLimit, ...]) -> None:
        if not limits:
            return
        sizes = self.sensitivity.sizes
        self._limits = (LimitStruct * len(limits))()
        for i, limit in enumerate(limits):
            # A law's differences take each input to be of size 1 at least.
            is_input = limit.place >= len(self.nominals)
            size = max(sizes[limit.place], 1.0) if is_input else sizes[limit.place]
            reach = _REACH * self.sensitivity.step * (size + abs(limit.value))
            refusal = limit.refusal.encode()
            self._limits[i] = LimitStruct(limit.place, limit.side, limit.value, reach, refusal)
        self._struct.limits = ctypes.addressof(self._limits)
        self._struct.limit_count = len(limits)
