import json
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import kpcosim
from kpcosim.analysis.dissipation import samples as dissipation_samples
from tests.theory.plants import delta, sigma, signal

G, P = np.array([0.08, 0.04, 0.02, 0.08]), np.array([1000.0, 2500.0, 1500.0, 5000.0])


def _step(time=0.01, stop=0.1, **loads):
    return {"events": [{"time": time, **loads}], "simulation.stop_time": stop}


BUCK = _step(load_power=[5000.0, 3500.0, 2500.0, 6000.0])


@pytest.fixture(scope="module")
def buck():
    return kpcosim.check("buck", BUCK)


def test_the_shipped_buck_grid_is_strictly_passive(buck):
    summary = buck.summary
    assert (buck.status, buck.passive, summary["strictly_passive"]) == ("completed", True, True)
    assert buck.warnings == []
    at_rest = summary["load_condition"]["at_equilibria"]
    assert at_rest["least"] == pytest.approx(0.02 - 2500 / 380.75**2, abs=1e-6)
    assert (at_rest["node"], at_rest["time"]) == (3, 0.01)
    assert summary["load_condition"]["failures"] == []
    assert summary["linearization"]["passive"]


def test_the_terms_are_those_of_the_run_whatever_it_records(buck):
    every = BUCK | {"simulation.record_interval": 1e-4}
    result = kpcosim.run("buck", every, runs="sampled")
    grid, run = result.summary["scenario"]["grid"], result.sampled[100:]
    I, V, I_line, u = (signal(run, name) for name in ("I", "V", "I_line", "u"))
    weights = np.r_[grid["inductance"], grid["capacitance"], grid["line_inductance"]]
    S = delta(np.c_[I, V, I_line], 1e-4) ** 2 @ weights / 2
    dI, dV, dI_line = (delta(sigma(values), 1e-4) for values in (I, V, I_line))
    net = G - np.array(BUCK["events"][0]["load_power"]) / (V[:-2] * V[2:])
    W = dI**2 @ grid["resistance"] + (net * dV**2).sum(1) + dI_line**2 @ grid["line_resistance"]
    supply = (delta(u, 1e-4)[:-1] * dI).sum(1)

    table = buck.tables["dissipation-sampled"]
    assert table["time"][98:100].tolist() == pytest.approx([0.0098, 0.01])  # not over the event
    expected = {"storage": S[:-1], "dissipation": W, "supply": supply}
    for name, values in (expected | {"residual": delta(S, 1e-4) + W - supply}).items():
        np.testing.assert_allclose(table[name][99:], values, atol=1e-8 * abs(values).max())


@pytest.mark.filterwarnings("ignore:The sampled run")
@pytest.mark.parametrize("name", ["boost", "buck", "single-boost", "port-hamiltonian"])
@pytest.mark.parametrize("period", [1e-4, 2e-2])
def test_the_residual_is_round_off_on_the_surrogate_and_not_on_the_fmu(name, period):
    load = {"d": 2.0} if name == "port-hamiltonian" else {"load_current": 20.0}
    changes = _step(2.5 * period, 60 * period, **load) | {"sampling.period": period}
    runs = kpcosim.check(name, changes).summary["runs"]
    for run in (runs["surrogate"], runs["exact"]):
        assert run["windows_left_out"] == 2
        assert run["largest_residual"] <= 4 * run["round_off"]
        assert run["relative_residual"] < 1e-7
        assert run["violations"] == 0
    assert runs["sampled"]["largest_residual"] > 3 * runs["surrogate"]["largest_residual"]
    assert runs["exact"]["lyapunov_rises"] == 0


def test_the_residual_on_the_fmu_is_of_second_order():
    residuals = [
        kpcosim.check(
            "single-boost", _step(load_conductance=0.12) | {"sampling.period": period}
        ).summary["runs"]["sampled"]["relative_residual"]
        for period in (2e-4, 1e-4)
    ]
    assert np.log2(residuals[0] / residuals[1]) == pytest.approx(2, abs=0.1)


