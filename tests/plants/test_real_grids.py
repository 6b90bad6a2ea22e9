"""Mixed converters, buses, breakers and links, against references and a model of their own."""

import functools
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kpcosim
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from tests.laws.integral import Integral
from tests.paths import REFERENCE
from tests.plants.microgrid import Microgrid
from tests.simulation.agreement import assert_agrees, shipped

shipped_run = functools.cache(kpcosim.run)

# The graphs of the two shipped grids, whose FMUs so serve here too, with values of a 48 V system.
CIRCUIT = {
    "inductance": 2e-4,
    "capacitance": 2e-3,
    "resistance": 0.02,
    "line_resistance": 0.03,
    "line_inductance": 1e-5,
    "breaker_time": 2e-4,
    "minimum_load_voltage": 30.0,
}
SAMPLED = {"sampling": {"period": 4e-5}, "simulation": {"stop_time": 0.02, "tolerance": 1e-10}}
DROOP = SAMPLED | {
    "grid": shipped("mixed")["grid"]
    | CIRCUIT
    | {
        "source_voltage": [28.0, 80.0, 70.0],
        "bus_capacitance": [1e-3, 5e-4],
        "load_current": [0.0, 1.0, 0.0, 0.0, 2.0],
        "load_power": [0.0, 0.0, 0.0, 200.0, 100.0],
    },
    "controller": shipped("mixed")["controller"]
    | {"voltage_reference": 48.0, "droop": 0.1, "voltage_kp": 2.0, "current_kp": 0.8},
    "events": [
        {"time": 0.002, "converter_on": [1, 0, 1]},
        {"time": 0.004, "line_closed": [1, 1, 0, 0, 0]},
        {"time": 0.008, "source_voltage": [26.0, 80.0, 70.0]},
        {"time": 0.014, "converter_on": 1},
    ],
}
CONSENSUS = SAMPLED | {
    "grid": shipped("plug-and-play")["grid"] | CIRCUIT | {"load_power": [50.0, 200.0, 0.0, 100.0]},
    "controller": shipped("plug-and-play")["controller"]
    | {"voltage_reference": 48.0, "M": [2.0, 4.0, 3.0, 5.0], "K": 0.4, "washout_time": 0.004},
    "events": [
        {"time": 0.002, "load_power": 150.0},
        {"time": 0.006, "link_up": [1, 0, 1]},
        {"time": 0.0062, "link_up": True},
        {"time": 0.010, "converter_on": [True, True, True, False]},
        {"time": 0.015, "converter_on": True},
    ],
}


def signal(table, name):
    return table.filter(regex=rf"^{name}\[").to_numpy()


def assert_follows(table, model, law):
    found = table.iloc[:, 1:].to_numpy()
    wanted = model.run(law, found[0, : -model.n], len(found))
    assert_allclose(found, wanted, atol=2e-6, rtol=0)


@pytest.mark.parametrize(
    ("name", "rate", "limit"), [("mixed", 27.36, 214.2e-6), ("plug-and-play", 3.018, 1.381e-3)]
)
def test_the_reference_scenarios(name, rate, limit):
    result, wanted = shipped_run(name), pd.read_csv(REFERENCE / f"{name}-sampled.csv")
    assert (result.status, result.warnings) == ("completed", [])
    assert {run["engine"] for run in result.summary["runs"].values()} == {"compiled"}
    assert_agrees(result.sampled, wanted, "buck", "sampled")
    if name == "mixed":
        assert_agrees(result.sampled, wanted[["time", "u[1]"]], "boost", "sampled")
    assert result.summary["passivity"]["runs"]["surrogate"]["relative_residual"] < 1e-10
    margin = kpcosim.margin(name, {"events": None, "grid.breaker_time": 1e-4})
    assert margin.summary["stability"]["decay_rate"] == pytest.approx(rate, rel=2e-4)
    assert margin.first_unstable_period == pytest.approx(limit, rel=4e-4)


def test_droop_through_a_stop_an_island_without_supply_and_a_falling_source():
    result, model = kpcosim.run(DROOP), Microgrid(DROOP)
    I, V = (signal(result.sampled, name)[0, :3] for name in "IV")
    assert_follows(result.sampled, model, model.droop(I, V))
    assert result.status == "completed"
    assert result.sampled["V[5]"].iloc[-1] < 1
    assert result.summary["lost_supply"] == [{"nodes": [5], "start": 0.004, "end": None}]
    assert result.warnings[0].startswith("Node 5 has lost its supply from 0.004 s on")
    assert result.summary["stability"]["verdict"] == "stable"
    assert result.merits["sampled"]["lowest_voltage"] > 40
    # The identity holds as the load passes its least voltage.
    assert result.summary["passivity"]["runs"]["surrogate"]["relative_residual"] < 1e-9
    assert result.gaps.loc["V"].max() < 0.01 * np.ptp(result.sampled["V[5]"])


