import json
import shutil
import tomllib
from pathlib import Path

import pytest

import kpcosim
from kpcosim.scenario.reading import read_scenario
from kpcosim.scenario.shipped import shipped_scenarios
from tests.fmi import foreign_ring, third_party
from tests.simulation.agreement import assert_matches_reference

BRIEF = {"simulation.stop_time": 1.02}


@pytest.mark.slow
def test_build_inspect_init_and_run(shell):
    assert shell("build")[:2] == (0, "Wrote fmus/BoostRing.fmu\nWrote fmus/BuckRing.fmu\n")
    code, output, _ = shell("inspect", "fmus/BuckRing.fmu")
    assert code == 0
    for fact in ("kpcosim", "2.0", "co-simulation, model exchange", "u[1]…[4]", "Ohm", "yes"):
        assert fact in output

    assert shell("init", "fmus/BuckRing.fmu", "--out", "study/mine.toml")[0] == 0
    written = tomllib.loads(Path("study/mine.toml").read_text())
    assert written["plant"]["fmu"] == "../fmus/BuckRing.fmu"
    assert all(name == variable for name, variable in written["plant"]["signals"].items())
    papers = {"events": [{"time": 1.0, "load_power": [5000.0, 3500.0, 2500.0, 6000.0]}]}
    result = kpcosim.run("study/mine.toml", papers | {"simulation.stop_time": 8.0}, runs="sampled")
    assert result.sampled["I[1]"].iloc[-1] == pytest.approx(42.074, abs=1e-3)


@pytest.mark.slow
def test_the_guess_for_another_tools_names(tmp_path):
    path = kpcosim.init(foreign_ring.foreign_ring(), out=tmp_path)
    assert tomllib.loads(path.read_text())["plant"]["signals"] == foreign_ring.SIGNALS
    assert kpcosim.run(path, BRIEF).status == "completed"


@pytest.mark.slow
def test_the_guess_for_a_plant_that_is_no_converter(tmp_path):
    path = kpcosim.init(third_party.mass_damper(), out=tmp_path)
    assert tomllib.loads(path.read_text())["plant"]["signals"] == {"u": ["f"], "y": ["y"]}
    result = kpcosim.run(path, runs="sampled")
    assert result.summary["stability"]["verdict"] == "stable"
    assert result.sampled["u[1]"].iloc[-1] == pytest.approx(1, abs=1e-2)  # u* after the event


def test_inspect_says_why_an_fmu_cannot_run_here(shell):
    code, output, _ = shell("inspect", third_party.windows_only(), "--json")
    summary = json.loads(output)
    assert (code, summary["runnable"]) == (0, False)
    assert summary["platforms"][0] in summary["obstacle"]
    assert [(v["name"], v["unit"]) for v in summary["inputs"]] == [("inputs", None)]


def test_inspect_sizes_arrays():
    variables = kpcosim.inspect(third_party.reference("StateSpace", 3)).variables.set_index("name")
    assert variables.loc["A", "shape"] == [3, 3]


@pytest.mark.slow
@pytest.mark.parametrize("name", shipped_scenarios())
def test_a_copy_of_each_shipped_scenario_runs(shell, name):
    assert shell("init", name)[0] == 0
    assert read_scenario(f"{name}.toml").tables == read_scenario(name).tables
    stop = min(read_scenario(name).tables.simulation.stop_time, 0.015)
    result = kpcosim.run(f"{name}.toml", {"simulation.stop_time": stop})
    # Firmware has no continuous form, and the surrogate needs clocks that keep step.
    left_out = {
        "buck-firmware": ["continuous"],
        "drifting-consensus": ["surrogate"],
        "three-clocks": ["surrogate"],
    }.get(name, [])
    assert (result.status, list(result.summary["left_out"])) == ("completed", left_out)
    assert len(result.summary["runs"]) == 3 - len(left_out)


@pytest.mark.slow
def test_the_shipped_fmu_scenario_is_the_boost_ring():
    result = kpcosim.run("boost-fmu", {"plant.parameters": None})
    for run in ("sampled", "continuous", "surrogate"):
        assert_matches_reference(result.tables[run], "boost", run)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["init", "buck"], "buck.toml exists"),
        (["init", "bukc"], "Did you mean 'buck'"),
        (["init", "missing.fmu"], "missing.fmu"),
        (["init", "Dahlquist.fmu"], "no real input"),
        (["inspect", "buck.toml"], "no FMU"),
        (["build", "--model", "My"], "no file"),
        (["build", "Missing.mo"], "does not exist"),
    ],
)
def test_a_refusal_changes_nothing(shell, tmp_path, arguments, cause):
    Path("buck.toml").write_text("mine")
    shutil.copy(third_party.reference("Dahlquist", 2), "Dahlquist.fmu")
    code, _, errors = shell(*arguments)
    assert (code, cause in errors) == (2, True), errors
    assert (len(list(tmp_path.iterdir())), Path("buck.toml").read_text()) == (2, "mine")
