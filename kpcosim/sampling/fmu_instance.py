"""A running controller FMU, as the kernels of `fmu_instance.c`.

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
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy.sparse import csr_array

from kpcosim.base.signals import Limits, Vector, limited
from kpcosim.errors import SimulationError
from kpcosim.fmi.cosimulation import co_simulation
from kpcosim.fmi.exchange import PlantSystem
from kpcosim.fmi.log import close_with_collector, warn
from kpcosim.host import releases
from kpcosim.host.abi import KernelStruct, NativePlant, fields
from kpcosim.host.compiler import load_library, read_sources
from kpcosim.host.processes import ChildDiedError, ChildStalledError, Worker
from kpcosim.plants.fmu import FmuPlant
from kpcosim.solvers.integration import integrated
from kpcosim.tracing.differences import NumericKernel

_Evaluate = ctypes.CFUNCTYPE(None, c_void_p, c_void_p, c_void_p)
_Addresses = c_void_p * 4  # no kernel has more arguments


class _InstanceStruct(ctypes.Structure):
    _fields_ = fields(
        (c_void_p, "plant system lower upper inputs z sides"),
        (c_void_p, "x after_event change residual perturbed matrix inverse last_state last_inputs"),
        (c_double, "last_time period weight"),
        (c_int, "measured references size failed has_sides has_inverse has_last_sample"),
    )


class FirstLook(NamedTuple):
    state: Vector
    nominals: Vector
    u: Vector
    has_clock: bool


class AnalysisProcess:
    """Where a continuous FMU lives while it is analysed, which takes thousands of short calls."""

    def __init__(self) -> None:
        self._worker: Worker | None = None
        self._binding: object = None

    def __reduce__(self) -> tuple[Any, ...]:
        return AnalysisProcess, ()

    def call(self, fmu: FmuPlant, job: Callable[[FmuPlant, PlantSystem], Any]) -> Any:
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


@dataclass
class _Analysed:
    """In the analysis process, the FMU that is open there."""

    stack: ExitStack
    fmu: FmuPlant
    system: PlantSystem


_analysed: _Analysed | None = None


def _open_for_analysis(fmu: FmuPlant) -> None:
    global _analysed
    if _analysed:
        _analysed.stack.close()
    stack = ExitStack()
    _analysed = _Analysed(stack, fmu, stack.enter_context(fmu.open_system()))
    releases.keep_loaded()


def _analyse(job: Callable[[FmuPlant, PlantSystem], Any]) -> Any:
    assert _analysed is not None
    return job(_analysed.fmu, _analysed.system)


def first_look(fmu: FmuPlant, limits: Limits) -> FirstLook:
    """At a controller FMU with model exchange, after the events of time 0."""
    with fmu.open_system() as system:
        inputs = system.start_inputs
        x, next_time = system.update(0.0, system.start_state, inputs, inputs)
        u = limited(system.observe(0.0, x, inputs), limits)
        return FirstLook(x, system.nominals.copy(), np.array(u), math.isfinite(next_time))


@dataclass(eq=False)
class ControllerInstance:
    fmu: FmuPlant
    measured: int
    limits: Limits
    period: float
    weight: float
    """Of the new sample, in the rule that discretizes a continuous FMU."""

    process: AnalysisProcess
    owner: int = field(default_factory=os.getpid)
    """The process that must never load the FMU."""

    def kernel_struct(self, name: str) -> KernelStruct:
        """Of `kp_controller_NAME`. Outside a child process this only compiles."""
        evaluate = ctypes.cast(controller_library()[f"kp_controller_{name}"], c_void_p)
        if os.getpid() == self.owner:
            return KernelStruct()
        struct = self._struct
        if name == "tick":
            struct.plant = ctypes.addressof(self._plant.struct)
        else:
            struct.system = ctypes.addressof(self._system.native())
        return KernelStruct(evaluate, None, ctypes.addressof(struct))

    def blame(self, *arguments: Vector) -> str:
        """Raises the FMU's failure, which shows in C as a u that is NaN. Else names the FMU."""
        struct = vars(self).get("_struct")
        if struct and struct.failed:
            _fail(self._plant.failure() if struct.plant else self._system.failure())
        return f"the controller's FMU, {self.fmu.description.model_name}"

    @cached_property
    def _stack(self) -> ExitStack:
        stack = ExitStack()
        weakref.finalize(self, stack.close)
        releases.at_end_of_job(stack.close)  # or the worker could take no other job
        close_with_collector(stack.close)
        for note in self.fmu.start_notes():
            warn(note)
        return stack

    @cached_property
    def _system(self) -> PlantSystem:
        return self._stack.enter_context(self.fmu.open_system())

    @cached_property
    def _plant(self) -> NativePlant:
        if self.fmu.interface == "cs":
            return self._stack.enter_context(co_simulation(self.fmu.setup))
        return self._stack.enter_context(integrated(self._system, tolerance=self.fmu.tolerance))

    @cached_property
    def _struct(self) -> _InstanceStruct:
        binding = self.fmu.binding
        states = sum(state.size for state, _ in binding.states)
        inputs = binding.inputs.size
        sizes = {
            "inputs last_inputs": inputs,
            "z sides": binding.indicator_count,
            "x after_event change residual perturbed last_state": states,
            "matrix inverse": states * states,
        }
        self._arrays = {name: np.zeros(n) for names, n in sizes.items() for name in names.split()}
        return _InstanceStruct(
            lower=self.limits.lower.ctypes.data,
            upper=self.limits.upper.ctypes.data,
            **{name: array.ctypes.data for name, array in self._arrays.items()},
            period=self.period,
            weight=self.weight,
            measured=self.measured,
            references=inputs - self.measured,
            size=binding.outputs.size,
        )


