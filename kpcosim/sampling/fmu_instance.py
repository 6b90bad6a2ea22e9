"""A running controller FMU, on vectors. `fmu_instance.c` is the same in C.

It is opened at its first use, and only in a child process: each run has a fresh one.
"""

import ctypes
import math
import os
import weakref
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from ctypes import c_double, c_int, c_void_p
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from kpcosim.base.protocols import Plant
from kpcosim.base.signals import Limits, Vector, limited
from kpcosim.errors import SimulationError
from kpcosim.fmi.exchange import ModelExchange
from kpcosim.fmi.log import close_with_collector
from kpcosim.host import releases
from kpcosim.host.abi import KernelStruct, NativePlant, fields
from kpcosim.host.compiler import load_library, read_sources
from kpcosim.host.processes import ChildDiedError, ChildStalledError, Worker
from kpcosim.plants.fmu import FmuPlant
from kpcosim.solvers.integration import integrated
from kpcosim.tracing.differences import NumericKernel
from kpcosim.tracing.implicit import newton

_NEWTON_STEPS = 12
_Evaluate = ctypes.CFUNCTYPE(None, c_void_p, c_void_p, c_void_p)


class _InstanceStruct(ctypes.Structure):
    _fields_ = fields(
        (c_void_p, "plant system lower upper block"),
        (c_double, "period weight"),
        (c_int, "measured references size failed settled inverted"),
    )


class AnalysisProcess:
    """Where a continuous FMU lives while it is analysed, which takes thousands of short calls."""

    def __init__(self) -> None:
        self._worker: Worker | None = None
        self._binding: object = None

    def __reduce__(self) -> tuple[Any, ...]:
        return AnalysisProcess, ()

    def call(self, fmu: FmuPlant, job: Callable[[FmuPlant, ModelExchange], Any]) -> Any:
        try:
            if self._worker is None or self._worker.stopped:
                self._worker = Worker()
                self._binding = None
            if self._binding is not fmu.binding:  # which holds its parameters
                self._worker.call(partial(_open_for_analysis, fmu), fmu.timeout or math.inf)
                self._binding = fmu.binding
            return self._worker.call(partial(_analyse, job), fmu.timeout or math.inf)
        except (ChildDiedError, ChildStalledError) as error:
            raise SimulationError(f"The controller's FMU crashed or hung ({error}).") from None

    def close(self) -> None:
        if self._worker:
            self._worker.stop()


_analysed: list[Any] = []


def _open_for_analysis(fmu: FmuPlant) -> None:
    for earlier in _analysed[:1]:
        earlier.close()
    _analysed[:] = (stack := ExitStack()), fmu, stack.enter_context(fmu.open_system())
    releases.keep_loaded()


def _analyse(job: Callable[[FmuPlant, ModelExchange], Any]) -> Any:
    return job(*_analysed[1:])


