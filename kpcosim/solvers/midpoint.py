"""Implicit one-step maps as plants. `midpoint.c` is the same in C."""

import ctypes
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kpcosim.base.failures import Failure, FailureKind
from kpcosim.base.protocols import Plant, System
from kpcosim.base.signals import Layout, Vector
from kpcosim.errors import InputError, SimulationError
from kpcosim.host.abi import KernelStruct, NativePlant, PlantStruct
from kpcosim.solvers.course import Course, native_course, with_signal
from kpcosim.solvers.newton import Newton
from kpcosim.solvers.pulses import Scan
from kpcosim.solvers.sources import allocate, library
from kpcosim.solvers.sparsity import plan
from kpcosim.tracing.kernel import Kernel


@dataclass(frozen=True)
class DiscreteModel:
    """The map (x1 - x0)/δ = g(x0, x1, v), with outputs y(x)."""

    inputs: Layout
    outputs: Layout
    slope: Kernel
    """(x0, x1, v) -> (g,)"""

    observe: Kernel
    """(x,) -> (y,)"""

    nominals: Vector
    """The size of each state."""


@contextmanager
def mapped(
    model: DiscreteModel,
    start_state: Vector,
    start_inputs: Vector,
    period: float,
    *,
    compiled: bool,
) -> Iterator[Plant]:
    """The plant of a discrete model. An input with a slope enters by its mean over the step."""
    _check_period(period)
    x = np.array(start_state, dtype=float).reshape(len(model.nominals))
    v = np.array(start_inputs, dtype=float).reshape(model.inputs.size)
    yield _native_map(model, x, v, period) if compiled else _MapPlant(model, x, v, period)


@contextmanager
def midpoint(system: System, period: float, *, compiled: bool) -> Iterator[Plant]:
    """The implicit midpoint rule on a system. Events may fall only at the start of a step."""
    _check_period(period)
    if compiled:
        yield native_course(system, "midpoint", period, whole_steps=True)
    else:
        yield _Rule(system, period)


def _check_period(period: float) -> None:
    if not 0 < period < math.inf:
        raise InputError(f"The period is {period}. Write a positive number of seconds.")


def _explain(model: DiscreteModel, failure: Failure) -> Failure:
    return with_signal(failure, model.observe.pattern(0, 0), model.outputs)


class _MapPlant:
    whole_steps = True

    def __init__(self, model: DiscreteModel, x: Vector, v: Vector, period: float) -> None:
        self.inputs = model.inputs
        self.outputs = model.outputs
        self._x = x
        self._v = v
        self._model = model
        self._newton = Newton(self._slope, model.slope.pattern(0, 1), model.nominals, period)

    def read(self) -> Vector:
        return self._model.observe(self._x)[0]

    def advance(self, time: float, step: float, inputs: Vector, slopes: Vector | None) -> None:
        self._v = inputs if slopes is None else inputs + slopes * (step / 2)
        try:
            self._x = self._newton.step(self._x, step)
        except SimulationError as error:
            failure = _explain(self._model, replace(error.failure, time=time))
            raise SimulationError(failure) from None

    def _slope(self, x0: Vector, x1: Vector) -> Vector:
        return self._model.slope(x0, x1, self._v)[0]


def _native_map(model: DiscreteModel, x: Vector, v: Vector, period: float) -> NativePlant:
    compiled = library()
    table = plan(model.slope.pattern(0, 1))
    kernels = (KernelStruct * 2)(model.slope.native(), model.observe.native())
    arrays = (x, v, table, np.array(model.nominals, dtype=float))
    memory = allocate(compiled.kp_map_bytes, table.ctypes)
    compiled.kp_map_open(
        memory.ctypes, kernels, len(v), *(a.ctypes for a in arrays), ctypes.c_double(period)
    )
    return NativePlant(
        PlantStruct.from_buffer(memory.data),
        model.inputs,
        model.outputs,
        whole_steps=True,
        explain=partial(_explain, model),
        owner=(model, arrays, memory),
    )


class _Rule(Course):
    whole_steps = True

    def __init__(self, system: System, period: float) -> None:
        super().__init__(system)
        self._scan = Scan(self)
        self._newton = Newton(self._slope, system.patterns()[0], system.nominals, period)

    def cross(self, changed: bool) -> None:
        if not self.interrupted():
            x = self._newton.step(self.x, self.step)
            if not self._crosses(self.x, x):
                self.x, self.now = x, self.at(self.step)
                if not self.complete_step():
                    return
        self.now = self.start
        raise SimulationError(Failure(FailureKind.EVENT_IN_STEP))

    def _crosses(self, x0: Vector, x1: Vector) -> bool:
        if not self.system.indicator_count:
            return False
        found = self._scan.first_crossing(0.0, self.step, lambda s: x0 + s / self.step * (x1 - x0))
        self.z = self._scan.last
        return found is not None

    def _slope(self, x0: Vector, x1: Vector) -> Vector:
        return self.derivatives(self.step / 2, (x0 + x1) / 2)
