"""Where an executor's call arrives: a sweep's files and worker processes, in that process.

The call only waits for a worker. So a thread pool runs cases side by side, no case can bring an
executor down, and every executor gives the same rows.
"""

import threading
from typing import Any

from kpcosim import __version__
from kpcosim.errors import KpcosimError
from kpcosim.studies.sweep.jobs import Contents, Job, Row
from kpcosim.studies.sweep.worker import Worker, WorkerDiedError

# FMUs leak, and some end their process after about a thousand instances. A case makes a few.
JOBS_PER_WORKER = 200

# Nothing tells an executor's other processes that a sweep is over, so they stop when idle.
_LINGER_SECONDS = 5.0

_lock = threading.RLock()
_stations: dict[str, "_Station"] = {}
_finished: set[str] = set()


def attend(sweep: str, job: Job, contents: Contents) -> Row | None:
    """Work on a job of the sweep with that name. None asks for it again, with its files."""
    if job.kit.version != __version__:
        raise KpcosimError(
            f"A worker has kpcosim {__version__}, and the sweep {job.kit.version}. Install the "
            "same version on every machine."
        )
    with _lock:
        if sweep in _finished:
            return None
        station = _stations.setdefault(sweep, _Station())
        station.contents.update(contents)
        station.calls += 1
        if station.timer:
            station.timer.cancel()
    try:
        if any(parcel.sha256 not in station.contents for parcel in job.kit.parcels):
            return None
        return station.work(job)
    finally:
        with _lock:
            station.calls -= 1
            if not station.calls and not station.closed:
                station.timer = threading.Timer(_LINGER_SECONDS, _close_if_idle, [sweep])
                station.timer.daemon = True
                station.timer.start()


def finish(sweep: str) -> None:
    """Stop the sweep's workers in this process, busy or not, and start no more."""
    with _lock:
        _finished.add(sweep)
        if station := _stations.pop(sweep, None):
            station.close()


def _close_if_idle(sweep: str) -> None:
    with _lock:
        if sweep in _stations and not _stations[sweep].calls:
            _stations.pop(sweep).close()


class _Station:
    def __init__(self) -> None:
        self.contents: dict[str, bytes] = {}
        self.calls = 0
        self.closed = False
        self.timer: Any = None
        self._idle: list[Worker] = []
        self._all: set[Worker] = set()

    def work(self, job: Job) -> Row | None:
        """A worker's death is laid to the case only if a fresh worker dies of it too."""
        for fresh in (False, True):
            with _lock:
                if self.closed:
                    return None
                worker = self._idle.pop() if self._idle and not fresh else Worker()
                self._all.add(worker)
            reusable = False
            try:
                row = worker.work(job, self.contents)
                reusable = row.final and not worker.stopped and worker.jobs < JOBS_PER_WORKER
                return row
            except WorkerDiedError as error:
                cause = str(error)
            finally:
                self._take_back(worker, reusable)
        if self.closed:
            return None
        # SIGKILL comes from outside, as when the machine runs out of memory.
        return Row("failed", f"The case crashed its process ({cause}).", final="KILL" not in cause)

    def close(self) -> None:
        self.closed = True
        if self.timer:
            self.timer.cancel()
        for worker in self._all:
            worker.stop()

    def _take_back(self, worker: Worker, reusable: bool) -> None:
        if not reusable:
            worker.stop()
        with _lock:
            if reusable:
                self._idle.append(worker)
            else:
                self._all.discard(worker)