@dataclass(eq=False)
class ControllerInstance:
    fmu: FmuPlant
    measured: int
    limits: Limits
    period: float
    weight: float
    """Of the new sample, in the rule that discretizes a continuous FMU."""

    native: bool
    process: AnalysisProcess
    owner: int = field(default_factory=os.getpid)
    """The process that must never load the FMU."""

    def tick(self, memory: Vector, measured: Vector, references: Vector) -> list[Vector]:
        """The FMU gets sample k, steps by δ, and gives u_k. The memory is k."""
        inputs = np.concatenate([measured, references])
        self._plant.advance(memory[0] * self.period, self.period, inputs, None)
        return [memory + 1, limited(self._plant.read(), self.limits)]

    def rates(
        self, x: Vector, measured: Vector, slopes: Vector, references: Vector
    ) -> list[Vector]:
        """The last of the references is the time, here and below."""
        return [self._system.derivatives(*self._settled(x, np.concatenate([measured, references])))]

    def output(self, x: Vector, measured: Vector, references: Vector) -> list[Vector]:
        u = self._system.observe(*self._settled(x, np.concatenate([measured, references])))
        return [limited(u, self.limits)]

    def step(self, memory: Vector, measured: Vector, references: Vector) -> list[Vector]:
        """As `Discretized` does it. The memory is x, the last inputs, and 0 at the start."""
        now = np.concatenate([measured, references])
        weight = self.weight
        x, last = np.split(memory[:-1], [len(memory) - len(now)])
        between = weight * now + (1 - weight) * np.append(last, now[-1] - self.period)

        def residual(change: Vector) -> Vector:
            rates = self._system.derivatives(*self._settled(x + weight * change, between))
            return change - self.period * rates

        if memory[-1] > 0.5:
            x = x + newton(residual, np.zeros(len(x)), _NEWTON_STEPS)
        return [np.concatenate([x, now[:-1], [1.0]]), *self.output(x, measured, references)]

    def first_look(self) -> tuple[Vector, Vector, bool]:
        """The start state, the first u, and whether the FMU has a clock of its own."""
        system = self._system
        x, next_time = system.update(
            0.0, system.start_state, system.start_inputs, system.start_inputs
        )
        u = limited(system.observe(0.0, x, system.start_inputs), self.limits)
        return np.array(x), np.array(u), math.isfinite(next_time)

    def kernel_struct(self, name: str) -> KernelStruct:
        """Outside a child process this only compiles."""
        library = _library()
        if os.getpid() == self.owner:
            return KernelStruct()
        struct = self._struct
        if name == "tick":
            assert isinstance(self._plant, NativePlant)
            struct.plant = ctypes.addressof(self._plant.struct)
        else:
            struct.system = ctypes.addressof(self._system.native())
        evaluate = ctypes.cast(library[f"kp_controller_{name}"], c_void_p)
        return KernelStruct(evaluate, None, ctypes.addressof(struct))

    def blame(self, *arguments: Vector) -> str:
        """In C a failure of the FMU shows as a u that is NaN."""
        if (struct := vars(self).get("_struct")) and struct.failed:
            if isinstance(plant := vars(self).get("_plant"), NativePlant):
                _fail(plant.failure())
            _fail(
                SimulationError(self._system.explain(self._system.native().failure.contents.read()))
            )
        return f"the controller's FMU, {self.fmu.description.model_name}"

    def _settled(self, x: Vector, inputs: Vector) -> tuple[float, Vector, Vector]:
        """A point, to which the FMU's switches have followed. They must have no memory."""
        time = max(float(inputs[-1]), 0.0)
        v = inputs[:-1]
        if self._system.indicator_count:
            after, _ = self._system.update(time, x, v, v)
            if not np.array_equal(after, x, equal_nan=True):
                raise SimulationError('its state jumps. Write controller.interface = "cs".')
        return time, x, v

    @cached_property
    def _stack(self) -> ExitStack:
        weakref.finalize(self, (stack := ExitStack()).close)
        releases.at_end_of_job(stack.close)  # or the worker could take no other job
        close_with_collector(stack.close)
        return stack

    @cached_property
    def _system(self) -> ModelExchange:
        return self._stack.enter_context(self.fmu.open_system())

    @cached_property
    def _plant(self) -> Plant:
        if self.fmu.interface == "cs":
            return self._stack.enter_context(self.fmu.open_co_simulation(self.native, 1))
        solver = integrated(self._system, tolerance=self.fmu.tolerance, compiled=self.native)
        return self._stack.enter_context(solver)

    @cached_property
    def _struct(self) -> _InstanceStruct:
        binding = self.fmu.binding
        n = sum(state.size for state, _ in binding.states)
        inputs = binding.inputs.size
        self._block = np.zeros(2 * n * n + 5 * n + inputs + 2 * binding.indicator_count + 1)
        return _InstanceStruct(
            lower=self.limits.lower.ctypes.data,
            upper=self.limits.upper.ctypes.data,
            block=self._block.ctypes.data,
            period=self.period,
            weight=self.weight,
            measured=self.measured,
            references=inputs - self.measured,
            size=binding.outputs.size,
        )


class FmuKernel(NumericKernel):
    """One of an instance's methods. Outside a run, it is called in the `AnalysisProcess`."""

    def __init__(
        self, instance: ControllerInstance, name: str, inputs: list[int], outputs: list[int]
    ) -> None:
        super().__init__(getattr(instance, name), inputs, outputs)
        self._instance = instance
        self._name = name
        self.can_compile = instance.native

    def __reduce__(self) -> tuple[Any, ...]:
        return FmuKernel, (self._instance, self._name, self.input_sizes, self.output_sizes)

    def __call__(self, *vectors: Vector) -> list[Vector]:
        if os.getpid() == self._instance.owner:
            return list(self._contained(FmuKernel.__call__, vectors))
        try:
            return super().__call__(*vectors)
        except SimulationError as error:
            _fail(error)

    def _slopes(self, vectors: Sequence[Vector], coefficients: Vector | None) -> Any:
        return self._contained(partial(NumericKernel._slopes, coefficients=None), (vectors,))

    def _contained(self, method: Callable[..., Any], vectors: tuple[Any, ...]) -> Any:
        own = self._instance
        if os.getpid() != own.owner:
            return method(self, *vectors)
        # Without its FMU, which is there already.
        twin = FmuKernel(replace(own, fmu=None), self._name, self.input_sizes, self.output_sizes)  # type: ignore[arg-type]
        return own.process.call(own.fmu, partial(twin._on, method, vectors))

    def _on(
        self, method: Callable[..., Any], vectors: tuple[Vector, ...], fmu: FmuPlant, system: Any
    ) -> Any:
        vars(self._instance).update(fmu=fmu, _system=system)
        if self.can_compile:
            self._function = partial(self._in_c, self.native())
        return method(self, *vectors)

    def _in_c(self, struct: KernelStruct, *vectors: Vector) -> list[Vector]:
        outputs = [np.empty(size) for size in self.output_sizes]
        given, found = (
            (c_void_p * 4)(*(a.ctypes.data for a in side)) for side in (vectors, outputs)
        )
        _Evaluate(struct.evaluate)(given, found, struct.work)
        self._instance.blame()  # which raises if the FMU has failed
        return outputs

    def pattern(self, output: int, argument: int) -> Any:
        """An FMU is given no rates of its inputs."""
        return super().pattern(output, argument) * ((self._name, argument) != ("rates", 2)) > 0

    def native(self) -> KernelStruct:
        self._kept = self._instance.kernel_struct(self._name)
        return self._kept


@cache
def _library() -> ctypes.CDLL:
    return load_library(read_sources(Path(__file__).with_suffix(".c")))


def _fail(error: SimulationError) -> NoReturn:
    """As a plain failure, so that it is never taken for the plant's collapse."""
    raise SimulationError(f"The controller's FMU failed: {error}") from error
