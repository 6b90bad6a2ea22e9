"""Freeing foreign code. A child process puts that off until its answer is safe.

Some FMUs crash or hang only as they are terminated or unloaded, with all of their work done.
"""

from collections.abc import Callable

_waiting: list[Callable[[], None]] | None = None


def postpone() -> None:
    """From now on in this process, a release waits for `catch_up`."""
    global _waiting
    _waiting = []


def release(action: Callable[[], None]) -> None:
    if _waiting is None:
        action()
    else:
        _waiting.append(action)


def catch_up() -> None:
    while _waiting:
        _waiting.pop(0)()
