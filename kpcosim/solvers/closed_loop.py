"""A system under a continuous control law, as one system. `closed_loop.c` is the same in C.

Where a measurement m follows u at once, u and m depend on each other, and so do their rates if the
law uses dm/dt. Each of the two algebraic loops is solved by Newton's method.
"""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import casadi as ca
import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from kpcosim.base.failures import Failure, FailureKind
from kpcosim.base.protocols import OpenSystem
from kpcosim.base.signals import Layout, Matrix, Vector
from kpcosim.errors import SimulationError
from kpcosim.host.abi import CompilableSystem, KernelStruct, SystemStruct
from kpcosim.solvers.newton import Newton
from kpcosim.solvers.sources import allocate, library
from kpcosim.solvers.sparsity import plan
from kpcosim.tracing.kernel import Kernel

_MAX_ROUNDS = 20  # of plant and law answering each other within one event
_SETTLED = 1e-8  # the change of u from round to round that an algebraic loop may leave
_DIFFERENCE = 6e-6  # of u, relative to its size


@dataclass(frozen=True)
class ContinuousLaw:
    """A controller with state c, measurements m and references r."""

    measured: Layout
    """Names among the system's outputs."""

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

    @cached_property
    def output_rate(self) -> Kernel:
        """(c, m, r, dc/dt, dm/dt, dr/dt) -> (du/dt,)"""
        *point, numbers = arguments = self.output.function.sx_in()
        rates = [ca.SX.sym("rate", each.shape[0]) for each in point]
        (u,) = self.output.function.call(arguments)
        du = ca.densify(ca.jtimes(u, ca.vertcat(*point), ca.vertcat(*rates)))
        return Kernel(
            ca.Function("kernel", [*point, *rates, numbers], [du]), self.output.coefficients
        )


class _FixedPoint:
    """Solves u = f(u) from the last solution, as an implicit step of length 1."""

    def __init__(self, start: Vector) -> None:
        self._u = start
        self._f = cast(Callable[[Vector], Vector], np.copy)

    def solve(self, f: Callable[[Vector], Vector]) -> Vector:
        self._f = f
        try:
            self._u = self._newton.step(self._u)
        except SimulationError as error:
            if error.failure.kind in (FailureKind.NO_SOLUTION, FailureKind.SINGULAR):
                raise SimulationError(Failure(FailureKind.ALGEBRAIC_LOOP)) from None
            raise
        return self._u

    @cached_property
    def _newton(self) -> Newton:
        ones = np.ones(len(self._u))
        return Newton(lambda guess, u: self._f(u) - guess, np.outer(ones, ones), ones, 1.0)


