"""Keeping an executor busy with jobs, and taking each row as it finishes."""

import os
import queue
import uuid
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

from kpcosim.base.protocols import Progress
from kpcosim.errors import KpcosimError
from kpcosim.host.surroundings import name_in
from kpcosim.studies.sweep import workers
from kpcosim.studies.sweep.jobs import BATCH_SECONDS, Batch, Contents, Job, Reply, Row
from kpcosim.studies.sweep.planning import Plan
from kpcosim.studies.sweep.snapshot import Snapshot

_POLL_SECONDS = 0.2
_UNKNOWN_CAPACITY = 256  # of an executor that does not tell. Too many only wait in its queue


class Dispatcher:
    """For any `concurrent.futures` executor, which it leaves open."""

    def __init__(self, executor: Executor) -> None:
        self.executor = executor
        self.sweep = uuid.uuid4().hex

    def rows(
        self, plan: Plan, jobs: Sequence[Job], progress: Progress
    ) -> Iterator[tuple[Job, Row]]:
        """Each job with its row, as they finish. Raises KpcosimError if the workers break down."""
        # The longest first, so that no worker is left alone with one at the end.
        waiting = deque(sorted(jobs, key=lambda job: (job.margin, -job.samples)))
        running: dict[Future[Reply], list[Job]] = {}
        snapshot = plan.snapshot
        finished: queue.SimpleQueue[Future[Reply]] = queue.SimpleQueue()
        done = 0
        batch_size = 1

        def start(some: list[Job], again: bool = False) -> None:
            some = [_with_sent(job, snapshot) for job in some]
            contents = {file: snapshot.contents[file] for file in some[0].inputs.files}
            batch = [(job, plan.cases.overrides(job.case)) for job in some]
            future = self.submit(batch, contents, again)
            running[future] = some
            future.add_done_callback(lambda _: finished.put(future))

        try:
            while waiting or running:
                with _breakdowns():
                    capacity = self.capacity()
                    # Twice the capacity, so that each worker finds its next batch waiting.
                    while waiting and len(running) < 2 * capacity + 2:
                        even_share = len(waiting) // max(2 * capacity, 1)
                        start(_taken(waiting, min(batch_size, even_share)))
                stage = "running the cases" if capacity else "waiting for a worker"
                progress(stage, done / len(jobs))
                try:
                    future = finished.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    continue
                with _breakdowns():
                    reply = future.result()
                    some = running.pop(future)
                    count = len(reply.rows)
                    if not count:
                        start(some, again=True)
                        continue
                waiting.extendleft(reversed(some[count:]))
                # A journey to a worker takes a tenth of a short case's time, so those go together.
                batch_size = int(count * BATCH_SECONDS / reply.seconds) if reply.seconds else 1
                for job, row in zip(some, reply.rows, strict=False):
                    if checked := _checked(job, row, snapshot):
                        done += 1
                        yield job, checked
                    else:
                        waiting.appendleft(job)
        finally:
            for future in running:
                future.cancel()

    def submit(self, batch: Batch, contents: Contents, again: bool) -> Future[Reply]:
        """`again` is for a batch that came back because its files were not there."""
        # Files go only where they are missed, since they may be large and the executor far away.
        eager = again or isinstance(self.executor, ThreadPoolExecutor)
        return self.executor.submit(workers.run_batch, self.sweep, batch, contents if eager else {})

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


def _with_sent(job: Job, snapshot: Snapshot) -> Job:
    if job.inputs.surroundings is None:
        return job
    surroundings = replace(job.inputs.surroundings, sent=snapshot.sent)
    return replace(job, inputs=replace(job.inputs, surroundings=surroundings))


def _checked(job: Job, row: Row, snapshot: Snapshot) -> Row | None:
    """None for a case that must be run again, with the files that it has missed."""
    differences = snapshot.differences(row.reads)
    if not differences or job.inputs.surroundings is None:
        return row
    if any(key not in job.inputs.surroundings.sent for key in differences):
        snapshot.send(row.reads)
        return None
    return Row(
        "failed",
        f"The worker saw {name_in(differences[0])} otherwise than the sweep did: it has changed "
        "since, or that machine lacks it. Name it by a relative path, and the sweep sends a copy.",
    )


def _taken(waiting: deque[Job], most: int) -> list[Job]:
    """The next jobs that can go together. Foreign code goes alone, and is unloaded after each."""
    some = [waiting.popleft()]
    inputs = some[0].inputs
    while waiting and len(some) < most and waiting[0].inputs is inputs and not inputs.foreign:
        some.append(waiting.popleft())
    return some


@contextmanager
def _breakdowns() -> Iterator[None]:
    try:
        yield
    except KpcosimError:
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(".")
        raise KpcosimError(f"The workers broke down ({cause}).") from error
