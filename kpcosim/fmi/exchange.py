"""A model-exchange FMU as a system for our solvers. `exchange.c` is its face in C."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import c_double, c_int, c_void_p
from functools import cached_property, wraps
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np
from scipy.sparse import csr_array

from kpcosim.errors import SimulationError
from kpcosim.fmi.binding import Binding
from kpcosim.fmi.directional import DirectionalStruct
from kpcosim.fmi.instance import Instance, initialized
from kpcosim.fmi.model import Model
from kpcosim.fmi.patterns import declared_patterns
from kpcosim.fmi.sensitivity import Sensitivity
from kpcosim.fmi.sources import CallStruct, FmuStruct, fields, library
from kpcosim.numerics.abi import SystemStruct
from kpcosim.signals import Matrix, Vector

P = ParamSpec("P")
T = TypeVar("T")

_Trust = ctypes.CFUNCTYPE(c_int, c_double, ctypes.POINTER(c_double), ctypes.POINTER(c_double))


class _ModelStruct(ctypes.Structure):
    _fields_ = fields(
        (SystemStruct, "system"),
        (ctypes.POINTER(FmuStruct), "fmu"),
        (CallStruct * 9, "calls"),
        (DirectionalStruct, "directional"),
        (_Trust, "trust"),
        (c_void_p, "state_of derived factors nominals input_sizes work"),
        (c_double, "step time"),
        (c_int, "derived_count trusted placed"),
    )


@contextmanager
def model_exchange(
    binding: Binding, folder: Path, start_inputs: Vector, *, stop_time: float, tolerance: float
) -> Iterator["ModelExchange"]:
    """A fresh instance at time 0, with the events of that instant handled."""
    with initialized(binding, folder, "me", start_inputs, stop_time, tolerance) as instance:
        try:
            system = ModelExchange(instance, start_inputs)
        except SimulationError as error:
            raise SimulationError(instance.explain(f"At t = 0 s, {error}")) from None
        yield system


def _explained(
    method: Callable[Concatenate["ModelExchange", P], T],
) -> Callable[Concatenate["ModelExchange", P], T]:
    @wraps(method)
    def call(self: "ModelExchange", /, *arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return method(self, *arguments, **keywords)
        except SimulationError as error:
            raise SimulationError(self.explain(str(error))) from None

    return call


class ModelExchange:
    """A `CompilableSystem`. A stepwise input takes a new value in `update`, and nowhere else."""

    def __init__(self, instance: Instance, start_inputs: Vector) -> None:
        binding = instance.binding
        self._instance, self._model = instance, Model(instance)
        self.inputs, self.outputs = binding.inputs, binding.outputs
        self.start_state = self._model.x.copy()
        self.start_inputs = np.array(start_inputs, dtype=float)
        self.nominals = self._model.nominals()
        self.indicator_count = binding.indicator_count
        self._sensitivity = Sensitivity(self._model, self.nominals)
        self._struct: _ModelStruct | None = None

    def patterns(self) -> tuple[csr_array, csr_array, csr_array, csr_array]:
        return self._patterns

    @_explained
    def derivatives(self, t: float, x: Vector, v: Vector) -> Vector:
        return self._at(t, x, v).derivatives()

    @_explained
    def observe(self, t: float, x: Vector, v: Vector) -> Vector:
        return self._at(t, x, v).outputs()

    @_explained
    def output_rates(self, t: float, x: Vector, v: Vector, dx: Vector, dv: Vector | None) -> Vector:
        self._leave_native_point()
        return self._sensitivity.output_rates(t, x, v, dx, dv)

    @_explained
    def indicators(self, t: float, x: Vector, v: Vector) -> Vector:
        return self._at(t, x, v).indicators()

    @_explained
    def complete_step(self, t: float, x: Vector, v: Vector) -> bool:
        return self._at(t, x, v).complete_step(v)

    @_explained
    def update(self, t: float, x: Vector, before: Vector, after: Vector) -> tuple[Vector, float]:
        next_time = self._at(t, x, before).update(after)
        return self._model.x.copy(), next_time

    @_explained
    def jacobians(self, t: float, x: Vector, v: Vector) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """∂f/∂x, ∂f/∂v, ∂h/∂x and ∂h/∂v, whatever the description declares of their patterns."""
        self._leave_native_point()
        return self._sensitivity.jacobians(t, np.array(x, dtype=float), np.array(v, dtype=float))

    @property
    @_explained
    def exact_jacobians(self) -> bool:
        """Whether they come from the FMU's directional derivatives, and not from differences."""
        self._leave_native_point()
        return self._sensitivity.exact(self._model.time, self.start_state, self.start_inputs)

    def explain(self, message: str) -> str:
        return self._instance.explain(message)

    def native(self) -> SystemStruct:
        if self._struct is None:
            self._struct = self._make_struct()
        return self._struct.system  # type: ignore[no-any-return]

    @cached_property
    def _patterns(self) -> tuple[csr_array, csr_array, csr_array, csr_array]:
        return declared_patterns(self._instance.binding)

    def _at(self, t: float, x: Vector, v: Vector) -> Model:
        self._leave_native_point()
        self._model.move(t, x, v)
        return self._model

    def _leave_native_point(self) -> None:
        """C skips setting a time or state that it believes the FMU to have."""
        if self._struct is not None:
            self._struct.placed = 0

    def _make_struct(self) -> _ModelStruct:
        instance, sensitivity = self._instance, self._sensitivity
        n, m, p = len(self.start_state), self.inputs.size, self.outputs.size
        self._work = np.zeros(2 * n + m + 2 * p + 1)

        def trust(t: float, x: "ctypes._Pointer[c_double]", v: "ctypes._Pointer[c_double]") -> int:
            self._leave_native_point()
            try:
                return sensitivity.trusts_outputs(t, np.array(x[:n]), np.array(v[:m]))
            except SimulationError:
                return 0  # the instance is broken, and C's next call says by what

        struct = _ModelStruct(
            system=SystemStruct(None, n, m, p, self.indicator_count),
            trust=_Trust(trust),
            state_of=sensitivity.state_of.ctypes.data,
            derived=sensitivity.derived.ctypes.data,
            factors=sensitivity.factors.ctypes.data,
            nominals=self.nominals.ctypes.data,
            input_sizes=sensitivity.input_sizes.ctypes.data,
            work=self._work.ctypes.data,
            step=sensitivity.step,
            derived_count=len(sensitivity.derived),
        )
        for i, name in enumerate(self._model.names):
            struct.calls[i] = instance.call_struct(name) if name else CallStruct()
        if sensitivity.of_outputs:
            struct.directional, struct.trusted = sensitivity.of_outputs.struct(), -1
        struct.fmu = instance.native(struct.system)
        library().kp_exchange_open(ctypes.byref(struct))
        return struct
