"""The one way to call a function in a child process: in a fork, or in a worker that is used again.

Neither is of `multiprocessing`, which imports the user's script again and refuses daemonic parents.
"""

import contextlib
import ctypes
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, Self, TypeVar, cast

from kpcosim.errors import InputError, KpcosimError
from kpcosim.host import pickling, serving
from kpcosim.host.scratch import TEMPORARY_VARIABLES, Scratch

T = TypeVar("T")
Heartbeat = Callable[[], object]

# FMUs leak, and some end their process after about a thousand instances. A job makes a few.
JOBS_PER_WORKER = 200
_LONGER_FOR_OURS = 25  # since a new worker takes as long to start as some fifty cases of a sweep

_START_SECONDS = 300.0  # for Python to start and to import, which is not the job's time
_GRACE_SECONDS = 1.0  # for a child that has answered, to free its FMU
_EXIT_SECONDS = 5.0  # for a child that has closed its pipe, to end
_POLL_SECONDS = 0.05
_PR_SET_PDEATHSIG = 1
_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_PROGRAM = f"from {serving.__name__} import serve; serve()"
_ENDED = object()


class ChildDiedError(KpcosimError):
    """The process ended while it had a job. The text is its signal or exit code."""

    def __init__(self, code: int) -> None:
        self.code = code
        if code < 0:
            names = {each.value: each.name for each in signal.Signals}
            cause = f"signal {names.get(-code, -code)}"
        elif code > 255:  # on Windows a crash is a code such as 0xc0000005
            cause = f"exit code {code:#x}"
        else:
            cause = f"exit code {code}"
        super().__init__(cause)


class ChildStalledError(KpcosimError):
    """The job gave no sign of progress for its time limit."""


class _Child:
    """What a fork and a worker share: waiting for an answer, as `serving` sends it."""

    def __init__(
        self, process: "subprocess.Popen[bytes] | ForkedProcess", replies: IO[bytes]
    ) -> None:
        self._process = process
        self._messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(target=self._listen, args=(replies,), daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()

    def _answer(self, timeout: float, heartbeat: Heartbeat) -> bytes:
        try:
            message = self._receive(_START_SECONDS, heartbeat)
        except ChildDiedError as death:
            if death.code > 0:  # and not by a signal, which may come at any time
                raise KpcosimError(f"A worker process could not start ({death}).") from None
            raise
        while message is None:
            message = self._receive(timeout, heartbeat)
        try:
            self._receive(_GRACE_SECONDS, lambda: None)
        except (ChildDiedError, ChildStalledError):  # which costs nothing, as the answer is in
            self.stop()
        return bytes(message)

    def _receive(self, timeout: float, heartbeat: Heartbeat) -> Any:
        # Counting polls, not the clock, so that a suspended machine is not taken for a hang.
        pulse = heartbeat()
        silence = 0.0
        while silence <= timeout:
            # The pipe need not end with the child, which may have started others.
            ended = self._process.poll() is not None
            try:
                message = self._messages.get(timeout=_GRACE_SECONDS if ended else _POLL_SECONDS)
            except queue.Empty:
                if not ended:
                    last = pulse
                    pulse = heartbeat()
                    silence = silence + _POLL_SECONDS if pulse == last else 0.0
                    continue
                message = _ENDED
            if message is not _ENDED:
                return message
            with contextlib.suppress(subprocess.TimeoutExpired):
                raise ChildDiedError(self._process.wait(_EXIT_SECONDS))
        raise ChildStalledError

    def _listen(self, replies: IO[bytes]) -> None:
        with replies, contextlib.suppress(Exception):
            while True:
                self._messages.put(pickle.load(replies))
        self._messages.put(_ENDED)


class ForkedProcess:
    """What is used here of `subprocess.Popen`, for a fork."""

    def __init__(self, pid: int) -> None:
        self.pid = pid
        self._code: int | None = None

    def poll(self) -> int | None:
        if self._code is None:
            pid, status = os.waitpid(self.pid, os.WNOHANG)
            self._code = os.waitstatus_to_exitcode(status) if pid else None
        return self._code

    def wait(self, timeout: float | None = None) -> int:
        self.kill()  # which leaves the code of a process that is ending as it is
        if self._code is None:
            self._code = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        return self._code

    def kill(self) -> None:
        if self._code is None:
            os.kill(self.pid, signal.SIGKILL)


def call_in_fork(job: Callable[[], T], timeout: float, heartbeat: Heartbeat) -> T:
    """As `Worker.call`, on Linux. A fork starts in a millisecond, and the job is not pickled."""
    sys.stdout.flush()
    sys.stderr.flush()
    reading, writing = os.pipe()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # idle BLAS threads count too
        pid = os.fork()
    if pid == 0:
        try:
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
            serving.begin(writing)
            serving.answer(lambda: job)
        finally:
            os._exit(0)
    os.close(writing)
    with _Child(ForkedProcess(pid), os.fdopen(reading, "rb")) as child:
        return cast(T, returned(child._answer(timeout, heartbeat)))


def returned(answer: bytes) -> object:
    """The value in a child's answer. What the child raised is raised here."""
    succeeded, value = pickle.loads(answer)
    if not succeeded:
        raise value
    return value


class Worker(_Child):
    """A fresh Python that takes one job at a time. It ends with its owner, however that ends."""

    def __init__(self, quiet: bool = False) -> None:
        self.jobs = 0
        self.stopped = False
        self._stopping = threading.Lock()
        # All its temporary files lie in here, so that they can be removed however it ends.
        self._scratch = Scratch()
        self.folder = self._scratch.path
        try:
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM, str(os.getpid()), self.folder],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL if quiet else None,
                env=self._environment() | {"PYTHONPATH": os.pathsep.join(_import_path())},
                # A group of its own: Ctrl-C is its owner's, and its children end with it.
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
        except BaseException:
            self._scratch.remove()
            raise
        assert process.stdin and process.stdout
        self._orders = process.stdin
        super().__init__(process, process.stdout)

    def call(self, job: Callable[[], T], timeout: float, heartbeat: Heartbeat = lambda: None) -> T:
        """`job()` in the worker. What it raises is raised here.

        Raises ChildDiedError, or ChildStalledError after `timeout` seconds in which the job has
        not called `serving.beat`, and `heartbeat`, which is polled here, has given one answer.
        """
        try:
            order = (pickling.dumps(job), str(Path.cwd()), _import_path(), self._environment())
        except (pickle.PicklingError, AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f"The controller must go to another process, and cannot be pickled: {error}. Open "
                "files, locks and libraries in its init method, not in its constructor."
            ) from error
        self.jobs += 1
        try:
            with contextlib.suppress(OSError, ValueError):  # its end is noticed below
                self._orders.write(pickle.dumps(order))
                self._orders.flush()
            answer = self._answer(timeout, heartbeat)
        except BaseException:
            self.stop()
            raise
        return cast(T, returned(answer))

    def stop(self) -> None:
        """End it and all that it has started, and remove its folder. Any thread may call this."""
        with self._stopping:
            if self.stopped:
                return
            self.stopped = True
            if sys.platform == "win32":
                serving.end_descendants(self._process.pid)
            else:
                with contextlib.suppress(OSError):
                    os.killpg(self._process.pid, signal.SIGKILL)
            super().stop()
            with contextlib.suppress(OSError):
                self._orders.close()
            self._scratch.remove()

    def _environment(self) -> dict[str, str]:
        temporary = dict.fromkeys(TEMPORARY_VARIABLES, str(self.folder))
        return os.environ | dict.fromkeys(_THREADS, "1") | temporary