class ClosedLoop:
    """State [x; c]; inputs: the system's without u, then the references; outputs: its own, then u.

    The law starts in the `update` at time 0, from the measurements after the system's own first
    event. Until then c is zero.
    """

    def __init__(
        self,
        system: OpenSystem,
        law: ContinuousLaw,
        start_references: Vector,
        *,
        direct: bool = False,
    ) -> None:
        """`direct` says that m is known to follow u at once, whatever the system declares."""
        self.system = system
        self.law = law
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
        # Descriptions often declare too much, so the loops are solved once m is seen to follow.
        declared = csr_array(system.patterns()[3])[self._measured][:, self._u].nnz > 0
        self._direct = direct
        self._may_be_direct = direct or declared
        self._for_u = _FixedPoint(self._start_u)
        self._for_du = _FixedPoint(0 * self._start_u)

        self.start_state = np.concatenate([system.start_state, np.zeros(len(law.nominals))])
        self.start_inputs = np.concatenate([system.start_inputs[self._others], start_references])
        self.nominals = np.concatenate([system.nominals, law.nominals])
        self.indicator_count = system.indicator_count
        self.input_slopes = np.zeros(self.inputs.size)  # m may follow a ramp directly

    def patterns(self) -> tuple[csr_array, csr_array, csr_array, csr_array]:
        return self._patterns

    def derivatives(self, t: float, x: Vector, v: Vector) -> Vector:
        c, m, closed = self._close(t, x, v)
        plant = x[: self._n]
        r = self._references(v)
        dx = np.array(self.system.derivatives(t, plant, closed))
        dm = np.zeros(len(m))
        if self._uses_rates:
            dv = self._fill(self.input_slopes, 0.0) if self.input_slopes.any() else None
            dm = self.system.output_rates(t, plant, closed, dx, dv)[self._measured]
            if self._direct:
                dm = self._with_du(dm, self._gains(t, plant, v, closed[self._u]), c, m, r)
        return np.concatenate([dx, self.law.rates(c, m, dm, r)[0]])

    def observe(self, t: float, x: Vector, v: Vector) -> Vector:
        closed = self._close(t, x, v)[2]
        return np.concatenate([self.system.observe(t, x[: self._n], closed), closed[self._u]])

    def indicators(self, t: float, x: Vector, v: Vector) -> Vector:
        return self.system.indicators(t, x[: self._n], self._close(t, x, v)[2])

    def complete_step(self, t: float, x: Vector, v: Vector) -> bool:
        return self.system.complete_step(t, x[: self._n], self._close(t, x, v)[2])

    def update(self, t: float, x: Vector, before: Vector, after: Vector) -> tuple[Vector, float]:
        plant = x[: self._n]
        c = x[self._n :]
        m = None
        old = self._fill(before, self._start_u)
        if self._started:
            c, m, old = self._close(t, x, before)
        new = self._fill(after, old[self._u])
        for _ in range(_MAX_ROUNDS):
            plant, next_time = self.system.update(t, plant, old, new)
            plant = np.array(plant)
            old = new
            if m is None:
                m = self._measure(t, plant, after, self._start_u)
                c = self.law.start(m, self._references(after))[0]
            c, m, new = self._close(t, np.concatenate([plant, c]), after, m)
            if not (abs(new - old) > _SETTLED * self._direct * (1 + abs(old))).any():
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
        inputs[self._others] = v[: len(self._others)]
        inputs[self._u] = u
        return inputs

    def _measure(self, t: float, plant: Vector, v: Vector, u: Vector) -> Vector:
        return self.system.observe(t, plant, self._fill(v, u))[self._measured]

    def _close(
        self, t: float, x: Vector, v: Vector, m_before: Vector | None = None
    ) -> tuple[Vector, Vector, Vector]:
        """c, m, and the system's inputs under the law. In an event, m jumps from `m_before`."""
        law = self.law
        plant = x[: self._n]
        r = self._references(v)

        def respond(u: Vector) -> tuple[Vector, Vector, Vector]:
            c = x[self._n :]
            m = self._measure(t, plant, v, u)
            if m_before is not None and self._uses_rates and (m != m_before).any():
                mean = (m + m_before) / 2
                jump = m - m_before
                impulse = law.rates(c, mean, jump, r)[0] - law.rates(c, mean, 0 * jump, r)[0]
                c = law.project(c + impulse)[0]
            return c, m, law.output(c, m, r)[0]

        if not self._direct:
            c, m, u = respond(self._start_u)  # any valid u serves
            if not self._may_be_direct or not (abs(self._measure(t, plant, v, u) - m) > 0).any():
                return c, m, self._fill(v, u)
            self._direct = True
        u = self._for_u.solve(lambda u: respond(u)[2])
        c, m, _ = respond(u)
        return c, m, self._fill(v, u)

    def _gains(self, t: float, plant: Vector, v: Vector, u: Vector) -> Matrix:
        """∂m/∂u"""
        steps = _DIFFERENCE * (1 + abs(u))
        rises = [
            self._measure(t, plant, v, u + step) - self._measure(t, plant, v, u - step)
            for step in np.diag(steps)
        ]
        return np.transpose(rises) / (2 * steps)

    def _with_du(self, dm: Vector, gains: Matrix, c: Vector, m: Vector, r: Vector) -> Vector:
        """dm/dt, from its part at a constant u."""
        law = self.law
        dr = self._references(self.input_slopes)

        def answer(du: Vector) -> Vector:
            whole = dm + gains @ du
            return law.output_rate(c, m, r, law.rates(c, m, whole, r)[0], whole, dr)[0]

        return dm + gains @ self._for_du.solve(answer)

    @cached_property
    def _patterns(self) -> tuple[csr_array, csr_array, csr_array, csr_array]:
        """Each signal below is the pattern of its Jacobian in [x; c; v]."""
        fx, fv, hx, hv = (csr_array(part).astype(bool) for part in self.system.patterns())
        n = self._n
        states = len(self.nominals)
        others = len(self._others)
        every = eye_array(states + self.inputs.size, dtype=bool, format="csr")
        x = every[:n]
        c = every[n:states]
        v = every[states : states + others]
        r = every[states + others :]

        def through(kernel: Kernel, *arguments: Any) -> Any:
            terms = [kernel.pattern(0, i) @ argument for i, argument in enumerate(arguments)]
            return sum(terms[1:], terms[0])

        y_open = hx @ x + hv[:, self._others] @ v
        m = y_open[self._measured]
        u = through(self.law.output, c, m, r)
        if self._may_be_direct:  # each u may then follow whatever any of them does
            u = csr_array(np.ones(u.shape, dtype=bool))
            m = m + hv[self._measured][:, self._u] @ u
        dx = fx @ x + fv[:, self._others] @ v + fv[:, self._u] @ u
        dm = hx[self._measured] @ dx + m
        f = csr_array(vstack([dx, through(self.law.rates, c, m, dm, r)]))
        h = csr_array(vstack([y_open + hv[:, self._u] @ u, u]))
        return f[:, :states], f[:, states:], h[:, :states], h[:, states:]

    @cached_property
    def _compiled(self) -> tuple[SystemStruct, object]:
        law = self.law
        inner = cast(CompilableSystem, self.system).native()
        solved = len(self._start_u) * self._may_be_direct
        kernels = [law.start, law.output, law.rates, law.project]
        kernels += [law.output_rate] if solved and self._uses_rates else []
        structs = (KernelStruct * 5)(*(kernel.native() for kernel in kernels))
        measured = self._measured.astype(np.intc)
        table = plan(np.ones((solved, solved)))
        counts = [len(law.nominals), len(measured), law.references.size]
        flags = [self._uses_rates, self._may_be_direct, self._direct]
        sizes = np.array([*counts, self._u.start, len(self._start_u), *flags], dtype=np.intc)
        arrays = (sizes, table, measured, self._start_u, np.ones(solved), self.input_slopes)
        compiled = library()
        memory = allocate(
            compiled.kp_closed_loop_bytes, ctypes.byref(inner), sizes.ctypes, table.ctypes
        )
        compiled.kp_closed_loop_open(
            memory.ctypes, ctypes.byref(inner), structs, *(array.ctypes for array in arrays)
        )
        return SystemStruct.from_buffer(memory.data), (inner, arrays, memory)
