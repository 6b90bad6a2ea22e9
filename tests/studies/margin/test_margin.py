import json

import numpy as np
import pytest

import kpcosim
from tests.simulation.agreement import shipped

LIMITS = {"boost": (5.616e-3, 6.911e-3), "buck": (1.555e-3, 1.556e-3)}
PREDICTIVE = {"controller.realization": "predictive"}
HIGH = {"controller.inductance_error": 0.2, "controller.capacitance_error": 0.2}


def growth(scenario, period, changes=None, samples=6000):
    """By what factor the ringing after a small step grows, over half of a run."""
    changes = {"sampling.period": period, "simulation.stop_time": samples * period} | (
        changes or {}
    )
    changes |= {"simulation.record_interval": period, "simulation.tolerance": 1e-11}
    changes["events"] = [{"time": 0.0, "voltage_reference": [380.001, 380, 380, 380]}]
    I = kpcosim.run(scenario, changes, runs="sampled").sampled.filter(regex=r"^I\[")
    ringing = np.array_split(abs(np.diff(I, 2, axis=0)), 4)
    return ringing[3].max() / ringing[1].max()


@pytest.mark.parametrize("converter", LIMITS)
def test_the_reference_figures(converter):
    result = kpcosim.margin(converter)
    last = result.summary["load_sets"][-1]
    found = last["first_unstable_period"], last["surrogate"]["first_unstable_period"]
    assert found == pytest.approx(LIMITS[converter], rel=5e-4)
    each = [loads["first_unstable_period"] for loads in result.summary["load_sets"]]
    assert (len(each), result.first_unstable_period) == (2, min(each))
    assert result.summary["ratio"] == pytest.approx(min(each) / 1e-4)
    assert last["decay_rate"] == pytest.approx(last["continuous_decay_rate"], rel=1e-3)
    assert "local" in repr(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "changes"),
    [
        ("boost", {}),
        ("buck", {}),
        ("buck", {"sampling.delay_periods": 1.5}),
        ("boost", PREDICTIVE | HIGH),
        ("buck", PREDICTIVE | {"controller.predictor": "node"}),
    ],
    ids=["boost", "buck", "delay", "wrong model", "node"],
)
def test_a_simulation_is_stable_just_below_and_not_just_above(scenario, changes):
    limit = kpcosim.margin(scenario, changes | {"events": None}).first_unstable_period
    assert (
        growth(scenario, 0.998 * limit, changes, 3000)
        < 1
        < growth(scenario, 1.002 * limit, changes, 3000)
    )


@pytest.mark.slow
def test_the_decay_rate_is_that_of_a_run():
    rate = kpcosim.margin("buck").summary["load_sets"][-1]["decay_rate"]
    changes = {"simulation.stop_time": 10.0, "simulation.record_interval": 1.0}
    V = kpcosim.run("buck", changes, runs="sampled").sampled["V[1]"].to_numpy()
    assert np.log((V[-2] - V[-3]) / (V[-1] - V[-2])) == pytest.approx(rate, rel=0.01)


@pytest.mark.parametrize(
    ("converter", "changes", "wanted"),
    [
        ("boost", {}, None),
        ("buck", {}, None),
        ("boost", HIGH, 10.8e-3),
        ("buck", HIGH, None),
        ("boost", {"controller.predictor": "node"}, None),
        ("buck", {"controller.predictor": "node"}, 5e-3),
    ],
)
def test_the_predictive_figures(converter, changes, wanted):
    changes = PREDICTIVE | changes | {"sampling.period": 2e-3}
    found = kpcosim.margin(converter, changes, max_period=0.03).first_unstable_period
    assert found == (wanted and pytest.approx(wanted, rel=0.05))


@pytest.mark.parametrize("period", [1e-4, 1.03e-4, 1.06e-4, 7e-3, 12e-3, 19e-3])
def test_a_narrow_band_of_unstable_periods_is_found_from_any_start(period):
    """From 11.5 ms on this loop is stable again."""
    changes = PREDICTIVE | HIGH | {"sampling.period": period, "events": None}
    found = kpcosim.margin("boost", changes, max_period=0.02).first_unstable_period
    assert found == pytest.approx(10.8e-3, rel=2e-3)