def test_past_the_margin_only_the_exact_law_keeps_its_lyapunov_function():
    with pytest.warns(RuntimeWarning, match="sampled run diverged"):
        result = kpcosim.check("boost", {"sampling.period": 1e-2})
    assert (result.status, result.passive) == ("diverged", True)
    rising = {name: run["lyapunov_rises"] > 0 for name, run in result.summary["runs"].items()}
    assert rising == {"sampled": True, "surrogate": True, "exact": False}
    assert result.summary["runs"]["surrogate"]["relative_residual"] < 1e-12


def test_forward_euler_breaks_the_inequality():
    changes = _step(load_conductance=0.12) | {"simulation.surrogate": "euler"}
    runs = kpcosim.check("single-boost", changes).summary["runs"]
    assert runs["surrogate"]["violations"] > 0 == runs["sampled"]["violations"]


def test_where_and_when_the_load_condition_fails():
    events = [
        {"time": 0.01, "load_power": [1000.0, 2500.0, 6000.0, 5000.0]},
        {"time": 0.05, "load_power": P},
    ]
    result = kpcosim.check("buck", {"events": events, "simulation.stop_time": 0.1})
    (failure,) = result.summary["load_condition"]["failures"]
    assert (failure["node"], failure["start"], failure["end"]) == pytest.approx((3, 0.01, 0.0499))
    assert failure["least"] == pytest.approx(0.02 - 6000 / 377**2, rel=0.05)
    assert (result.status, result.passive) == ("completed", False)
    assert "node 3" in result.summary["reason"]
    assert "still passive" in result.summary["reason"]  # the neighbours' loads make up for it


def test_heavy_power_loads_leave_no_storage_function():
    result = kpcosim.check("buck", _step(load_power=25e3))
    assert result.passive is False
    assert result.summary["load_condition"]["failing_nodes"] == [1, 2, 3, 4]
    before, after = result.summary["linearization"]["points"]
    assert (before["passive"], after["passive"], after["bands"][0][0]) == (True, False, 0)
    assert result.summary["runs"]["exact"]["violations"] > 0


def test_a_boost_grid_with_a_power_load_is_held_to_the_same_condition():
    assert kpcosim.check("single-boost", _step(load_power=5e3)).passive is True
    assert kpcosim.check("single-boost", _step(load_power=15e3)).passive is False


def test_with_no_loss_at_a_node_the_grid_is_passive_but_not_strictly():
    bare = {"grid.load_conductance": 0.0, "grid.load_power": 0.0}
    summary = kpcosim.check("buck", bare | _step(load_current=20.0)).summary
    assert (summary["passive"], summary["strictly_passive"]) == (True, False)
    assert not summary["load_condition"]["holds"]


def test_a_linear_plant_is_strictly_passive_only_with_loss_in_every_state():
    short = {"simulation.stop_time": 1.0, "events": []}
    for R, strictly in (([1.0, 1.0, 1.0], True), ([1.0, 1.0, 0.0], False), (0.0, False)):
        summary = kpcosim.check("port-hamiltonian", short | {"port_hamiltonian.R": R}).summary
        assert (summary["passive"], summary["strictly_passive"]) == (True, strictly)
        assert summary["runs"]["surrogate"]["violations"] == 0


def test_a_run_at_rest_claims_no_residual():
    result = kpcosim.check("buck", {"events": [], "simulation.stop_time": 0.01})
    for run in result.summary["runs"].values():
        assert (run["at_rest"], run["relative_residual"], run["violations"]) == (True, None, 0)
    assert "stays at rest" in repr(result)


