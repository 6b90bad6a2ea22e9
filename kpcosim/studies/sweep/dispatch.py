"""Keeping a runner busy, and taking each row as it finishes."""

import queue
from collections import deque
from collections.abc import Callable, Sequence
from typing import TypeVar

from kpcosim.errors import KpcosimError
from kpcosim.protocols import Progress
from kpcosim.studies.sweep.jobs import Row
from kpcosim.studies.sweep.planning import Plan, Task
from kpcosim.studies.sweep.runners import Pending, Runner

T = TypeVar("T")

_POLL_SECONDS = 0.2


def dispatch(
    plan: Plan,
    tasks: Sequence[Task],
    runner: Runner,
    keep: Callable[[Task, Row], None],
    progress: Progress,
) -> None:
    """Raises KpcosimError if the runner breaks down."""
    # The longest first, so that no worker is left alone with one at the end.
    waiting = deque(sorted(tasks, key=lambda task: (task.margin, -task.samples)))
    flying: dict[Pending, Task] = {}
    landed: queue.SimpleQueue[Pending] = queue.SimpleQueue()

    def launch(task: Task, again: bool = False) -> None:
        pending = _guarded(lambda: runner.submit(plan.job(task), plan.contents, again))
        flying[pending] = task
        pending.add_done_callback(lambda _: landed.put(pending))

    try:
        while waiting or flying:
            capacity = _guarded(runner.capacity)
            while waiting and len(flying) < 2 * capacity + 2:
                launch(waiting.popleft())
            stage = "running the cases" if capacity else "waiting for a worker"
            progress(stage, 1 - (len(waiting) + len(flying)) / len(tasks))
            try:
                pending = landed.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            row, task = _guarded(pending.result), flying.pop(pending)
            if row is None:
                launch(task, again=True)
            else:
                keep(task, row)
    finally:
        for pending in flying:
            pending.cancel()


def _guarded(call: Callable[[], T]) -> T:
    try:
        return call()
    except KpcosimError:
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(".")
        raise KpcosimError(f"The workers broke down ({cause}).") from error
