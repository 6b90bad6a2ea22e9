"""Where an executor's call arrives: it only waits for a worker process of the sweep's own.

So a thread pool runs cases side by side, no case can bring an executor down, and every executor
gives the same rows.
"""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from kpcosim import __version__
from kpcosim.errors import KpcosimError
from kpcosim.numerics.processes import ChildDiedError, ChildStalledError, Pool
from kpcosim.numerics.serving import beat
from kpcosim.studies.sweep.jobs import Contents, Job, Row

# On top of plant.timeout, for compiling, which gives no sign of progress.
GRACE_SECONDS = 300.0

# Nothing tells an executor's other processes that a sweep is over, so they stop when idle.
_LINGER_SECONDS = 5.0

_pools: dict[str, Pool] = {}


def run_job(sweep: str, job: Job, values: Mapping[str, Any], contents: Contents) -> Row | None:
    """Work on a job of the sweep with that name. None asks for it again, with its files."""
    if job.inputs.version != __version__:
        raise KpcosimError(
            f"A worker has kpcosim {__version__}, and the sweep {job.inputs.version}. Install the "
            "same version on every machine."
        )
    limit = job.timeout + GRACE_SECONDS
    foreign = job.inputs.backend != "embedded" or job.inputs.files != [job.inputs.built]
    # A worker's death is laid to the case only if a fresh worker dies of it too.
    for fresh in (False, True):
        with _pool(sweep).worker(fresh, foreign) as worker:
            if not _deliver(job.inputs.files, contents, worker.folder):
                return None
            try:
                row = worker.call(partial(_evaluate, job, values, worker.folder), limit)
            except ChildDiedError as death:
                reason = f"The case crashed its process ({death})."
                # SIGKILL comes from outside, as when the machine runs out of memory.
                row = Row("failed", reason, final=death.code != -9)
                continue
            except ChildStalledError:
                reason = f"The case made no progress for {limit:g} s and was stopped."
                return Row("failed", f"{reason} If it is only slow, raise plant.timeout.")
            if not row.final:
                worker.stop()
            return row
    return row


def finish(sweep: str) -> None:
    """Stop the sweep's workers in this process, busy or not, and start no more."""
    _pool(sweep).close()


def _pool(sweep: str) -> Pool:
    return _pools.setdefault(sweep, Pool(_LINGER_SECONDS, quiet=True))


def _deliver(files: list[str], contents: Contents, folder: Path) -> bool:
    """False if the folder lacks a file that was not sent."""
    for file in files:
        if not (path := folder / file).exists():
            if file not in contents:
                return False
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(contents[file])
    return True


def _evaluate(job: Job, values: Mapping[str, Any], folder: Path) -> Row:
    """In the worker, which alone needs the heavy imports."""
    from kpcosim.studies.sweep.evaluation import evaluate

    return evaluate(job, values, folder, beat)
