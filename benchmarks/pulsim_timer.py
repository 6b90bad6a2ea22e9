"""The converter of `pwm_buck.py` in pulsim, once for each line of input.

A line is a relative tolerance, and its answer the seconds, with I and V at each sample.
Of pulsim's engines, TR-BDF2 alone takes a sampled controller and finds the edges of the PWM.
"""

import json
import sys
import time
from typing import Any

import pulsim  # type: ignore[import-not-found]

from benchmarks import pwm_buck as buck

_CLOSED = 1e7  # S, of a switch: so nearly ideal that it adds nothing to the error
_OPEN = 1e-9  # S


def _circuit() -> Any:
    V = buck.FIRST_REFERENCE
    circuit = pulsim.CircuitBuilder()
    circuit.add_voltage_source("supply", "in", "gnd", buck.SUPPLY)
    circuit.add_switch("high", "in", "switched", _CLOSED, _OPEN)
    circuit.add_switch("low", "switched", "gnd", _CLOSED, _OPEN)
    circuit.add_resistor("R", "switched", "coil", buck.RESISTANCE)
    circuit.add_inductor("L", "coil", "out", buck.INDUCTANCE, V / buck.LOAD)
    circuit.add_capacitor("C", "out", "gnd", buck.CAPACITANCE, V)
    circuit.add_resistor("load", "out", "gnd", buck.LOAD)
    return circuit


def _only(circuit: Any, switch: str) -> Any:
    closed = pulsim.SwitchStateMask(2)
    closed.set(circuit.switch_index_of(switch), True)
    return closed


def simulate(tolerance: float) -> list[tuple[float, float]]:
    circuit = _circuit()
    current = circuit.state_var_names().index("I(L)")
    voltage = circuit.node_id_of("out")
    high = _only(circuit, "high")
    low = _only(circuit, "low")
    controller = buck.CascadedPi()
    samples: list[tuple[float, float]] = []
    rise = 0.0
    fall = 0.0

    def control(time: float, state: Any) -> None:
        nonlocal rise, fall
        sample = len(samples)
        samples.append((float(state[current]), float(state[voltage])))
        duty = controller.command(sample, *samples[-1]) / buck.SUPPLY
        rise = (sample + (1 - duty) / 2) * buck.PERIOD
        fall = (sample + (1 + duty) / 2) * buck.PERIOD

    pulsim.simulate(
        circuit,
        buck.SAMPLES * buck.PERIOD,
        engine="trbdf2",
        rtol=tolerance,
        atol=tolerance / 100,
        switch_fn=lambda time: high if rise <= time < fall else low,
        step_observer=control,
        controller_period=buck.PERIOD,
    )
    return samples[: buck.SAMPLES]


def main() -> None:
    print(json.dumps(pulsim.__version__), flush=True)
    for line in sys.stdin:
        started = time.perf_counter()
        samples = simulate(float(line))
        print(json.dumps([time.perf_counter() - started, samples]), flush=True)


if __name__ == "__main__":
    main()
