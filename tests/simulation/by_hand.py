"""A grid under the paper's laws in plain NumPy and SciPy. It shares no code with kpcosim."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

LOADS = ("load_conductance", "load_current", "load_power")


def incidence(n, edges):
    matrix = np.zeros((n, len(edges)))
    for k, (first, second) in enumerate(edges):
        matrix[first - 1, k], matrix[second - 1, k] = -1, 1
    return matrix


def gain(value, n):
    return np.array(value, float) if np.ndim(value) == 2 else np.diag(np.broadcast_to(value, n))


class ByHand:
    def __init__(self, scenario):
        self.grid, law = scenario["grid"], scenario["controller"]
        self.n = n = self.grid["nodes"]
        self.events, self.delta = scenario.get("events", []), scenario["sampling"]["period"]
        self.boost = self.grid["converter"] == "boost"
        self.D = incidence(n, self.grid["lines"])
        self.V_star = np.broadcast_to(law["voltage_reference"], n)
        self.R = self.value("resistance")
        if self.boost:
            self.K1, self.K2 = gain(law["K1"], n), gain(law["K2"], n)
            self.u_star = 1 - self.value("source_voltage") / self.V_star
        else:
            self.M, self.K = gain(law["M"], n), gain(law["K"], n)
            self.E = incidence(n, law["links"])
        self._rest()

    def value(self, name):
        return np.array(self.grid.get(name, 0.0))

    def loads(self, time):
        now = self.grid.copy()
        for event in self.events:
            now |= event if event["time"] <= time + 1e-12 else {}
        return np.array([np.broadcast_to(now.get(name, 0.0), self.n) for name in LOADS])

    def f(self, x, u, loads, power=None):
        I, V, It = np.split(x, [self.n, 2 * self.n])
        G, Il, P = loads
        drawn = G * V + Il + (P / V if power is None else power) - self.D @ It
        if self.boost:
            coil, supplied = self.value("source_voltage") - (1 - u) * V, (1 - u) * I
        else:
            coil, supplied = u - self.R * I - V, I
        lines = -self.D.T @ V - self.value("line_resistance") * It
        return np.r_[
            coil / self.value("inductance"),
            (supplied - drawn) / self.value("capacitance"),
            lines / self.value("line_inductance"),
        ]

    def _rest(self):
        G, Il, P = self.loads(-1)

        def state(V):
            It = -self.D.T @ V / self.value("line_resistance")
            drawn = G * V + Il + P / V - self.D @ It
            return np.r_[drawn / (1 - self.u_star) if self.boost else drawn, V, It]

        def unmet(V):
            offset = np.linalg.solve(self.M.T, V - self.V_star)
            return np.r_[np.diff(self.M @ state(V)[: self.n]), offset.sum()]

        if self.boost:
            self.x0, self.c0 = state(self.V_star), self.u_star
            return
        V = fsolve(unmet, self.V_star, xtol=1e-12)
        self.x0 = state(V)
        xi = np.linalg.lstsq(self.M.T @ self.E, V - self.V_star)[0]
        self.c0 = np.r_[self.x0[: self.n], xi]

    def law(self, memory, a, b, c):
        n, d = self.n, self.delta
        (Ia, Va), (Ib, Vb), (Ic, Vc) = ((x[:n], x[n : 2 * n]) for x in (a, b, c))
        if self.boost:
            z = ((Ic - Ia) * (Va + Vb) - (Ia + Ib) * (Vc - Va)) / (4 * d)
            rest = (2 * self.K1 - d * self.K2) @ memory - 2 * d * z + 2 * d * self.K2 @ self.u_star
            w = np.clip(np.linalg.solve(2 * self.K1 + d * self.K2, rest), 0, 1)
            return w, w
        mean = (Ia + 2 * Ib + Ic) / 4
        rho = ((1 - d / 2) * memory[:n] + d * mean) / (1 + d / 2)
        xi = memory[n:] - d * self.E.T @ self.M @ mean
        u = self.M.T @ self.E @ xi - self.K @ ((Ib + Ic) / 2 - rho) + self.V_star + self.R * Ic
        return np.r_[rho, xi], u

    def pieces(self, start, end):
        inside = [e["time"] for e in self.events if start + 1e-12 < e["time"] < end - 1e-12]
        return list(zip([start, *inside], [*inside, end], strict=True))

    def flow(self, rates, state, start, end):
        for a, b in self.pieces(start, end):
            options = {"args": (self.loads(a),), "rtol": 1e-11, "atol": 1e-10}
            state = solve_ivp(rates, (a, b), state, "LSODA", **options).y[:, -1]
        return state

    def held(self, x, u, start, end):
        return self.flow(lambda t, x, loads: self.f(x, u, loads), x, start, end)

    def midpoint(self, x, u, start, end):
        loads = sum(self.loads(a) * (b - a) for a, b in self.pieces(start, end)) / self.delta
        V = slice(self.n, 2 * self.n)

        def defect(after):
            power = loads[2] * (1 / x[V] + 1 / after[V]) / 2
            return after - x - self.delta * self.f((x + after) / 2, u, loads, power)

        return fsolve(defect, x, xtol=1e-13, full_output=True)[0]

    def sampled(self, samples, step):
        """A row of I, V, I_line and u for each sample."""
        rows, memory = [], self.c0
        a = b = x = self.x0
        for k in range(samples + 1):
            memory, u = self.law(memory, a, b, x)
            rows.append(np.r_[x, u])
            a, b, x = b, x, step(x, u, k * self.delta, (k + 1) * self.delta)
        return np.array(rows)

    def continuous(self, samples):
        n, size = self.n, len(self.x0)

        def command(state):
            I, c = state[:n], state[size:]
            if self.boost:
                return c
            return self.M.T @ self.E @ c[n:] - self.K @ (I - c[:n]) + self.V_star + self.R * I

        def rates(t, state, loads):
            x, c = state[:size], state[size:]
            dx = self.f(x, command(state), loads)
            if not self.boost:
                return np.r_[dx, x[:n] - c[:n], -self.E.T @ self.M @ x[:n]]
            z = dx[:n] * x[n : 2 * n] - x[:n] * dx[n : 2 * n]
            return np.r_[dx, np.linalg.solve(self.K1, -self.K2 @ (c - self.u_star) - z)]

        rows, state = [], np.r_[self.x0, self.c0]
        for k in range(samples + 1):
            rows.append(np.r_[state[:size], command(state)])
            state = self.flow(rates, state, k * self.delta, (k + 1) * self.delta)
        return np.array(rows)
