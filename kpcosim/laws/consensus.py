"""The weighted consensus law, and the implicit midpoint rule on it:

ξ̇ = −Eᵀ M y,   ρ̇ = y − ρ,   u = Mᵀ E ξ − K (y − ρ) + feed-forward
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from kpcosim.laws.law import Limits, limited
from kpcosim.numerics.kernel import sparse
from kpcosim.numerics.tracing import Column, Columns
from kpcosim.plants.graphs import Edges, incidence
from kpcosim.signals import Layout, Matrix, Vector


@dataclass(frozen=True)
class Consensus:
    """The feed-forward is the reference plus R y: V* + R I for buck converters.

    With input limits, what they cut off u is fed back into ξ, so that ξ does not wind up.
    """

    y: str
    reference: str
    limits: Limits | None
    period: Column
    E: Column
    M: Column
    K: Column
    R: Column
    xi_start: Column
    tracking_gain: Column

    @classmethod
    def design(
        cls,
        links: Edges,
        M: Matrix,
        K: Matrix,
        period: float,
        *,
        y: str,
        reference: str,
        R: Vector,
        limits: Limits | None = None,
        tracking_time: float = 0.01,
        start_offset: Vector | None = None,
    ) -> "Consensus":
        """ξ starts at zero, or where Mᵀ E ξ = `start_offset`."""
        E = incidence(len(M), links).toarray()
        spread = M.T @ E
        xi = np.zeros(len(links))
        if start_offset is not None and links:
            xi = np.linalg.lstsq(spread, start_offset)[0]
        # The fastest mode of the unwinding has this time constant, but is no faster than a sample.
        fastest = np.linalg.norm(spread, 2) ** 2 if limits and links else 1.0
        tracking_gain = 1 / (max(tracking_time, period) * fastest)
        return cls(
            *(y, reference, limits, ca.DM(period), sparse(E), sparse(M), sparse(K), ca.DM(R)),
            xi_start=ca.vec(ca.DM(xi)),
            tracking_gain=ca.DM(tracking_gain),
        )

    @property
    def size(self) -> int:
        return int(self.E.shape[0])

    @property
    def measured(self) -> Layout:
        return Layout({self.y: self.size})

    @property
    def references(self) -> Layout:
        return Layout({self.reference: self.size})

    @property
    def state(self) -> Layout:
        return Layout({"xi": self.E.shape[1], "rho": self.size})

    @property
    def memory(self) -> Layout:
        return self.state + Layout({"excess": self.size} if self.limits else {})

    def start(self, samples: Columns, references: Columns) -> Columns:
        return {"xi": self.xi_start, "rho": samples[self.y], "excess": ca.DM.zeros(self.size)}

    def project(self, state: Columns) -> Columns:
        return state

    def output(self, state: Columns, samples: Columns, references: Columns) -> Column:
        return limited(self._unlimited(state, samples[self.y], samples, references), self.limits)

    def rates(
        self, state: Columns, samples: Columns, slopes: Columns, references: Columns
    ) -> Columns:
        y = samples[self.y]
        u = self._unlimited(state, y, samples, references)
        return {"xi": self._xi_rate(y, u - limited(u, self.limits)), "rho": y - state["rho"]}

    def update(
        self, memory: Columns, a: Columns, b: Columns, c: Columns, now: Columns, references: Columns
    ) -> tuple[Columns, Column]:
        delta, rho = self.period, memory["rho"]
        y_a, y_b, y_c = a[self.y], b[self.y], c[self.y]
        y_mean = (y_a + 2 * y_b + y_c) / 4
        state = {
            "xi": memory["xi"] + delta * self._xi_rate(y_mean, memory.get("excess")),
            # ((1 − δ/2) ρ + δ ȳ) / (1 + δ/2), as a change to ρ so that round-off leaves ρ = ȳ be.
            "rho": rho + delta / (1 + delta / 2) * (y_mean - rho),
        }
        wanted = self._unlimited(state, (y_b + y_c) / 2, now, references)
        u = limited(wanted, self.limits)
        return {**state, "excess": wanted - u}, u

    def _xi_rate(self, y: Column, excess: Column) -> Column:
        if self.limits:
            y = y + self.tracking_gain * excess
        return -self.E.T @ (self.M @ y)

    def _unlimited(self, state: Columns, y: Column, now: Columns, references: Columns) -> Column:
        feed_forward = references[self.reference] + self.R * now[self.y]
        return self.M.T @ (self.E @ state["xi"]) - self.K @ (y - state["rho"]) + feed_forward
