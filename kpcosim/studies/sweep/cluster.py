"""Jobs on a Dask cluster, whose machines share no disk with this one."""

import contextlib
import logging
import time
import warnings
from typing import Any

from kpcosim.errors import InputError, KpcosimError
from kpcosim.studies.sweep import workers
from kpcosim.studies.sweep.dispatch import Dispatcher
from kpcosim.studies.sweep.jobs import Batch, Contents

CONNECT_SECONDS = 10.0
# A batch system may take a while to start a cluster's workers, or to replace them.
EMPTY_SECONDS = 600.0

_RECOUNT_SECONDS = 1.0


class ClusterDispatcher(Dispatcher):
    def __init__(self, address: str) -> None:
        self._client = _connect(address)
        super().__init__(self._client)
        self._shipped: dict[str, Any] = {}
        self._threads = 0
        self._counted = -float("inf")
        self._manned = time.monotonic()

    def submit(self, batch: Batch, contents: Contents, again: bool) -> Any:
        files = {path: self._ship(path, data) for path, data in contents.items()}
        return self._client.submit(workers.run_batch, self.sweep, batch, files, pure=False)

    def capacity(self) -> int:
        now = time.monotonic()
        if now - self._counted > _RECOUNT_SECONDS:
            self._threads = sum(self._client.nthreads().values())
            self._counted = now
        if self._threads:
            self._manned = now
        elif now - self._manned > EMPTY_SECONDS:
            raise KpcosimError(f"The scheduler has had no worker for {EMPTY_SECONDS:g} s.")
        return self._threads

    def close(self) -> None:
        with contextlib.suppress(Exception):  # a worker that is not told stops once it is idle
            if self._client.status == "running":
                self._client.run(
                    workers.finish, self.sweep, on_error="ignore", callback_timeout=CONNECT_SECONDS
                )
        # Without the traceback that Dask logs if it was trying to reach a lost scheduler.
        logger = logging.getLogger("distributed.client")
        disabled = logger.disabled
        logger.disabled = True
        try:
            with contextlib.suppress(Exception):
                self._client.close(timeout=CONNECT_SECONDS)
        finally:
            logger.disabled = disabled

    def _ship(self, path: str, data: bytes) -> Any:
        """As a task and not scattered, so that the scheduler has it if its workers all die."""
        if path not in self._shipped:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                name = f"file-{self.sweep}{path}"
                self._shipped[path] = self._client.submit(bytes, data, key=name)
        return self._shipped[path]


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
