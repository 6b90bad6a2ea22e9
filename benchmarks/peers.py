"""One converter with PWM, in kpcosim and in pulsim, at a like error from the exact solution.

pulsim runs in an environment of its own, whose Python is in the variable PULSIM_PYTHON.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import kpcosim
from benchmarks import pwm_buck as buck
from benchmarks.measuring import ALLOWED_ERROR, Row
from benchmarks.ring import ROOT

_TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)  # each tool gets the loosest that will do
_TURNS = 7
_SCENARIO = {
    "grid": {
        "converter": "buck",
        "nodes": 1,
        "inductance": buck.INDUCTANCE,
        "resistance": buck.RESISTANCE,
        "capacitance": buck.CAPACITANCE,
        "load_conductance": 1 / buck.LOAD,
    },
    "controller": {"kind": "droop", "voltage_reference": buck.FIRST_REFERENCE, "droop": 0.0}
    | buck.GAINS,
    "sampling": {"period": buck.PERIOD, "pwm": {"supply_voltage": buck.SUPPLY}},
    "simulation": {"stop_time": buck.SAMPLES * buck.PERIOD},
    "events": [{"time": buck.STEP_SAMPLE * buck.PERIOD, "voltage_reference": buck.LATER_REFERENCE}],
}

Timed = tuple[float, np.ndarray]
"""The seconds of a run, and I and V at each of its samples."""


class _InPython:
    """The very controller that pulsim calls."""

    def init(self, samples: Any) -> buck.CascadedPi:
        return buck.CascadedPi()

    def step(self, law: buck.CascadedPi, samples: Any) -> tuple[buck.CascadedPi, float]:
        sample = round(samples["time"] / buck.PERIOD)
        return law, law.command(sample, float(samples["I"][0]), float(samples["V"][0]))


def peers(scratch: Path) -> Iterator[Row]:
    python = os.environ.get("PULSIM_PYTHON", sys.executable)
    with subprocess.Popen(
        [python, "-m", "benchmarks.pulsim_timer"],
        cwd=ROOT,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as peer:
        assert peer.stdout is not None
        version = peer.stdout.readline()
        if not version:
            remedy = "not run: set PULSIM_PYTHON to a Python that has pulsim"
            yield Row("a buck converter with PWM, against pulsim", remedy, "at least 1×", False)
            return
        name = f"pulsim {json.loads(version)}"
        yield _compared(f"a buck converter with PWM, against {name}", peer, None)
        yield _compared(
            f"the same with a plain Python controller, against {name}", peer, _InPython()
        )


def _compared(work: str, peer: "subprocess.Popen[str]", controller: _InPython | None) -> Row:
    exact = buck.exact_samples()
    runs = []
    errors = []
    for tool in (partial(_in_kpcosim, controller), partial(_in_pulsim, peer)):
        for tolerance in _TOLERANCES:
            error = abs(tool(tolerance)[1] - exact).max()
            if error <= ALLOWED_ERROR:
                break
        runs.append(partial(tool, tolerance))
        errors.append(error)
    times = np.array([[run()[0] for run in runs] for _ in range(_TURNS)])
    ours, theirs = 1e6 * times.min(axis=0) / buck.SAMPLES
    measured = (
        f"{theirs / ours:.3g}× ({ours:.3g} against {theirs:.3g} µs a period; "
        f"errors {errors[0]:.0e} and {errors[1]:.0e})"
    )
    return Row(work, measured, "at least 1×", ours <= theirs and max(errors) <= ALLOWED_ERROR)


def _in_kpcosim(controller: _InPython | None, tolerance: float) -> Timed:
    """The whole call, from the scenario to the figures of merit."""
    changes = {"simulation.tolerance": tolerance}
    started = time.perf_counter()
    rows = kpcosim.run(_SCENARIO, changes, controller=controller, analyses=False).sampled
    seconds = time.perf_counter() - started
    return seconds, rows[["I[1]", "V[1]"]].to_numpy()[: buck.SAMPLES]


def _in_pulsim(peer: "subprocess.Popen[str]", tolerance: float) -> Timed:
    assert peer.stdin and peer.stdout
    print(tolerance, file=peer.stdin, flush=True)
    seconds, samples = json.loads(peer.stdout.readline())
    return seconds, np.array(samples)