@pytest.mark.slow
def test_a_cycle_of_links_is_no_instability():
    ring = {"controller.links": [[1, 2], [2, 3], [3, 4], [4, 1], [1, 3]], "events": None}
    result = kpcosim.margin("buck", ring)
    assert result.summary["load_sets"][0]["neutral_modes"] == 2
    limit = result.first_unstable_period
    assert growth("buck", 0.998 * limit, ring, 3000) < 1 < growth("buck", 1.002 * limit, ring, 3000)


def test_stability_that_returns_does_not_hide_the_first_loss():
    with_regained = {"sampling.period": 0.013}
    result = kpcosim.margin("boost", with_regained)
    assert result.summary["load_sets"][0]["decay_rate"] > 0
    assert result.first_unstable_period == pytest.approx(LIMITS["boost"][0], rel=5e-4)
    assert "past the first unstable period" in result.warnings[0]


@pytest.mark.slow
def test_stiff_lines_change_little():
    stiff = kpcosim.margin("buck", {"grid.line_inductance": 1e-9})
    assert stiff.first_unstable_period == pytest.approx(LIMITS["buck"][0], rel=0.01)


def test_a_loop_that_is_unstable_in_continuous_time():
    result = kpcosim.margin("buck", {"grid.load_power": 1.2e5, "events": None})
    assert result.first_unstable_period == 0
    assert result.summary["load_sets"][0]["continuous_decay_rate"] < 0
    assert "however fast" in result.warnings[0]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"events[1].load_power": [0, 0, 0, 5e7]}, "no equilibrium|out of bounds"),
        ({"controller.input_limits": [0, 400]}, "saturates"),
    ],
)
def test_loads_without_an_operating_point_are_named(changes, reason):
    with pytest.warns(RuntimeWarning, match=f"loads from 1 s on.*({reason})"):
        result = kpcosim.margin("buck", changes)
    first, last = result.summary["load_sets"]
    assert (result.status, last["first_unstable_period"]) == ("failed", None)
    assert first["first_unstable_period"] == pytest.approx(LIMITS["buck"][0], rel=1e-3)


@pytest.mark.slow
def test_a_long_profile_is_taken_at_its_extremes(tmp_path):
    times = np.linspace(0, 5, 501)
    load = 12 + 30 * np.sin(2 * np.pi * times / 5) ** 3
    np.savetxt(
        tmp_path / "p.csv",
        np.c_[times, load],
        "%.9g",
        ",",
        header="time,load_current[1]",
        comments="",
    )
    scenario = shipped("boost") | {"events": None, "profiles": [{"file": str(tmp_path / "p.csv")}]}
    result = kpcosim.margin(scenario)
    assert {1.25, 3.75} < {loads["time"] for loads in result.summary["load_sets"]}
    assert "lowest or highest" in result.warnings[0]


def test_a_run_shows_the_margin_and_warns_near_it():
    short = {"simulation.stop_time": 1.1}
    assert "1.555 ms, 15.5 times the period" in repr(kpcosim.run("buck", short, runs="sampled"))
    near = kpcosim.run("buck", short | {"sampling.period": 1e-3}, runs="sampled")
    assert "near the first unstable period" in near.warnings[0]


def test_the_command(shell, tmp_path):
    code, output, _ = shell("margin", "buck", "--json", "--max-period", "1e-3")
    assert (code, json.loads(output)["first_unstable_period"]) == (0, None)
    assert not list(tmp_path.iterdir())
    assert shell("margin", "buck", "--max-period", "-1")[0] == 2
    assert shell("margin", "boost", "--set", "sampling.sensors.V.noise=0.1")[0] == 0
    saved = kpcosim.load_result("results/boost-margin")
    assert "Left out: sensor offset, noise" in repr(saved)
    assert (tmp_path / "results/boost-margin/decay.png").exists()
