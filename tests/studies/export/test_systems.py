"""The export of several controllers, and of a controller on several clocks."""

import subprocess
import tomllib

import fmpy
import numpy as np
import pandas as pd
import pytest
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose

import kpcosim
from kpcosim.host import isolation
from tests.paths import REFERENCE, ROOT
from tests.studies.export.firmware import built_modules, simulate
from tests.studies.export.test_c import build

SHORT = {"simulation.stop_time": 0.03}
STATED = {"voltage_reference": 380, "enabled": 1, "link_up": 1, "link_lost": 0}
SETTINGS = {f"{name}[{i}]": value for name, value in STATED.items() for i in (1, 2, 3)}


def document(name):
    return tomllib.loads((ROOT / "scenarios" / f"{name}.toml").read_text())


def modules_of(result):
    return {module["identifier"]: module for module in result.summary["modules"]}


def replayed(folder, name):
    """The exit code of a module's replay, built with strict warnings."""
    sources = [f"{name}-replay.c", *(folder.glob(f"{name}.c")), *folder.glob(f"{name}_node*.c")]
    build(folder, "-ffp-contract=off", *sources, "-o", "replay", "-lm")
    return subprocess.run([folder / "replay"], cwd=folder, capture_output=True).returncode


@pytest.mark.parametrize(
    ("name", "per_node", "stop"),
    [
        ("hierarchy", False, 0.03),
        pytest.param("hierarchy", True, 0.25, marks=pytest.mark.slow),
        pytest.param("three-clocks", False, 0.06, marks=pytest.mark.slow),
        pytest.param("drifting-consensus", False, 0.3, marks=pytest.mark.slow),
    ],
)
def test_firmware_written_from_the_headers_gives_the_reference(tmp_path, name, per_node, stop):
    overrides = {"simulation.stop_time": stop}
    result = kpcosim.export(name, overrides, to="c", per_node=per_node, out=tmp_path)
    assert result.status == "completed"
    reference = pd.read_csv(REFERENCE / f"{name}-sampled.csv").query("time <= @stop")
    found, expected = simulate(document(name), built_modules(tmp_path), reference, SETTINGS)
    assert np.ptp(expected, axis=0).max() > 4
    assert_allclose(found, expected, rtol=0, atol=1e-4)


@pytest.mark.slow
def test_each_module_has_its_own_samples_and_a_replay_that_can_fail(tmp_path, runs_only):
    noisy = SHORT | {"sampling.sensors.V.noise": 0.2, "sampling.loss_probability": 0.1}
    result = kpcosim.export("hierarchy", noisy, to="c", out=tmp_path)
    modules = modules_of(result)
    secondary = modules["hierarchy_secondary"]
    assert (secondary["reads"], secondary["writes"]) == (["V[4]"], ["secondary[1]", "secondary[2]"])
    assert (secondary["period"], secondary["offset"], secondary["delay_periods"]) == (
        5e-3,
        25e-5,
        1,
    )
    assert modules["hierarchy_voltage"]["order"] < modules["hierarchy_current"]["order"]
    assert "modules" in kpcosim.load_result(tmp_path).record.model_dump()

    vectors = {name: pd.read_csv(tmp_path / each["vectors"]) for name, each in modules.items()}
    slow = vectors["hierarchy_secondary"]
    assert_allclose(slow["time"], 25e-5 + 5e-3 * np.arange(6))
    # Tustin's rule for 0.2 + 30/s, on the noisy samples.
    error = 380 - slow["V[4]"].to_numpy()
    change = 0.2 * np.diff(error) + 30 * 5e-3 * (error[1:] + error[:-1]) / 2
    assert_allclose(np.diff(slow["secondary[1]"]), change, atol=1e-9)
    # The inner loop reads what the outer one has written at the same instant.
    written = vectors["hierarchy_voltage"]["current_reference[3]"]
    read = vectors["hierarchy_current"]["current_reference[3]"]
    assert read.tolist() == np.repeat(written, 10)[: len(read)].tolist()
    run = kpcosim.run("hierarchy", noisy | {"simulation.record_interval": 5e-5}, runs="sampled")
    assert_allclose(vectors["hierarchy_current"]["u[3]"], run.sampled["u_command[3]"], atol=1e-6)

    assert [replayed(tmp_path, name) for name in modules] == [0] * 4
    slow.loc[3, "V[4]"] += 1e-3
    slow.to_csv(tmp_path / secondary["vectors"], index=False)
    assert replayed(tmp_path, "hierarchy_secondary") == 1


LOSSY = SHORT | {"sampling.links.loss_probability": 0.3, "simulation.record_interval": 2e-4}
TWO_CLOCKS = {"sampling.offset": 0.0, "sampling.drift": 0.0, "sampling.period": [2e-4, 2e-4, 4e-4]}
LINKED = {
    "drifting": LOSSY,
    "two nodes share a clock": LOSSY | TWO_CLOCKS | {"sampling.links.delay_periods": 0},
    "one clock with an offset": LOSSY | {"sampling.offset": 5e-5, "sampling.drift": 0.0},
    "in the Python loop": LOSSY | {"simulation.engine": "python"},
}


