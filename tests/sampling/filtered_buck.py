"""One buck converter under a transfer function, with its filter written out. It has no kpcosim."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.signal import bilinear, tf2ss


@dataclass(frozen=True)
class Buck:
    """The state is (I, V, filtered V), and a command acts one period after its sample."""

    source: float
    reference: float
    L: float
    R: float
    C: float
    G: float
    numerator: tuple
    denominator: tuple
    period: float
    bandwidth: float
    load_step: float
    samples: int = 200
    pwm: bool = False

    @property
    def step_time(self):
        return 10.3 * self.period

    def scenario(self):
        sampling = {"period": self.period, "delay_periods": 1}
        sampling["sensors"] = {"V": {"bandwidth": self.bandwidth}}
        if self.pwm:
            sampling["pwm"] = True
        return {
            "grid": {
                "converter": "buck",
                "nodes": 1,
                "source_voltage": self.source,
                "inductance": self.L,
                "resistance": self.R,
                "capacitance": self.C,
                "load_conductance": self.G,
            },
            "controller": {
                "kind": "linear",
                "voltage_reference": self.reference,
                "numerator": list(self.numerator),
                "denominator": list(self.denominator),
            },
            "sampling": sampling,
            "simulation": {
                "stop_time": self.samples * self.period,
                "record_interval": self.period,
                "tolerance": 1e-10,
            },
            "events": [{"time": self.step_time, "load_current": self.load_step}],
        }

    def rates(self):
        """Of (I, V, filtered V, u, load current)."""
        omega = 2 * np.pi * self.bandwidth
        M = np.zeros((5, 5))
        M[0] = np.array([-self.R, -1, 0, 1, 0]) / self.L
        M[1] = np.array([1, -self.G, 0, 0, -1]) / self.C
        M[2] = [0, omega, -omega, 0, 0]
        return M

    def law(self):
        return tf2ss(*bilinear(self.numerator, self.denominator, 1 / self.period))

    def trajectory(self):
        """The state at each sample."""
        A, B, C, D = self.law()
        memory = np.zeros(len(A))
        x = self.reference * np.array([self.G, 1, 1])
        rest = acting = self.reference * (1 + self.R * self.G)
        states = []
        for k in range(self.samples + 1):
            states.append(x)
            error = self.reference - x[2]
            command = rest + C[0] @ memory + D.item() * error
            memory = A @ memory + B[:, 0] * error
            half = acting / self.source / 2
            event = self.step_time / self.period - k
            for a, b in pairwise(sorted({0, 0.5 - half, 0.5 + half, np.clip(event, 0, 1), 1})):
                middle = (a + b) / 2
                u = self.source * (abs(middle - 0.5) < half) if self.pwm else acting
                load = self.load_step * (middle > event)
                x = (expm(self.rates() * (b - a) * self.period) @ [*x, u, load])[:3]
            acting = command
        return np.array(states)

    def held(self):
        """The step of (I, V, filtered V, u)."""
        return expm(self.rates()[:4, :4] * self.period)

    def poles(self):
        A, B, C, D = self.law()
        n = len(A)
        M = np.zeros((4 + n, 4 + n))
        M[:3, :4] = self.held()[:3]
        M[3, 2] = -D.item()
        M[3, 4:] = C[0]
        M[4:, 2] = -B[:, 0]
        M[4:, 4:] = A
        return np.linalg.eigvals(M)

    def decay_rate(self):
        return -np.log(abs(self.poles()).max()) / self.period

    def first_unstable_period(self):
        def rate(period):
            return replace(self, period=period).decay_rate()

        period = self.period
        while rate(1.01 * period) > 0:
            period *= 1.01
        return brentq(rate, period, 1.01 * period, xtol=1e-9 * period)

    def loop_gain(self, frequency):
        z = np.exp(2j * np.pi * frequency * self.period)
        s = 2 / self.period * (z - 1) / (z + 1)
        step = self.held()
        plant = np.linalg.solve(z * np.eye(3) - step[:3, :3], step[:3, 3])[2] / z
        return plant * np.polyval(self.numerator, s) / np.polyval(self.denominator, s)

    def phase_margin(self):
        """The least, in degrees, over all frequencies at which the loop gain is 1."""

        def excess(frequency):
            return abs(self.loop_gain(frequency)) - 1

        grid = np.geomspace(1e-5, 0.499, 400) / self.period
        excesses = np.array([excess(each) for each in grid])
        crossings = np.flatnonzero(excesses[:-1] * excesses[1:] < 0)
        crossovers = [brentq(excess, grid[i], grid[i + 1]) for i in crossings]
        return min(180 - abs(np.angle(self.loop_gain(each), deg=True)) for each in crossovers)


POINT_OF_LOAD = Buck(
    source=48.0,
    reference=12.0,
    L=22e-6,
    R=0.015,
    C=220e-6,
    G=0.25,
    numerator=(1.2e-4, 2.46, 12000.0),
    denominator=(4e-12, 4.1e-6, 1.0, 0.0),
    period=2.5e-6,
    bandwidth=5e4,
    load_step=2.0,
)
TRACTION = Buck(
    source=3000.0,
    reference=1500.0,
    L=0.04,
    R=0.9,
    C=0.05,
    G=0.1,
    numerator=(0.5, 12.0),
    denominator=(1.0, 0.0),
    period=4e-3,
    bandwidth=20.0,
    load_step=100.0,
)
