import math
from dataclasses import replace

import numpy as np
import pytest

import kpcosim
from kpcosim.analysis.linear.load_sets import load_sets
from tests.analysis.grids import assessed, opened, ring

SHORT = {"simulation.stop_time": 1.05}


@pytest.mark.slow
def test_an_unstable_mode_that_no_event_excites_is_said_first(tmp_path):
    scenario = ring("buck", 24, period=2e-3, spread=0.0)
    result = kpcosim.run(scenario, runs="sampled")
    stability = result.summary["stability"]
    assert (result.status, stability["verdict"]) == ("completed", "unstable")
    assert math.exp(-stability["decay_rate"] * 2e-3) == pytest.approx(1.134, abs=1e-3)
    assert result.summary["margin"]["first_unstable_period"] == pytest.approx(1.205e-3, rel=1e-3)
    assert result.summary["runs"]["sampled"]["merits"]["settling_time"] is None
    first = next(iter(result.answer()))
    assert (first.badge, first.tone) == ("unstable", "bad")


def test_many_sets_of_loads_keep_the_verdict_and_the_limit():
    summary = kpcosim.run("boost-profile", {"sampling.period": 6e-3}, runs="sampled").summary
    assert summary["stability"]["verdict"] == "unstable"
    assert summary["margin"]["first_unstable_period"] == pytest.approx(5.615e-3, rel=1e-4)


def test_one_unstable_set_among_a_thousand():
    powers = np.random.default_rng(0).uniform(0, 2e3, 1000)
    powers[637] = 1.2e5
    events = [{"time": (k + 1) * 1e-3, "load_power": p} for k, p in enumerate(powers.tolist())]
    stability = assessed("buck", {"events": events})
    assert stability.verdict == "unstable"
    assert "from 0.638 s on" in stability.reason
    assert "Of the 1,001 sets of loads" in stability.reason


@pytest.mark.parametrize(("period", "verdict"), [(5.65e-3, "unstable"), (1e-3, "unknown")])
def test_loads_without_an_equilibrium_hide_no_others(period, verdict):
    changes = {"controller.input_limits": [0, 0.28], "sampling.period": period}
    changes["events"] = [{"time": 4.0, "voltage_reference": 400.0}]
    stability = assessed("boost", changes)
    assert stability.verdict == verdict
    assert "from 4 s on, the input saturates: the equilibrium needs u[1] = 0.3" in stability.reason


def test_an_equilibrium_that_the_motion_leaves_is_found():
    grid = {"converter": "boost", "nodes": 1, "inductance": 2.56e-3, "capacitance": 1.05e-2}
    grid |= {"load_conductance": 0.44, "load_current": 4.05, "load_power": 1280.0}
    law = {"kind": "stabilizing", "K1": 767.0, "K2": 6.6e5, "voltage_reference": 20.0}
    scenario = {
        "grid": grid | {"source_voltage": 12.3},
        "controller": law | {"realization": "predictive", "predictor": "node"},
        "sampling": {"period": 9.7e-5, "delay_periods": 0.3},
        "simulation": {"stop_time": 0.4},
        "events": [{"time": 0.005, "load_current": 2.56}],
    }
    result = kpcosim.margin(scenario)
    assert (result.status, result.first_unstable_period) == ("completed", 0)
    assert result.summary["phase_margin"] == result.summary["disk_margin"] == 0


@pytest.mark.slow
def test_each_row_of_a_sweep_has_its_verdict():
    vary = {"grid.inductance": "tol:10%", "grid.capacitance": "tol:20%"}
    changes = SHORT | {"sampling.period": 5.5e-3}
    result = kpcosim.sweep("boost", vary, overrides=changes, draws=15, runs="sampled", workers=1)
    unstable = result.cases[result.cases["stability"] == "unstable"]
    assert unstable["case"].tolist() == [5, 10, 14, 15]
    assert (result.cases["decay_rate"] < 0).sum() == 4
    assert unstable["sampled.settling_time"].isna().all()
    assert "unstable in 4 of 15 cases" in next(iter(result.answer())).text


def test_an_export_says_so(tmp_path):
    result = kpcosim.export("boost", SHORT | {"sampling.period": 5.8e-3}, to="c", out=tmp_path)
    assert result.summary["stability"]["verdict"] == "unstable"
    assert next(iter(result.answer())).badge == "unstable"


class Integral(kpcosim.Law):
    def init(self, samples):
        return samples["u"]

    def step(self, x, samples):
        x = x + 5 * samples["period"] * (samples["voltage_reference"] - samples["V"])
        return x, x - 0.5 * samples["I"]


class Busy:
    """The same, among memory that counts, sums and explodes."""

    def init(self, samples):
        return {"x": samples["u"], "rest": [0, np.zeros(4), (1e-300,)]}

    def step(self, memory, samples):
        x, u = Integral().step(memory["x"], samples)
        count, energy, (growing,) = memory["rest"]
        energy = energy + samples["I"] * samples["V"]
        return {"x": x, "rest": [count + 1, energy, (1.001 * growing + samples["V"][0],)]}, u


def test_memory_that_never_reaches_u_is_no_instability():
    traced, plain = (assessed("buck", controller=each) for each in (Integral(), Busy()))
    assert traced.verdict == plain.verdict == "stable"
    assert plain.decay_rate == pytest.approx(traced.decay_rate, rel=1e-4)
    assert plain.method == "linearization"


class Gated(kpcosim.Law):
    """It doubles the current on all but each fourth sample."""

    def init(self, samples):
        return {"k": 0.0, "u": samples["u"]}

    def step(self, memory, samples):
        k = np.where(memory["k"] > 2.5, 0.0, memory["k"] + 1)
        gain = np.where(np.abs(memory["k"] - 1) < 0.5, -1.0, 3.0)
        return {"k": k, "u": memory["u"]}, memory["u"] + gain * (samples["I"] - 40)


def test_a_counter_that_gates_u_is_not_linearized_away():
    stability = assessed("buck", {"events": None, "simulation.stop_time": 0.1}, Gated())
    assert (stability.verdict, stability.method) == ("unstable", "simulation")


def test_a_slow_mode_is_not_taken_for_a_neutral_one():
    """With weak links the sharing decays as M², however slow that is."""
    rates = [assessed("buck", {"controller.M": M}).decay_rate for M in (1e-3, 5e-4)]
    assert rates[0] / rates[1] == pytest.approx(4, rel=0.01)


def test_other_gains_keep_the_plants_point_though_their_first_u_is_clipped():
    """To seek it anew takes an FMU thousands of calls."""
    limited = {"controller.input_limits": [0.0, 600.0]}
    strong = limited | {"controller.parameters.resistance": 500.0}
    with opened("buck-python", limited) as written, opened("buck-python", strong) as other:
        loads = load_sets(written)[0]
        design = written.controller.with_gains_of(other.controller.controllers)
        loop = loads.under(replace(written, controller=design)).loop()
        assert loop.point is loads.loop().point
        assert loop.decay_rate == pytest.approx(load_sets(other)[0].loop().decay_rate, rel=1e-6)
