"""Each study on omc's FMUs, against the reference tables and the embedded back end."""

import pandas as pd
import pytest

import kpcosim
from kpcosim.plants.grid import Grid
from kpcosim.scenario.shipped import shipped_scenarios
from tests.paths import REFERENCE
from tests.simulation.agreement import assert_agrees, assert_matches_reference

pytestmark = pytest.mark.openmodelica

OMC = {"plant.backend": "openmodelica"}
EMBEDDED = {"plant.backend": "embedded"}
GRIDS = ["boost", "buck", "mixed"]


def leaves(value, path=""):
    """Each figure and verdict of a summary, by its place. Texts name the method, and differ."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from leaves(item, f"{path}.{key}")
    elif isinstance(value, list):
        for number, item in enumerate(value):
            yield from leaves(item, f"{path}[{number}]")
    elif not isinstance(value, str):
        yield path, value


def assert_both_back_ends_agree(study):
    """The absolute tolerance is for errors at rest, which are the solvers' own."""
    ours = dict(leaves(study(EMBEDDED).summary))
    theirs = dict(leaves(study(OMC).summary))
    assert theirs.keys() == ours.keys()
    for place, value in ours.items():
        expected = pytest.approx(value, rel=1e-4, abs=1e-7) if isinstance(value, float) else value
        assert theirs[place] == expected, place


@pytest.mark.usefixtures("runs_only")
@pytest.mark.parametrize("converter", ["boost", "buck"])
def test_the_papers_grids_match_their_references(converter):
    result = kpcosim.run(converter, OMC)
    fmu = result.summary["fmu"]
    assert (fmu["backend"], fmu["interface"]) == ("openmodelica", "me")
    for run in ("sampled", "continuous", "surrogate"):
        assert_matches_reference(getattr(result, run), converter, run)


@pytest.mark.usefixtures("runs_only")
def test_the_mixed_grid_matches_its_reference_and_the_embedded_back_end():
    result = kpcosim.run("mixed", OMC)
    assert_agrees(result.sampled, pd.read_csv(REFERENCE / "mixed-sampled.csv"), "buck", "sampled")
    embedded = kpcosim.run("mixed", EMBEDDED)
    for run in ("continuous", "surrogate"):
        pd.testing.assert_frame_equal(
            getattr(result, run), getattr(embedded, run), rtol=0, atol=1e-6
        )


@pytest.mark.parametrize("scenario", GRIDS)
@pytest.mark.parametrize("study", [kpcosim.margin, kpcosim.check], ids=["margin", "check"])
def test_an_analysis_agrees_with_the_embedded_back_end(study, scenario):
    assert_both_back_ends_agree(lambda backend: study(scenario, backend))


def test_tuning_agrees_with_the_embedded_back_end():
    assert_both_back_ends_agree(lambda backend: kpcosim.tune("tune-buck", backend, draws=4))


def test_a_sweep_agrees_with_the_embedded_back_end():
    vary = {"sampling.period": [1e-4, 1e-3, 2e-3], "grid.capacitance": [2e-3, 3e-3]}
    ours, theirs = (
        kpcosim.sweep("buck", vary, backend, runs="sampled", workers=1).cases
        for backend in (EMBEDDED, OMC)
    )
    assert list(theirs["status"]) == list(ours["status"])
    # A run that diverges ends within a step of its solver, so its last values are not comparable.
    completed = ours["status"] == "completed"
    assert completed.sum() == 4
    ours, theirs = (cases[completed].select_dtypes("number") for cases in (ours, theirs))
    pd.testing.assert_frame_equal(theirs, ours, rtol=1e-4, atol=1e-6)


# Under firmware the least gap between two solvers may round to another count, and so move u.
OTHERS = sorted(shipped_scenarios().keys() - {*GRIDS, "boost-fmu", "buck-firmware"})


@pytest.mark.usefixtures("runs_only")
@pytest.mark.filterwarnings("ignore:The sampled run diverged")  # tune-boost, before it is tuned
@pytest.mark.parametrize("scenario", OTHERS)
def test_each_other_shipped_scenario_runs_as_with_the_embedded_back_end(scenario):
    ours, theirs = (kpcosim.run(scenario, backend, runs="sampled") for backend in (EMBEDDED, OMC))
    assert theirs.summary["fmu"]["backend"] == "openmodelica"
    assert theirs.summary["status"] == ours.summary["status"]
    pd.testing.assert_frame_equal(theirs.sampled, ours.sampled, rtol=1e-4, atol=1e-3)


@pytest.mark.usefixtures("runs_only")
def test_the_back_end_of_the_command_line_builds_the_controller_too(shell):
    code, output, _ = shell(
        "run", "buck-modelica", "--backend", "openmodelica", "--runs", "sampled", "--json"
    )
    assert code == 0
    assert "RestoredDroop, a discretized FMU built by the openmodelica back end" in output


@pytest.mark.usefixtures("runs_only")
def test_co_simulation_prints_no_log_of_its_solver(capfd):
    result = kpcosim.run("buck", OMC | {"plant.interface": "cs"}, runs="sampled")
    assert "LOG_SOLVER" not in "".join(capfd.readouterr())
    reference = pd.read_csv(REFERENCE / "buck-sampled.csv")
    rows = result.sampled["time"].searchsorted(reference["time"] - 1e-9)
    assert result.sampled["V[1]"].to_numpy()[rows] == pytest.approx(reference["V[1]"], abs=0.01)


def test_an_fmu_of_another_model_is_refused(monkeypatch):
    """Here its first capacitance is 0.001% off, which shows only in the slowest rates."""
    true_parameters = Grid.fmu_parameters.__get__

    def wrong_parameters(grid):
        parameters = true_parameters(grid)
        return parameters | {"capacitance": parameters["capacitance"] * [1.00001, 1, 1, 1]}

    monkeypatch.setattr(Grid, "fmu_parameters", property(wrong_parameters))
    with pytest.raises(kpcosim.BuildError, match=r"dV\[1\]/dt is"):
        kpcosim.run("boost", OMC)


@pytest.mark.parametrize(
    ("interface", "run"), [("me", "sampled"), ("me", "continuous"), ("cs", "sampled")]
)
def test_a_collapse_between_two_samples_is_a_divergence(interface, run):
    """With no lower bound, nothing ends the run before the load does."""
    changes = {
        "events": [{"time": 0.002, "load_power": [0.0, 3e5, 0.0, 0.0]}],
        "simulation.stop_time": 0.02,
        "simulation.bounds.V": [-1e3, 1e3],
        "grid.line_resistance": 5.0,
    }
    ends = []
    for backend in (EMBEDDED, OMC | {"plant.interface": interface}):
        with pytest.warns(RuntimeWarning, match=r"V\[2\] collapsed"):
            result = kpcosim.run("buck", changes | backend, runs=run, analyses=False)
        assert result.status == "diverged"
        ends.append(result.summary["runs"][run]["end_time"])
    assert ends[1] == pytest.approx(ends[0], abs=1e-6)
