import json
import os
import re
import signal
import subprocess
import sys
import time

import pytest

import kpcosim
from kpcosim.report.csv_files import read_csv

SHORT = ("--set", "simulation.stop_time=0.02", "--set", "events[1].time=0.005")
TITLE = '</title><script>alert("$x$")</script> */ \x1b[2J'


def test_a_run_writes_its_files_and_replaces_those_of_the_last(shell, tmp_path):
    code, output, errors = shell("run", "boost", *SHORT, "--set", f"title={json.dumps(TITLE)}")
    assert (code, "\x1b" in output) == (0, False)
    for line in (
        "regulation error",
        "peak deviation",
        "settling time",
        "input range",
        "to surrogate",
    ):
        assert line in output
    assert "sampled ..." in errors

    folder = tmp_path / "results" / "boost"
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["format"], summary["status"]) == (1, "completed")
    assert (len(summary["fmu"]["sha256"]), summary["fmu"]["interface"]) == (64, "cs")
    assert summary["scenario"]["simulation"]["stop_time"] == 0.02
    figures = {"voltages", "currents", "inputs", "close-up-1", "gaps"}
    assert figures < {path.stem for path in folder.glob("*.png")}
    signals = [f"{name}[{i}]" for name in ("I", "V", "I_line", "u") for i in range(1, 5)]
    direct = kpcosim.run("boost", {"simulation.stop_time": 0.02, "events[1].time": 0.005})
    for run in ("sampled", "continuous", "surrogate"):
        table = read_csv(folder / f"{run}.csv")
        assert list(table.columns) == ["time", *signals]
        assert table.equals(direct.tables[run])

    page = (folder / "report.html").read_text()
    assert "<script>alert" not in page
    assert "&lt;script&gt;" in page

    (folder / "notes.csv").write_text("mine")
    assert shell("run", "boost", *SHORT, "--runs", "surrogate")[0] == 0
    listed = json.loads((folder / "summary.json").read_text())["files"]
    assert {path.name for path in folder.iterdir()} == {*listed, "summary.json", "notes.csv"}
    assert not {"sampled.csv", "gaps.png"} & set(listed)


def test_a_divergence_exits_1_and_keeps_its_rows(shell):
    code, _, errors = shell("run", "buck", "--set", "sampling.period=1e-2", "--runs", "sampled")
    assert code == 1
    when = float(re.search(r"diverged: .*?t = (\S+) s", errors)[1])
    saved = kpcosim.load_result("results/buck")
    assert saved.status == "diverged"
    assert 0 < when - saved.sampled["time"].iloc[-1] < 1.000001e-3  # the last row before it


@pytest.mark.slow
def test_ctrl_c_exits_1_and_keeps_its_rows(tmp_path, heeds_ctrl_c):
    kpcosim.run("boost", {"simulation.stop_time": 1e-3, "events": None}, runs="sampled")  # builds
    command = [sys.executable, "-m", "kpcosim", "run", "boost", "--out", tmp_path / "out"]
    command += ["--set", "simulation.stop_time=9e4", "--set", "simulation.record_interval=0.1"]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, stdout=subprocess.DEVNULL
    ) as child:
        assert any(line.startswith("sampled") for line in child.stderr)
        time.sleep(1.5)
        os.kill(child.pid, signal.SIGINT)
        errors = child.stderr.read()
    assert (child.returncode, "Interrupted" in errors, "Traceback" in errors) == (1, True, False)
    saved = kpcosim.load_result(tmp_path / "out")
    assert (saved.status, set(saved.summary["left_out"])) == ("failed", {"continuous", "surrogate"})
    assert 1 < len(saved.sampled) < 9e5
    assert (tmp_path / "out" / "report.html").exists()


def test_a_missing_compiler_gets_the_remedy(shell, empty_cache, no_compiler):
    code, _, errors = shell("run", "boost")
    assert code == 1
    assert re.search("needs a C compiler.*pip install ziglang", errors)


def test_help_imports_nothing_heavy():
    program = "import sys, kpcosim.cli; print({'numpy', 'pandas', 'casadi'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
