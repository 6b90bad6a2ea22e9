"""The time of a sample against another checkout of kpcosim, such as the last release."""

import json
import os
import statistics
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measuring import Row
from benchmarks.ring import ROOT

_ALLOWED = 2e-4
_PLAIN = {"simulation.record_detail": 0}
_PWM = {**_PLAIN, "sampling.pwm.carrier_periods": 2, "simulation.stop_time": 2.0}
# The work, its changes to `boost`, the turns, and the least ratio.
_ROWS = (("a sample", _PLAIN, 40, 2), ("a sample with PWM", _PWM, 12, 4))


def against(other: Path) -> Iterator[Row]:
    for work, changes, turns, least in _ROWS:
        with ExitStack() as stack:
            timers = [stack.enter_context(_timer(root, changes)) for root in (ROOT, other)]
            rows = [np.array(_ask(timer)) for timer in timers]
            times = np.array([[_ask(timer) for timer in timers] for _ in range(turns)])
        (ours, theirs), gap = times.min(axis=0), abs(rows[0] - rows[1]).max()
        median = statistics.median(times[:, 1] / times[:, 0])
        yield Row(
            f"boost: {work}, the other checkout",
            f"{theirs / ours:.3g}× ({ours * 1e6:.3g} against {theirs * 1e6:.3g} µs; median of the "
            f"turns {median:.3g}×; {gap:.0e} apart)",
            f"at least {least}×",
            theirs / ours >= least and gap <= _ALLOWED,
        )


def _timer(root: Path, changes: dict[str, Any]) -> "subprocess.Popen[str]":
    return subprocess.Popen(
        [sys.executable, "-P", Path(__file__).with_name("timer.py"), "boost", json.dumps(changes)],
        env=os.environ | {"PYTHONPATH": str(root)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _ask(timer: "subprocess.Popen[str]") -> Any:
    assert timer.stdin and timer.stdout
    print(file=timer.stdin, flush=True)
    return json.loads(timer.stdout.readline())
