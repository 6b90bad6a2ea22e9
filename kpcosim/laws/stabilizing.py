"""The stabilizing law K1 u̇ = −K2 (u − u*) − z, and the implicit midpoint rule on it."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from kpcosim.laws.law import Limits, limited
from kpcosim.laws.set_points import SetPoint
from kpcosim.numerics.kernel import sparse
from kpcosim.numerics.tracing import Column, Columns
from kpcosim.signals import Layout, Matrix

_BRAKING = 1e-3  # periods: the time constant with which the continuous law stops at a limit


@dataclass(frozen=True)
class Stabilizing:
    """`y` names the signal with z = ẏ. None stands for the boost converter's z = İ V − I V̇."""

    y: str | None
    set_point: SetPoint
    limits: Limits | None
    period: Column
    K2: Column
    K1_inverse: Column
    midpoint_inverse: Column  # (2 K1 + δ K2)⁻¹

    @classmethod
    def design(
        cls,
        K1: Matrix,
        K2: Matrix,
        period: float,
        y: str | None,
        set_point: SetPoint,
        limits: Limits | None,
    ) -> "Stabilizing":
        inverses = (sparse(np.linalg.inv(gain)) for gain in (K1, 2 * K1 + period * K2))
        return cls(y, set_point, limits, ca.DM(period), sparse(K2), *inverses)

    @property
    def size(self) -> int:
        return int(self.K2.shape[0])

    @property
    def measured(self) -> Layout:
        return Layout(dict.fromkeys([self.y] if self.y else ["I", "V"], self.size))

    @property
    def references(self) -> Layout:
        return Layout({self.set_point.reference: self.size})

    @property
    def state(self) -> Layout:
        return Layout({"w": self.size})

    @property
    def memory(self) -> Layout:
        return self.state

    def u_star(self, references: Columns) -> Column:
        return self.set_point(references[self.set_point.reference])

    def start(self, samples: Columns, references: Columns) -> Columns:
        return self.project({"w": self.u_star(references)})

    def project(self, state: Columns) -> Columns:
        return {"w": limited(state["w"], self.limits)}

    def output(self, state: Columns, samples: Columns, references: Columns) -> Column:
        return limited(state["w"], self.limits)

    def z(self, samples: Columns, slopes: Columns) -> Column:
        """The Krasovskii-passive output."""
        if self.y:
            return slopes[self.y]
        return slopes["I"] * samples["V"] - samples["I"] * slopes["V"]

    def rates(
        self, state: Columns, samples: Columns, slopes: Columns, references: Columns
    ) -> Columns:
        w, z = state["w"], self.z(samples, slopes)
        rate = -self.K1_inverse @ (self.K2 @ (w - self.u_star(references)) + z)
        if self.limits is not None:
            # A rate that jumps to zero at the limit would stall an implicit solver.
            time = _BRAKING * self.period
            rate = ca.fmax(rate, (self.limits.lower - w) / time)
            rate = ca.fmin(rate, (self.limits.upper - w) / time)
        return {"w": rate}

    def update(
        self, memory: Columns, a: Columns, b: Columns, c: Columns, now: Columns, references: Columns
    ) -> tuple[Columns, Column]:
        delta, w = self.period, memory["w"]
        z = self.z(
            samples={name: (a[name] + b[name]) / 2 for name in self.measured},
            slopes={name: (c[name] - a[name]) / (2 * delta) for name in self.measured},
        )
        # The paper's (2 K1 + δ K2)⁻¹ ((2 K1 − δ K2) w − 2δ z + 2δ K2 u*), as a change to w:
        # in that form round-off does not move the rest point, which counts in single precision.
        w = w - self.midpoint_inverse @ (2 * delta * (self.K2 @ (w - self.u_star(references)) + z))
        w = limited(w, self.limits)  # the memory itself is clipped, so nothing winds up
        return {"w": w}, w
