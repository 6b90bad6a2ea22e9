"""Foreign native code in a child process, so that its crash or hang costs no results.

This contains faults, not malice: the child has every right that its parent has.
"""

import atexit
import math
import mmap
import sys
import uuid
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from kpcosim.errors import KpcosimError, SimulationError
from kpcosim.host.processes import (
    ChildDiedError,
    ChildStalledError,
    Heartbeat,
    Pool,
    call_in_fork,
)
from kpcosim.host.reads import note_unseen
from kpcosim.host.scratch import Scratch

T = TypeVar("T")

# Windows has no fork, and the system libraries of macOS may crash in one.
CAN_FORK = sys.platform == "linux"

workers = Pool(linger=600.0)
atexit.register(workers.close)


class SharedArray:
    """Zeros that a parent and its isolated children all see. Unused pages take no memory."""

    def __init__(self, shape: tuple[int, ...], name: str | None = None) -> None:
        count = math.prod(shape)
        size = max(8 * count, 8)
        if CAN_FORK and name is None:
            memory = mmap.mmap(-1, size)
        elif sys.platform == "win32":  # with no file, which could not be removed while it is mapped
            name = name or f"kpcosim-{uuid.uuid4().hex}"
            memory = mmap.mmap(-1, size, tagname=name)
        else:
            if name is None:
                scratch = Scratch()
                name = str(scratch.path / "array")
                Path(name).touch()
                weakref.finalize(self, scratch.remove)
            with Path(name).open("r+b") as file:
                file.truncate(size)
                memory = mmap.mmap(file.fileno(), size)
        self.array = np.frombuffer(memory, count=count).reshape(shape)
        self._name = name

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedArray, (self.array.shape, self._name)


class PrivateArray:
    """In its place where there is no child. Shared pages are slow to come by."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.array = np.zeros(shape)


Memory = SharedArray | PrivateArray
Allocator = Callable[[tuple[int, ...]], Memory]


def isolated(
    job: Callable[[], T],
    timeout: float,
    heartbeat: Heartbeat = lambda: None,
    explain: Callable[[KpcosimError], str | None] = lambda end: None,
) -> T:
    """`job()` in a child process. What it raises is raised here.

    `heartbeat` is polled in this process. If its answer stays the same for `timeout` seconds, or
    the child dies, the result is a SimulationError. The job never outlives this call.
    `explain` gives that error's message where the fault is not an FMU's.
    """
    try:
        if CAN_FORK:
            return call_in_fork(job, timeout, heartbeat)
        note_unseen("runs in a further process")
        with workers.worker() as worker:
            return worker.call(job, timeout, heartbeat)
    except (ChildDiedError, ChildStalledError) as end:
        raise SimulationError(explain(end) or end_of_an_fmu(end, timeout)) from None


def end_of_an_fmu(end: KpcosimError, timeout: float) -> str:
    """The message for a child that has died, or was stopped after `timeout` seconds."""
    if isinstance(end, ChildDiedError):
        return f"The FMU crashed its process ({end})."
    return (
        f"The FMU made no progress for {timeout:g} s and was stopped. If it is only slow, "
        "raise plant.timeout."
    )
