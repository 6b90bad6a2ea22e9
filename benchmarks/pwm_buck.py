"""A synchronous buck converter with PWM under cascaded PI, and its exact solution.

It needs NumPy alone, so that a peer's own environment can import it.
"""

import numpy as np

SUPPLY = 48.0  # V
INDUCTANCE = 22e-6  # H
RESISTANCE = 0.02  # ohm, of the coil
CAPACITANCE = 220e-6  # F
LOAD = 2.0  # ohm
PERIOD = 1e-5  # s, of the samples and of the centre-aligned carrier
SAMPLES = 5000
FIRST_REFERENCE = 12.0  # V, at which it rests at the start
LATER_REFERENCE = 15.0  # V
STEP_SAMPLE = 100
GAINS = {"voltage_kp": 1.0, "voltage_ki": 1000.0, "current_kp": 0.5, "current_ki": 2000.0}


class CascadedPi:
    """Both integrators by the trapezoidal rule, with the voltage fed forward."""

    def __init__(self) -> None:
        self.x_v = FIRST_REFERENCE / LOAD
        self.x_i = RESISTANCE * FIRST_REFERENCE / LOAD
        self.e_v = 0.0
        self.e_i = 0.0

    def command(self, sample: int, I: float, V: float) -> float:
        """The mean voltage of the switch node over the next period."""
        e_v = (FIRST_REFERENCE if sample < STEP_SAMPLE else LATER_REFERENCE) - V
        self.x_v += PERIOD * GAINS["voltage_ki"] * (e_v + self.e_v) / 2
        e_i = GAINS["voltage_kp"] * e_v + self.x_v - I
        self.x_i += PERIOD * GAINS["current_ki"] * (e_i + self.e_i) / 2
        self.e_v = e_v
        self.e_i = e_i
        return V + GAINS["current_kp"] * e_i + self.x_i


def exact_samples() -> np.ndarray:
    """I and V at each sample. Between two switchings the circuit is linear, and solved by modes."""
    A = np.array(
        [[-RESISTANCE / INDUCTANCE, -1 / INDUCTANCE], [1 / CAPACITANCE, -1 / LOAD / CAPACITANCE]]
    )
    poles, shapes = np.linalg.eig(A)
    to_modes = np.linalg.inv(shapes)
    rest_when_on = np.array([1, LOAD]) * SUPPLY / (LOAD + RESISTANCE)

    def decayed(x: np.ndarray, time: float) -> np.ndarray:
        return np.asarray((shapes @ (np.exp(poles * time) * (to_modes @ x))).real)

    controller = CascadedPi()
    x = np.array([FIRST_REFERENCE / LOAD, FIRST_REFERENCE])
    rows = []
    for sample in range(SAMPLES):
        rows.append(x)
        on_time = PERIOD * controller.command(sample, *x) / SUPPLY
        half_off_time = (PERIOD - on_time) / 2
        x = decayed(x, half_off_time)
        x = rest_when_on + decayed(x - rest_when_on, on_time)
        x = decayed(x, half_off_time)
    return np.array(rows)
