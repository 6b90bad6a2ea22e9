"""Implicit one-step maps as plants. See `midpoint.c`."""

import ctypes
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from kpcosim.base.protocols import Plant
from kpcosim.base.signals import Layout, Vector
from kpcosim.errors import InputError
from kpcosim.host.abi import CompilableSystem, KernelStruct, NativePlant, PlantStruct
from kpcosim.solvers.course import open_course, with_signal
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
) -> Iterator[Plant]:
    """The plant of a discrete model.

    An input with a slope enters by its mean over the step.
    """
    _check_period(period)
    x = np.array(start_state, dtype=float).reshape(len(model.nominals))
    v = np.array(start_inputs, dtype=float).reshape(model.inputs.size)
    table = plan(model.slope.pattern(0, 1))
    arrays = (x, v, table, np.array(model.nominals, dtype=float))
    kernels = (KernelStruct * 2)(model.slope.native(), model.observe.native())
    memory = allocate(library().kp_map_bytes, table.ctypes)
    library().kp_map_open(
        memory.ctypes, kernels, len(v), *(array.ctypes for array in arrays), ctypes.c_double(period)
    )
    yield NativePlant(
        PlantStruct.from_buffer(memory.data),
        model.inputs,
        model.outputs,
        whole_steps=True,
        explain=partial(with_signal, observed=model.observe.pattern(0, 0), outputs=model.outputs),
        owner=(model, arrays, memory),
    )


@contextmanager
def midpoint(system: CompilableSystem, period: float) -> Iterator[Plant]:
    """The implicit midpoint rule on a system. Events may fall only at the start of a step."""
    _check_period(period)
    yield open_course(system, "midpoint", period, whole_steps=True)


def _check_period(period: float) -> None:
    if not 0 < period < math.inf:
        raise InputError(f"The period is {period}. Write a positive number of seconds.")