def _import_path() -> list[str]:
    return list(map(os.path.abspath, sys.path))


class Pool:
    """As many workers as are used at once. Once none has been for `linger` seconds, they stop."""

    def __init__(self, linger: float, quiet: bool = False) -> None:
        self._linger = linger
        self._quiet = quiet
        self._closed = False
        self._lock = threading.RLock()
        self._idle: list[Worker] = []
        self._busy: set[Worker] = set()
        self._loans = 0
        self._timer: threading.Timer | None = None

    @contextlib.contextmanager
    def worker(self, fresh: bool = False, foreign: bool = True) -> Iterator[Worker]:
        """The loan of a worker, for `foreign` code or ours. Stop it if it is of no further use."""
        with self._lock:
            if self._closed:
                raise KpcosimError("The workers have been stopped.")
            can_reuse = self._idle and not fresh
            worker = self._idle.pop() if can_reuse else Worker(self._quiet)
            self._busy.add(worker)
        try:
            yield worker
        finally:
            most_jobs = JOBS_PER_WORKER if foreign else JOBS_PER_WORKER * _LONGER_FOR_OURS
            if worker.jobs >= most_jobs:
                worker.stop()
            with self._lock:
                self._busy.remove(worker)
                if not worker.stopped:
                    self._idle.append(worker)
                self._loans += 1
                if self._timer is None:
                    self._watch(None)

    def stop_idle(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.pop().stop()

    def close(self) -> None:
        """Stop the workers, busy or not, and start no more."""
        with self._lock:
            self._closed = True
            for worker in self._busy:
                worker.stop()
            self.stop_idle()

    def _watch(self, loans_before: int | None) -> None:
        """Stop the idle workers if none was lent since the last look, and else look again later."""
        with self._lock:
            self._timer = None
            if loans_before == self._loans:
                self.stop_idle()
            elif self._idle or self._busy:
                self._timer = threading.Timer(self._linger, self._watch, [self._loans])
                self._timer.daemon = True
                self._timer.start()