@pytest.mark.slow
@pytest.mark.parametrize(("every", "delay"), [(4, 0), (4, 8), (3, 7)])
def test_consensus_over_links_that_are_slow_lossy_and_cut(runs_only, every, delay):
    links = {"every": every, "delay_periods": delay, "loss_probability": 0.25}
    scenario = CONSENSUS | {"sampling": SAMPLED["sampling"] | {"links": links}}
    table = kpcosim.run(scenario, runs="sampled").sampled
    links = assemble(read_scenario(scenario)).controller.only.design.links
    lost = links.lost(np.arange(len(table)))
    assert lost.mean() == pytest.approx(0.25, abs=0.04)
    model = Microgrid(scenario)
    model.now["source_voltage"] = np.inf
    I, V = (signal(table, name)[0] for name in "IV")
    assert_follows(table, model, model.consensus(I, V, lost))


def test_the_weighted_mean_voltage_is_kept_over_a_bad_bus(runs_only):
    M = np.array([2.0, 4.0, 3.0, 5.0])
    events = [
        {"time": 0.05, "load_power": 3000.0, "link_up": [1, 0, 1]},
        {"time": 0.2, "link_up": 1},
    ]
    changes = {"controller.M": M, "sampling.links.loss_probability": 0.5, "events": events}
    changes |= {"simulation.stop_time": 9.0, "grid.breaker_time": 1e-4}
    table = kpcosim.run("plug-and-play", changes, runs="sampled").sampled
    assert abs((signal(table, "V")[-1] - 380) @ (1 / M)) < 1e-6
    assert np.ptp(M * signal(table, "I")[-1]) < 1e-3


def test_the_washout_is_the_slowest_mode_of_one_converter():
    """L s + K τ s / (1 + τ s) + 1 / (C s + G) = 0"""
    L, C, G, K, tau = 2e-3, 2e-3, 0.05, 1.5, 0.02
    grid = {
        "converter": "buck",
        "nodes": 1,
        "inductance": L,
        "capacitance": C,
        "load_conductance": G,
    }
    law = {"kind": "consensus", "voltage_reference": 48.0, "M": 1.0, "K": K, "washout_time": tau}
    scenario = SAMPLED | {"grid": grid, "controller": law, "sampling": {"period": 1e-6}}
    poles = np.roots(np.polyadd(np.polymul([L * tau, L + K * tau, 0], [C, G]), [tau, 1]))
    rate = kpcosim.run(scenario, runs="surrogate").summary["stability"]["decay_rate"]
    assert rate == pytest.approx(-poles.real.max(), rel=1e-3)


def test_the_stabilizing_law_holds_a_moved_reference_beside_buses(runs_only):
    law = {
        "kind": "stabilizing",
        "voltage_reference": 380.0,
        "K1": [1e5, 0.1, 0.1],
        "K2": [1e7, 10, 10],
    }
    events = [{"time": 0.01, "voltage_reference": [390.0, 391.0, 389.0]}]
    changes = {"controller": law, "events": events, "simulation.stop_time": 7.0}
    V = signal(kpcosim.run("mixed", changes, runs="sampled").sampled, "V")[:, :3]
    assert_allclose(V[[0, -1]], [[380] * 3, [390, 391, 389]], atol=1e-5, rtol=0)


def test_a_start_from_zero_ends_at_the_rest_of_the_circuit():
    result = shipped_run("soft-start")
    assert (result.status, result.warnings) == ("completed", [])
    assert result.summary["stability"]["verdict"] == "stable"
    assert not result.sampled.iloc[0].any()
    # 48 V behind the droops and lines in parallel feeds 0.1 S and 600 W.
    R = 1 / (1 / 0.115 + 1 / 0.125)
    V = np.roots([1 + 0.1 * R, -48, 600 * R]).max()
    for run in ("sampled", "continuous", "surrogate"):
        assert result.tables[run]["V[3]"].iloc[-1] == pytest.approx(V, abs=1e-4)


def test_a_collapse_after_a_start_from_zero_is_a_divergence():
    overload = {"events": [{"time": 0.1, "load_power": [0.0, 0.0, 4000.0]}]}
    with pytest.warns(RuntimeWarning, match="collapsed"):
        result = kpcosim.run("soft-start", overload, runs="sampled")
    assert result.status == "diverged"
    assert 0.1 < result.summary["runs"]["sampled"]["end_time"] < 0.103
    assert result.summary["stability"]["verdict"] != "stable"


def test_a_start_that_a_current_limit_holds_down_is_pointed_out(runs_only):
    result = kpcosim.run("soft-start", {"controller.current_limit": 10.0}, runs="sampled")
    # 20 A into 0.1 S and the resistor that draws 600 W at 30 V
    assert result.sampled["V[3]"].iloc[-1] == pytest.approx(20 / (0.1 + 600 / 30**2), rel=1e-3)
    assert "below grid.minimum_load_voltage" in result.warnings[0]