@pytest.mark.slow
@pytest.mark.parametrize("case", LINKED)
def test_linked_nodes_repeat_a_run_with_its_losses(tmp_path, case, runs_only):
    result = kpcosim.export("drifting-consensus", LINKED[case], to="c", per_node=True, out=tmp_path)
    modules = list(modules_of(result).values())
    assert (result.status, [each["nodes"] for each in modules]) == ("completed", [[1], [2], [3]])
    for name in {each["vectors"].removesuffix("-vectors.csv") for each in modules}:
        assert replayed(tmp_path, name) == 0
    vectors = pd.read_csv(tmp_path / modules[0]["vectors"])
    assert 0.1 < vectors["link_lost[1]"].mean() < 0.5
    u = kpcosim.run("drifting-consensus", LINKED[case], runs="sampled").sampled["u[1]"]
    acts_from = 1 if modules[0]["offset"] else 0
    assert_allclose(vectors["u[1]"], u[acts_from:], atol=1e-6)


@pytest.mark.slow
def test_a_drifting_node_as_an_fmu_steps_by_its_true_period(tmp_path):
    result = kpcosim.export("drifting-consensus", SHORT, to="fmu", out=tmp_path)
    assert (result.status, result.summary["replay"]["within_tolerance"]) == ("completed", True)
    path = tmp_path / "drifting_consensus_controller_node2.fmu"
    assert validate_fmu(str(path)) == []
    description = fmpy.read_model_description(path)
    assert float(description.defaultExperiment.stepSize) == pytest.approx(2e-4 * 1.0031)
    outputs = [each.name for each in description.modelVariables if each.causality == "output"]
    assert outputs == ["u[2]", "link_out[1]", "link_out[3]", "fault"]


@pytest.mark.slow
def test_the_verdict_on_single_precision_covers_all_modules(tmp_path):
    """A float of 380 V does not resolve what a load step of 10 mW does."""
    system = document("hierarchy")
    enough = kpcosim.export(system, SHORT, to="c", precision="single", out=tmp_path)
    assert "Single precision is enough, also in the loop" in " ".join(str(enough).split())
    assert 0 < enough.summary["closed_loop"]["gaps"]["V"] < 1e-3

    system["events"][0]["load_power"] = [0.0, 0.0, 0.0, 5000.01]
    result = kpcosim.export(system, SHORT, to="c", precision="single", out=tmp_path)
    assert result.summary["identifier"] in modules_of(result)
    assert "Single precision is not enough" in result.warnings[-1]
    assert result.summary["identifier"] in result.warnings[-1]


@pytest.mark.slow
@pytest.mark.parametrize("to", ["c", "fmu"])
def test_a_compensator_with_limits_in_single_precision(tmp_path, to):
    limits = {"controller.input_limits": [11.5, 12.5]}
    result = kpcosim.export("type-three", limits, to=to, precision="single", out=tmp_path)
    assert (result.status, result.warnings) == ("completed", [])
    assert "modules" not in result.summary and result.paths[-1].name == "vectors.csv"
    assert result.tables["vectors"]["u[1]"].max() == 12.5


OPAQUE = """
import numpy as np

class Opaque:
    def init(self, samples):
        return 0.0

    def step(self, memory, samples):
        return memory, np.full(2, 5.0)
"""


def test_a_controller_that_cannot_be_traced_is_named_and_the_others_are_written(tmp_path):
    (tmp_path / "opaque.py").write_text(OPAQUE)
    system = document("hierarchy")
    system["controllers"]["secondary"] = {
        "kind": "python",
        "file": str(tmp_path / "opaque.py"),
        "class": "Opaque",
        "nodes": [1, 2],
        "drives": "voltage_reference",
    }
    short = {"simulation.stop_time": 0.011}
    result = kpcosim.export(system, short, to="c", out=tmp_path / "out")
    assert list(result.summary["not_exported"]) == ["controllers.secondary"]
    assert "controllers.secondary is not exported" in result.warnings[0]
    assert "Not exported: controllers.secondary." in str(result)
    assert (result.status, len(result.summary["modules"])) == ("completed", 3)
    assert result.tables["scenario_primary-vectors"]["voltage_reference[1]"].iloc[-1] == 385


def test_a_module_that_never_samples_is_not_written(tmp_path):
    short = {"simulation.stop_time": 2e-4, "events[1].time": 1e-4}
    result = kpcosim.export("hierarchy", short, to="c", out=tmp_path)
    assert "takes no sample until 0.0002 s" in result.summary["not_exported"]["hierarchy_secondary"]
    assert not list(tmp_path.glob("*secondary*"))


@pytest.mark.slow
@pytest.mark.parametrize("can_fork", [True, False])
def test_beside_an_fmu_the_vectors_come_back_from_its_process(
    tmp_path, monkeypatch, can_fork, runs_only
):
    """The current loop is replaced by its own export."""
    monkeypatch.setattr(isolation, "CAN_FORK", isolation.CAN_FORK and can_fork)
    system = document("hierarchy")
    kpcosim.export(system, SHORT, to="fmu", out=tmp_path / "first")
    kept = {key: system["controllers"]["current"][key] for key in ("nodes", "sampling")}
    system["controllers"]["current"] = kept | {
        "kind": "fmu",
        "fmu": str(tmp_path / "first" / "scenario_current.fmu"),
    }
    second = kpcosim.export(system, SHORT, to="c", out=tmp_path / "second")
    assert "is an FMU" in second.summary["not_exported"]["controllers.current"]
    vectors = second.tables["scenario_voltage-vectors"]
    rows = kpcosim.run(system, SHORT, runs="sampled").sampled
    columns = ["time", "V[3]", "current_reference[3]"]
    assert np.ptp(vectors["current_reference[3]"]) > 1
    assert_allclose(vectors[columns][::4], rows[columns], atol=1e-5)
