"""Loops closed around FMUs of other tools, each against an independent solution."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kpcosim
from tests.fmi import faulty, third_party
from tests.fmi.faulty import faulty_fmu
from tests.fmi.foreign_ring import ring_scenario
from tests.fmi.loops import STABILIZING, LinearLoop, columns, run, scenario
from tests.fmi.plants import interfaces, versions
from tests.paths import REFERENCE

SMALL = (faulty.A, faulty.B[:, :1], [[1, 0]], faulty.X0)


def check_all_three(result, loop, period, accuracy):
    assert (result.status, result.summary["left_out"]) == ("completed", {})
    assert not any(each["approximate"] for each in result.summary["runs"].values())
    times = result.sampled["time"].to_numpy()
    wanted = {
        "sampled": loop.sampled(period, len(times)),
        "continuous": loop.continuous(times),
        "surrogate": loop.sampled(period, len(times), midpoint=True),
    }
    for name, y in wanted.items():
        assert_allclose(columns(result.tables[name], "y"), y, rtol=0, atol=accuracy, err_msg=name)
        if name != "sampled":  # so that no run could pass for another
            assert abs(y - wanted["sampled"]).max() > 20 * accuracy


@pytest.mark.slow
@pytest.mark.parametrize(
    "controller",
    [
        {"kind": "stabilizing", "K1": 0.05, "K2": 20.0, "input_reference": 200.0},
        {"kind": "consensus", "M": 1.0, "K": 15.0, "input_reference": 200.0},
    ],
    ids=lambda controller: controller["kind"],
)
def test_the_openmodelica_fmu_under_both_laws(controller):
    """2 kg on a spring and a damper, let go 0.5 m from rest. Its speed is the passive output."""
    signals = {"u": "f", "y": "mass.v", "position": "y"}
    source = scenario(
        third_party.mass_damper(),
        controller,
        period=1e-3,
        stop_time=0.2,
        signals=signals,
        parameters={"mass.m": 2},
    )
    result = kpcosim.run(source)
    assert result.summary["fmu"]["interface"] == "me"
    loop = LinearLoop([[0, 1], [-5000, -5]], [[0], [0.5]], [[0, 1]], [0.5, 0], controller)
    check_all_three(result, loop, 1e-3, 1e-4)  # of speeds up to 33 m/s


@pytest.mark.slow
@pytest.mark.parametrize(
    "controller",
    [
        {"kind": "stabilizing", "K1": 0.5, "K2": 2.0, "input_reference": [1.0, -2.0, 0.5]},
        {"kind": "consensus", "links": [[1, 2], [2, 3]], "M": 2.0, "K": 0.5}
        | {"input_reference": [1.0, -2.0, 0.5]},
    ],
    ids=lambda controller: controller["kind"],
)
def test_the_fmi_3_state_space_under_both_laws(controller):
    A = [[-1, 2, 0, 0], [-2, -1, 1, 0], [0, -1, -3, 4], [0, 0, -4, -0.5]]
    B = np.array([[1, 0, 0], [0, 2, 0], [0, 0.5, 1], [1, 0, 1]])
    source = scenario(
        third_party.reference("StateSpace", 3),
        controller,
        period=0.05,
        stop_time=4,
        signals={"u": "u", "y": "y"},
        parameters={"n": 4, "A": A, "B": B.tolist(), "C": B.T.tolist(), "D": 0},
    )
    check_all_three(kpcosim.run(source), LinearLoop(A, B, B.T, np.zeros(4), controller), 0.05, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("grid", [True, False], ids=["nominal model", "no nominal model"])
def test_the_ring_of_another_tool_gives_the_reference_trajectories(grid):
    result = kpcosim.run(ring_scenario(grid=grid))
    assert result.summary["fmu"]["tool"] == "CasADi"
    for name in ("sampled", "continuous", "surrogate"):
        wanted, found = pd.read_csv(REFERENCE / f"boost-{name}.csv"), result.tables[name]
        rows = np.searchsorted(found["time"], wanted["time"] - 1e-9)
        assert_allclose(found[wanted.columns].iloc[rows], wanted, rtol=0, atol=2e-5, err_msg=name)


@pytest.mark.slow
@interfaces
@versions
def test_the_compiled_loop_equals_the_python_loop(tmp_path, runs_only, version, interface):
    signals = {"u": "u_kV", "I": "I_mA", "V": "V", "load_current": "load", "banks": "banks"}
    controller = {**STABILIZING, "converter": "buck"}
    path = faulty_fmu(tmp_path, version=version)
    source = scenario(path, controller, signals=signals, interface=interface, substeps=2, rows=7e-5)
    (tmp_path / "load.csv").write_text("time,load_current\n0,0\n0.00425,2\n0.008,1\n")
    source["profiles"] = [{"file": str(tmp_path / "load.csv"), "interpolation": "linear"}]
    source["events"] = [{"time": 0.00533, "banks": 2}]
    compiled, python = (
        kpcosim.run(source, {"simulation.engine": engine}, runs="sampled")
        for engine in ("compiled", "python")
    )
    assert [r.summary["runs"]["sampled"]["engine"] for r in (compiled, python)] == [
        "compiled",
        "python",
    ]
    assert_allclose(compiled.sampled, python.sampled, rtol=1e-12, atol=1e-12)
    assert np.ptp(compiled.sampled["u[1]"]) > 0.1


@pytest.mark.slow
@interfaces
def test_zig_stands_in_for_a_missing_compiler(tmp_path, runs_only, interface, monkeypatch):
    path = faulty_fmu(tmp_path, version=3)
    monkeypatch.setenv("CC", "no-such-compiler")
    result = kpcosim.run(scenario(path, interface=interface, stop_time=0.004))
    assert result.summary["python_loop_reason"] is None
    check_all_three(result, LinearLoop(*SMALL, STABILIZING), 1e-4, 2e-6)


def test_the_baseline_of_a_co_simulation_fmu_is_a_checked_approximation(tmp_path):
    result = kpcosim.run(scenario(faulty_fmu(tmp_path, interfaces=("cs",))), out=tmp_path / "out")
    baseline = result.summary["runs"]["continuous"]
    assert baseline["approximate"] and "not continuous control" in baseline["method"]
    exact = LinearLoop(*SMALL, STABILIZING).continuous(result.continuous["time"])
    error = abs(columns(result.continuous, "y") - exact).max()
    assert baseline["error_estimate"]["y"] == pytest.approx(error, rel=0.1)
    assert error < 0.1 * result.summary["gaps"]["continuous"]["y"]
    assert "co-simulation" in result.summary["left_out"]["surrogate"]
    assert result.warnings == []
    for text in (repr(result), (tmp_path / "out" / "report.html").read_text(encoding="utf-8")):
        assert "approximate" in text


def test_a_baseline_that_diverges_by_its_own_sampling_is_refined_further(tmp_path, runs_only):
    controller = {"kind": "consensus", "M": 1.0, "K": 20.0, "input_reference": 3.0}
    path = faulty_fmu(tmp_path, interfaces=("cs",))
    result = run(scenario(path, controller, period=3e-3, stop_time=0.03), runs="continuous")
    assert result.status == "completed"
    exact = LinearLoop(*SMALL, controller).continuous(result.continuous["time"])
    assert_allclose(columns(result.continuous, "y"), exact, atol=1e-3)


def test_an_input_that_only_jumps_gets_the_approximate_baseline(tmp_path, runs_only):
    source = scenario(faulty_fmu(tmp_path), signals={"u": "tunable", "y": "y"})
    result = kpcosim.run(source, runs="sampled,continuous")
    assert result.summary["runs"]["continuous"]["approximate"]
    exact = LinearLoop(*SMALL, STABILIZING).continuous(result.continuous["time"])
    error = abs(columns(result.continuous, "y") - exact).max()
    assert error < 0.1 * result.summary["gaps"]["continuous"]["y"]


def test_the_maplesim_fmu_runs_as_it_does_under_fmpy_alone(tmp_path):
    from fmpy import extract, read_model_description
    from fmpy.fmi2 import FMU2Slave

    path = third_party.coupled_clutches()
    controller = {"kind": "stabilizing", "K1": 1.0, "K2": 20.0, "input_reference": 1.0}
    signals = {"u": "inputs", "y": "outputs[2]", "speeds": "outputs"}
    source = scenario(path, controller, period=0.01, stop_time=0.5, signals=signals)
    table = kpcosim.run(source, runs="sampled").sampled

    model = read_model_description(path)
    at = {variable.name: variable.valueReference for variable in model.modelVariables}
    fmu = FMU2Slave(
        guid=model.guid,
        modelIdentifier=model.coSimulation.modelIdentifier,
        unzipDirectory=extract(path, tmp_path),
    )
    fmu.instantiate()
    fmu.setupExperiment(tolerance=1e-8)
    fmu.enterInitializationMode()
    fmu.setReal([at["inputs"]], [1.0])
    fmu.exitInitializationMode()
    speeds = []
    for k, u in enumerate(table["u[1]"]):
        speeds.append(fmu.getReal([at[f"outputs[{i}]"] for i in (1, 2, 3, 4)]))
        fmu.setReal([at["inputs"]], [u])
        fmu.doStep(k * 0.01, 0.01)
    fmu.freeInstance()
    assert_allclose(columns(table, "speeds"), speeds, atol=1e-9)
    assert np.ptp(table["u[1]"]) > 0.1 < np.ptp(table["y[1]"])
