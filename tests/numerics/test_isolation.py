"""The child process that a foreign FMU runs in."""

import os
import threading
import time

import pytest

from kpcosim.errors import InputError
from kpcosim.numerics.isolation import SharedArray, death, isolated


def test_an_error_in_the_child_is_raised_in_the_parent():
    def job():
        raise InputError("mine")

    with pytest.raises(InputError, match="mine"):
        isolated(job, 60)


def test_an_error_that_cannot_be_pickled_keeps_its_text():
    def job():
        raise ValueError("mine", threading.Lock())

    with pytest.raises(RuntimeError, match="mine"):
        isolated(job, 60)


def test_a_slow_job_is_not_stopped_while_it_makes_progress():
    beats = iter(range(10**9))
    assert isolated(lambda: time.sleep(0.3) or 7, 0.05, lambda: next(beats)) == 7


@pytest.mark.skipif(os.name == "nt", reason="signal 0 is no probe there")
def test_ctrl_c_leaves_no_child():
    shared = SharedArray((1,))

    def job():
        shared.array[0] = os.getpid()
        time.sleep(600)

    def heartbeat():
        if shared.array[0]:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        isolated(job, 60, heartbeat)
    with pytest.raises(ProcessLookupError):
        os.kill(int(shared.array[0]), 0)


def test_any_death_has_a_name():
    assert [death(code) for code in (-11, -40, 3, 0xC0000005)] == [
        *("signal SIGSEGV", "signal 40", "exit code 3", "exit code 0xc0000005")
    ]
