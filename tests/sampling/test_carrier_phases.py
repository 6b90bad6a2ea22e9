"""The phase of each PWM carrier."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kpcosim
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from tests.sampling import exact
from tests.sampling.running import on_both_loops, run

SOURCE, INDUCTANCE, PERIOD = 48.0, 1e-5, 4e-6


def three_on_a_bus(duty, phase):
    """The capacitors are so large, and the law is so slow, that voltages and duty ratios stay."""
    return {
        "grid": {
            **{"converter": "buck", "nodes": 3, "buses": 1, "source_voltage": SOURCE},
            **{"inductance": INDUCTANCE, "resistance": 1e-5, "capacitance": 1.0},
            **{"bus_capacitance": 1.0, "load_conductance": [0.0, 0.0, 0.0, 0.1]},
            **{"lines": [[1, 4], [2, 4], [3, 4]], "line_resistance": 1e-4, "line_inductance": 1e-6},
        },
        "controller": {
            **{"kind": "linear", "measures": "V[4]", "reference": duty * SOURCE},
            **{"numerator": [1.0], "denominator": [1.0, 0.0]},
        },
        "sampling": {"period": PERIOD, "pwm": {"phase": phase}},
        "simulation": {"stop_time": 2 * PERIOD, "record_interval": PERIOD / 24},
    }


def ripple_of_the_sum(duty, phase):
    table = run(three_on_a_bus(duty, phase))
    return np.ptp(table[["I[1]", "I[2]", "I[3]"]].sum(axis=1))


@pytest.mark.parametrize("duty", [1 / 4, 1 / 3, 1 / 2, 3 / 4])
def test_interleaved_converters_cancel_their_ripple(duty):
    """Of n, either m or m + 1 are on, and the sum rises for a share nD − m of each nth period."""
    unit = SOURCE * PERIOD / INDUCTANCE
    share = 3 * duty % 1
    interleaved = unit * share * (1 - share) / 3
    assert ripple_of_the_sum(duty, "interleaved") == pytest.approx(interleaved, abs=1e-4 * unit)
    in_phase = 3 * unit * duty * (1 - duty)
    assert ripple_of_the_sum(duty, 0) == pytest.approx(in_phase, abs=1e-4 * unit)


@pytest.mark.parametrize(
    "phase",
    [
        "interleaved",
        [0, 0.25, 0.5, 0.75],
        ["0 deg", "90 deg", "180 deg", "-90 deg"],
        [1, "25 %", -0.5, "4.71238898038469 rad"],
    ],
)
def test_each_way_to_write_a_phase(phase):
    experiment = assemble(read_scenario(exact.scenario("boost", pwm={"phase": phase})))
    (modulator,) = experiment.hardware.modulators
    assert_allclose(modulator.phase, [0, 0.25, 0.5, 0.75], atol=1e-15)


@pytest.mark.parametrize("phase", [90, "90 V", "staggered", [0, 0.5], True])
def test_a_wrong_phase_is_refused(phase):
    with pytest.raises(kpcosim.InputError, match=r"sampling\.pwm\.phase"):
        assemble(read_scenario(exact.scenario("boost", pwm={"phase": phase})))


@pytest.mark.parametrize(("carriers", "delay"), [(1, 0), (3, 1.4), (2, 0.25)])
def test_each_switch_follows_a_comparator_on_its_own_late_carrier(carriers, delay):
    phases = np.array([0.0, 0.3, 0.55, 0.9])
    pwm = {"phase": phases.tolist(), "carrier_periods": carriers}
    document = exact.scenario("boost", pwm=pwm, delay_periods=delay)
    document["simulation"]["stop_time"] = 20 * exact.PERIOD
    document["events"][0]["time"] = 0.0
    table = on_both_loops(document)
    grid = document["grid"]
    load = np.array(document["events"][0]["load_current"])
    states = [table[exact.STATES].to_numpy()[0]]
    rest = exact.resting_input(grid, states[0])
    commands = exact.signal(table, "u_command")
    assert np.ptp(commands, axis=0).min() > 1e-5

    def duty_at(time):
        return commands[int(time - delay)] if time >= delay else rest

    centres = (np.arange(-1, carriers + 1)[:, None] + 0.5 + phases) / carriers
    for k in range(len(commands) - 1):
        halves = [side * duty_at(k + at) / 2 / carriers for at in (0, 0.999) for side in (1, -1)]
        edges = np.clip([centres + half for half in halves], 0, 1)
        x = states[-1]
        for a, b in pairwise(np.unique([0, delay % 1, 1, *edges.ravel()])):
            middle = (a + b) / 2
            triangle = abs(2 * ((middle * carriers - phases) % 1) - 1)
            u = 1.0 * (duty_at(k + middle) > triangle)
            x = exact.exact_step(grid, x, u, load, 0 * load, (b - a) * exact.PERIOD)
        states.append(x)
    assert_allclose(table[exact.STATES], states, rtol=0, atol=1e-6)


@pytest.mark.slow
def test_the_margins_say_that_they_leave_the_phases_out():
    document = three_on_a_bus(0.25, "interleaved")
    assert "the carriers' phases" in kpcosim.margin(document).summary["effects_left_out"]
