"""A grid with buses and breakers, droop, and consensus over slow links, from their equations alone.

It shares no code with kpcosim. The plant takes RK4 steps under the hold.
"""

import numpy as np

SUBSTEPS = 8


def incidence(size, pairs):
    matrix = np.zeros((size, len(pairs)))
    for k, (first, second) in enumerate(pairs):
        matrix[first - 1, k], matrix[second - 1, k] = -1, 1
    return matrix


class Microgrid:
    def __init__(self, scenario):
        self.scenario, grid = scenario, scenario["grid"]
        self.n = grid["nodes"]
        self.size = self.n + grid.get("buses", 0)
        self.boost = np.broadcast_to(np.array(grid["converter"]) == "boost", self.n)
        self.D = incidence(self.size, grid["lines"])
        buses = np.broadcast_to(grid.get("bus_capacitance", 0), self.size - self.n)
        self.C = np.append(np.broadcast_to(grid["capacitance"], self.n), buses)
        defaults = {"load_current": 0, "converter_on": 1, "line_closed": 1, "link_up": 1}
        self.now = defaults | grid | scenario["controller"]

    def __getitem__(self, key):
        return np.array(self.now[key], dtype=float)

    def rates(self, x, u):
        I, V, It = np.split(x, [self.n, self.n + self.size])
        Vs, own, least = self["source_voltage"], V[: self.n], self["minimum_load_voltage"]
        across = np.where(self.boost, Vs - (1 - u) * own, np.minimum(u, Vs) - own)
        dI = (across - self["resistance"] * I) / self["inductance"]
        dIt = (-self.D.T @ V - self["line_resistance"] * It) / self["line_inductance"]
        Il, P = self["load_current"], self["load_power"]
        stiff = np.where(least < V, Il + P / np.maximum(V, least), (Il + P / least) * V / least)
        net = self.D @ It - self["load_conductance"] * V - stiff
        net[: self.n] += np.where(self.boost, 1 - u, 1) * I
        dI = np.where(self["converter_on"], dI, -I / self["breaker_time"])
        dIt = np.where(self["line_closed"], dIt, -It / self["breaker_time"])
        return np.concatenate([dI, net / self.C, dIt])

    def run(self, law, x, samples):
        """A row of the state and u for each sample. `law(k, I, V)` gives u."""
        period, rows = self.scenario["sampling"]["period"], []
        events = {round(event["time"] / period): event for event in self.scenario["events"]}
        for k in range(samples):
            self.now |= events.get(k, {})
            u, h = law(k, x[: self.n], x[self.n : 2 * self.n]), period / SUBSTEPS
            rows.append(np.append(x, u))
            for _ in range(SUBSTEPS):
                k1 = self.rates(x, u)
                k2 = self.rates(x + h / 2 * k1, u)
                k3 = self.rates(x + h / 2 * k2, u)
                x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.rates(x + h * k3, u))
        return np.array(rows)

    def droop(self, I, V):
        """From rest at these values, and away from all limits."""
        period, Vs = self.scenario["sampling"]["period"], self["source_voltage"]
        kept = np.array([I, self["resistance"] * I, 0 * I, 0 * I])

        def law(k, I, V):
            x_v, x_i, last_v, last_i = kept
            e_v = self["voltage_reference"] - self["droop"] * I - V
            x_v = x_v + period * self["voltage_ki"] * (e_v + last_v) / 2
            e_i = self["voltage_kp"] * e_v + x_v - I
            x_i = x_i + period * self["current_ki"] * (e_i + last_i) / 2
            kept[:] = np.where(self["converter_on"], [x_v, x_i, e_v, e_i], kept)
            v = self["current_kp"] * e_i + x_i
            return np.where(self.boost, 1 - (Vs - v) / V, V + v)

        return law

    def consensus(self, I, V, lost):
        """From rest at these values. `lost[k]` says which links lose an exchange at sample k."""
        period, links = self.scenario["sampling"]["period"], self.scenario["sampling"]["links"]
        E, M, step = incidence(self.n, self.now["links"]), self["M"], period / self["washout_time"]
        xi = np.linalg.lstsq(M[:, None] * E, V - self["voltage_reference"])[0]
        past, rho, held, under_way = [I, I], I.copy(), 0 * xi, []

        def law(k, I, V):
            a, b = past[-2:]
            past.append(I)
            mean, stopped = (a + 2 * b + I) / 4, 1 - self["converter_on"] + 0 * I
            up = self["link_up"] * (abs(E.T) @ stopped == 0) > 0
            if k % links["every"] == 0:
                difference = E.T @ (M * mean)
                sent = (e for e in range(len(xi)) if not lost[k][e])
                under_way.extend((k + links["delay_periods"], e, difference[e]) for e in sent)
            under_way[:] = [message for message in under_way if up[message[1]] and message[0] >= k]
            for _, e, difference in (message for message in under_way if message[0] == k):
                held[e] = difference
            held[~up] = xi[~up] = 0
            xi[:] = xi - period * held
            rho[:] = ((1 - step / 2) * rho + step * mean) / (1 + step / 2)
            feed_forward = self["voltage_reference"] + self["resistance"] * I
            return M * (E @ xi) - self["K"] * ((b + I) / 2 - rho) + feed_forward

        return law
