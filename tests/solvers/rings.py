"""The two shipped rings, repeated to any size, with their continuous laws."""

import casadi as ca
import numpy as np

from kpcosim.base.signals import Layout
from kpcosim.solvers.closed_loop import ContinuousLaw
from kpcosim.solvers.midpoint import DiscreteModel
from kpcosim.tracing.kernel import sparse
from tests.paths import REFERENCE
from tests.solvers.systems import Traced, kernel

V_REF, V_SOURCE = 380.0, 280.0


def reference(name):
    """Rows of time, I, V, I_line and u."""
    return np.loadtxt(REFERENCE / f"{name}.csv", delimiter=",", skiprows=1)


class Ring:
    """The inputs are u and one load: the current for boost converters, the power for buck ones."""

    def __init__(self, converter, n=4, line_scale=1.0):
        def each(*values):
            return np.resize(np.array(values, dtype=float), n)

        self.boost, self.n = converter == "boost", n
        self.D = np.roll(np.eye(n), 1, axis=0) - np.eye(n)
        self.D[:, -1] *= -1
        self.G, self.I_l = each(0.08, 0.04, 0.02, 0.08), each(12.5, 7.5, 5, 15)
        self.R_t = each(0.07, 0.05, 0.08, 0.06)
        self.L_t = each(2.1e-6, 2.3e-6, 2e-6, 1.8e-6) * line_scale
        V = each(V_REF)
        if self.boost:
            self.L, self.C, self.R = each(1.12e-3), each(6.8e-3), each(0)
            self.loads = self.I_l, 1.5 * self.I_l
            u, I = 1 - V_SOURCE / V, (self.G * V + self.I_l) * V / V_SOURCE
        else:
            self.L, self.C = each(1.8, 2, 3, 2.2) * 1e-3, each(2.2, 1.9, 2.5, 1.7) * 1e-3
            self.R = each(0.2, 0.3, 0.5, 0.1)
            self.loads = each(1000, 2500, 1500, 5000), each(5000, 3500, 2500, 6000)
            spread = np.linalg.pinv(self.D / self.R_t @ self.D.T)
            for _ in range(20):
                drawn = self.G * V + self.I_l + self.loads[0] / V
                I = each(drawn.mean())
                V = V_REF + spread @ (I - drawn)
            u = V + self.R * I
        self.inputs, self.outputs = (
            Layout({"u": n, "load": n}),
            Layout({"I": n, "V": n, "I_line": n}),
        )
        self.x, self.v = np.r_[I, V, -self.D.T @ V / self.R_t], np.r_[u, self.loads[0]]

    def slope(self, x0, x1, v):
        I, V, I_t = ca.vertsplit((x0 + x1) / 2, self.n)
        u, load = ca.vertsplit(v, self.n)
        if self.boost:
            drive, fed = V_SOURCE - (1 - u) * V, (1 - u) * I - load
        else:
            at = self.outputs["V"]
            drive, fed = u - self.R * I - V, I - self.I_l - (load / x0[at] + load / x1[at]) / 2
        D = sparse(self.D)
        charge = fed - self.G * V + D @ I_t
        return ca.vertcat(drive / self.L, charge / self.C, (-D.T @ V - self.R_t * I_t) / self.L_t)

    def system(self):
        return Traced(lambda x, v: self.slope(x, x, v), self.inputs, self.outputs, self.x, self.v)

    def model(self):
        size = 3 * self.n
        slope, observe = kernel(self.slope, size, size, 2 * self.n), kernel(lambda x: x, size)
        return DiscreteModel(self.inputs, self.outputs, slope, observe, np.ones(size))

    def law(self, low=0.0):
        return self._stabilizing(low) if self.boost else self._consensus()

    def _stabilizing(self, low):
        n = self.n

        def rates(u, m, dm, r):
            rate = (-4e7 * (u - (1 - V_SOURCE / r)) - (dm[:n] * m[n:] - m[:n] * dm[n:])) / 1e6
            return ca.fmax(rate, (low - u) / 1e-7)

        return ContinuousLaw(
            self.outputs.only(["I", "V"]),
            Layout({"V_ref": n}),
            start=kernel(lambda m, r: 1 - V_SOURCE / r, 2 * n, n),
            output=kernel(lambda u, m, r: u, n, 2 * n, n),
            rates=kernel(rates, n, 2 * n, 2 * n, n),
            project=kernel(lambda u: ca.fmax(u, low), n),
            nominals=np.ones(n),
        )

    def _consensus(self):
        n, ME = self.n, 10 * self.D[:, :-1]
        xi = np.linalg.lstsq(ME, self.x[n : 2 * n] - V_REF)[0]
        ME, size = sparse(ME), 2 * n - 1

        def output(c, I, r):
            return ME @ c[n:] - 0.5 * (I - c[:n]) + r + self.R * I

        return ContinuousLaw(
            self.outputs.only(["I"]),
            Layout({"V_ref": n}),
            start=kernel(lambda I, r: ca.vertcat(I, xi), n, n),
            output=kernel(output, size, n, n),
            rates=kernel(lambda c, I, dI, r: ca.vertcat(I - c[:n], -ME.T @ I), size, n, n, n),
            project=kernel(lambda c: c, size),
            nominals=np.ones(size),
        )
