"""`linearize` from the loads, sources and references, against runs with a small step."""

import control
import numpy as np
import pytest

import kpcosim
from tests.studies.impedance.circuits import RAIL

FILTERED = {"sampling.sensors.V.bandwidth": 2000.0, "sampling.delay_periods": 0.5}


@pytest.mark.usefixtures("runs_only")
@pytest.mark.parametrize(
    ("scenario", "changes", "signal", "size", "output"),
    [
        ("mixed", FILTERED, "load_power[5]", 10.0, "V[5]"),
        ("mixed", {}, "source_voltage[1]", 0.1, "I[1]"),
        ("mixed", {"sampling.delay_periods": 0}, "voltage_reference[2]", 0.1, "u[2]"),
        pytest.param("buck", {}, "voltage_reference[1]", 0.1, "V[1]", marks=pytest.mark.slow),
        (RAIL, {}, "voltage_reference[1]", 0.01, "V[1]"),
    ],
)
def test_a_small_step(scenario, changes, signal, size, output):
    linear = kpcosim.linearize(scenario, changes)
    system = linear.response[output, signal]
    name, _, place = signal.rstrip("]").partition("[")
    times = system.dt * np.arange(101)

    def run(step):
        values = linear.operating_point[name].copy()
        values[int(place) - 1] += step
        timing = {"simulation.stop_time": times[-1], "simulation.record_interval": system.dt}
        events = {"events": [{"time": times[10], name: values.tolist()}]}
        result = kpcosim.run(scenario, changes | timing | events, runs="sampled")
        return result.sampled.drop_duplicates("time")[output].to_numpy()

    simulated = (run(size) - run(-size))[10:] / 2
    wanted = size * np.asarray(control.step_response(system, times[:-10]).outputs)
    assert simulated == pytest.approx(wanted, abs=1e-3 * abs(wanted).max())


def test_several_clocks_have_none():
    assert kpcosim.linearize("three-clocks").response is None
