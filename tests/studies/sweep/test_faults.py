"""Cases and workers that go wrong."""

import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import kpcosim
from kpcosim.host import processes
from tests.fmi.faulty import faulty_fmu
from tests.studies.sweep.support import filter_scenario, journal_ids

posix = pytest.mark.skipif(sys.platform == "win32", reason="it sends signals")


@pytest.mark.slow
def test_each_bad_case_is_a_row_and_the_rest_go_on(tmp_path, scratch):
    faults = ["crash", "hang", "nan", "crash_at_start", "talks"]
    fmus = [faulty_fmu(tmp_path, fault) for fault in faults]
    vary = {"plant.fmu": [*fmus, "missing.fmu"], "plant.parameters.L": [-1.0, 1e-3]}
    settings = {"plant.timeout": 1.0, "plant.interface": "cs", "plant.check_steps": False}
    result = kpcosim.sweep(filter_scenario(fmus[-1]), vary, settings, runs="sampled", workers=1)

    assert result.status == "completed"
    invalid, rows = result.cases[::2], result.cases[1::2]
    assert invalid["reason"][:5].str.match("Invalid: plant.parameters.L: ").all()
    assert set(invalid["status"]) == {"failed"}
    assert rows["status"].tolist() == [
        "failed",
        "failed",
        "diverged",
        "failed",
        "completed",
        "failed",
    ]
    causes = ["crashed", "no progress for 1 s", "nan", "before its first step", "", "missing.fmu"]
    for reason, cause in zip(rows["reason"], causes, strict=True):
        assert cause in reason
    assert result.summary["counts"] == {"completed": 1, "diverged": 1, "failed": 10}


@pytest.mark.slow
@posix
def test_a_worker_that_dies_or_stalls(tmp_path, scratch, monkeypatch):
    # By the case's R: the signals that its first and its second worker get.
    blows = {0.1: [signal.SIGKILL], 0.2: [signal.SIGTERM] * 2, 0.3: [signal.SIGSTOP]}

    class Struck(processes.Worker):
        def call(self, job, timeout):
            if due := blows[job.args[0][0][1]["plant.parameters.R"]]:
                blow = due.pop()
                return super().call(lambda: signal.raise_signal(blow), 0.5)
            return super().call(job, timeout)

    monkeypatch.setattr(processes, "Worker", Struck)
    scenario, vary = filter_scenario(faulty_fmu(tmp_path)), {"plant.parameters.R": list(blows)}
    rows = kpcosim.sweep(scenario, vary, runs="sampled", workers=1).cases
    assert rows["status"].tolist() == ["completed", "failed", "failed"]
    assert rows["reason"][1] == "The case crashed its process (signal SIGTERM)."
    assert rows["reason"][2].startswith("The case made no progress for 330 s")


def test_a_broken_executor_fails_the_sweep_and_no_case(tmp_path, scratch):
    (closed := ThreadPoolExecutor(1)).shutdown()
    scenario, vary = filter_scenario(faulty_fmu(tmp_path)), {"plant.parameters.R": "0.1,0.2"}
    with pytest.warns(RuntimeWarning, match="broke down.* 0 of 2 cases are done"):
        result = kpcosim.sweep(scenario, vary, executor=closed, out=tmp_path / "out")
    assert result.status == "failed"
    assert result.cases.empty
    assert not journal_ids(tmp_path / "out")
    assert (tmp_path / "out" / "report.html").exists()


def test_a_worker_that_cannot_start_says_why(tmp_path, scratch, monkeypatch):
    (tmp_path / "casadi.py").write_text("raise ImportError('a broken installation')")
    monkeypatch.syspath_prepend(tmp_path)
    scenario, vary = filter_scenario(faulty_fmu(tmp_path)), {"plant.parameters.R": "0.1"}
    with pytest.warns(RuntimeWarning, match="(?s)broke down.*a broken installation"):
        assert kpcosim.sweep(scenario, vary).cases.empty