@pytest.mark.parametrize(
    ("rows", "left_out"),
    [("0,10\n0.01,10\n0.02,20\n0.03,20", 101), ("0,10\n1,20", 299)],
)
def test_windows_under_a_moving_profile_are_left_out(tmp_path, rows, left_out):
    (tmp_path / "load.csv").write_text(f"time,load_current[1]\n{rows}\n")
    profile = {"file": str(tmp_path / "load.csv"), "interpolation": "linear"}
    changes = {"events": [], "profiles": [profile], "simulation.stop_time": 0.03}
    result = kpcosim.check("single-boost", changes)
    run = result.summary["runs"]["surrogate"]
    assert (run["windows_left_out"], run["windows"]) == (left_out, 299 - left_out)
    assert run["relative_residual"] < 1e-8 if run["windows"] else "all the time" in repr(result)


def test_a_moved_reference_is_the_lyapunov_functions_new_rest_point():
    result = kpcosim.check("single-boost", _step(stop=0.5, voltage_reference=400.0))
    V = result.tables["dissipation-exact"].query("time >= 0.01")["lyapunov"]
    assert V.iloc[0] == pytest.approx(4e7 / 2 * (280 / 380 - 280 / 400) ** 2, rel=0.02)
    assert V.iloc[-1] < 1e-9 * V.iloc[0]


def test_the_identity_holds_on_the_surrogate_under_any_hardware():
    hardware = {
        "sampling.pwm": True,
        "sampling.delay_periods": 1.5,
        "sampling.sensors.V.noise": 0.1,
    }
    runs = kpcosim.check(
        "single-boost", _step(1.0, 1.05, load_conductance=0.12) | hardware
    ).summary["runs"]
    assert runs["surrogate"]["largest_residual"] <= 4 * runs["surrogate"]["round_off"]


def test_a_thinly_recorded_run_gives_the_same_answer(buck, monkeypatch):
    monkeypatch.setattr(dissipation_samples, "_MOST_ROWS", 800)
    thin = kpcosim.check("buck", BUCK)
    assert thin.summary["samples_checked"] <= 800 < thin.summary["samples"]
    assert "were looked at" in repr(thin)
    for name in ("dissipation-sampled", "dissipation-exact"):
        both = thin.tables[name].merge(buck.tables[name], on="time")[100:]
        assert both["time"].iloc[-1] == pytest.approx(0.0998)
        np.testing.assert_allclose(both["storage_x"], both["storage_y"], rtol=1e-4)
        np.testing.assert_allclose(both["lyapunov_x"], both["lyapunov_y"], rtol=1e-4)


def test_a_million_samples_take_bounded_memory_and_give_small_tables():
    tracemalloc.start()
    result = kpcosim.check("single-boost", _step(70.0, 100.0, load_conductance=0.12))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.summary["samples"] == 1_000_001 >= 4 * result.summary["samples_checked"]
    assert peak < 80e6
    table = result.tables["dissipation-sampled"]
    assert len(table) <= 5000
    assert (
        table["residual"].abs().max() == result.summary["runs"]["sampled"]["largest_residual"] > 100
    )


def test_ctrl_c_keeps_what_was_found_and_claims_no_more():
    def interrupt(stage, fraction):
        if stage == "surrogate":
            raise KeyboardInterrupt

    with pytest.raises(kpcosim.Interrupted) as caught:
        kpcosim.check("buck", BUCK, progress=interrupt)
    result = caught.value.result
    assert (result.status, result.passive, [*result.summary["runs"]]) == (
        "failed",
        None,
        ["sampled"],
    )


@pytest.mark.slow
def test_the_command_writes_a_result_that_loads_again(tmp_path):
    heavy = ["--set", "events=[{time=0.01,load_power=25e3}]", "--set", "simulation.stop_time=0.05"]
    command = [
        sys.executable,
        "-m",
        "kpcosim",
        "check",
        "buck",
        *heavy,
        "--json",
        "--out",
        tmp_path,
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert (done.returncode, json.loads(done.stdout)["passive"]) == (0, False)
    loaded = kpcosim.load_result(tmp_path)
    assert loaded.passive is False
    assert "fails at node 3" in repr(loaded)
    figures = {"balance", "lyapunov", "residual", "load-condition", "frequency-response"}
    assert {path.stem for path in tmp_path.glob("*.png")} == figures
