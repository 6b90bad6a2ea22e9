"""An object that stays in a child process and takes many short orders, as a stepped loop does.

An order is a whole number, and all else goes through shared arrays. The object answers None for as
long as it takes more. Its first other answer, or an exception, is its last.
"""

import contextlib
import os
import pickle
import select
import struct
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

from kpcosim.host import isolation, serving
from kpcosim.host.processes import (
    ChildDiedError,
    ChildStalledError,
    ForkedProcess,
    Heartbeat,
    returned,
)

Resident = Callable[[int], Any]

_ORDER = struct.Struct("q")
_READY_FOR_MORE = b"."
_LAST_ANSWER_FOLLOWS = b"!"
_POLL_MILLISECONDS = 50
_GRACE_MILLISECONDS = 1000  # for a child that has answered, to free its FMU
_WATCH_SECONDS = 0.5  # how long a child that hangs may outlive its owner

_in_worker: Resident | None = None


@contextlib.contextmanager
def in_child(resident: Resident, timeout: float, heartbeat: Heartbeat) -> Iterator[Resident]:
    """What passes each order on. The child does not outlive the block.

    An order raises ChildDiedError, or ChildStalledError if `heartbeat` gives one answer for
    `timeout` seconds.
    """
    host = _in_fork if isolation.CAN_FORK else _in_a_worker
    with host(resident, timeout, heartbeat) as order:
        yield order


@contextlib.contextmanager
def _in_fork(resident: Resident, timeout: float, heartbeat: Heartbeat) -> Iterator[Resident]:
    """With no thread and no pickle on the way, an order costs about two task switches."""
    sys.stdout.flush()
    sys.stderr.flush()
    orders_in, orders_out = os.pipe()
    replies_in, replies_out = os.pipe()
    owner = os.getpid()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # idle BLAS threads count too
        pid = os.fork()
    if pid == 0:
        os.close(orders_out)
        _serve(resident, owner, orders_in, replies_out)
    os.close(replies_out)
    process = ForkedProcess(pid)
    replies = select.poll()
    replies.register(replies_in, select.POLLIN)

    def wait() -> None:
        # Counting polls, not the clock, so that a suspended machine is not taken for a hang.
        pulse = heartbeat()
        silence = 0.0
        while not replies.poll(_POLL_MILLISECONDS):
            if process.poll() is not None:  # the pipe need not end with the child
                raise ChildDiedError(process.wait())
            last = pulse
            pulse = heartbeat()
            silence = silence + _POLL_MILLISECONDS / 1000 if pulse == last else 0.0
            if silence > timeout:
                raise ChildStalledError

    def order(number: int) -> Any:
        os.write(orders_out, _ORDER.pack(number))  # which never fails: the other end is open here
        if not replies.poll(_POLL_MILLISECONDS):
            wait()
        reply = os.read(replies_in, 1)
        if reply == _READY_FOR_MORE:
            return None
        try:
            with os.fdopen(replies_in, "rb", closefd=False) as file:
                answer = pickle.load(file) or pickle.load(file)  # a None may come first
        except (EOFError, pickle.UnpicklingError):
            raise ChildDiedError(process.wait()) from None
        replies.poll(_GRACE_MILLISECONDS)
        return returned(answer)

    try:
        yield order
    finally:
        process.wait()
        for end in (orders_in, orders_out, replies_in):
            os.close(end)


def _serve(resident: Resident, owner: int, orders: int, replies: int) -> NoReturn:
    """The program of a fork."""

    def until_the_last_answer() -> Any:
        while order := os.read(orders, _ORDER.size):
            answer = resident(*_ORDER.unpack(order))
            if answer is not None:
                return answer
            os.write(replies, _READY_FOR_MORE)
        os._exit(0)

    def load() -> Callable[[], Any]:
        try:
            answer = until_the_last_answer()
        finally:
            os.write(replies, _LAST_ANSWER_FOLLOWS)
        return lambda: answer

    try:
        serving.begin(replies)
        # Not by PR_SET_PDEATHSIG, which would end it with the thread that has started it.
        threading.Thread(target=_end_with, args=(owner,), daemon=True).start()
        serving.answer(load)
    finally:
        os._exit(0)


def _end_with(owner: int) -> NoReturn:
    while os.getppid() == owner:
        time.sleep(_WATCH_SECONDS)
    os._exit(1)


@contextlib.contextmanager
def _in_a_worker(resident: Resident, timeout: float, heartbeat: Heartbeat) -> Iterator[Resident]:
    """Each order is a job. The worker is used again only if the resident has ended by itself."""
    with isolation.workers.worker() as worker:
        jobs = worker.jobs + 1  # all orders leak no more than one job does
        has_ended = False

        def order(number: int) -> Any:
            nonlocal has_ended
            answer = worker.call(partial(_take_order, number), timeout, heartbeat)
            has_ended = answer is not None
            return answer

        try:
            worker.call(partial(_move_in, resident), timeout)
            yield order
        finally:
            worker.jobs = jobs
            if not has_ended:
                worker.stop()


def _move_in(resident: Resident) -> None:
    global _in_worker
    _in_worker = resident
    serving.stay_open(True)


def _take_order(number: int) -> Any:
    global _in_worker
    assert _in_worker is not None
    answer = _in_worker(number)
    if answer is not None:
        _in_worker = None
        serving.stay_open(False)
    return answer
