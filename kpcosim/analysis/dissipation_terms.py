"""The terms of the dissipation identity ΔS = −W + Δuᵀz, and the closed loop's Lyapunov function.

A window is three consecutive samples a, b, c, oldest first. Signals have a row for each window.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from kpcosim.laws.consensus import Consensus
from kpcosim.laws.stabilizing import Stabilizing
from kpcosim.plants.graphs import incidence
from kpcosim.plants.grid import Grid
from kpcosim.scenario.design import ConsensusGains, Design
from kpcosim.scenario.nominal import Nominal
from kpcosim.signals import Matrix, Vector

Signals = Mapping[str, Matrix]


@dataclass(frozen=True)
class Terms:
    model: Nominal
    design: Design
    period: float

    @cached_property
    def states(self) -> list[str]:
        return [name for name, size in self.model.equations().states.sizes.items() if size]

    @property
    def signals(self) -> list[str]:
        """What a run must have recorded."""
        return list(dict.fromkeys([*self.states, self.design.y]))

    def product(self, left: Signals, right: Signals) -> Vector:
        """The inner product that the storage is made of: weighted by L, C and L_t, or by H."""
        model = self.model
        if not isinstance(model, Grid):
            return _dot(left["x"] @ model.H, right["x"])
        weights = {"I": model.inductance, "V": model.capacitance, "I_line": model.line_inductance}
        return self._weighted(left, weights, right)

    def storage(self, a: Signals, b: Signals) -> Vector:
        """S = ½ |Δx|²"""
        slope = {name: (b[name] - a[name]) / self.period for name in self.states}
        return self.product(slope, slope) / 2

    def storage_rate(self, a: Signals, b: Signals, c: Signals) -> Vector:
        """ΔS, as Δσx · Δ²x: the difference of two storages would lose more digits."""
        bend = {n: ((c[n] - b[n]) - (b[n] - a[n])) / self.period**2 for n in self.states}
        return self.product(self._mean_slope(a, c), bend)

    def round_off(self, a: Signals, b: Signals, c: Signals) -> Vector:
        """What an error in the last digit of the samples does to ΔS."""
        slope = {name: abs(value) for name, value in self._mean_slope(a, c).items()}
        digit = {n: np.spacing(abs(a[n]) + abs(b[n]) + abs(c[n])) for n in self.states}
        return abs(self.product(slope, digit)) / self.period**2

    def dissipation(self, a: Signals, c: Signals, loads: Signals) -> Vector:
        """W"""
        model, slope = self.model, self._mean_slope(a, c)
        if not isinstance(model, Grid):
            effort = slope["x"] @ model.H
            return _dot(effort @ model.R, effort)
        weights = {
            "I": model.resistance,
            "V": net_conductance(loads, a["V"] * c["V"]),
            "I_line": model.line_resistance,
        }
        return self._weighted(slope, weights, slope)

    def z(self, a: Signals, b: Signals, c: Signals) -> Matrix:
        """The Krasovskii-passive output."""
        law, slopes = self._law, self._mean_slope(a, c)
        if isinstance(law, Consensus):
            return slopes[law.y]
        return np.asarray(law.z({name: (a[name] + b[name]) / 2 for name in slopes}, slopes))

    def input_storage(self, u: Matrix, reference: Matrix) -> Vector:
        """The stabilizing law's S_u = ½ |u − u*|²_K2"""
        gains = self.design.gains
        assert not isinstance(gains, ConsensusGains)
        error = u - gains.set_point(ca.DM(reference.T)).full().T
        return _dot(error @ gains.K2, error) / 2

    def output_storage(self, y: Matrix, times: Vector, first: Vector) -> Vector:
        """The consensus law's S_y = ½ (|Eᵀ M y|² + |y − ρ|²_K), along a whole run.

        y is the mean of the samples at `times` and one period later; `first` is the first sample.
        """
        gains = self.design.gains
        assert isinstance(gains, ConsensusGains)
        spread = (y @ gains.M.T) @ incidence(len(gains.M), gains.links)
        lead = _lead(y, np.diff(times, prepend=times[:1] - self.period), first)
        return (_dot(spread, spread) + _dot(lead @ gains.K, lead)) / 2

    @cached_property
    def _law(self) -> Stabilizing | Consensus:
        return self.design.law(self.period)

    def _weighted(self, left: Signals, weights: Signals, right: Signals) -> Vector:
        return np.asarray(sum(_dot(left[n] * weights[n], right[n]) for n in self.states))

    def _mean_slope(self, a: Signals, c: Signals) -> dict[str, Matrix]:
        """Δσ of each signal."""
        return {name: (c[name] - a[name]) / (2 * self.period) for name in self.signals}


def net_conductance(loads: Signals, V_squared: Matrix) -> Matrix:
    """G − P/V². Where it is negative, a load feeds a disturbance instead of damping it."""
    P = loads["load_power"]
    with np.errstate(divide="ignore", invalid="ignore"):
        return loads["load_conductance"] - np.where(P == 0, 0.0, P / V_squared)


def _lead(y: Matrix, steps: Vector, first: Vector) -> Matrix:
    """y − ρ. No run records ρ, so Δρ = σy − σρ is solved again here, as one bidiagonal system.

    Where samples were not recorded, the same rule takes one longer step.
    """
    from scipy.linalg import solve_banded

    if not len(y):
        return y
    gain = 1 / (1 + steps / 2)
    bands = np.stack([np.ones(len(y)), np.roll(1 - 2 * gain, -1)])
    rises = gain[:, None] * np.diff(y, axis=0, prepend=first[None])
    return np.asarray(solve_banded((1, 0), bands, rises, overwrite_b=True, check_finite=False))


def _dot(left: Matrix, right: Matrix) -> Vector:
    return np.asarray(np.einsum("...i,...i->...", left, right))
