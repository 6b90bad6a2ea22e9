"""How real FMUs fail, and what a user then gets."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kpcosim
from kpcosim.errors import InputError
from kpcosim.host import isolation, processes
from tests.fmi import faulty, third_party
from tests.fmi.faulty import faulty_fmu
from tests.fmi.loops import STABILIZING, LinearLoop, columns, run, scenario
from tests.fmi.plants import interfaces, linear_solution, versions

EXACT = LinearLoop(faulty.A, faulty.B[:, :1], [[1, 0]], faulty.X0, STABILIZING).sampled(1e-4, 101)

SCENARIO = """
[plant]
fmu = "{fmu}"
signals = {{ u = "u", y = "y" }}
[controller]
kind = "stabilizing"
K1 = 0.5
K2 = 400.0
input_reference = 3.0
[sampling]
period = 1e-4
[simulation]
stop_time = 0.01
"""


@pytest.fixture(autouse=True)
def nothing_is_left(tmp_path, monkeypatch):
    scratch, here = tmp_path / "scratch", Path.cwd()
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setenv("TMPDIR", str(scratch))
    yield
    assert (list(scratch.iterdir()), Path.cwd()) == ([], here)


def check_rows(table, count):
    assert len(table) == count
    assert_allclose(columns(table, "y"), EXACT[:count], atol=1e-6)


@pytest.mark.parametrize("engine", ["compiled", "python"])
@pytest.mark.parametrize(("version", "interface"), [(2, "cs"), (3, "me")])
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("crash", "crashed its process (signal SIGSEGV)"),
        ("exit", "crashed its process (exit code 0)"),
        ("discard", "no convergence at 0.005"),
        ("fatal", "memory is corrupt at 0.005"),
    ],
)
def test_a_fault_on_the_way_keeps_the_rows(tmp_path, fault, words, version, interface, engine):
    source = scenario(faulty_fmu(tmp_path, fault, version=version), interface=interface)
    result = run(source, {"simulation.engine": engine}, runs="sampled")
    assert result.status == "failed"
    assert words in result.message
    assert result.summary["runs"]["sampled"]["end_time"] == pytest.approx(0.005)
    check_rows(result.sampled, 51)


@interfaces
def test_a_hang_is_stopped_and_keeps_the_rows(tmp_path, interface):
    source = scenario(faulty_fmu(tmp_path, "hang"), interface=interface, timeout=1.0)
    result = run(source, runs="sampled")
    assert result.status == "failed"
    assert "no progress for 1 s" in result.message and "plant.timeout" in result.message
    check_rows(result.sampled, 51)


def test_a_crash_keeps_the_rows_where_there_is_no_fork(tmp_path, monkeypatch):
    monkeypatch.setattr(isolation, "CAN_FORK", False)
    result = run(scenario(faulty_fmu(tmp_path, "crash"), timeout=120.0), runs="sampled")
    assert "SIGSEGV" in result.message
    check_rows(result.sampled, 51)
    del result  # its rows lie in a file


@pytest.mark.slow
def test_the_command_saves_what_there_is_after_a_crash(tmp_path):
    (tmp_path / "s.toml").write_text(SCENARIO.format(fmu=faulty_fmu(tmp_path, "crash").name))
    command = [sys.executable, "-m", "kpcosim", "run", "s.toml", "--out", "out"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    assert "SIGSEGV" in done.stderr and "Traceback" not in done.stderr
    summary = json.loads((tmp_path / "out" / "summary.json").read_text(encoding="utf-8"))
    assert {each["status"] for each in summary["runs"].values()} == {"failed"}
    check_rows(pd.read_csv(tmp_path / "out" / "sampled.csv"), 51)
    assert "SIGSEGV" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("fault", ["crash_at_end", "hang_at_end"])
def test_a_fault_after_the_last_step_costs_nothing(tmp_path, fault, monkeypatch):
    monkeypatch.setattr(processes, "_GRACE_SECONDS", 0.05)
    result = kpcosim.run(scenario(faulty_fmu(tmp_path, fault)), runs="sampled")
    check_rows(result.sampled, 101)


@versions
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("unlicensed", "could not be instantiated. The FMU's log:\n  licence 7 not found"),
        ("error_at_start", "ExitInitializationMode returned Error. The FMU's log:\n  2 equations"),
        ("crash_at_start", "SIGABRT"),
    ],
)
def test_an_fmu_that_does_not_start_says_why(tmp_path, version, fault, words):
    result = run(scenario(faulty_fmu(tmp_path, fault, version=version)))
    assert result.status == "failed"
    assert words in result.message


def test_an_output_that_is_no_number_ends_the_run(tmp_path):
    result = run(scenario(faulty_fmu(tmp_path, "nan")), runs="sampled")
    assert result.status != "completed"
    check_rows(result.sampled, 51)


def test_what_an_fmu_prints_stays_off_standard_output(tmp_path, runs_only, capfd):
    kpcosim.run(scenario(faulty_fmu(tmp_path, "talks")), runs="sampled")
    printed = capfd.readouterr()
    assert printed.out == "" and "hello from the FMU" in printed.err


def test_each_run_has_a_fresh_instance(tmp_path):
    """This FMU starts elsewhere each time that its library makes an instance, and has no reset."""
    result = kpcosim.run(scenario(faulty_fmu(tmp_path, "remembers"), interface="cs"))
    assert [result.tables[name]["y[1]"][0] for name in result.summary["runs"]] == [1, 1, 1]
    assert result.warnings == []


@pytest.mark.parametrize(
    ("options", "plant", "words"),
    [
        ({"binary": "needs_library"}, {}, "loader says: libabsent.so: cannot open"),
        ({"binary": "absent"}, {}, "no binaries, and this machine needs binaries/"),
        ({"version": 3, "interfaces": ("se",)}, {}, "only scheduled execution"),
        ({"files": {"../out": ""}}, {}, "leads out of its folder"),
        ({}, {"parameters": {"calculated": 1}}, "plant.parameters.calculated: the FMU calculates"),
        ({}, {"parameters": {"overruled": 1}}, "set to 1.0, and is 0.2 after initialization"),
        ({}, {"signals": {"u": "u", "y": "y", "G": "G"}}, "plant.signals.G: 'G' is a fixed"),
        ({}, {"signals": {"u": "u", "y": "y", "V": "I_mA"}}, "is in milliamp, and V is in V"),
        ({}, {"signals": {"u": "u", "y": "I_ma"}}, "Did you mean 'I_mA'"),
    ],
)
def test_bad_input_is_refused_before_any_result(tmp_path, options, plant, words):
    with pytest.raises(InputError) as caught:
        kpcosim.run(scenario(faulty_fmu(tmp_path, **options), **plant), out=tmp_path / "out")
    assert words in str(caught.value)
    assert not (tmp_path / "out").exists()


def test_a_start_value_that_openmodelica_takes_and_ignores_is_found_out():
    signals = {"u": "f", "y": "y"}
    source = scenario(third_party.mass_damper(), signals=signals, parameters={"y": -0.25})
    with pytest.raises(InputError, match=r"'y' was set to -0\.25, and is 0\.0 after"):
        kpcosim.run(source)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "options", "plant"),
    [
        ("none", {"binary": "sources"}, {}),
        ("zero_nominals", {}, {}),
        ("early", {"version": 3}, {"interface": "cs"}),
        ("one_step", {}, {"interface": "cs"}),
        ("none", {}, {"parameters": {"tick": 3e-4}}),
    ],
)
def test_a_quirk_changes_no_result(tmp_path, runs_only, fault, options, plant):
    result = kpcosim.run(scenario(faulty_fmu(tmp_path, fault, **options), **plant), runs="sampled")
    assert result.warnings == []
    check_rows(result.sampled, 101)


def test_a_description_that_fails_validation_warns_and_runs(tmp_path, runs_only):
    path = faulty_fmu(tmp_path, edit=lambda xml: xml.replace("modelName=", 'extra="1" modelName='))
    result = kpcosim.run(scenario(path), runs="sampled")
    assert "fails validation" in result.warnings[0]
    check_rows(result.sampled, 101)


@versions
def test_time_does_not_drift_or_pass_the_stop_time(tmp_path, runs_only, version):
    """The FMU refuses a step that starts 1e-14 of the time off its own, or ends past the stop."""
    path = faulty_fmu(tmp_path, "euler", version=version)
    source = scenario(path, period=1e-5, stop_time=0.7, rows=0.0123456, interface="cs", substeps=3)
    result = kpcosim.run(source, {"plant.check_steps": False}, runs="sampled")
    assert result.sampled["time"].iloc[-1] == 0.7
    assert result.sampled["y[1]"].iloc[-1] == pytest.approx(3 / 2.1)


def test_chatter_ends_the_run_with_a_message(tmp_path):
    result = run(scenario(faulty_fmu(tmp_path, "chatter")), runs="sampled")
    assert result.status == "failed" and "chatters" in result.message
    assert_allclose(result.sampled["y[1]"][:10], 1 - 0.1 * np.arange(10), atol=1e-9)


@interfaces
def test_feedthrough_warns_and_shows_the_input_of_the_period_before(tmp_path, runs_only, interface):
    path = faulty_fmu(tmp_path, interfaces=(interface,))
    source = scenario(path, signals={"u": "u", "y": "y", "choke": "I"}, parameters={"D": 0.1})
    result = kpcosim.run(source, runs="sampled,continuous")
    assert "responds at once to u: y." in result.warnings[0]
    assert result.summary["runs"]["continuous"]["approximate"] == (interface == "cs")
    u, y, choke = (result.sampled[name].to_numpy() for name in ("u[1]", "y[1]", "choke"))
    assert_allclose(y - choke, 0.1 * np.array([3, *u[:-1]]), rtol=1e-12)
    x = linear_solution(faulty.A, faulty.B, faulty.X0, [u[0], 0], 1e-4)
    assert choke[1] == pytest.approx(x[0], abs=1e-6)
