"""A system under a continuous control law, as one system. `closed_loop.c` is the same in C."""

import ctypes
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from kpcosim.errors import SimulationError
from kpcosim.failures import Failure, FailureKind
from kpcosim.numerics.abi import CompilableSystem, KernelStruct, SystemStruct
from kpcosim.numerics.kernel import Kernel
from kpcosim.numerics.solvers.sources import allocate, library
from kpcosim.protocols import OpenSystem
from kpcosim.signals import Layout, Vector

_MAX_ROUNDS = 20  # of plant and law answering each other within one event


@dataclass(frozen=True)
class ContinuousLaw:
    """A controller with state c, measurements m and references r."""

    measured: Layout
    """Names among the system's outputs. None of them may depend directly on u."""

    references: Layout
    start: Kernel
    """(m, r) -> (c,)"""

    output: Kernel
    """(c, m, r) -> (u,)"""

    rates: Kernel
    """(c, m, dm/dt, r) -> (dc/dt,), affine in dm/dt"""

    project: Kernel
    """(c,) -> (c,), back within its limits after an impulse"""

    nominals: Vector
    """The size of each element of c."""


class ClosedLoop:
    """State [x; c]; inputs: the system's without u, then the references; outputs: its own, then u.

    The law starts in the `update` at time 0, from the measurements after the system's own first
    event. Until then c is zero.
    """

    def __init__(self, system: OpenSystem, law: ContinuousLaw, start_references: Vector) -> None:
        self.system, self.law = system, law
        others = system.inputs.without("u")
        self.inputs = others + law.references
        self.outputs = system.outputs + system.inputs.only(["u"])
        self._others = system.inputs.indices(others)
        self._u = system.inputs["u"]
        self._measured = system.outputs.indices(law.measured)
        self._n = len(system.start_state)
        self._start_u = np.array(system.start_inputs[self._u], dtype=float)
        self._uses_rates = law.rates.pattern(0, 2).nnz > 0
        self._started = False

        self.start_state = np.concatenate([system.start_state, np.zeros(len(law.nominals))])
        self.start_inputs = np.concatenate([system.start_inputs[self._others], start_references])
        self.nominals = np.concatenate([system.nominals, law.nominals])
        self.indicator_count = system.indicator_count
        self.input_slopes = np.zeros(self.inputs.size)  # m may follow a ramp directly

    def patterns(self) -> tuple[csr_array, csr_array, csr_array, csr_array]:
        return self._patterns

    def derivatives(self, t: float, x: Vector, v: Vector) -> Vector:
        m, closed = self._close(t, x, v)
        plant = x[: self._n]
        dx = np.array(self.system.derivatives(t, plant, closed))
        dm = np.zeros(len(m))
        if self._uses_rates:
            dv = self._fill(self.input_slopes, 0.0) if self.input_slopes.any() else None
            dm = self.system.output_rates(t, plant, closed, dx, dv)[self._measured]
        return np.concatenate([dx, self.law.rates(x[self._n :], m, dm, self._references(v))[0]])

    def observe(self, t: float, x: Vector, v: Vector) -> Vector:
        closed = self._close(t, x, v)[1]
        return np.concatenate([self.system.observe(t, x[: self._n], closed), closed[self._u]])

    def indicators(self, t: float, x: Vector, v: Vector) -> Vector:
        return self.system.indicators(t, x[: self._n], self._close(t, x, v)[1])

    def complete_step(self, t: float, x: Vector, v: Vector) -> bool:
        return self.system.complete_step(t, x[: self._n], self._close(t, x, v)[1])

    def update(self, t: float, x: Vector, before: Vector, after: Vector) -> tuple[Vector, float]:
        law, r = self.law, self._references(after)
        plant, c = x[: self._n], x[self._n :]
        m, old = (
            self._close(t, x, before)
            if self._started
            else (None, self._fill(before, self._start_u))
        )
        u = old[self._u]
        for _ in range(_MAX_ROUNDS):
            new = self._fill(after, u)
            plant, next_time = self.system.update(t, plant, old, new)
            plant, m_before, m = np.array(plant), m, self._measure(t, np.array(plant), after)
            if m_before is None:
                c = law.start(m, r)[0]
            elif self._uses_rates and (m != m_before).any():
                mean, jump = (m + m_before) / 2, m - m_before
                impulse = law.rates(c, mean, jump, r)[0] - law.rates(c, mean, 0 * jump, r)[0]
                c = law.project(c + impulse)[0]
            old, u = new, law.output(c, m, r)[0]
            if np.array_equal(u, old[self._u], equal_nan=True):
                self._started = True
                return np.concatenate([plant, c]), next_time
        raise SimulationError(Failure(FailureKind.EVENT_LOOP))

    def native(self) -> SystemStruct:
        return self._compiled[0]

    def explain(self, failure: Failure) -> Failure:
        return cast(CompilableSystem, self.system).explain(failure)

    def _references(self, v: Vector) -> Vector:
        return v[len(self._others) :]

    def _fill(self, v: Vector, u: Vector | float) -> Vector:
        """The system's inputs, from the loop's and u."""
        inputs = np.empty(self.system.inputs.size)
        inputs[self._others], inputs[self._u] = v[: len(self._others)], u
        return inputs

    def _measure(self, t: float, plant: Vector, v: Vector) -> Vector:
        """m does not depend on u, so any valid u serves."""
        return self.system.observe(t, plant, self._fill(v, self._start_u))[self._measured]

    def _close(self, t: float, x: Vector, v: Vector) -> tuple[Vector, Vector]:
        """The measurements, and the system's inputs under the law."""
        m = self._measure(t, x[: self._n], v)
        return m, self._fill(v, self.law.output(x[self._n :], m, self._references(v))[0])

    @cached_property
    def _patterns(self) -> tuple[csr_array, csr_array, csr_array, csr_array]:
        """Each signal below is the pattern of its Jacobian in [x; c; v]."""
        fx, fv, hx, hv = (csr_array(part).astype(bool) for part in self.system.patterns())
        n, states, others = self._n, len(self.nominals), len(self._others)
        every = eye_array(states + self.inputs.size, dtype=bool, format="csr")
        x, c = every[:n], every[n:states]
        v, r = every[states : states + others], every[states + others :]

        def through(kernel: Kernel, *arguments: Any) -> Any:
            terms = [kernel.pattern(0, i) @ argument for i, argument in enumerate(arguments)]
            return sum(terms[1:], terms[0])

        y_open = hx @ x + hv[:, self._others] @ v
        m = y_open[self._measured]
        u = through(self.law.output, c, m, r)
        dx = fx @ x + fv[:, self._others] @ v + fv[:, self._u] @ u
        dm = hx[self._measured] @ dx + m
        f = csr_array(vstack([dx, through(self.law.rates, c, m, dm, r)]))
        h = csr_array(vstack([y_open + hv[:, self._u] @ u, u]))
        return f[:, :states], f[:, states:], h[:, :states], h[:, states:]

    @cached_property
    def _compiled(self) -> tuple[SystemStruct, object]:
        law, inner = self.law, cast(CompilableSystem, self.system).native()
        kernels = (law.start, law.output, law.rates, law.project)
        structs = (KernelStruct * 4)(*(kernel.native() for kernel in kernels))
        measured = self._measured.astype(np.intc)
        sizes = np.array(
            [
                len(law.nominals),
                len(measured),
                law.references.size,
                self._u.start,
                len(self._start_u),
                self._uses_rates,
            ],
            dtype=np.intc,
        )
        arrays = (sizes, measured, self._start_u, self.input_slopes)
        compiled = library()
        memory = allocate(compiled.kp_closed_loop_bytes, ctypes.byref(inner), sizes.ctypes)
        compiled.kp_closed_loop_open(
            memory.ctypes, ctypes.byref(inner), structs, *(array.ctypes for array in arrays)
        )
        return SystemStruct.from_buffer(memory.data), (inner, arrays, memory)
