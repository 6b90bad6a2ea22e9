"""Linear controllers on any clocks around a chain of buck converters, event by event.

It shares no code with kpcosim: the plant steps by its matrix exponential, each controller is
SciPy's bilinear transform in a difference equation, and times are exact fractions.
"""

from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
from scipy import signal
from scipy.linalg import expm

L = np.array([47e-6, 68e-6])
C = np.array([470e-6, 330e-6])
R = 0.05
G = np.array([0.5, 0.25])
LINE_R = 0.2
LINE_L = 20e-6
VOLTS = 24.0
GRID = {
    "converter": "buck",
    "nodes": 2,
    "inductance": L.tolist(),
    "capacitance": C.tolist(),
    "resistance": R,
    "load_conductance": G.tolist(),
    "lines": [[1, 2]],
    "line_resistance": LINE_R,
    "line_inductance": LINE_L,
}
STATES = ["I[1]", "I[2]", "V[1]", "V[2]", "I_line[1]"]


def held(seconds):
    """The step of [I, V, I_line, u, load_current]."""
    M = np.zeros((9, 9))
    for i, sign in enumerate((-1, 1)):
        M[i, [i, 2 + i, 5 + i]] = np.array([-R, -1, 1]) / L[i]
        M[2 + i, [i, 2 + i, 4, 7 + i]] = np.array([1, -G[i], sign, -1]) / C[i]
    M[4, [2, 3, 4]] = np.array([1, -1, -LINE_R]) / LINE_L
    return expm(M * seconds)[:5]


@dataclass
class Task:
    """All its signals are deviations from rest. Times are in microseconds."""

    numerator: list
    denominator: list
    error: object  # from the signals
    target: str
    period: Fraction
    offset: Fraction = Fraction(0)
    delay: Fraction = Fraction(0)
    late: object = lambda k: 0  # by which sample k misses its instant
    errors: list = field(default_factory=list)
    outputs: list = field(default_factory=list)

    def time(self, k):
        """Between two samples for a k that is no whole number."""
        whole, share = divmod(k, 1)
        late = (1 - share) * self.late(whole) + share * self.late(whole + 1)
        return self.offset + k * self.period + late

    def step(self, signals):
        b, a = signal.bilinear(self.numerator, self.denominator, 1e6 / float(self.period))
        self.errors.insert(0, self.error(signals))
        out = sum(map(np.multiply, b, self.errors)) - sum(map(np.multiply, a[1:], self.outputs))
        self.outputs.insert(0, out)
        return out


def deviations(tasks, times, load, added=lambda task, time: 0.0):
    """The signals at these times, in microseconds, after the loads rise at time 0.

    The tasks are listed in the order in which they run.
    """
    signals = dict.fromkeys([*STATES, "u[1]", "u[2]", *(task.target for task in tasks)], 0.0)
    samples = {}
    for task in tasks:
        for k in range(int((times[-1] - task.offset) / task.period) + 2):
            samples.setdefault(task.time(k), []).append((task, task.time(k + task.delay)))
    arrivals = {arrival: [] for due in samples.values() for _, arrival in due}
    rows = []
    now = Fraction(0)
    steps = {}
    wanted = set(times)
    for time in sorted({*samples, *arrivals, *wanted}):
        if time > times[-1]:
            break
        if time - now not in steps:
            steps[time - now] = held(float(time - now) * 1e-6)
        x = steps[time - now] @ [*(signals[n] for n in [*STATES, "u[1]", "u[2]"]), *load]
        signals.update(zip(STATES, x, strict=True))
        signals.update(arrivals.get(time, ()))
        now = time
        for task, arrival in samples.get(time, ()):
            command = task.step(signals) + added(task, time)
            signals[f"command {task.target}"] = command
            if task.delay:
                arrivals[arrival].append((task.target, command))
            else:
                signals[task.target] = command
        if time in wanted:
            rows.append(dict(signals))
    return rows
