"""One of the paper's two rings, as the baselines see it: plain arrays, and its law in NumPy."""

import tomllib
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[1]
Array = np.ndarray


def incidence(edges: list[list[int]]) -> Array:
    matrix = np.zeros((4, len(edges)))
    for k, (first, second) in enumerate(edges):
        matrix[first - 1, k] = -1
        matrix[second - 1, k] = 1
    return matrix


class Ring:
    """`init` and `step` make it a controller for kpcosim too."""

    def __init__(self, name: str, stop_time: float | None = None) -> None:
        scenario = tomllib.loads((ROOT / "scenarios" / f"{name}.toml").read_text(encoding="utf-8"))
        self.name = name
        self.boost = name == "boost"
        self.grid = scenario["grid"]
        self.law = scenario["controller"]
        self.period = scenario["sampling"]["period"]
        self.stop_time = stop_time or scenario["simulation"]["stop_time"]
        self.samples = round(self.stop_time / self.period)
        self.stride = round(scenario["simulation"]["record_interval"] / self.period)
        (event,) = scenario["events"]
        self.event_sample = round(event.pop("time") / self.period)
        ((self.event_load, self.event_values),) = event.items()
        self.V_star = self.law["voltage_reference"]
        self.R = self.value("resistance")
        if self.boost:
            K1 = self.law["K1"]
            K2 = self.law["K2"]
            delta = self.period
            self.u_star = 1 - self.grid["source_voltage"] / self.V_star
            self.keep = (2 * K1 - delta * K2) / (2 * K1 + delta * K2)
            self.gain = 1 / (2 * (2 * K1 + delta * K2))
        else:
            self.ME = self.law["M"] * incidence(self.law["links"])

    def value(self, key: str) -> Array:
        return np.broadcast_to(self.grid.get(key, 0.0), 4).astype(float)

    def reference(self, run: str) -> Array:
        """Rows of time, I, V, I_line and u, up to the stop time."""
        path = ROOT / "tests" / "reference" / f"{self.name}-{run}.csv"
        rows = np.loadtxt(path, delimiter=",", skiprows=1)
        return rows[rows[:, 0] <= self.stop_time]

    def error(self, rows: Array, run: str) -> float:
        """The largest distance from the reference in I or V, at the times that both have."""
        wanted = self.reference(run)
        _, ours, theirs = np.intersect1d(
            rows[:, 0].round(9), wanted[:, 0].round(9), return_indices=True
        )
        return float(abs(rows[ours, 1:9] - wanted[theirs, 1:9]).max())

    def init(self, samples: Any) -> tuple[Array, ...]:
        I = samples["I"]
        V = samples["V"]
        if self.boost:
            return np.full(4, self.u_star), I, V, I, V
        return np.linalg.lstsq(self.ME, V - self.V_star)[0], I, I, I

    def step(self, memory: tuple[Array, ...], samples: Any) -> tuple[tuple[Array, ...], Array]:
        """The paper's shifted laws, with the samples a, b and the present, oldest first."""
        I = samples["I"]
        if self.boost:
            w, Ia, Va, Ib, Vb = memory
            V = samples["V"]
            z = (I - Ia) * (Va + Vb) - (Ia + Ib) * (V - Va)
            w = self.u_star + self.keep * (w - self.u_star) - self.gain * z
            w = np.minimum(np.maximum(w, 0.0), 1.0)
            return (w, Ib, Vb, I, V), w
        xi, rho, Ia, Ib = memory
        delta = self.period
        mean = (Ia + 2 * Ib + I) / 4
        xi = xi - delta * (mean @ self.ME)
        rho = rho + delta / (1 + delta / 2) * (mean - rho)
        u = self.ME @ xi - self.law["K"] * ((Ib + I) / 2 - rho) + self.V_star + self.R * I
        return (xi, rho, Ib, I), u
