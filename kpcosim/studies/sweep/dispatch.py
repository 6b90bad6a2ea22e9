"""Keeping an executor busy with jobs, and taking each row as it finishes."""

import os
import queue
import uuid
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from kpcosim.errors import KpcosimError
from kpcosim.protocols import Progress
from kpcosim.studies.sweep import workers
from kpcosim.studies.sweep.jobs import Contents, Job, Row
from kpcosim.studies.sweep.planning import Plan

_POLL_SECONDS = 0.2
_UNKNOWN_CAPACITY = 256


class Dispatcher:
    """For any `concurrent.futures` executor, which it leaves open."""

    def __init__(self, executor: Executor) -> None:
        self.executor, self.sweep = executor, uuid.uuid4().hex

    def rows(
        self, plan: Plan, jobs: Sequence[Job], progress: Progress
    ) -> Iterator[tuple[Job, Row]]:
        """Each job with its row, as they finish. Raises KpcosimError if the workers break down."""
        # The longest first, so that no worker is left alone with one at the end.
        waiting = deque(sorted(jobs, key=lambda job: (job.margin, -job.samples)))
        running: dict[Future[Row | None], Job] = {}
        finished: queue.SimpleQueue[Future[Row | None]] = queue.SimpleQueue()

        def start(job: Job, again: bool = False) -> None:
            contents = {file: plan.contents[file] for file in job.inputs.files}
            future = self.submit(job, plan.cases.values(job.case), contents, again)
            running[future] = job
            future.add_done_callback(lambda _: finished.put(future))

        try:
            while waiting or running:
                with _breakdowns():
                    capacity = self.capacity()
                    while waiting and len(running) < 2 * capacity + 2:
                        start(waiting.popleft())
                stage = "running the cases" if capacity else "waiting for a worker"
                progress(stage, 1 - (len(waiting) + len(running)) / len(jobs))
                try:
                    future = finished.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    continue
                with _breakdowns():
                    row, job = future.result(), running.pop(future)
                    if row is None:
                        start(job, again=True)
                        continue
                yield job, row
        finally:
            for future in running:
                future.cancel()

    def submit(
        self, job: Job, values: Mapping[str, Any], contents: Contents, again: bool
    ) -> Future[Row | None]:
        """`again` is for a job that came back because its files were not there."""
        # Files go only where they are missed, since they may be large and the executor far away.
        eager = again or isinstance(self.executor, ThreadPoolExecutor)
        sent = contents if eager else {}
        return self.executor.submit(workers.run_job, self.sweep, job, values, sent)

    def capacity(self) -> int:
        """How many jobs can be worked on at once, as things stand."""
        return int(getattr(self.executor, "_max_workers", None) or _UNKNOWN_CAPACITY)

    def close(self) -> None:
        workers.finish(self.sweep)


class LocalDispatcher(Dispatcher):
    """Each thread only waits for a worker process."""

    def __init__(self, count: int | None) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        super().__init__(ThreadPoolExecutor(count or cores or 1, "kpcosim"))

    def close(self) -> None:
        super().close()
        self.executor.shutdown()


@contextmanager
def _breakdowns() -> Iterator[None]:
    try:
        yield
    except KpcosimError:
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(".")
        raise KpcosimError(f"The workers broke down ({cause}).") from error
