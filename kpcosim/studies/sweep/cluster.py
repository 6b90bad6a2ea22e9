"""Jobs on a Dask cluster, whose machines share no disk with this one."""

import contextlib
import logging
import time
import uuid
import warnings
from collections.abc import Iterator
from typing import Any, cast

from kpcosim.errors import InputError, KpcosimError
from kpcosim.studies.sweep import station
from kpcosim.studies.sweep.jobs import Contents, Job
from kpcosim.studies.sweep.runners import Pending, Runner

CONNECT_SECONDS = 10.0
# A batch system may take a while to start a cluster's workers, or to replace them.
EMPTY_SECONDS = 600.0

_RECOUNT_SECONDS = 1.0


class _ClusterRunner:
    def __init__(self, client: Any, sweep: str) -> None:
        self._client, self._sweep = client, sweep
        self._shipped: dict[str, Any] = {}
        self._threads, self._counted, self._manned = 0, -float("inf"), time.monotonic()

    def submit(self, job: Job, contents: Contents, again: bool) -> Pending:
        files = {parcel.sha256: self._ship(parcel.sha256, contents) for parcel in job.kit.parcels}
        return cast(
            Pending, self._client.submit(station.attend, self._sweep, job, files, pure=False)
        )

    def capacity(self) -> int:
        now = time.monotonic()
        if now - self._counted > _RECOUNT_SECONDS:
            self._threads, self._counted = sum(self._client.nthreads().values()), now
        if self._threads:
            self._manned = now
        elif now - self._manned > EMPTY_SECONDS:
            raise KpcosimError(f"The scheduler has had no worker for {EMPTY_SECONDS:g} s.")
        return self._threads

    def _ship(self, sha256: str, contents: Contents) -> Any:
        """As a task and not scattered, so that the scheduler has it if its workers all die."""
        if sha256 not in self._shipped:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                name = f"file-{self._sweep}{sha256}"
                self._shipped[sha256] = self._client.submit(bytes, contents[sha256], key=name)
        return self._shipped[sha256]


@contextlib.contextmanager
def on_cluster(address: str) -> Iterator[Runner]:
    client, sweep = _connect(address), uuid.uuid4().hex
    try:
        yield _ClusterRunner(client, sweep)
    finally:
        with contextlib.suppress(Exception):  # a worker that is not told stops once it is idle
            if client.status == "running":
                client.run(
                    station.finish, sweep, on_error="ignore", callback_timeout=CONNECT_SECONDS
                )
        _close(client)


def _close(client: Any) -> None:
    """Without the traceback that Dask logs if it was trying to reach a lost scheduler."""
    logger = logging.getLogger("distributed.client")
    disabled, logger.disabled = logger.disabled, True
    try:
        with contextlib.suppress(Exception):
            client.close(timeout=CONNECT_SECONDS)
    finally:
        logger.disabled = disabled


def _connect(address: str) -> Any:
    if not isinstance(address, str) or not address.strip():  # Dask would start a cluster
        raise InputError(f"scheduler is {address!r}. Write an address, as in tcp://HOST:8786.")
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "A scheduler needs Dask distributed, which is not installed. Install kpcosim with its "
            "extra 'cluster', or run: pip install distributed"
        ) from error
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False, name="kpcosim")
    except (ValueError, TypeError) as error:
        raise InputError(
            f"'{address}' is no address of a scheduler ({error}). Write one such as tcp://HOST:8786."
        ) from error
    except OSError as error:
        raise KpcosimError(
            f"No Dask scheduler answers at {address}. Start one there with 'dask scheduler', and "
            "write the address that it prints."
        ) from error
