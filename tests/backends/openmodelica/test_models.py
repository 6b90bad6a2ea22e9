"""omc's FMUs of our models and of a user's, against their equations."""

import fmpy
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kpcosim
from kpcosim.backends import openmodelica
from kpcosim.backends.choice import build_example, build_model
from kpcosim.backends.openmodelica_requests import Request
from kpcosim.backends.source import ModelicaSource
from kpcosim.base.resources import MODELICA_LIBRARY
from kpcosim.plants.generated_models import build_grid, build_port_hamiltonian
from tests.backends.library import fmu_probe, theory

pytestmark = pytest.mark.openmodelica


def check(source, names):
    checks = [
        Request("check", f'regexBool(checkModel({name}), "completed successfully")')
        for name in names
    ]
    return openmodelica.ask(source, checks)


def test_each_class_of_the_library_passes_the_check_with_no_warning():
    files = (file for file in MODELICA_LIBRARY.rglob("*.mo") if file.name != "package.mo")
    paths = (file.relative_to(MODELICA_LIBRARY.parent).with_suffix("") for file in files)
    names = [".".join(path.parts) for path in paths]
    assert "Microgrid.Examples.BoostRing" in names
    assert check(ModelicaSource(MODELICA_LIBRARY, "Microgrid"), names) == (None, [])


def test_the_check_shows_an_error_and_a_warning(model):
    assert check(model("Real x = missing;"), ["M"]).refused == "check"
    answer = check(model("connector C Real v; end C; C c; equation c.v = 1;"), ["M"])
    assert answer.refused is None
    assert "warning: Connector c is not balanced" in answer.messages[0]


@pytest.mark.parametrize("converter", ["boost", "buck"])
def test_an_example_has_the_papers_equations(converter):
    built = build_example(f"{converter.title()}Ring", "openmodelica")
    values = theory.random_grid(converter, 4, theory.RING)
    fmu_probe.check_grid(built.path, converter, theory.RING, values)


@pytest.mark.parametrize("grid", theory.GRIDS, ids=["one node", "tangle"])
def test_a_generated_grid_has_the_papers_equations(grid):
    converter, _, lines = grid
    built = build_grid(*grid, "openmodelica")
    fmu_probe.check_grid(built.path, converter, lines, theory.random_grid(*grid))


def test_a_port_hamiltonian_plant_has_the_papers_equations():
    built = build_port_hamiltonian(3, 2, "openmodelica")
    fmu_probe.check_port_hamiltonian(built.path, 3, 2)


@pytest.mark.parametrize("interface", ["ModelExchange", "CoSimulation"])
def test_a_users_model_is_solved_by_more_than_one_euler_step(lag, interface):
    fmu = str(build_model(lag, "openmodelica").path)
    result = fmpy.simulate_fmu(fmu, fmi_type=interface, stop_time=2, output_interval=0.5)
    assert_allclose(result["y"], 1 - np.exp(-result["time"]), atol=1e-3)


@pytest.mark.usefixtures("runs_only")
def test_auto_has_omc_build_a_clocked_plant_whose_clock_ticks_on_time(clocked):
    """No sample of the controller falls on a tick, and x shows when each tick took effect."""
    law = clocked.path.with_name("Idle.mo")
    law.write_text("model Idle input Real y; output Real u = 0*y; end Idle;")
    scenario = {
        "format": 1,
        "plant": {"modelica": str(clocked.path), "model": "M", "signals": {"u": "u", "y": "x"}},
        "controller": {"kind": "fmu", "modelica": str(law), "model": "Idle"},
        "sampling": {"period": 1.05 / 4},
        "simulation": {"stop_time": 1.05},
    }
    with pytest.warns(UserWarning, match="clocks tick on time by model exchange"):
        result = kpcosim.run(scenario, runs="sampled")
    assert result.summary["fmu"]["backend"] == "openmodelica"
    integral = 0.1 * sum(range(11)) + 0.05 * 11
    assert result.sampled["y[1]"].iloc[-1] == pytest.approx(integral, rel=1e-6)


def test_clocks_beside_sample_events_are_warned_of(clocked):
    text = clocked.path.read_text().replace("equation", "discrete Real z(fixed = true); equation")
    clocked.path.write_text(
        text.replace("end M", "when sample(0, 0.03) then z = x; end when; end M")
    )
    with pytest.warns(UserWarning, match="both clocks and sample"):
        openmodelica.export(clocked)


def test_an_installed_library_is_loaded_in_the_version_that_is_used(model, no_libraries):
    for version, gain in (("1.0.0", 3), ("2.0.0", 5)):
        (no_libraries / f"Gains {version}.mo").write_text(
            f'package Gains constant Real k = {gain}; annotation(version = "{version}"); end Gains;'
        )
    source = model('output Real y = Gains.k*time; annotation(uses(Gains(version = "1.0.0")));')
    fmu = str(build_model(source, "openmodelica").path)
    assert fmpy.simulate_fmu(fmu, stop_time=1)["y"][-1] == pytest.approx(3)


def test_odd_names_arrive_and_warnings_come_from_the_cache_too(tmp_path, monkeypatch):
    package = tmp_path / "Jürgen's new grids (2)" / "Plants"
    package.mkdir(parents=True)
    (package / "package.mo").write_text(
        "package Plants model '48 V bus' parameter Real k(start = 2); output Real y = k*time;\n"
        "end '48 V bus'; end Plants;"
    )
    source = ModelicaSource(package, "Plants.'48 V bus'")
    warning = r"Jürgen.*package\.mo:1:\d+: warning: Parameter k has no value"
    with pytest.warns(UserWarning, match=warning):
        fmu = openmodelica.export(source)
    assert fmpy.simulate_fmu(str(fmu), stop_time=1)["y"][-1] == pytest.approx(2)

    monkeypatch.setenv("CMAKE_C_COMPILER_LAUNCHER", "false")  # so that a second build would fail
    with pytest.warns(UserWarning, match=warning):
        assert openmodelica.export(source) == fmu
