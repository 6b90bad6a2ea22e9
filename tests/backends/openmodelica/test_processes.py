"""The processes of a build: how omc is started, how many compile, and that all of them end."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

pytestmark = pytest.mark.openmodelica

BUILD = """
import os, pathlib, signal, sys
from kpcosim.backends.choice import build_model
from kpcosim.backends.source import ModelicaSource
signal.signal(signal.SIGINT, signal.default_int_handler)
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
try:
    build_model(ModelicaSource(pathlib.Path(sys.argv[1]), "M"), "openmodelica")
finally:
    print("imported:", sorted({"OMPython", "casadi"} & set(sys.modules)), file=sys.stderr)
"""
# CMake puts this before each call of the C compiler. Its own trials pass, and omc's code hangs.
LAUNCHER = """#!/bin/sh
case "$*" in *OMC_FMI_RUNTIME*) touch "$0.hangs"; exec sleep 600;; esac
exec "$@"
"""


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class HangingBuild:
    """A program on one core whose build never ends."""

    def __init__(self, source, folder):
        self.launcher = folder / "launcher"
        self.launcher.write_text(LAUNCHER)
        self.launcher.chmod(0o755)
        self.temporary = folder / "temporary"
        self.temporary.mkdir()
        settings = {"CMAKE_C_COMPILER_LAUNCHER": str(self.launcher), "TMPDIR": str(self.temporary)}
        self.caller = subprocess.Popen(
            [sys.executable, "-c", BUILD, source.path],
            env=os.environ | settings,
            stderr=subprocess.PIPE,
            text=True,
        )

    def processes(self):
        """All that it has started, once the C compiler hangs."""
        wait_until(self.launcher.with_suffix(".hangs").exists)
        return psutil.Process(self.caller.pid).children(recursive=True)

    def errors(self):
        return self.caller.communicate(timeout=120)[1]

    def assert_nothing_is_left(self, processes):
        wait_until(lambda: not any(map(is_running, processes)))
        wait_until(lambda: not any(self.temporary.iterdir()))


@pytest.fixture
def start(lag, tmp_path, empty_cache):
    builds = []

    def start():
        builds.append(HangingBuild(lag, tmp_path))
        return builds[-1]

    yield start
    for build in builds:
        build.caller.kill()
        build.caller.wait()
        build.caller.stderr.close()


def the_omc(processes):
    (omc,) = (process for process in processes if process.name() == "omc")
    return omc


def test_root_runs_a_script_with_no_socket_and_a_user_talks_through_ompython(start):
    processes = start().processes()
    arguments = the_omc(processes).cmdline()
    sockets = [found for process in processes for found in process.net_connections()]
    if os.geteuid() == 0:
        assert arguments[-1].endswith(".mos")
        assert sockets == []
    else:
        assert "--interactive=zmq" in arguments
        assert {found.laddr.ip for found in sockets} == {"127.0.0.1"}


def test_no_more_jobs_compile_than_there_are_cores_to_use(start):
    commands = [process.cmdline() for process in start().processes()]
    (cmake,) = (command for command in commands if "--build" in command)
    assert "-j1" in cmake


@pytest.mark.parametrize("ending", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_caller_that_is_stopped_leaves_nothing(start, ending):
    build = start()
    processes = build.processes()
    build.caller.send_signal(signal.Signals[ending])
    assert build.caller.wait(120) == -signal.Signals[ending]
    build.assert_nothing_is_left(processes)


def test_a_crash_of_omc_is_reported_and_the_caller_has_imported_no_modelica_tool(start):
    build = start()
    processes = build.processes()
    the_omc(processes).kill()
    errors = build.errors()
    assert "BuildError: omc has crashed, with exit code -9" in errors
    assert "imported: []" in errors
    build.assert_nothing_is_left(processes)


def test_a_build_that_hangs_is_stopped(start, monkeypatch):
    monkeypatch.setenv("KPCOSIM_OMC_TIMEOUT", "3")
    build = start()
    assert "omc did not finish in 3 s" in build.errors()
    build.assert_nothing_is_left([])
