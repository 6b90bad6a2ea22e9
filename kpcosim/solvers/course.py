"""A system on its way through time, under one of the methods in C. See `course.h`."""

import ctypes
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np

from kpcosim.base.failures import Failure
from kpcosim.base.protocols import System
from kpcosim.base.signals import Layout, Vector
from kpcosim.errors import SimulationError
from kpcosim.host.abi import CompilableSystem, NativePlant, PlantStruct
from kpcosim.solvers.sources import allocate, library
from kpcosim.solvers.sparsity import plan


@runtime_checkable
class NeedsSlopes(Protocol):
    """A system whose derivatives depend on dv/dt. A course keeps that in this array."""

    input_slopes: Vector


def open_course(
    system: CompilableSystem, method: str, setting: float, *, whole_steps: bool
) -> NativePlant:
    """The plant that the C functions `kp_METHOD_bytes` and `kp_METHOD_open` make of a system."""
    struct = system.native()
    x = np.array(system.start_state, dtype=float)
    v = np.array(system.start_inputs, dtype=float)
    slopes = system.input_slopes if isinstance(system, NeedsSlopes) else np.zeros(len(v))
    table = plan(system.patterns()[0])
    nominals = np.ascontiguousarray(system.nominals, dtype=float)  # shared: an event may change it
    arrays = (x, v, slopes, table, nominals)

    memory = allocate(library()[f"kp_{method}_bytes"], ctypes.byref(struct), table.ctypes)
    failed = library()[f"kp_{method}_open"](
        memory.ctypes,
        ctypes.byref(struct),
        *(array.ctypes for array in arrays),
        ctypes.c_double(setting),
    )
    first_state = x.copy()
    first_outputs = np.full(system.outputs.size, np.nan)

    def explain(failure: Failure) -> Failure:
        failure = system.explain(failure)
        try:
            y = system.observe(failure.time or 0.0, x, v).copy()
        except SimulationError:  # after an error, FMI allows no further call
            y = _copied_states(system, x, first_state, first_outputs)
        failure = failure.seen(system.inputs.split(v) | system.outputs.split(y))
        return with_signal(failure, system.patterns()[2], system.outputs)

    plant = NativePlant(
        PlantStruct.from_buffer(memory.data),
        system.inputs,
        system.outputs,
        whole_steps=whole_steps,
        explain=explain,
        owner=(struct, arrays, memory),
    )
    if failed:
        raise plant.failure()
    first_outputs[:] = plant.read()
    return plant


def with_signal(failure: Failure, observed: Any, outputs: Layout) -> Failure:
    """Names the first output that shows the failing state alone. `observed` is ∂h/∂x."""
    rows, columns = observed.nonzero()
    shows_one_state = np.bincount(rows)[rows] == 1
    showing = rows[shows_one_state & (columns == failure.index)]
    if not failure.kind.of_a_state or not len(showing):
        return failure
    return replace(failure, signal=outputs.columns()[showing[0]])


def _copied_states(system: System, x: Vector, first_x: Vector, first_y: Vector) -> Vector:
    """The outputs that depend on one state alone, and were equal to it at first. Others are NaN."""
    rows, columns = system.patterns()[2].nonzero()
    is_copy = (np.bincount(rows)[rows] == 1) & (first_y[rows] == first_x[columns])
    y = np.full(len(first_y), np.nan)
    y[rows[is_copy]] = x[columns[is_copy]]
    return y