class Resets(Integral):
    def rates(self, x, samples):
        return np.where(samples["converter_on"], super().rates(x, samples), 500 * (370 - x))


class InPlace:
    def init(self, samples):
        return {"x": samples["u"] + samples["I"]}

    def step(self, memory, samples):
        memory["x"] += 20 * samples["period"] * (samples["voltage_reference"] - samples["V"])
        return memory, memory["x"] - samples["I"]


@pytest.mark.parametrize(
    ("law", "settles_at"), [(Integral(), None), (InPlace(), None), (Resets(), 370)]
)
def test_a_stopped_converters_own_controller_does_not_wind_up(runs_only, law, settles_at):
    stop = {"events": [{"time": 0.01, "converter_on": [1, 1, 1, 0]}], "simulation.stop_time": 0.06}
    result = kpcosim.run("plug-and-play", stop, controller=law, runs=("sampled", "continuous"))
    for name in result.summary["runs"]:
        stopped, last = result.tables[name].query("time >= 0.01").iloc[[0, -1]].to_dict("records")
        assert abs(last["V[4]"] - 380) > 2  # which would have added 2 V
        held = stopped["u[4]"] + stopped["I[4]"]
        assert last["u[4]"] == pytest.approx(settles_at or held, abs=0.02)


def test_other_events_compile_nothing(runs_only, monkeypatch):
    shipped_run("mixed")
    monkeypatch.setattr("kpcosim.host.compiler.run_compiler", lambda *_, **__: pytest.fail())
    for events in (
        None,
        [{"time": 0.01, "converter_on": [0, 1, 1], "line_closed": [1, 0, 1, 1, 1]}],
    ):
        assert (
            kpcosim.run("mixed", {"events": events, "simulation.stop_time": 0.02}).status
            == "completed"
        )


def test_a_bus_behind_an_open_line_is_named_in_a_warning():
    events = [{"time": 0.2, "line_closed": [0, 0, 1, 0, 1]}]
    experiment = assemble(read_scenario("mixed").changed({"events": events}))
    (warning,) = experiment.warnings
    assert warning.startswith("Node 4 has lost its supply")


@pytest.mark.parametrize(
    ("name", "key", "value", "message"),
    [
        ("mixed", "grid.converter", ["boost", "buck"], "list of 3: one for each node with a conv"),
        ("mixed", "grid.converter", ["boost", "buck", "cuk"], "entry 3 is 'cuk'"),
        ("mixed", "grid.load_power", [0, 0, 1], "list of 5: .* 3 nodes .* the 2 buses"),
        ("mixed", "grid.inductance", [1e-3] * 5, "list of 3: one for each converter"),
        ("mixed", "grid.bus_capacitance", [1e-3] * 3, "list of 2: one for each bus"),
        ("mixed", "grid.bus_capacitance", None, "is missing"),
        ("mixed", "grid.lines", [[1, 4], [2, 6]], "names node 6.* from 1 to 5"),
        ("mixed", "grid.lines", [[1, 4]] * 5, r"bus at node 5. Add one such as \[1, 5\]"),
        ("mixed", "grid.start", "cold", "'rest' or 'zero'"),
        ("mixed", "events[2].line_closed", [1, 1], "list of 5: one for each line"),
        ("mixed", "events[2].line_closed", 0.5, "besides 0 and 1"),
        ("mixed", "events[2].link_up", 0, "needs a law with links"),
        ("mixed", "sampling.links", {"every": 2}, "exchanges nothing"),
        ("mixed", "controller.voltage_reference", 700.0, "node 2, above its source of 600 V"),
        ("mixed", "controller.voltage_reference", 200.0, "node 1, below its source of 240 V"),
        ("plug-and-play", "events[1].source_voltage", 500.0, "needs grid.source_voltage"),
        ("plug-and-play", "events[1].link_up", [1, 0], "list of 3: one for each link"),
        ("plug-and-play", "events[1].voltage_reference", 0.0, 'grid.start = "zero"'),
        ("plug-and-play", "controller.links", [[1, 2], [2, 3], [3, 5]], "names node 5"),
        ("plug-and-play", "sampling.links.every", 0, "whole number from 1"),
        ("plug-and-play", "sampling.links.delay_periods", 0.5, "whole number"),
        ("plug-and-play", "controller.washout_time", 0, "above 0"),
    ],
)
def test_a_wrong_value(name, key, value, message):
    with pytest.raises(kpcosim.InputError, match=f"{re.escape(key)}: .*{message}"):
        kpcosim.run(name, {key: value})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid.source_voltage": 385.0}, "voltage_reference: .* cannot reach it from its source"),
        (
            {"grid.converter": ["buck", "boost"] * 2, "grid.source_voltage": [600, 200] * 2},
            'kind: the consensus law needs buck .* "stabilizing" or "droop"',
        ),
    ],
)
def test_what_the_consensus_law_cannot_do(changes, message):
    with pytest.raises(kpcosim.InputError, match=message):
        kpcosim.run("plug-and-play", changes)
