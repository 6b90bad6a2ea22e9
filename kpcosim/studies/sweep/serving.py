"""A worker's own side: jobs come on standard input, and rows go to standard output."""

import contextlib
import os
import pickle
import queue
import shutil
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path
from typing import Any, BinaryIO

_BEAT_SECONDS = 0.2
_CLEAN_UP = """
import os, shutil, signal, sys
signal.signal(signal.SIGTERM, signal.SIG_IGN)
os.killpg(os.getpid(), signal.SIGTERM)
shutil.rmtree(sys.argv[1], ignore_errors=True)
os.killpg(os.getpid(), signal.SIGKILL)
"""


def serve(folder: Path) -> None:
    # On copies of the two pipes, so that an FMU which prints or reads cannot disturb them.
    orders, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    warnings.simplefilter("ignore")
    # Before the thread starts: a fork must not catch it in an import, and on Windows a library
    # may not load while another thread waits on a pipe.
    from kpcosim.studies.sweep.evaluation import evaluate

    jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(orders, jobs, folder), daemon=True).start()
    last_reply = 0.0

    def reply(message: object) -> None:
        nonlocal last_reply
        with contextlib.suppress(OSError):  # the owner is gone, and the listener deals with that
            replies.write(pickle.dumps(message))
            replies.flush()
        last_reply = time.monotonic()

    def beat(stage: str, fraction: float) -> None:
        if time.monotonic() - last_reply > _BEAT_SECONDS:
            reply(None)

    reply(None)
    while True:
        job, paths = jobs.get()
        with contextlib.suppress(OSError):
            os.ftruncate(2, os.lseek(2, 0, os.SEEK_SET))  # or a talkative FMU fills the disk
        reply(evaluate(job, paths, folder, beat))


def _listen(orders: BinaryIO, jobs: "queue.SimpleQueue[Any]", folder: Path) -> None:
    """When the owner is gone, even by SIGKILL, the pipe ends. Then leave nothing behind."""
    with contextlib.suppress(Exception):
        while True:
            jobs.put(pickle.load(orders))
    if sys.platform != "win32":
        # A new program in this process, so that the job in hand can write no more files.
        os.execv(sys.executable, [sys.executable, "-I", "-S", "-c", _CLEAN_UP, str(folder)])
    shutil.rmtree(folder, ignore_errors=True)
    subprocess.run(["taskkill", "/F", "/T", "/PID", str(os.getpid())], capture_output=True)
    os._exit(1)


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
