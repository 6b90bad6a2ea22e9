"""Figures of merit against closed forms, and against runs with very many rows."""

import math
from dataclasses import replace

import numpy as np
import pytest

import kpcosim
from kpcosim.analysis.figures.merits import merits
from kpcosim.analysis.figures.settling import unrest
from kpcosim.analysis.verdict.stability import Assessment, unknown
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from kpcosim.simulation import runs
from kpcosim.studies.run.comparison import RUNS, compare
from tests.fmi import loops
from tests.fmi.faulty import faulty_fmu
from tests.simulation.agreement import shipped

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
PEAKS = ("peak_deviation", "overshoot", "peak_current")


def compared(scenario, overrides=None, names=("sampled",)):
    with assemble(read_scenario(scenario, overrides)).opened() as experiment:
        return compare(experiment, names, lambda *_: None)


def figures(scenario, overrides=None):
    with assemble(read_scenario(scenario, overrides)).opened() as experiment:
        return merits(experiment, runs.sampled(experiment).run())


def random_ring(seed):
    """The buck ring with other parts, gains and steps, sampled from fast to very slowly."""
    random, scenario = np.random.default_rng(seed), shipped("buck")
    for key in ("resistance", "inductance", "capacitance", "load_conductance"):
        scenario["grid"][key] = (scenario["grid"][key] * random.uniform(0.7, 1.5, 4)).tolist()
    period = [2e-4, 1e-3, 5e-3, 2e-2][seed % 4]
    scenario["controller"] |= {"realization": "predictive", "washout_time": 0.02}
    scenario["controller"] |= {"M": random.uniform(3, 6), "K": random.uniform(0.1, 0.3)}
    scenario["sampling"] = {"period": period}
    scenario["simulation"] = {"stop_time": 0.8, "record_interval": 0.4}
    loads = random.uniform(500, 6000, 4).tolist()
    scenario["events"] = [{"time": random.uniform(0.02, 0.05), "load_power": loads}]
    return scenario


def from_rows(run, since, V_star=380.0):
    V, I, after = run.signal("V"), run.signal("I"), run.times >= since
    away = [abs(x[after] - x[-1]).max(axis=1) for x in (V, I)]
    return {
        "peak_deviation": abs(V - V_star).max(),
        "overshoot": (V - V_star).max(),
        "peak_current": abs(I).max(),
        "settling_time": max(run.times[after][x > 0.02 * x.max()][-1] for x in away) - since,
    }


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_figures_and_gaps_from_three_rows_are_those_of_every_row(seed):
    scenario = random_ring(seed)
    sparse = compared(scenario, names=RUNS)
    with assemble(read_scenario(scenario, {"simulation.record_interval": 1e-5})).opened() as dense:
        plain = [make(dense) for make in (runs.sampled, runs.continuous, runs.surrogate)]
        rows = [replace(each, loop=replace(each.loop, detection=None)).run() for each in plain]
    for name, run in zip(RUNS[:2], rows, strict=False):
        found = sparse.figures()[name].merits
        for figure, value in from_rows(run, scenario["events"][0]["time"]).items():
            assert found[figure] == pytest.approx(value, rel=0.01), (name, figure)
    at_samples = slice(None, None, round(scenario["sampling"]["period"] / 1e-5))
    for signal in ("V", "I", "u"):
        gap = abs(rows[0].signal(signal) - rows[1].signal(signal)).max()
        assert sparse.gaps()["continuous"][signal] == pytest.approx(
            gap, rel=0.02 if signal == "u" else 0.01
        )
        gap = abs(rows[0].signal(signal) - rows[2].signal(signal))[at_samples].max()
        assert sparse.gaps()["surrogate"][signal] == pytest.approx(gap, rel=0.01)


@pytest.mark.parametrize("seed", [5, 6])
def test_renumbering_the_nodes_changes_no_figure(seed):
    scenario, turned = random_ring(seed), random_ring(seed)
    # The ring is turned by one node. A line's direction does not matter, so its FMU stays.
    for table in (turned["grid"], turned["events"][0]):
        for key in table.keys() - {"lines"}:
            table[key] = np.roll(table[key], 1).tolist() if np.ndim(table[key]) else table[key]
    turned["controller"]["links"] = [[2, 3], [3, 4], [4, 1]]
    assert figures(turned) == pytest.approx(figures(scenario), rel=2e-3, abs=1e-6)


