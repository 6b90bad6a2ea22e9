"""Sweeps that are stopped, and folders that are used again."""

import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

import kpcosim
from kpcosim.host import processes
from kpcosim.scenario.reading import read_scenario
from kpcosim.studies.sweep import planning
from kpcosim.studies.sweep.cases import cases_of
from kpcosim.studies.sweep.journal import JOURNAL
from tests.fmi.faulty import faulty_fmu
from tests.studies.sweep.support import (
    filter_scenario,
    is_gone,
    journal_ids,
    wait_until,
    workers_of,
)

SCENARIO = """
[plant]
fmu = "{fmu}"
signals = {{ u = "u", y = "I" }}
parameters = {{ at = 1.0 }}
timeout = 600.0
[controller]
kind = "stabilizing"
input_reference = 1.0
K1 = 1.0
K2 = 100.0
[sampling]
period = 1e-4
[simulation]
stop_time = 0.01
"""
KEY = "plant.parameters.at"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends signals")
@pytest.mark.usefixtures("heeds_ctrl_c")
def test_killed_then_interrupted_then_finished(tmp_path, scratch):
    """The FMU hangs from the time `at`, so each command is stopped at a known case."""
    file, out = tmp_path / "filter.toml", tmp_path / "out"
    file.write_text(SCENARIO.format(fmu=faulty_fmu(tmp_path, "hang").name))

    def stopped(values, rows, blow):
        command = [sys.executable, "-m", "kpcosim", "sweep", file, "--vary", f"{KEY}={values}"]
        command += ["--runs", "sampled", "--workers", "1", "--out", out]
        with subprocess.Popen(command, start_new_session=True) as process:
            try:
                wait_until(lambda: len(journal_ids(out)) == rows)
                (worker,) = workers_of(process.pid)
                wait_until(worker.children)
                family = [worker, *worker.children()]
            finally:
                os.killpg(process.pid, blow)
        wait_until(lambda: all(map(is_gone, family)))
        return process.returncode

    assert stopped("1,2,3,0.005,4", 3, signal.SIGKILL) == -signal.SIGKILL
    assert [path.name for path in out.iterdir()] == [JOURNAL]
    first = journal_ids(out)
    os.truncate(out / JOURNAL, (out / JOURNAL).stat().st_size - 20)

    assert stopped("1,2,3,4,0.005", 4, signal.SIGINT) == 1
    assert not list(scratch.iterdir())  # nor what the killed command had left
    interrupted = kpcosim.load_result(out)
    assert interrupted.message.startswith("Interrupted. 4 of 5 cases are done.")
    assert interrupted.summary["resumed"] == 2
    assert interrupted.cases[KEY].tolist() == [1, 2, 3, 4]
    assert journal_ids(out)[:3] == first

    result = kpcosim.sweep(file, {KEY: [5, 4, 2, 1, 1]}, runs="sampled", workers=1, out=out)
    assert result.summary["resumed"] == 4
    assert result.cases["status"].tolist() == ["completed"] * 5
    assert len(journal_ids(out)) == len(set(journal_ids(out))) == 5
    assert "also holds 1 row of" in result.warnings[-1]


@pytest.mark.slow
def test_a_finished_sweep_is_not_run_again(tmp_path, scratch, monkeypatch):
    def sweep():
        vary = {"plant.parameters.R": "tol:50%"}
        return kpcosim.sweep(
            scenario, vary, runs="sampled", draws=3, workers=1, out=tmp_path / "out"
        ).cases

    scenario = filter_scenario(faulty_fmu(tmp_path))
    rows, saved = sweep(), (tmp_path / "out" / "sweep.csv").read_bytes()
    assert rows["plant.parameters.R"].between(0.05, 0.15).all()  # about the FMU's own 0.1
    assert rows["sampled.peak_deviation"].nunique() == 3
    monkeypatch.delattr(processes, "Worker")
    pd.testing.assert_frame_equal(sweep(), rows, check_exact=True)
    assert (tmp_path / "out" / "sweep.csv").read_bytes() == saved


def test_all_that_decides_a_row_is_in_its_hash(tmp_path, monkeypatch):
    fmu, profile = faulty_fmu(tmp_path), tmp_path / "load.csv"
    profile.write_text("time,load\n0,0\n0.005,1\n")
    document = filter_scenario(fmu) | {"profiles": [{"file": str(profile)}]}
    document["plant"]["signals"]["load"] = "load"

    def identity(overrides=None, runs=("sampled",)):
        scenario = read_scenario(document, overrides)
        cases = cases_of(scenario, {"controller.K1": [2.0]}, 1, 0)
        return planning.Plan(scenario, cases, runs, lambda *_: None).jobs[0].identity

    seen = [identity()]
    assert identity({"title": "Another", "controller.K1": 5.0}) == seen[0]
    seen += [identity({"controller.K2": 5.0}), identity(runs=("sampled", "continuous"))]
    profile.write_text("time,load\n0,0\n0.005,2\n")
    seen.append(identity())
    faulty_fmu(tmp_path, files={"resources/note": "another export"})
    seen.append(identity())
    monkeypatch.setattr(planning, "kpcosim_version", lambda: "0")
    seen.append(identity())
    assert len(set(seen)) == len(seen)
