"""A system under a continuous control law, as one system. See `closed_loop.c`."""

import ctypes
from collections.abc import Callable, Mapping
from ctypes import c_int, c_void_p
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import csr_array, eye_array

from kpcosim.base.failures import Failure
from kpcosim.base.signals import Indices, Layout, Vector
from kpcosim.errors import SimulationError
from kpcosim.host.abi import CompilableSystem, KernelStruct, SystemStruct, fields
from kpcosim.numerics.matrices import SMALL, dense, stacked
from kpcosim.solvers.callbacks import Callbacks
from kpcosim.solvers.sources import allocate, library
from kpcosim.solvers.sparsity import plan
from kpcosim.solvers.system import NativeSystem
from kpcosim.tracing.kernel import Kernel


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

    state: Layout | None = field(default=None, kw_only=True)
    """The entries of c, for one law alone."""

    accept: Kernel | None = field(default=None, kw_only=True)
    """(c, m, r) -> (u,), for a law that must be told of each step that the solver accepts."""

    blame: Callable[[], object] | None = field(default=None, kw_only=True)
    """Raises the law's own SimulationError, if a compiled kernel has given NaN for one."""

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


class _SetupStruct(ctypes.Structure):
    _fields_ = fields(
        (KernelStruct, "start output rates project output_rate accept"),
        (c_void_p, "pending plan measured start_u ones slopes plant_nominals nominals shown"),
        (c_int, "shown_count law_states measurements references u_start u_size"),
        (c_int, "uses_rates may_be_direct direct"),
    )


class ClosedLoop(NativeSystem):
    """State [x; c]; inputs: the system's without u, then the references; outputs: its own, then u.

    The law starts in the `update` at time 0, from the measurements after the system's own first
    event. Until then c is zero.
    """

    def __init__(
        self,
        system: CompilableSystem,
        law: ContinuousLaw,
        start_references: Vector,
        *,
        direct: bool = False,
        shown: Mapping[str, Indices] | None = None,
    ) -> None:
        """`direct` says that m is known to follow u at once, whatever the system declares.

        `shown` are further outputs after u, each with the elements of c that it is.
        """
        shown = shown or {}
        self.system = system
        self.law = law
        others = system.inputs.without("u")
        self.inputs = others + law.references
        self.outputs = system.outputs + system.inputs.only(["u"])
        self.outputs += Layout({name: len(places) for name, places in shown.items()})
        self._shown = np.concatenate([np.zeros(0, dtype=np.intp), *shown.values()])
        self._others = system.inputs.indices(others)
        self._u = system.inputs["u"]
        self._measured = system.outputs.indices(law.measured)
        # Descriptions often declare too much, so the loops are solved once m is seen to follow.
        declared = csr_array(system.patterns()[3])[self._measured][:, self._u].nnz > 0
        self._may_be_direct = direct or declared

        self.start_state = np.concatenate([system.start_state, np.zeros(len(law.nominals))])
        self.start_inputs = np.concatenate([system.start_inputs[self._others], start_references])
        self.nominals = np.concatenate([system.nominals, law.nominals])
        self.indicator_count = system.indicator_count
        self.input_slopes = np.zeros(self.inputs.size)  # m may follow a ramp directly
        self._callbacks = Callbacks()
        super().__init__(self._open(direct))

    def patterns(self) -> tuple[csr_array, csr_array, csr_array, csr_array]:
        return self._patterns

    def explain(self, failure: Failure) -> Failure:
        if self.law.blame:
            try:
                self.law.blame()
            except SimulationError as error:
                return replace(error.failure, time=failure.time)
        return self.system.explain(self._callbacks.explain(failure))

    def _open(self, direct: bool) -> SystemStruct:
        law = self.law
        start_u = np.array(self.system.start_inputs[self._u], dtype=float)
        unknowns = len(start_u) if self._may_be_direct else 0  # of an algebraic loop
        uses_rates = law.rates.pattern(0, 2).nnz > 0
        arrays = {
            "plan": plan(np.ones((unknowns, unknowns))),
            "measured": self._measured.astype(np.intc),
            "start_u": start_u,
            "ones": np.ones(unknowns),
            "slopes": self.input_slopes,
            "plant_nominals": np.ascontiguousarray(self.system.nominals, dtype=float),
            "nominals": self.nominals,
            "shown": self._shown.astype(np.intc),
        }
        setup = _SetupStruct(
            **{name: array.ctypes.data for name, array in arrays.items()},
            shown_count=len(self._shown),
            law_states=len(law.nominals),
            measurements=len(self._measured),
            references=law.references.size,
            u_start=self._u.start,
            u_size=len(start_u),
            uses_rates=uses_rates,
            may_be_direct=self._may_be_direct,
            direct=direct,
        )
        names = ["start", "output", "rates", "project"]
        if unknowns and uses_rates:
            names.append("output_rate")
        if law.accept:
            names.append("accept")
        self._set_kernels(setup, {name: getattr(law, name) for name in names})

        plant = self.system.native()
        memory = allocate(library().kp_closed_loop_bytes, ctypes.byref(plant), ctypes.byref(setup))
        library().kp_closed_loop_open(memory.ctypes, ctypes.byref(plant), ctypes.byref(setup))
        self._kept = (plant, arrays, memory)
        return SystemStruct.from_buffer(memory.data)

    def _set_kernels(self, setup: _SetupStruct, kernels: dict[str, Kernel]) -> None:
        """If one of them cannot be compiled, C calls them all back in Python."""
        if all(getattr(kernel, "can_compile", True) for kernel in kernels.values()):
            for name, kernel in kernels.items():
                setattr(setup, name, kernel.native())
            return
        setup.pending = ctypes.addressof(self._callbacks.pending)
        for name, kernel in kernels.items():
            (size,) = kernel.output_sizes
            setattr(setup, name, self._callbacks.kernel(kernel, kernel.input_sizes, size))

    @cached_property
    def _patterns(self) -> tuple[csr_array, csr_array, csr_array, csr_array]:
        """Each signal below is the pattern of its Jacobian in [x; c; v]."""
        n = len(self.system.start_state)
        states = len(self.nominals)
        others = len(self._others)
        width = states + self.inputs.size
        form: Any = dense if width <= SMALL else csr_array
        fx, fv, hx, hv = (form(part).astype(bool) for part in self.system.patterns())
        every = form(eye_array(width, dtype=bool, format="csr"))
        x = every[:n]
        c = every[n:states]
        v = every[states : states + others]
        r = every[states + others :]

        def through(kernel: Kernel, *arguments: Any) -> Any:
            terms = [form(kernel.pattern(0, i)) @ each for i, each in enumerate(arguments)]
            return sum(terms[1:], terms[0])

        y_open = hx @ x + hv[:, self._others] @ v
        m = y_open[self._measured]
        u = through(self.law.output, c, m, r)
        if self._may_be_direct:  # each u may then follow whatever any of them does
            u = form(np.ones(u.shape, dtype=bool))
            m = m + hv[self._measured][:, self._u] @ u
        dx = fx @ x + fv[:, self._others] @ v + fv[:, self._u] @ u
        dm = hx[self._measured] @ dx + m
        f = stacked([dx, through(self.law.rates, c, m, dm, r)])
        h = stacked([y_open + hv[:, self._u] @ u, u, c[self._shown]])
        return (
            csr_array(f[:, :states]),
            csr_array(f[:, states:]),
            csr_array(h[:, :states]),
            csr_array(h[:, states:]),
        )