@pytest.mark.parametrize(("seed", "volt", "second"), [(7, 0.01, 1e-3), (8, 30.0, 50.0)])
def test_other_units_of_voltage_and_time_only_scale_the_figures(seed, volt, second):
    scenario, scaled = random_ring(seed), random_ring(seed)
    factors = dict.fromkeys(("voltage_reference", "load_current"), volt)
    factors |= dict.fromkeys(("inductance", "capacitance", "line_inductance", "period"), second)
    factors |= dict.fromkeys(("time", "stop_time", "record_interval", "washout_time"), second)
    factors |= {"load_power": volt**2, "M": second**-0.5}
    names = ("grid", "controller", "sampling", "simulation")
    for table in (*(scaled[name] for name in names), *scaled["events"]):
        table |= {k: np.multiply(table[k], factors[k]).tolist() for k in table.keys() & factors}
    own, other = figures(scenario), figures(scaled)
    for name, factor in (dict.fromkeys(PEAKS, volt) | {"settling_time": second}).items():
        assert other[name] == pytest.approx(factor * own[name], rel=0.01), name


class Hold:
    """No control at all."""

    def init(self, samples):
        return samples["u"]

    def step(self, u, samples):
        return u, u


@pytest.mark.parametrize("period", [1e-3, 0.07, 0.5])
def test_the_ringing_of_an_open_filter_has_its_closed_form_at_any_period(period):
    L, C, G, step = 1e-3, 1e-3, 0.2, 5.0
    scenario = {
        "grid": {"converter": "buck", "nodes": 1, "inductance": L, "capacitance": C},
        "controller": {"kind": "stabilizing", "voltage_reference": 48.0, "K1": 1.0, "K2": 1.0},
        "sampling": {"period": period},
        "simulation": {"stop_time": 1.0, "record_interval": 1.0},
        "events": [{"time": 0.1234, "load_current": step}],
    }
    scenario["grid"] |= {"load_conductance": G, "resistance": 0.0}
    with assemble(read_scenario(scenario, None, Hold())).opened() as experiment:
        found = merits(experiment, runs.sampled(experiment).run())
    decay = G / (2 * C)
    angular = math.sqrt(1 / (L * C) - decay**2)
    dip = step * math.sqrt(L / C) * math.exp(-decay * math.atan2(angular, decay) / angular)
    half_wave = math.exp(-decay * math.pi / angular)
    assert found["peak_deviation"] == pytest.approx(dip, rel=1e-3)
    assert found["overshoot"] == pytest.approx(dip * half_wave, rel=2e-3)
    assert found["peak_current"] == pytest.approx(48 * G + step * (1 + half_wave), rel=1e-3)


def test_the_peak_current_and_the_gap_have_the_ripple():
    pwm = {"sampling.pwm": {"carrier_periods": 2}, "simulation.stop_time": 0.02, "events": []}
    found = compared("boost", pwm, RUNS[:2])
    half_ripple = 280 * (1 - 280 / 380) * 50e-6 / 1.12e-3 / 2
    peaks = [run.merits["peak_current"] for run in found.figures().values()]
    assert peaks[0] - peaks[1] == pytest.approx(half_ripple, rel=0.02)
    assert found.gaps()["continuous"]["I"] == pytest.approx(half_ripple, rel=0.02)


@pytest.mark.parametrize("hardware", [{}, {"sampling.pwm.supply_voltage": 500.0}])
def test_both_loops_look_at_the_same_times(hardware):
    short = {"simulation.stop_time": 0.06, "events[1].voltage_reference": 378.0, **hardware}
    with assemble(read_scenario(random_ring(1), short)).opened() as experiment:
        compiled = runs.sampled(experiment)
        first, *others = (replace(compiled, compiled=loop).run().peaks for loop in (True, False))
    for other in others:
        assert other.most_looks == first.most_looks > 10
        np.testing.assert_allclose(other.envelope.table, first.envelope.table, atol=1e-8)


def stepped(time, reference, stop=0.3):
    events = [{"time": time, "voltage_reference": reference}]
    return {"events": events, "simulation": {"stop_time": stop}}


def test_an_event_at_time_0_is_a_step_like_any_other():
    at_once, later = (compared("boost", stepped(t, 390.0, 0.3 + t), RUNS) for t in (0.0, 0.01))
    for name in RUNS:
        found = at_once.figures()[name].merits
        assert found["highest_voltage"] == pytest.approx(390.006, abs=1e-3)
        assert found["peak_current"] == pytest.approx(
            later.figures()[name].merits["peak_current"], rel=1e-4
        )


def test_an_event_at_the_end_leaves_the_run_unsettled():
    found = figures("boost", stepped(0.3, 390.0))
    assert found["settling_time"] is None
    assert (found["regulation_error"], found["peak_deviation"]) == pytest.approx((10, 10))


