"""The shipped grids under a sampled law, solved by matrix exponentials. It imports no kpcosim.

Without power loads both grids are linear while u is constant, so every step is exact.
"""

import tomllib
from itertools import pairwise

import numpy as np
from scipy.linalg import expm

from tests.paths import ROOT

N = 4
STATES = [f"{name}[{i + 1}]" for name in ("I", "V", "I_line") for i in range(N)]
PERIOD, EVENT, STOP = 1e-4, 0.00123, 0.01


def scenario(converter, **sampling):
    """A hundred samples of a shipped grid, with a load step between two of them."""
    path = ROOT / "scenarios" / f"{converter}.toml"
    document = tomllib.loads(path.read_text())
    document["grid"].pop("load_power", None)
    document["sampling"] = {"period": PERIOD, **sampling}
    document["simulation"] = {"stop_time": STOP, "tolerance": 1e-10}
    document["events"] = [{"time": EVENT, "load_current": [30.0, 11.0, 2.0, 40.0]}]
    return document


def signal(table, name):
    return table[[f"{name}[{i + 1}]" for i in range(N)]].to_numpy()


def incidence(edges):
    matrix = np.zeros((N, len(edges)))
    for k, (first, second) in enumerate(edges):
        matrix[first - 1, k], matrix[second - 1, k] = -1, 1
    return matrix


def affine(grid, u):
    """A, b and F in ẋ = A x + b + F load_current."""
    each = {key: np.broadcast_to(value, N) for key, value in grid.items() if key != "lines"}
    boost, D, O = grid["converter"] == "boost", incidence(grid["lines"]), np.zeros((N, N))
    link = np.diag(1 - u) if boost else np.eye(N)
    A = np.block(
        [
            [O if boost else -np.diag(each["resistance"]), -link, O],
            [link, -np.diag(each["load_conductance"]), D],
            [O, -D.T, -np.diag(each["line_resistance"])],
        ]
    )
    b = np.concatenate([each["source_voltage"] if boost else u, np.zeros(2 * N)])
    mass = np.concatenate([each["inductance"], each["capacitance"], each["line_inductance"]])
    return A / mass[:, None], b / mass, np.vstack([O, -np.eye(N), O]) / mass[:, None]


def exact_step(grid, x, u, load, slope, step):
    A, b, F = affine(grid, u)
    system = np.zeros((3 * N + 2, 3 * N + 2))  # of x, the time since the step began, and 1
    system[: 3 * N] = np.column_stack([A, F @ slope, b + F @ load])
    system[-2, -1] = 1
    return (expm(system * step) @ [*x, 0, 1])[: 3 * N]


def midpoint_step(grid, x, u, load, step):
    A, b, F = affine(grid, u)
    return x + np.linalg.solve(np.eye(3 * N) / step - A / 2, A @ x + b + F @ load)


class Law:
    """The shifted realization of either law, from rest under the input `u`."""

    def __init__(self, document, first, u):
        self.grid, self.gains = document["grid"], document["controller"]
        self.period = document["sampling"]["period"]
        self.a = self.b = first
        self.w, self.rho = u, first[:N]
        if "links" in self.gains:
            self.offset = u - self.gains["voltage_reference"] - self.grid["resistance"] * first[:N]

    def __call__(self, c, reference):
        (a, b), d, gains = (self.a, self.b), self.period, self.gains
        self.a, self.b = b, c
        I, V = slice(0, N), slice(N, 2 * N)
        if "links" not in gains:
            z = ((c[I] - a[I]) * (a[V] + b[V]) - (a[I] + b[I]) * (c[V] - a[V])) / (4 * d)
            K1, K2, u_star = gains["K1"], gains["K2"], 1 - self.grid["source_voltage"] / reference
            self.w = ((2 * K1 - d * K2) * self.w - 2 * d * z + 2 * d * K2 * u_star) / (
                2 * K1 + d * K2
            )
            return self.w
        E, mean = incidence(gains["links"]), (a[I] + 2 * b[I] + c[I]) / 4
        self.offset = self.offset - d * gains["M"] ** 2 * E @ E.T @ mean  # Mᵀ E ξ
        self.rho = ((1 - d / 2) * self.rho + d * mean) / (1 + d / 2)
        feed_forward = reference + self.grid["resistance"] * c[I]
        return self.offset - gains["K"] * ((b[I] + c[I]) / 2 - self.rho) + feed_forward


