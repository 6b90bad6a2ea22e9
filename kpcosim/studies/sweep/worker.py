"""A process that works on one job at a time, as its owner sees it.

It is a fresh interpreter that runs `serving`. Unlike one of `multiprocessing`, it does not import
the user's script, and a daemonic process or a thread may start it.
"""

import contextlib
import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any

from kpcosim.errors import KpcosimError
from kpcosim.numerics.isolation import death
from kpcosim.studies.sweep.jobs import Contents, Job, Row

# On top of plant.timeout, for compiling, which gives no sign of progress.
GRACE_SECONDS = 300.0

_POLL_SECONDS = 0.25
_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_ENDED = object()


class WorkerDiedError(Exception):
    """The process ended while it had a job."""


class Worker:
    def __init__(self) -> None:
        self.jobs = 0
        self.stopped = False
        self._ready = False
        self._stopping = threading.Lock()
        self._messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
        # All its temporary files lie in here, so that they can be removed however it ends.
        self._folder = Path(tempfile.mkdtemp(prefix="kpcosim-")).resolve()
        environment = os.environ | dict.fromkeys(_THREADS, "1")
        environment |= dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(self._folder))
        environment["PYTHONPATH"] = os.pathsep.join(str(Path(p).absolute()) for p in sys.path)
        try:
            with (self._folder / "log").open("ab") as log:
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", f"{__package__}.serving", self._folder],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=log,
                    env=environment,
                    # A group of its own: Ctrl-C is its owner's, and its children end with it.
                    start_new_session=True,
                    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
                )
        except BaseException:
            shutil.rmtree(self._folder, ignore_errors=True)
            raise
        threading.Thread(target=self._listen, daemon=True).start()

    def work(self, job: Job, contents: Contents) -> Row:
        """A job that stalls is a row, and stops the worker."""
        self.jobs += 1
        paths = {}
        for parcel in job.kit.parcels:
            path = paths[parcel] = self._folder / parcel.sha256[:16] / parcel.name
            if not path.exists():
                path.parent.mkdir(exist_ok=True)
                path.write_bytes(contents[parcel.sha256])
        assert self._process.stdin
        with contextlib.suppress(OSError, ValueError):  # its end is noticed below
            self._process.stdin.write(pickle.dumps((job, paths)))
            self._process.stdin.flush()

        # Counting polls, not the clock, so that a suspended machine is not taken for a hang.
        silence, limit = 0.0, job.timeout + GRACE_SECONDS
        while silence < limit:
            try:
                message = self._messages.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                silence += _POLL_SECONDS
                if self._process.poll() is None:
                    continue
                message = _ENDED
            if isinstance(message, Row):
                return message
            if message is _ENDED:
                raise self._end()
            silence, self._ready = 0.0, True
        self.stop()
        advice = "If it is only slow, raise plant.timeout."
        return Row("failed", f"The case made no progress for {limit:g} s and was stopped. {advice}")

    def stop(self) -> None:
        """End it and all that it has started, and remove its folder. Any thread may call this."""
        with self._stopping:
            if self.stopped:
                return
            self.stopped = True
            with contextlib.suppress(OSError):
                if sys.platform != "win32":
                    os.killpg(self._process.pid, signal.SIGKILL)
                elif self._process.poll() is None:
                    tree = ["taskkill", "/F", "/T", "/PID", str(self._process.pid)]
                    subprocess.run(tree, capture_output=True)
            self._process.kill()
            self._process.wait()
            assert self._process.stdin
            with contextlib.suppress(OSError):
                self._process.stdin.close()
            shutil.rmtree(self._folder, ignore_errors=True)

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as replies, contextlib.suppress(Exception):
            while True:
                self._messages.put(pickle.load(replies))
        self._messages.put(_ENDED)

    def _end(self) -> Exception:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(5)
        log = ""
        with contextlib.suppress(OSError):
            log = (self._folder / "log").read_text(errors="replace")[-1000:].strip()
        self.stop()
        code = self._process.returncode
        if not self._ready and code > 0:
            return KpcosimError(f"A worker process could not start ({death(code)}).\n{log}")
        return WorkerDiedError(death(code))
