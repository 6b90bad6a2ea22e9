"""The C solver by itself, on a right-hand side in Python."""

import ctypes
from ctypes import POINTER, c_double, c_int, c_size_t, c_void_p
from functools import cache

import numpy as np

from kpcosim.host.compiler import load_library
from kpcosim.solvers.sources import solver_sources
from kpcosim.solvers.sparsity import plan

OK, RHS_FAILED, STEP_TOO_SMALL = range(3)

_Rhs = ctypes.CFUNCTYPE(c_int, c_void_p, c_double, POINTER(c_double), POINTER(c_double))
_ENTRIES = """
#include "kp_native.h"
#include "solver_state.h"
KP_EXPORT size_t bytes(const int *plan) { return kp_solver_bytes(plan); }
KP_EXPORT void init(kp_solver *s, const int *plan, double tolerance, const double *nominals) {
    kp_solver_init(s, plan, tolerance, nominals);
}
KP_EXPORT void restart(kp_solver *s) { kp_solver_restart(s); }
KP_EXPORT int stiff(kp_solver *s) { return s->stiff; }
KP_EXPORT int advance(kp_solver *s, kp_rhs rhs, const int *plan, double t, double span, double *x) {
    const kp_ode ode = {rhs, 0, plan};
    for (double done = 0, taken;; done += taken) {
        const int status = kp_solver_step(s, &ode, t + done, span - done, x, &taken);
        if (status || taken == span - done) return status;
    }
}
KP_EXPORT double one_step(kp_solver *s, kp_rhs rhs, const int *plan, int radau, double h,
                          double *x) {
    const kp_ode ode = {rhs, 0, plan};
    rhs(0, 0, x, kp_vector(s, KP_SLOPE));
    for (int i = 0; i < s->n; i++) kp_vector(s, KP_WEIGHTS)[i] = 1 / s->tolerance;
    const double error =
        radau ? kp_radau_try(s, &ode, 0, h, x, 0) : kp_dormand_prince_try(s, &ode, 0, h, x);
    for (int i = 0; i < s->n; i++) x[i] = kp_vector(s, KP_END)[i];
    return error;
}
KP_EXPORT int solve(const int *plan, kp_rhs rhs, double shift, double *work, double *b) {
    const kp_ode ode = {rhs, 0, plan};
    const kp_sparse s = kp_sparse_view(plan);
    double *zero = work, *one = zero + s.n, *jacobian = one + 3 * s.n, *lu = jacobian + s.size;
    for (int i = 0; i < s.n; i++) one[i] = 1;
    kp_sparse_jacobian(&s, &ode, 0, zero, zero, one, jacobian, one + s.n);
    if (kp_sparse_factor(&s, jacobian, shift, lu, one)) return 1;
    kp_sparse_solve(&s, lu, b);
    return 0;
}
"""


@cache
def library():
    loaded = load_library({**solver_sources(), "entries.c": _ENTRIES})
    loaded.bytes.restype = c_size_t
    loaded.one_step.restype = c_double
    return loaded


class Bare:
    """`f(t, x)` returns the derivatives, or None to fail."""

    def __init__(self, f, x, tolerance=1e-8, pattern=None, nominals=1.0, t=0.0):
        self.x, self.t, self.calls = np.array(x, dtype=float), t, 0
        n = len(self.x)

        def rhs(_, t, x, dx):
            self.calls += 1
            with np.errstate(all="ignore"):
                values = f(t, np.array(x[:n]))
            if values is None:
                return 1
            for i, value in enumerate(values):
                dx[i] = value
            return 0

        self.rhs = _Rhs(rhs)
        self.plan = plan(np.ones((n, n)) if pattern is None else pattern)
        self.memory = np.empty(library().bytes(self.plan.ctypes), dtype=np.uint8)
        sizes = np.full(n, nominals, dtype=float)
        library().init(self.memory.ctypes, self.plan.ctypes, c_double(tolerance), sizes.ctypes)

    @property
    def stiff(self):
        return bool(library().stiff(self.memory.ctypes))

    def restart(self):
        library().restart(self.memory.ctypes)

    def advance(self, span):
        start, self.t = self.t, self.t + span
        return library().advance(*self._head(), c_double(start), c_double(span), self.x.ctypes)

    def one_step(self, h, *, radau):
        """A step with no control. Returns its error estimate."""
        return library().one_step(*self._head(), radau, c_double(h), self.x.ctypes)

    def solve(self, shift, b):
        """(shift I - ∂f/∂x)⁻¹ b at x = 0, where f must be 0."""
        b, work = np.array(b), np.zeros(len(self.memory))
        assert not library().solve(
            self.plan.ctypes, self.rhs, c_double(shift), work.ctypes, b.ctypes
        )
        return b

    def _head(self):
        return self.memory.ctypes, self.rhs, self.plan.ctypes