def resting_input(grid, x):
    if grid["converter"] == "boost":
        return 1 - grid["source_voltage"] / x[N : 2 * N]
    return x[N : 2 * N] + grid["resistance"] * x[:N]


class StepOfLoad:
    """The course of the scenario's one event: where it breaks, and its value at other times."""

    def __init__(self, document):
        (event,) = document["events"]
        self.breaks = [event["time"]]
        self.levels = np.array([document["grid"]["load_current"], event["load_current"]])

    def __call__(self, time):
        return self.levels[int(time > self.breaks[0])]


def solve(document, start, *, measure=None, load=None, reference=None, surrogate=False):
    """States, commands and mean inputs at each sample. `measure(k, x)` stands for the sensors."""
    grid, sampling = document["grid"], document["sampling"]
    period, load = sampling["period"], load or StepOfLoad(document)
    measure = measure or (lambda k, x: x)
    reference = reference or (lambda time: document["controller"]["voltage_reference"])
    x, rest = start, resting_input(grid, start)
    law = Law(document, measure(0, x), rest)
    if "links" in document["controller"]:  # ξ starts at the true equilibrium's value
        law.offset = rest - reference(0) - grid["resistance"] * x[:N]
    states, commands, means = [], [], []
    for k in range(round(document["simulation"]["stop_time"] / period) + 1):
        states.append(x)
        commands.append(law(measure(k, x), reference(k * period)))
        applied, edges = _actuator(sampling, commands, rest)
        edges += [time / period - k for time in load.breaks]
        mean_u = mean_load = 0
        for a, b in pairwise(sorted({0, 1, *(edge for edge in edges if 0 < edge < 1)})):
            u, t, step = applied((a + b) / 2), (k + a) * period, (b - a) * period
            middle, rise = load(t + step / 2), load(t + 0.75 * step) - load(t + 0.25 * step)
            mean_u, mean_load = mean_u + (b - a) * u, mean_load + (b - a) * middle
            if not surrogate and step > 1e-15:
                x = exact_step(grid, x, u, middle - rise, 2 * rise / step, step)
        if surrogate:
            x = midpoint_step(grid, x, mean_u, mean_load, period)
        means.append(mean_u)
    return np.array(states), np.array(commands), np.array(means)


def _actuator(sampling, commands, rest):
    """The input against the share of this period that has passed, and where it may jump."""
    delay, output = sampling.get("delay_periods", 0), sampling.get("actuator", {})

    def level(share):
        sample = int(np.floor(len(commands) - 1 + share - delay))
        u = commands[sample] if sample >= 0 else rest
        if "resolution" in output:
            u = np.round(u / output["resolution"]) * output["resolution"]
        return np.clip(u, *output.get("limits", (-np.inf, np.inf)))

    if "pwm" not in sampling:
        return level, [delay % 1]
    high = sampling["pwm"].get("supply_voltage", 1.0)
    carriers = sampling["pwm"].get("carrier_periods", 1)

    def comparator(share):
        triangle = abs(2 * (share * carriers % 1) - 1)
        return high * (level(share) / high > triangle)

    duties = np.concatenate([level(1e-9), level(1 - 1e-9)]) / high
    halves = np.concatenate([duties, -duties]) / 2
    return comparator, [
        delay % 1,
        *((c + 0.5 + h) / carriers for c in range(carriers) for h in halves),
    ]
