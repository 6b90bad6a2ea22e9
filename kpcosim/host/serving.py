"""A child process's own side. `processes` is its owner's.

For each job the child sends None when it begins, None for each `beat`, the pickled answer as
bytes, and None once it has freed what the job had loaded. If it cannot, it ends instead.
"""

import contextlib
import ctypes
import faulthandler
import gc
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NoReturn

from kpcosim.errors import KpcosimError
from kpcosim.host import pickling, projects, releases
from kpcosim.host.scratch import remove_folder

_BEAT_SECONDS = 0.2
_OBJECTS_OF_FIRST_JOB = 300_000  # between two searches for cycles: about as many as imports make
_CLEAN_UP = """
import os, shutil, signal, sys
signal.signal(signal.SIGTERM, signal.SIG_IGN)
os.killpg(os.getpid(), signal.SIGTERM)
shutil.rmtree(sys.argv[1], ignore_errors=True)
os.killpg(os.getpid(), signal.SIGKILL)
"""
_CRASH_EVENTS = ("ctypes.seh_exception", "ctypes.set_exception")  # Python has renamed it

_replies: BinaryIO
_last_reply = 0.0
_stays_open = False


def beat(*_: object) -> None:
    """For a job to tell its owner that it makes progress."""
    if time.monotonic() - _last_reply > _BEAT_SECONDS:
        _reply(None)


def stay_open(stays: bool) -> None:
    """For a job that the next one goes on with: a worker then frees nothing between them."""
    global _stays_open
    _stays_open = stays


def begin(replies: int) -> None:
    """Make this process a child that answers on that file descriptor."""
    global _replies
    _replies = os.fdopen(replies, "wb")
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the owner decides what Ctrl-C means
    faulthandler.disable()
    os.dup2(2, 1)  # what an FMU prints must not get into a reply, or into a command's JSON
    releases.postpone()
    if sys.platform == "win32":
        sys.addaudithook(end_at_a_crash)


def end_at_a_crash(event: str, arguments: tuple[Any, ...]) -> None:
    """An audit hook. On Windows, ctypes turns a crash in C into an OSError, and Python goes on.

    Its memory may be damaged by then. So end with the crash's code, as a program in C does.
    """
    if event in _CRASH_EVENTS:
        os._exit(ctypes.c_int(arguments[0]).value)


def answer(load: Callable[[], Callable[[], object]]) -> None:
    """Load a job, call it, and send what it returns or raises."""
    try:
        job = load()
        _reply(None)
        data = pickling.dumps((True, job()))
    except BaseException as error:
        error.add_note(f"In the child process:\n{traceback.format_exc()}")
        try:
            data = pickling.dumps((False, error))
            pickle.loads(data)
        except Exception:
            data = pickle.dumps((False, RuntimeError(traceback.format_exc())))
    sys.stdout.flush()
    _reply(data)
    releases.catch_up()


def end_descendants(pid: int) -> None:
    """For Windows, which has no process groups. A file can be removed once its user has ended."""
    import psutil

    with contextlib.suppress(psutil.Error):
        descendants = psutil.Process(pid).children(recursive=True)
        for process in descendants:
            with contextlib.suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(descendants, timeout=5)


def _reply(message: bytes | None) -> None:
    global _last_reply
    with contextlib.suppress(OSError):  # the owner is gone, and the watcher deals with that
        _replies.write(pickle.dumps(message))
        _replies.flush()
    _last_reply = time.monotonic()


def serve() -> NoReturn:
    """The program of a `Worker`."""
    owner = int(sys.argv[1])
    folder = sys.argv[2]
    # On copies of the two pipes, so that an FMU which prints or reads cannot disturb them.
    orders = os.fdopen(os.dup(0), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    begin(os.dup(1))
    threading.Thread(target=_watch, args=(owner, folder), daemon=True).start()
    usual_thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_OF_FIRST_JOB)
    frozen = False  # gc.get_freeze_count() would walk all frozen objects, after each job
    with contextlib.suppress(EOFError, pickle.UnpicklingError):
        while True:
            answer(partial(_load, *pickle.load(orders)))
            if _stays_open:
                _reply(None)
                continue
            releases.end_job()
            # The next job would get a module's old text, or another project's module.
            if not releases.all_unloaded() or projects.unmanaged_modules():
                os._exit(0)
            os.chdir(Path(folder).anchor)  # Windows cannot remove a process's current folder
            _reply(None)
            if not frozen:  # what the first job has imported need not be searched
                gc.collect()
                gc.freeze()
                gc.set_threshold(*usual_thresholds)
                frozen = True
    _leave(folder)


def _load(
    job: bytes, directory: str, path: list[str], environment: dict[str, str]
) -> Callable[[], object]:
    """The job, in its owner's surroundings as they are now."""
    os.chdir(directory)
    sys.path[:] = path
    if os.environ != environment:
        os.environ.clear()
        os.environ.update(environment)
    try:
        loaded: Callable[[], object] = pickle.loads(job)
    except Exception as error:
        raise KpcosimError(f"A worker process could not load its job: {error!r}.") from error
    return loaded


def _watch(owner: int, folder: str) -> None:
    """Not by waiting on the pipe: while a thread does that, Windows may not load a library."""
    if sys.platform == "win32":
        import _winapi

        with contextlib.suppress(OSError):
            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, owner)
            _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
    else:
        while os.getppid() == owner:
            time.sleep(0.1)
    _leave(folder)


def _leave(folder: str) -> NoReturn:
    """The owner is gone, perhaps by SIGKILL. Leave nothing behind."""
    if sys.platform != "win32":
        # A new program in this process, so that the job in hand can write no more files.
        os.execv(sys.executable, [sys.executable, "-I", "-S", "-c", _CLEAN_UP, folder])
    end_descendants(os.getpid())
    remove_folder(Path(folder))
    os._exit(1)
