"""The terms of the dissipation identity ΔS = −W + Δuᵀz.

A window is three consecutive samples a, b, c, oldest first. Signals have a row for each window.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kpcosim.base.signals import Matrix, Vector
from kpcosim.plants.nominal import NominalModel

Signals = Mapping[str, Matrix]


@dataclass(frozen=True)
class Terms:
    model: NominalModel
    period: float

    @property
    def signals(self) -> list[str]:
        """What a run must have recorded."""
        return list(dict.fromkeys([*self.model.states, self.model.port.y]))

    def storage(self, a: Signals, b: Signals) -> Vector:
        """S = ½ |Δx|²"""
        slope = {name: (b[name] - a[name]) / self.period for name in self.model.states}
        return np.asarray(self.model.product(slope, slope) / 2)

    def storage_rate(self, a: Signals, b: Signals, c: Signals) -> Vector:
        """ΔS, as Δσx · Δ²x: the difference of two storages would lose more digits."""
        bend = {n: ((c[n] - b[n]) - (b[n] - a[n])) / self.period**2 for n in self.model.states}
        return np.asarray(self.model.product(self._mean_slope(a, c), bend))

    def round_off(self, a: Signals, b: Signals, c: Signals) -> Vector:
        """What an error in the last digit of the samples does to ΔS."""
        slope = {name: abs(value) for name, value in self._mean_slope(a, c).items()}
        digit = {n: np.spacing(abs(a[n]) + abs(b[n]) + abs(c[n])) for n in self.model.states}
        return np.asarray(abs(self.model.product(slope, digit)) / self.period**2)

    def dissipation(self, a: Signals, c: Signals, loads: Signals) -> Vector:
        """W, which the resistances and the loads take from the storage."""
        return np.asarray(self.model.dissipation(self._mean_slope(a, c), a, c, loads))

    def z(self, a: Signals, b: Signals, c: Signals) -> Matrix:
        """The Krasovskii-passive output."""
        slopes = {name: slope.T for name, slope in self._mean_slope(a, c).items()}
        means = {name: ((a[name] + b[name]) / 2).T for name in slopes}
        return np.asarray(self.model.port.z(means, slopes).T)

    def _mean_slope(self, a: Signals, c: Signals) -> dict[str, Matrix]:
        """Δσ of each signal."""
        return {name: (c[name] - a[name]) / (2 * self.period) for name in self.signals}
