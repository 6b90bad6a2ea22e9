"""Scenarios around the test FMUs, and both laws on a linear plant, written from the paper."""

import warnings

import numpy as np
from scipy.linalg import expm

import kpcosim
from tests.fmi.plants import linear_solution

STABILIZING = {"kind": "stabilizing", "K1": 0.5, "K2": 400.0, "input_reference": 3.0}


def scenario(path, controller=STABILIZING, *, period=1e-4, stop_time=0.01, rows=None, **plant):
    """`plant` holds keys of `[plant]`. The signals are the small FMU's unless it names others."""
    return {
        "plant": {"fmu": str(path), "signals": {"u": "u", "y": "y", "V": "V"}, **plant},
        "controller": dict(controller),
        "sampling": {"period": period},
        "simulation": {"stop_time": stop_time, "record_interval": rows or period},
    }


def run(source, overrides=None, **options):
    """A run that may well fail."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=RuntimeWarning)
        return kpcosim.run(source, overrides, **options)


def columns(table, signal):
    return table.filter(regex=rf"^{signal}(\[|$)").to_numpy()


class LinearLoop:
    """ẋ = A x + B u and y = C x, under the law of a `[controller]` table with scalar gains."""

    def __init__(self, A, B, C, x0, controller):
        self.A, self.B, self.C, self.x0 = (np.array(a, dtype=float) for a in (A, B, C, x0))
        self.gains, self.size = controller, len(self.C)
        self.reference = np.broadcast_to(controller.get("input_reference", 0.0), self.size)
        self.E = np.zeros((self.size, len(controller.get("links", ()))))
        for k, (first, second) in enumerate(controller.get("links", ())):
            self.E[[first - 1, second - 1], k] = 1, -1

    def continuous(self, times):
        A, B, C, E, gains, n = self.A, self.B, self.C, self.E, self.gains, len(self.x0)

        def rates(state):
            x, memory, one = state[:n], state[n:-1], state[-1]
            y = C @ x
            if gains["kind"] == "stabilizing":
                dx = A @ x + B @ memory
                du = -(gains["K2"] * (memory - one * self.reference) + C @ dx) / gains["K1"]
                return [*dx, *du, 0]
            rho, xi = memory[: self.size], memory[self.size :]
            u = gains["M"] * E @ xi - gains["K"] * (y - rho) + one * self.reference
            return [*(A @ x + B @ u), *(y - rho), *(-gains["M"] * E.T @ y), 0]

        memory = self.reference if gains["kind"] == "stabilizing" else [*C @ self.x0, *0 * E[0]]
        start = np.array([*self.x0, *memory, 1])
        matrix = np.transpose([rates(unit) for unit in np.eye(len(start))])
        return np.array([C @ (expm(matrix * t) @ start)[:n] for t in times])

    def sampled(self, period, count, *, midpoint=False):
        """y at the first `count` samples, of the plant or of its midpoint rule."""
        A, B, C, E, gains, d = self.A, self.B, self.C, self.E, self.gains, period
        x, u, xi = self.x0, self.reference, np.zeros(E.shape[1])
        a = b = rho = C @ x
        rows = []
        for _ in range(count):
            rows.append(c := C @ x)
            if gains["kind"] == "stabilizing":
                K1, K2 = gains["K1"], gains["K2"]
                u = ((2 * K1 - d * K2) * u - (c - a) + 2 * d * K2 * self.reference) / (
                    2 * K1 + d * K2
                )
            else:
                mean = (a + 2 * b + c) / 4
                xi = xi - d * gains["M"] * E.T @ mean
                rho = ((1 - d / 2) * rho + d * mean) / (1 + d / 2)
                u = gains["M"] * E @ xi - gains["K"] * ((b + c) / 2 - rho) + self.reference
            a, b = b, c
            if midpoint:
                x = x + d * np.linalg.solve(np.eye(len(x)) - d / 2 * A, A @ x + B @ u)
            else:
                x = linear_solution(A, B, x, u, d)
        return np.array(rows)
