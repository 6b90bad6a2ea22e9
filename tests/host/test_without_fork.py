"""Studies as Windows and macOS run them: with a worker in place of each fork."""

import os
import subprocess
import sys

import pytest

import kpcosim
from kpcosim.host import isolation
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from kpcosim.simulation import runs
from tests.fmi.faulty import faulty_fmu
from tests.studies.sweep.support import filter_scenario

SCRIPT = """
import sys, threading
import kpcosim
from kpcosim.host import isolation

isolation.CAN_FORK = False
started = []
sys.addaudithook(lambda event, what: event == "subprocess.Popen" and started.append(str(what[1])))

class Ramp:
    def init(self, samples):
        return 0.0

    def step(self, memory, samples):
        return memory + STEP, [memory]

for STEP in (0.25, 0.5):
    result = kpcosim.run({scenario}, controller=Ramp())
    print(result.status, result.sampled["u[1]"][8])
print(sum("host.serving" in command for command in started))

locked = Ramp()
locked.lock = threading.Lock()
try:
    kpcosim.run({scenario}, controller=locked)
except kpcosim.InputError as error:
    print("cannot be pickled" in str(error))
"""


@pytest.mark.slow
def test_a_scripts_own_controller_around_a_foreign_fmu(tmp_path):
    """One worker serves all jobs, sees the script's globals as they change, and leaves nothing."""
    (temporary := tmp_path / "temporary").mkdir()
    script = tmp_path / "script.py"
    script.write_text(SCRIPT.format(scenario=filter_scenario(faulty_fmu(tmp_path))), "utf-8")
    environment = os.environ | dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(temporary))
    printed = subprocess.check_output([sys.executable, script], env=environment, text=True)
    assert printed.splitlines() == ["completed 2.0", "completed 4.0", "1", "True"]
    assert not list(temporary.iterdir())


@pytest.mark.slow
def test_studies_of_a_foreign_fmu_find_what_they_find_in_a_fork(tmp_path, monkeypatch):
    """All that their jobs hold must be picklable, which a fork would never show."""
    scenario, studies = filter_scenario(faulty_fmu(tmp_path)), (kpcosim.run, kpcosim.margin)
    forked = [study(scenario) for study in studies]
    monkeypatch.setattr(isolation, "CAN_FORK", False)
    try:
        spawned = [study(scenario) for study in studies]
    finally:
        isolation.workers.stop_idle()
    for result, expected in zip(spawned, forked, strict=True):
        assert result.status == "completed"
        assert result.tables.keys() == expected.tables.keys()
        assert all(table.equals(expected.tables[name]) for name, table in result.tables.items())


def test_one_worker_serves_all_runs_of_a_controller_fmu(monkeypatch):
    monkeypatch.setattr(isolation, "CAN_FORK", False)
    scenario = read_scenario("buck-modelica", {"simulation.stop_time": 0.01, "events[1].time": 0})
    try:
        worker = isolation.isolated(os.getpid, 60)
        with assemble(scenario).opened() as experiment:
            first, second = (runs.sampled(experiment).run() for _ in range(2))
        assert isolation.isolated(os.getpid, 60) == worker
    finally:
        isolation.workers.stop_idle()
    assert first.outcome.status == "completed"
    assert (first.rows == second.rows).all()


@pytest.mark.slow
@pytest.mark.parametrize("top", ["import gains", ""], ids=["at the top", "in a method"])
def test_a_worker_that_is_used_again_sees_an_edited_module(tmp_path, monkeypatch, top):
    monkeypatch.setattr(isolation, "CAN_FORK", False)
    (tmp_path / "law.py").write_text(
        f"{top}\nclass Held:\n"
        "    def init(self, samples): return 0.0\n"
        "    def step(self, memory, samples):\n"
        f"        {'pass' if top else 'import gains'}\n"
        "        return memory, [gains.U]\n"
    )
    scenario = filter_scenario(faulty_fmu(tmp_path))
    scenario["controller"] = {"kind": "python", "file": str(tmp_path / "law.py"), "class": "Held"}
    try:
        for u in (1.0, 2.25):
            (tmp_path / "gains.py").write_text(f"U = {u}")
            assert kpcosim.run(scenario, runs="sampled").sampled["u[1]"].iloc[-1] == u
    finally:
        isolation.workers.stop_idle()
