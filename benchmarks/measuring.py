"""Timing, and the table's rows."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import ScenarioSource, read_scenario
from kpcosim.simulation.experiment import Experiment


class Row(NamedTuple):
    work: str
    measured: str
    target: str
    met: bool


def best_of(jobs: list[Callable[[], Any]], rounds: int = 3) -> list[tuple[float, Any]]:
    """Each job's least seconds, and its answer. They take turns, so a busy spell hits them all."""
    best: list[tuple[float, Any]] = [(float("inf"), None)] * len(jobs)
    for _ in range(rounds):
        for i, job in enumerate(jobs):
            started = time.perf_counter()
            answer = job()
            best[i] = min(best[i][0], time.perf_counter() - started), answer
    return best


@contextmanager
def opened(
    scenario: ScenarioSource, changes: Mapping[str, Any], controller: Any = None
) -> Iterator[Experiment]:
    read = replace(read_scenario(scenario, changes), controller=controller)
    with assemble(read).opened() as experiment:
        yield experiment


def process(*arguments: str | Path, cache: Path | None = None) -> tuple[float, float]:
    """The seconds and the peak megabytes of one kpcosim command, its compilers included."""
    environment = os.environ | ({"KPCOSIM_CACHE": str(cache)} if cache else {})
    started = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, "-m", "kpcosim", *arguments],
        env=environment,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
    )
    assert child.stderr is not None
    errors = child.stderr.read()
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise RuntimeError(errors.decode())
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - started, usage.ru_maxrss * unit / 1e6
