"""What the sweep tests share."""

import json
import time

import psutil

from kpcosim.studies.sweep.journal import JOURNAL

# The boost ring, with its load step early in a short run.
SHORT = {"simulation.stop_time": 0.06, "events[1].time": 0.01}


def filter_scenario(fmu, **parameters):
    """For the FMUs of `tests.fmi.faulty`."""
    return {
        "plant": {"fmu": str(fmu), "signals": {"u": "u", "y": "y"}, "parameters": parameters},
        "controller": {"kind": "stabilizing", "input_reference": 1.0, "K1": 1.0, "K2": 100.0},
        "sampling": {"period": 1e-4},
        "simulation": {"stop_time": 0.01},
    }


def journal_ids(folder):
    """Of the whole lines, in the order in which they were written."""
    lines = (folder / JOURNAL).read_bytes().split(b"\n") if (folder / JOURNAL).exists() else []
    return [json.loads(line)["id"] for line in lines if line.endswith(b"]}")]


def workers_of(pid=None):
    """The worker processes that a process has started."""
    found = []
    for child in psutil.Process(pid).children():
        try:
            found += [child] * ("kpcosim.host.serving" in " ".join(child.cmdline()))
        except psutil.NoSuchProcess:
            continue
    return found


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def wait_until(holds, seconds=120):
    deadline = time.monotonic() + seconds
    while not holds():
        assert time.monotonic() < deadline, "it never came to pass"
        time.sleep(0.01)
