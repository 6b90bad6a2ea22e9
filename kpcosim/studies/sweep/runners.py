"""Where jobs go: this machine's cores, or any `concurrent.futures` executor."""

import os
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Protocol

from kpcosim.studies.sweep import station
from kpcosim.studies.sweep.jobs import Contents, Job, Row

_UNKNOWN_CAPACITY = 256


class Pending(Protocol):
    """What the futures of `concurrent.futures` and of Dask share."""

    def add_done_callback(self, callback: Callable[[Any], object], /) -> None: ...

    def result(self) -> Row | None: ...

    def cancel(self) -> object: ...


class Runner(Protocol):
    def submit(self, job: Job, contents: Contents, again: bool) -> Pending:
        """`again` is for a job that came back because its files were not there."""

    def capacity(self) -> int:
        """How many jobs can be worked on at once, as things stand."""


class _ExecutorRunner:
    def __init__(self, executor: Executor, sweep: str) -> None:
        self._executor, self._sweep = executor, sweep

    def submit(self, job: Job, contents: Contents, again: bool) -> Pending:
        # Files go only where they are missed, since they may be large and the executor far away.
        eager = again or isinstance(self._executor, ThreadPoolExecutor)
        sent = {p.sha256: contents[p.sha256] for p in job.kit.parcels} if eager else {}
        return self._executor.submit(station.attend, self._sweep, job, sent)

    def capacity(self) -> int:
        return int(getattr(self._executor, "_max_workers", None) or _UNKNOWN_CAPACITY)


@contextmanager
def on_executor(executor: Executor) -> Iterator[Runner]:
    """The executor stays open."""
    sweep = uuid.uuid4().hex
    try:
        yield _ExecutorRunner(executor, sweep)
    finally:
        station.finish(sweep)


@contextmanager
def on_this_machine(workers: int | None) -> Iterator[Runner]:
    """Each thread only waits for a worker process."""
    with ThreadPoolExecutor(workers or _cores(), "kpcosim") as pool, on_executor(pool) as runner:
        yield runner


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
