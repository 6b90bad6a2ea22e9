"""The verdict on several controllers: with outputs on their limits, and with a very slow clock."""

import numpy as np
import pytest

import kpcosim
from kpcosim.analysis.verdict.stability import Assessment
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario


def pi(kp, ki, **keys):
    return {"kind": "linear", "numerator": [kp, ki], "denominator": [1.0, 0.0], **keys}


CURRENT = {"measures": "I", "reference": "i_ref"}
BUS = {"measures": "V[4]", "reference": 750.0, "drives": "voltage_reference"}
STAR = {
    "grid": {
        "converter": ["boost", "boost", "buck"],
        "nodes": 3,
        "buses": 1,
        "source_voltage": [400.0, 500.0, 1000.0],
        "inductance": [0.8e-3, 1e-3, 1.5e-3],
        "resistance": [0.02, 0.03, 0.05],
        "capacitance": [2e-3, 1.5e-3, 1e-3],
        "bus_capacitance": 0.8e-3,
        "load_conductance": [0.0, 0.0, 0.0, 0.02],
        "load_power": [0.0, 0.0, 0.0, 20e3],
        "lines": [[1, 4], [2, 4], [3, 4]],
        "line_resistance": [0.3, 0.4, 0.5],
        "line_inductance": 60e-6,
    },
    "sampling": {"frequency": 16e3, "delay_periods": 1},
    "controllers": {
        "outer": pi(1.0, 120.0, voltage_reference=750.0, drives="i_ref"),
        "boosts": pi(0.005, 3.0, nodes=[1, 2], **CURRENT),
        "buck": pi(4.0, 2000.0, nodes=[3], **CURRENT),
        "secondary": pi(0.1, 20.0, **BUS, input_limits=[-20.0, 20.0], sampling={"period": 4e-3}),
    },
    "simulation": {"stop_time": 0.12},
    "events": [
        {"time": 0.01, "load_power": [0.0, 0.0, 0.0, 40e3]},
        {"time": 0.05, "line_closed": [1, 0, 1]},
        {"time": 0.1, "line_closed": [1, 1, 1], "load_power": [0.0, 0.0, 0.0, 10e3]},
    ],
}


def with_current_limit(highest):
    overrides = {"controllers.outer.input_limits": [-10.0, highest]}
    return Assessment(assemble(read_scenario(STAR, overrides)))


def rest_under(loads):
    point = loads.loop().point
    return point.outputs.split(point.y)


def test_a_rest_with_one_output_on_its_limit_is_found():
    """Node 1 gives the power of 70 A, and node 3 the rest of what the bus takes at 750 V."""
    loads = with_current_limit(70.0).sets[2]
    power = 400 * 70 - 0.02 * 70**2
    first_line = np.roots([0.3, 750, -power]).max()
    third_line = 40e3 / 750 + 0.02 * 750 - first_line
    assert rest_under(loads)["I"] == pytest.approx([70, 0, third_line], abs=1e-6)
    assert loads.loop().decay_rate == pytest.approx(20.7, rel=0.01)  # from a separate simulation


def test_an_output_leaves_its_limit_under_a_lighter_load():
    """All nodes then have one voltage, so their lines share the load by their conductances."""
    conductances = 1 / np.array([0.3, 0.4, 0.5])
    shares = (10e3 / 750 + 0.02 * 750) * conductances / conductances.sum()
    assert rest_under(with_current_limit(70.0).sets[3])["I_line"] == pytest.approx(shares)


def test_a_rest_beyond_many_limits_is_found():
    """The free nodes have one voltage, and so one current."""
    nodes = 20
    highest = np.linspace(11, 40, nodes)
    lines = [[node, nodes + 1] for node in range(1, nodes + 1)]
    grid = {"converter": "buck", "nodes": nodes, "buses": 1, "lines": lines}
    grid |= {"inductance": 1.5e-3, "capacitance": 1e-3, "bus_capacitance": 1e-3}
    grid |= {"line_resistance": 0.3, "line_inductance": 60e-6}
    outer = {"voltage_reference": 750.0, "drives": "i_ref", "input_limits": [0.0, highest.tolist()]}
    scenario = {
        **STAR,
        "grid": {**grid, "load_current": [0.0] * nodes + [200.0]},
        "controllers": {"outer": pi(1.0, 120.0, **outer), "inner": pi(4.0, 2000.0, **CURRENT)},
        "events": [{"time": 0.01, "load_current": [0.0] * nodes + [480.0]}],
    }
    currents = rest_under(Assessment(assemble(read_scenario(scenario, {}))).sets[1])["I"]
    assert currents.sum() == pytest.approx(480)
    assert currents == pytest.approx(np.minimum(highest, currents.max()))


def test_the_verdict_names_each_output_that_rests_on_its_limit():
    reason = with_current_limit(50.0).stability.reason
    assert "i_ref[1] at 50, under the loads from 0.01 s" in reason
    assert "secondary[1, 2, 3] at 20, under the loads from 0.05 s" in reason
    assert "held there" in reason
    assert "limit" not in with_current_limit(100.0).stability.reason


def simulated_verdict(monkeypatch, overrides):
    monkeypatch.setattr("kpcosim.analysis.linear.multirate_loop._MOST_STATES", 0)
    overrides = {"events": STAR["events"][:1], **overrides}
    stability = kpcosim.run(STAR, overrides, runs="sampled").summary["stability"]
    assert stability["method"] == "simulation"
    return stability


@pytest.mark.slow
def test_a_clock_that_is_too_slow_to_simulate_leaves_the_verdict_unknown(monkeypatch):
    stability = simulated_verdict(monkeypatch, {"controllers.secondary.sampling.period": 4.0})
    assert (stability["verdict"], stability["decay_rate"]) == ("unknown", None)
    assert "must last 120 s" in stability["reason"]


@pytest.mark.slow
@pytest.mark.parametrize(("ki", "verdict"), [(2.0, "stable"), (20.0, "unstable")])
def test_a_simulation_covers_a_period_that_is_longer_than_the_run(monkeypatch, ki, verdict):
    """The bus follows within a period T, so Tustin's integrator is stable for ki T < 2."""
    secondary = {"sampling.period": 0.2, "numerator": [0.0, ki]}
    overrides = {f"controllers.secondary.{key}": value for key, value in secondary.items()}
    assert simulated_verdict(monkeypatch, overrides)["verdict"] == verdict


@pytest.mark.slow
def test_a_simulation_names_an_output_on_its_limit(monkeypatch):
    limits = {"controllers.outer.input_limits": [-10.0, 50.0]}
    assert "i_ref[1] at 50" in simulated_verdict(monkeypatch, limits)["reason"]
