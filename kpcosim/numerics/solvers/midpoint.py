"""Implicit one-step maps as plants. `midpoint.c` is the same in C."""

import ctypes
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from kpcosim.errors import InputError, SimulationError
from kpcosim.numerics.abi import KernelStruct, NativePlant, PlantStruct
from kpcosim.numerics.kernel import Kernel
from kpcosim.numerics.solvers.course import (
    Course,
    ModelFailure,
    failure,
    name_states,
    native_course,
)
from kpcosim.numerics.solvers.newton import Newton, NoStep
from kpcosim.numerics.solvers.sources import allocate, library
from kpcosim.numerics.solvers.sparsity import plan
from kpcosim.protocols import Plant, System
from kpcosim.signals import Layout, Vector

EVENT_REFUSAL = "which the midpoint rule cannot honour"
"""In the message, from C too, of a run that met an event of the model inside a step."""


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
    yield _native_map(model, x, v, period) if compiled else _Map(model, x, v, period)


@contextmanager
def midpoint(system: System, period: float, *, compiled: bool) -> Iterator[Plant]:
    """The implicit midpoint rule on a system. Events may fall only at the start of a step."""
    _check_period(period)
    if compiled:
        yield native_course(system, "midpoint", period, whole_steps=True)
    else:
        yield _Rule(system, period)


def step(model: DiscreteModel, x0: Vector, v: Vector, period: float) -> Vector:
    """The state one period after x0. Raises `SimulationError` where there is none."""
    _check_period(period)
    plant = _Map(model, np.array(x0, dtype=float), np.array(v, dtype=float), period)
    try:
        return plant.newton.step(plant.x)
    except NoStep as error:
        raise SimulationError(_explain(model, f"From this state, {error}")) from None


def _check_period(period: float) -> None:
    if not 0 < period < math.inf:
        raise InputError(f"The period is {period}. Write a positive number of seconds.")


def _check_step(time: float, step: float, period: float) -> None:
    if not abs(step - period) <= 1e-6 * period:
        raise failure(time, f"a map of period {period:.9g} s was asked for a step of {step:.9g} s.")


def _explain(model: DiscreteModel, message: str) -> str:
    return name_states(message, model.observe.pattern(0, 0), model.outputs)


class _Map:
    whole_steps = True

    def __init__(self, model: DiscreteModel, x: Vector, v: Vector, period: float) -> None:
        self.inputs, self.outputs = model.inputs, model.outputs
        self.x, self._v, self._model, self._period = x, v, model, period
        self.newton = Newton(self._slope, model.slope.pattern(0, 1), model.nominals, period)

    def read(self) -> Vector:
        return self._model.observe(self.x)[0]

    def advance(self, time: float, step: float, inputs: Vector, slopes: Vector | None) -> None:
        _check_step(time, step, self._period)
        self._v = inputs if slopes is None else inputs + slopes * (step / 2)
        try:
            self.x = self.newton.step(self.x)
        except NoStep as error:
            raise failure(time, _explain(self._model, str(error))) from None

    def _slope(self, x0: Vector, x1: Vector) -> Vector:
        return self._model.slope(x0, x1, self._v)[0]


def _native_map(model: DiscreteModel, x: Vector, v: Vector, period: float) -> NativePlant:
    compiled, table = library(), plan(model.slope.pattern(0, 1))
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
        explain=lambda message: _explain(model, message),
        owner=(model, arrays, memory),
    )


class _Rule(Course):
    whole_steps = True

    def __init__(self, system: System, period: float) -> None:
        super().__init__(system)
        self._period = period
        self._newton = Newton(self._slope, system.patterns()[0], system.nominals, period)

    def advance(self, time: float, step: float, inputs: Vector, slopes: Vector | None) -> None:
        _check_step(time, step, self._period)
        self.begin(time, step, inputs, slopes)
        if self.interrupted():
            raise self._refusal("time")
        try:
            self.x = self._newton.step(self.x)
        except ModelFailure as error:
            raise self.failure(f"the model failed: {error}") from error
        except NoStep as error:
            raise self.failure(str(error)) from None
        self.now = self.at(step)
        if self.system.indicator_count and self.crossed(step, self.x).any():
            raise self._refusal("state")
        if self.complete_step():
            raise self._refusal("step")

    def _slope(self, x0: Vector, x1: Vector) -> Vector:
        return self.derivatives(self.step / 2, (x0 + x1) / 2)

    def _refusal(self, kind: str) -> SimulationError:
        return failure(
            self.start,
            f"the model has a {kind} event within the step, {EVENT_REFUSAL}.",
        )
