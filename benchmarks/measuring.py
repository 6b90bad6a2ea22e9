"""Timing, and the table's rows."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.ring import ROOT
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import ScenarioSource, read_scenario
from kpcosim.simulation import runs
from kpcosim.simulation.experiment import Experiment

ALLOWED_ERROR = 2e-4
"""In A and V. Two loops are compared only at one accuracy: this far from the reference at most."""

_RUNS = {"sampled": runs.sampled, "continuous": runs.continuous, "surrogate": runs.surrogate}


class Row(NamedTuple):
    work: str
    measured: str
    target: str
    met: bool


class Usage(NamedTuple):
    seconds: float
    megabytes: float
    """At the peak."""

    processor_seconds: float
    """With those of its children."""


def best_of(jobs: list[Callable[[], Any]], rounds: int = 3) -> list[tuple[float, Any]]:
    """Each job's least seconds, and its answer. They take turns, so a busy spell hits them all."""
    best: list[tuple[float, Any]] = [(float("inf"), None)] * len(jobs)
    for _ in range(rounds):
        for i, job in enumerate(jobs):
            started = time.perf_counter()
            answer = job()
            seconds = time.perf_counter() - started
            least, _ = best[i]
            best[i] = (min(least, seconds), answer)
    return best


@contextmanager
def opened(
    scenario: ScenarioSource, changes: Mapping[str, Any], controller: Any = None
) -> Iterator[Experiment]:
    read = replace(read_scenario(scenario, changes), controller=controller)
    with assemble(read).opened() as experiment:
        yield experiment


def process(
    *arguments: str | Path,
    cache: Path | None = None,
    checkout: Path = ROOT,
    most_seconds: float | None = None,
) -> Usage:
    """Of one kpcosim command, its compilers included. It is killed after `most_seconds`."""
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    if cache:
        environment["KPCOSIM_CACHE"] = str(cache)
    started = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, "-P", "-m", "kpcosim", *arguments],
        env=environment,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
    )
    assert child.stderr is not None
    killer = threading.Timer(most_seconds or 0.0, child.kill)
    if most_seconds:
        killer.start()
    errors = child.stderr.read()
    killer.cancel()
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    seconds = time.perf_counter() - started
    if child.returncode and not (most_seconds and seconds >= most_seconds):
        raise RuntimeError(errors.decode())
    bytes_in_unit = 1 if sys.platform == "darwin" else 1024
    return Usage(seconds, usage.ru_maxrss * bytes_in_unit / 1e6, usage.ru_utime + usage.ru_stime)


def growth_of_runs(work: str, experiments: list[Experiment], samples: float) -> Iterator[Row]:
    """How the time of a sample grows over three sizes, for each kind of run."""
    for name, simulation in _RUNS.items():
        timed = best_of([simulation(experiment).run for experiment in experiments])
        if any(trajectory.outcome.status != "completed" for _, trajectory in timed):
            raise RuntimeError(f"a {name} run did not complete")
        microseconds = [1e6 * seconds / samples for seconds, _ in timed]
        yield growth(f"{work}: {name}", microseconds, "µs a sample")


def growth(work: str, each: list[float], unit: str) -> Row:
    """From size to size. Ten times the nodes may cost ten times as much, and a fifth more."""
    first = each[1] / each[0]
    second = each[2] / each[1]
    values = ", ".join(f"{value:.3g}" for value in each)
    measured = f"{first:.1f}× and {second:.1f}× ({values} {unit})"
    return Row(work, measured, "at most 12× each", max(first, second) <= 12)
