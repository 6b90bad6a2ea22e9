"""The time of a sample, and of a sweep's case, against another checkout, such as a release."""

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

from benchmarks.measuring import ALLOWED_ERROR, Row
from benchmarks.ring import ROOT

_PLAIN = {"simulation.record_detail": 0}
_PWM = {**_PLAIN, "sampling.pwm.carrier_periods": 2, "simulation.stop_time": 2.0}
# The work, its changes to `boost`, and the turns.
_ROWS = (("a sample", _PLAIN, 40), ("a sample with PWM", _PWM, 12))
_MOST = 1.1  # of the other checkout's time


def samples(other: Path, scratch: Path) -> Iterator[Row]:
    yield from _samples(other)
    yield _case(other)


def _samples(other: Path) -> Iterator[Row]:
    for work, changes, turns in _ROWS:
        with ExitStack() as stack:
            started = (
                timer(root, "timer.py", "boost", json.dumps(changes)) for root in (ROOT, other)
            )
            timers = [stack.enter_context(each) for each in started]
            rows = [np.array(ask(each)) for each in timers]
            times = np.array([[ask(each) for each in timers] for _ in range(turns)])
        ours, theirs = times.min(axis=0)
        gap = abs(rows[0] - rows[1]).max()
        median = statistics.median(times[:, 0] / times[:, 1])
        yield Row(
            f"boost: {work}, over the other checkout",
            f"{ours / theirs:.3g}× ({ours * 1e6:.3g} against {theirs * 1e6:.3g} µs; median of the "
            f"turns {median:.3g}×; {gap:.0e} apart)",
            f"at most {_MOST}×",
            ours / theirs <= _MOST and gap <= ALLOWED_ERROR,
        )


def _case(other: Path, turns: int = 5) -> Row:
    with (
        timer(ROOT, "case_timer.py", "boost") as one,
        timer(other, "case_timer.py", "boost") as another,
    ):
        answers = np.array([[ask(one), ask(another)] for _ in range(turns)])
    times = answers[:, :, 0]
    peaks = answers[0, :, 1:]
    ours, theirs = times.min(axis=0)
    median = statistics.median(times[:, 0] / times[:, 1])
    # A peak between the rows is higher than one at the rows.
    excess = peaks[0] - peaks[1]
    peaks_agree = excess.min() >= -ALLOWED_ERROR and excess.max() <= 0.01 * peaks.min()
    return Row(
        "boost: a case of a tolerance sweep, over the other checkout",
        f"{ours / theirs:.3g}× ({ours * 1e3:.3g} against {theirs * 1e3:.3g} ms; median of the "
        f"turns {median:.3g}×; peaks {abs(excess).max():.0e} apart)",
        f"at most {_MOST}×",
        ours / theirs <= _MOST and peaks_agree,
    )


def timer(root: Path, script: str, *arguments: str) -> "subprocess.Popen[str]":
    return subprocess.Popen(
        [sys.executable, "-P", Path(__file__).with_name(script), *arguments],
        env=os.environ | {"PYTHONPATH": str(root)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def ask(started: "subprocess.Popen[str]") -> Any:
    """A timer's answer to one more turn."""
    assert started.stdin and started.stdout
    print(file=started.stdin, flush=True)
    return json.loads(started.stdout.readline())
