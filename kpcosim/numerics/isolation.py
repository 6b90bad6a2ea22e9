"""Foreign native code in a child process, so that its crash or hang costs no results.

This contains faults, not malice: the child has every right that its parent has.
"""

import contextlib
import ctypes
import faulthandler
import math
import mmap
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from kpcosim.errors import InputError, SimulationError
from kpcosim.numerics import releases

T = TypeVar("T")

# A fork starts in a millisecond and needs nothing pickled. Windows has none.
CAN_FORK = hasattr(os, "fork")

_PR_SET_PDEATHSIG = 1
_GRACE_SECONDS = 1.0  # for a child that has answered, to free its FMU


class SharedArray:
    """Zeros that a parent and its isolated children all see. Unused pages take no memory."""

    def __init__(self, shape: tuple[int, ...], path: str | None = None) -> None:
        count = math.prod(shape)
        size = max(8 * count, 8)
        if path is None and not CAN_FORK:
            handle, path = tempfile.mkstemp(prefix="kpcosim-")
            os.ftruncate(handle, size)
            os.close(handle)
            weakref.finalize(self, _remove, path)
        if path is None:
            memory = mmap.mmap(-1, size)
        else:
            with Path(path).open("r+b") as file:
                memory = mmap.mmap(file.fileno(), size)
        self.array = np.frombuffer(memory, count=count).reshape(shape)
        self._path = path

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedArray, (self.array.shape, self._path)


def isolated(
    job: Callable[[], T], timeout: float, heartbeat: Callable[[], object] = lambda: None
) -> T:
    """`job()` in a child process. What it raises is raised here.

    `heartbeat` is polled in this process. If its answer stays the same for `timeout` seconds, or
    the child dies, the result is a SimulationError. The child never outlives this call.
    """
    with tempfile.TemporaryDirectory(prefix="kpcosim-") as folder:
        answer = Path(folder, "answer")
        child = _Forked(job, answer) if CAN_FORK else _spawn(job, answer)
        try:
            code = _watch(child.poll, answer, timeout, heartbeat)
        finally:
            child.kill()
            child.wait()
        if not answer.exists():
            raise SimulationError(f"The FMU crashed its process ({death(code)}).")
        succeeded, value = pickle.loads(answer.read_bytes())
    if not succeeded:
        raise value
    return cast(T, value)


def _watch(
    poll: Callable[[], int | None], answer: Path, timeout: float, heartbeat: Callable[[], object]
) -> int:
    """The child's exit code, or 0 if it has answered and does not end."""
    beat, idle, pause = heartbeat(), 0.0, 0.0005
    while (code := poll()) is None:
        time.sleep(pause)
        last, beat = beat, heartbeat()
        # Counting pauses, not the clock, so that a suspended machine is not taken for a hang.
        idle = idle + pause if beat == last else 0.0
        if idle > min(timeout, _GRACE_SECONDS) and answer.exists():
            return 0
        if idle > timeout:
            raise SimulationError(
                f"The FMU made no progress for {timeout:g} s and was stopped. If it is only slow, "
                "raise plant.timeout."
            )
        pause = min(pause * 1.2, 0.02)
    return code


def death(code: int) -> str:
    if code >= 0:  # on Windows a crash is a code such as 0xc0000005
        return f"exit code {code:#x}" if code > 255 else f"exit code {code}"
    return f"signal {next((each.name for each in signal.Signals if each == -code), -code)}"


class _Forked:
    """The part of `subprocess.Popen` used here. `multiprocessing` refuses daemonic parents."""

    def __init__(self, job: Callable[[], object], answer: Path) -> None:
        self._code: int | None = None
        sys.stdout.flush()
        sys.stderr.flush()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # idle BLAS threads count too
            self._pid = os.fork()
        if self._pid == 0:
            try:
                _serve(job, answer)
            finally:
                os._exit(0)

    def poll(self) -> int | None:
        return self.wait(os.WNOHANG)

    def wait(self, options: int = 0) -> int | None:
        if self._code is None:
            pid, status = os.waitpid(self._pid, options)
            self._code = os.waitstatus_to_exitcode(status) if pid else None
        return self._code

    def kill(self) -> None:
        if self._code is None:
            os.kill(self._pid, signal.SIGKILL)


def _spawn(job: Callable[[], object], answer: Path) -> "subprocess.Popen[bytes]":
    order = answer.with_name("order")
    try:
        order.write_bytes(pickle.dumps(sys.path) + pickle.dumps(job))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"On this system a controller for a foreign FMU must be picklable: {error}"
        ) from error
    return subprocess.Popen([sys.executable, "-m", __name__, order, answer])


def _serve(job: Callable[[], object], answer: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    faulthandler.disable()
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    os.dup2(2, 1)  # what an FMU prints must not get into a command's JSON
    releases.postpone()
    try:
        data = pickle.dumps((True, job()))
    except BaseException as error:
        error.add_note(f"In the child process:\n{traceback.format_exc()}")
        try:
            data = pickle.dumps((False, error))
            pickle.loads(data)
        except Exception:
            data = pickle.dumps((False, RuntimeError(traceback.format_exc())))
    sys.stdout.flush()
    draft = answer.with_suffix(".draft")
    draft.write_bytes(data)
    draft.rename(answer)
    releases.catch_up()


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):  # Windows keeps a file that is still mapped
        Path(path).unlink()


if __name__ == "__main__":
    with Path(sys.argv[1]).open("rb") as _order:
        sys.path[:] = pickle.load(_order)
        _serve(lambda: pickle.load(_order)(), Path(sys.argv[2]))