class FmuKernel(NumericKernel):
    """One of an instance's kernels. Outside a run, it is called in the `AnalysisProcess`."""

    can_compile = True

    def __init__(
        self, instance: ControllerInstance, name: str, inputs: list[int], outputs: list[int]
    ) -> None:
        super().__init__(self._evaluate, inputs, outputs)
        self._instance = instance
        self._name = name

    def __reduce__(self) -> tuple[Any, ...]:
        return FmuKernel, (self._instance, self._name, self.input_sizes, self.output_sizes)

    def __call__(self, *vectors: Vector) -> list[Vector]:
        if os.getpid() == self._instance.owner:
            return list(self._contained(FmuKernel.__call__, vectors))
        return super().__call__(*vectors)

    def pattern(self, output: int, argument: int) -> csr_array:
        full = super().pattern(output, argument)
        if (self._name, argument) == ("rates", 2):  # an FMU is given no rates of its inputs
            return csr_array(full.shape, dtype=bool)
        return full

    def native(self) -> KernelStruct:
        try:
            self._kept = self._instance.kernel_struct(self._name)  # the compiled loop points to it
        except SimulationError as error:
            _fail(error)
        return self._kept

    @cached_property
    def _in_child(self) -> KernelStruct:
        return self.native()

    def _evaluate(self, *vectors: Vector) -> list[Vector]:
        struct = self._in_child
        outputs = [np.empty(size) for size in self.output_sizes]
        given = _Addresses(*(vector.ctypes.data for vector in vectors))
        found = _Addresses(*(vector.ctypes.data for vector in outputs))
        _Evaluate(struct.evaluate)(given, found, struct.work)
        self._instance.blame()  # which raises if the FMU has failed
        return outputs

    def _slopes(self, vectors: Sequence[Vector], coefficients: Vector | None) -> Any:
        return self._contained(partial(NumericKernel._slopes, coefficients=None), (vectors,))

    def _contained(self, method: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        """`method(self, *arguments)`, in a process that may load the FMU."""
        instance = self._instance
        if os.getpid() != instance.owner:
            return method(self, *arguments)
        bare = replace(instance, fmu=None)  # type: ignore[arg-type]  # its FMU is there already
        copy = FmuKernel(bare, self._name, self.input_sizes, self.output_sizes)
        return instance.process.call(instance.fmu, partial(copy._call_on, method, arguments))

    def _call_on(
        self,
        method: Callable[..., Any],
        arguments: tuple[Any, ...],
        fmu: FmuPlant,
        system: PlantSystem,
    ) -> Any:
        vars(self._instance).update(fmu=fmu, _system=system)
        return method(self, *arguments)


@cache
def controller_library() -> ctypes.CDLL:
    return load_library(read_sources(Path(__file__).with_suffix(".c")))


def _fail(error: SimulationError) -> NoReturn:
    """As a plain failure, so that it is never taken for the plant's collapse."""
    raise SimulationError(f"The controller's FMU failed: {error}") from error
