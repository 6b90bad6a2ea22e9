"""Much of one thing: rows in a profile, and cases in a sweep."""

import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import kpcosim
from benchmarks.measuring import Row
from tests.fmi.third_party import mass_damper


def volumes(scratch: Path) -> Iterator[Row]:
    yield _long_profile(scratch / "profile.csv")
    yield _many_cases(scratch / "cases")


def _long_profile(path: Path) -> Row:
    times = np.arange(1_000_000) * 5e-6
    rows = np.column_stack([times, 12.5 + np.sin(50 * times)])
    np.savetxt(path, rows, "%.9g", ",", header="time,load_current[1]", comments="")
    changes = {"events": None, "profiles": [{"file": path, "interpolation": "linear"}]}
    kpcosim.run("boost", runs="sampled")  # fills the cache
    started = time.perf_counter()
    run = kpcosim.run("boost", changes, runs="sampled").summary["runs"]["sampled"]
    seconds = time.perf_counter() - started
    measured = f"{seconds:.1f} s, in the {run['engine']} loop"
    met = seconds < 10 and (run["status"], run["engine"]) == ("completed", "compiled")
    return Row("a profile of a million rows, read and run", measured, "seconds", met)


def _many_cases(out: Path) -> Row:
    scenario = {
        "plant": {"fmu": mass_damper(), "signals": {"u": "f", "y": "y"}},
        "controller": {"kind": "stabilizing", "input_reference": 1.0, "K1": 1.0, "K2": 5.0},
        "sampling": {"period": 0.01},
        "simulation": {"stop_time": 0.1},
    }
    peaks = np.zeros(4)
    this_process = psutil.Process()

    def note_memory(stage: str, fraction: float) -> None:
        if stage == "running the cases":
            used = 0
            for each in (this_process, *this_process.children()):
                with suppress(psutil.NoSuchProcess):  # a worker that is being replaced
                    used += each.memory_info().rss
            quarter = min(int(4 * fraction), 3)
            peaks[quarter] = max(peaks[quarter], used / 1e6)

    vary = {"controller.K2": "lin:1:9:2000"}
    cases = kpcosim.sweep(scenario, vary, runs="sampled", out=out, progress=note_memory).cases
    done = (cases["status"] == "completed").sum()
    measured = (
        f"{done:,} completed; {peaks[0]:.0f} MB in the first quarter, {peaks[3]:.0f} in the last"
    )
    met = done == 2000 and peaks[3] <= 1.05 * peaks[0]
    return Row("2,000 cases on an OpenModelica FMU", measured, "flat memory", met)