def test_a_step_down_is_no_overshoot():
    found = figures("boost", stepped(0.01, 370.0))
    assert found["peak_deviation"] == pytest.approx(10, rel=1e-3)
    assert found["overshoot"] == pytest.approx(370 - found["lowest_voltage"])
    assert 0 < found["overshoot"] < 0.1


def test_the_value_that_leaves_a_stated_bound_counts_and_is_no_collapse():
    bounds = {"simulation.bounds.V": [379, 400], "simulation.record_interval": 1.0}
    run = compared("boost", bounds | {"simulation.record_detail": 0}).figures()["sampled"]
    assert "fell to" in run.message
    assert 1 < run.merits["peak_deviation"] < 1.2


def test_the_continuous_run_has_no_period():
    limited = {"controller.input_limits": [370.0, 402.0], **stepped(0.1, 390.0)}
    limited["simulation"]["record_interval"] = 0.01
    fast, slow = (
        compared("buck", limited | {"sampling.period": period}, ["continuous"]).runs["continuous"]
        for period in (1e-4, 0.1)
    )
    assert fast.trajectory.signal("u").max() == 402
    np.testing.assert_array_equal(fast.trajectory.rows, slow.trajectory.rows)


def test_a_run_on_a_limit_says_so_and_has_no_settling_time():
    limited = {"controller.input_limits": [0.1, 0.28], **stepped(0.01, 400.0, 3.0)}
    for run in compared("boost", limited, RUNS).figures().values():
        assert (run.unrest.kind, run.unrest.highest) == ("limit", 0.28)
        assert run.merits["settling_time"] is None


@pytest.mark.parametrize(("period", "swings"), [(5e-3, False), (6e-3, True)])
def test_a_run_that_keeps_swinging_says_so_from_its_trajectory(period, swings):
    cycling = {"sampling.period": period, "controller.input_limits": [0.25, 0.28]}
    with assemble(read_scenario("boost", cycling)).opened() as experiment:
        found = unrest(experiment, runs.sampled(experiment).run())
    assert (found is not None and found.kind == "swing") == swings


def test_a_current_that_its_ripple_reverses_is_remarked_on():
    light = {"grid.load_current": 0.0, "grid.load_conductance": 0.002, "events": []}
    light["simulation.stop_time"] = 0.005
    assert not compared("boost", light).warnings
    assert "with a diode" in compared("boost", light | {"sampling.pwm": True}).warnings[0]


def test_an_island_without_supply_counts_in_no_figure():
    cut_off = {"time": 0.1, "converter_on": [1, 1, 1, 0], "line_closed": [1, 1, 0, 0]}
    found = compared("buck", {"events": [cut_off], "grid.load_power": 0.0}).runs["sampled"]
    V = found.trajectory.signal("V")
    assert V[-1, 3] < 100
    own = figures("buck", {"events": [cut_off], "grid.load_power": 0.0})
    assert own["lowest_voltage"] == pytest.approx(V[:, :3].min(), abs=0.1)
    assert own["peak_deviation"] == pytest.approx(abs(V[:, :3] - 380).max(), rel=0.01)
    assert own["settling_time"] is not None


@pytest.mark.usefixtures("runs_only")
def test_a_foreign_fmu_is_looked_into_or_else_the_result_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(Assessment, "stability", unknown("It takes long, by simulation."))
    slow = {"period": 4e-3, "stop_time": 0.04, "signals": {"u": "u", "y": "y", "I": "I"}}
    gentle = loops.STABILIZING | {"K1": 50.0}
    scenario = loops.scenario(faulty_fmu(tmp_path, interfaces=("cs",)), gentle, **slow)
    dense = kpcosim.run(scenario, {"simulation.record_interval": 2e-5}, runs="sampled").sampled
    peak = abs(loops.columns(dense, "I")).max()
    result = kpcosim.run(scenario, runs="sampled")
    assert abs(loops.columns(result.sampled, "I")).max() < 0.9 * peak
    assert result.merits["sampled"]["peak_current"] == pytest.approx(peak, rel=2e-3)

    whole = {"plant.check_steps": False, "requirements.peak_current": 1e3}
    result = kpcosim.run(scenario, whole, runs="sampled")
    assert "peaks may be far higher" in result.summary["runs"]["sampled"]["notes"][0]
    assert result.requirements_met is False


def test_exported_code_repeats_a_run_with_an_event_at_time_0(tmp_path):
    result = kpcosim.export("boost", stepped(0.0, 390.0, 0.01), to="c", out=tmp_path)
    assert result.summary["replay"]["within_tolerance"]
