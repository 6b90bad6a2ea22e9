"""Where an executor's call arrives: it only waits for a worker process of the sweep's own.

So a thread pool runs cases side by side, no case can bring an executor down, and every executor
gives the same rows.
"""

import gc
import time
from functools import partial
from pathlib import Path

from kpcosim.errors import KpcosimError
from kpcosim.host.installed import kpcosim_version
from kpcosim.host.processes import ChildDiedError, ChildStalledError, Pool
from kpcosim.host.serving import beat
from kpcosim.studies.sweep.jobs import Batch, Contents, Reply, Row

# On top of plant.timeout, for compiling, which gives no sign of progress.
GRACE_SECONDS = 300.0

# Nothing tells an executor's other processes that a sweep is over, so they stop when idle.
_LINGER_SECONDS = 5.0

_pools: dict[str, Pool] = {}


def run_batch(sweep: str, batch: Batch, contents: Contents) -> Reply:
    """Work on jobs of the sweep with that name."""
    inputs = batch[0][0].inputs
    limit = max(job.timeout for job, _ in batch) + GRACE_SECONDS
    if inputs.version != kpcosim_version():
        raise KpcosimError(
            f"A worker has kpcosim {kpcosim_version()}, and the sweep {inputs.version}. Install "
            "the same version on every machine."
        )
    # A worker's death is laid to a case only if a fresh worker dies of that case alone too.
    for fresh, jobs in ((False, batch), (True, batch[:1])):
        with _pool(sweep).worker(fresh, inputs.foreign) as worker:
            if not _deliver(inputs.files, contents, worker.folder):
                return Reply([])
            try:
                reply = worker.call(partial(_evaluate, jobs, worker.folder), limit)
            except ChildDiedError as death:
                row = Row("failed", f"The case crashed its process ({death}).")
                continue
            except ChildStalledError:
                reason = f"The case made no progress for {limit:g} s and was stopped."
                row = Row("failed", f"{reason} If it is only slow, raise plant.timeout.")
                if len(jobs) > 1:
                    continue
                break
            worker.jobs += len(reply.rows) - 1
            if reply.rows[-1].spoils_worker:
                worker.stop()
            return reply
    return Reply([row])


def finish(sweep: str) -> None:
    """Stop the sweep's workers in this process, busy or not, and start no more."""
    _pool(sweep).close()


def _pool(sweep: str) -> Pool:
    return _pools.setdefault(sweep, Pool(_LINGER_SECONDS, quiet=True))


def _deliver(files: list[str], contents: Contents, folder: Path) -> bool:
    """False if the folder lacks a file that was not sent."""
    for file in files:
        path = folder / file
        if not path.exists():
            if file not in contents:
                return False
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(contents[file])
    return True


def _evaluate(batch: Batch, folder: Path) -> Reply:
    """In the worker, which alone needs the heavy imports."""
    from kpcosim.studies.sweep.evaluation import evaluate

    started = time.monotonic()
    if len(batch) > 1:  # a search for cycles would walk its waiting cases again and again
        gc.disable()
    try:
        return Reply(evaluate(batch, folder, beat), time.monotonic() - started)
    finally:
        gc.enable()
