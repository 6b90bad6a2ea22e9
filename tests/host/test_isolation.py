"""The child process that a foreign FMU runs in."""

import ctypes
import importlib
import os
import sys
import threading
import time
from pathlib import Path

import pytest

from kpcosim.errors import InputError, SimulationError
from kpcosim.host import isolation, releases, serving
from kpcosim.host.compiler import LIBRARY_SUFFIX, build_library
from kpcosim.host.isolation import SharedArray, isolated
from kpcosim.host.processes import ChildDiedError


@pytest.fixture(autouse=True, params=["fork"] * isolation.CAN_FORK + ["worker"])
def way(request, monkeypatch):
    monkeypatch.setattr(isolation, "CAN_FORK", request.param == "fork")
    yield request.param
    isolation.workers.stop_idle()


def test_an_error_in_the_child_is_raised_in_the_parent():
    def job():
        raise InputError("mine")

    with pytest.raises(InputError, match="mine"):
        isolated(job, 60)


def test_an_error_that_cannot_be_pickled_keeps_its_text():
    def job():
        raise ValueError("mine", threading.Lock())

    with pytest.raises(RuntimeError, match="mine"):
        isolated(job, 60)


def test_a_slow_job_is_not_stopped_while_it_makes_progress():
    beats = iter(range(10**9))
    assert isolated(lambda: time.sleep(0.3) or 7, 0.05, lambda: next(beats)) == 7


@pytest.mark.skipif(os.name == "nt", reason="signal 0 is no probe there")
def test_ctrl_c_leaves_no_child():
    shared = SharedArray((1,))

    def job():
        shared.array[0] = os.getpid()
        time.sleep(600)

    def heartbeat():
        if shared.array[0]:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        isolated(job, 60, heartbeat)
    with pytest.raises(ProcessLookupError):
        os.kill(int(shared.array[0]), 0)


def test_a_worker_is_used_again_until_it_dies_or_stalls(way):
    first = isolated(os.getpid, 60)
    with pytest.raises(ZeroDivisionError):
        isolated(lambda: 1 / 0, 60)
    second = isolated(os.getpid, 60)
    assert (first == second) == (way == "worker")
    with pytest.raises(SimulationError, match=r"crashed its process \(exit code 3\)"):
        isolated(lambda: os._exit(3), 60)
    with pytest.raises(SimulationError, match=r"no progress for 0\.1 s"):
        isolated(lambda: time.sleep(600), 0.1)
    assert isolated(os.getpid, 60) not in (first, os.getpid())


def test_a_library_that_stays_loaded_begins_afresh_in_each_job(tmp_path):
    export = (
        "__declspec(dllexport)" if os.name == "nt" else '__attribute__((visibility("default")))'
    )
    source = export + " int count(void) { static int n; return ++n; }"
    library = tmp_path / f"count{LIBRARY_SUFFIX}"
    library.write_bytes(build_library({"count.c": source}))

    def job():
        releases.expect_unloaded(library)
        return ctypes.CDLL(str(library)).count()

    assert [isolated(job, 60), isolated(job, 60)] == [1, 1]


def test_a_job_sees_the_users_code_folder_and_environment_as_they_are_now(tmp_path, monkeypatch):
    for gain in ("1", "22"):
        (tmp_path / gain).mkdir()
        (tmp_path / gain / "edited_law.py").write_text(f"def gain():\n    return {gain}\n")
        monkeypatch.setattr(sys, "path", [str(tmp_path / gain), *sys.path])
        monkeypatch.delitem(sys.modules, "edited_law", raising=False)
        law = importlib.import_module("edited_law")
        monkeypatch.chdir(tmp_path / gain)
        monkeypatch.setenv("GAIN", gain)
        seen = isolated(lambda law=law: (law.gain(), Path.cwd().name, os.environ["GAIN"]), 60)
        assert seen == (int(gain), gain, gain)


@pytest.mark.parametrize("event", ["ctypes.seh_exception", "ctypes.set_exception"])
def test_a_crash_that_ctypes_catches_ends_the_child(event):
    """Only on Windows does it catch one. Elsewhere an exit code keeps just its lowest byte."""

    def job():
        sys.addaudithook(serving.end_at_a_crash)
        sys.audit(event, 0xC0000005)

    code = "0xc0000005" if os.name == "nt" else "5"
    with pytest.raises(SimulationError, match=rf"crashed its process \(exit code {code}\)"):
        isolated(job, 60)


def test_any_death_has_a_name():
    names = [str(ChildDiedError(code)) for code in (-11, -40, 3, 0xC0000005)]
    assert names == ["signal SIGSEGV", "signal 40", "exit code 3", "exit code 0xc0000005"]
