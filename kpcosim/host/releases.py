"""Freeing foreign code. A child process puts that off until its answer is safe.

Some FMUs crash or hang only as they are terminated or unloaded, with all of their work done.
"""

import ctypes
import os
import sys
from collections.abc import Callable
from pathlib import Path

_waiting: list[Callable[[], None]] | None = None
_of_job: list[Callable[[], None]] = []
_libraries: set[Path] = set()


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


def at_end_of_job(close: Callable[[], None]) -> None:
    """For what is opened at its first use, so that no `with` block closes it."""
    if _waiting is not None:
        _of_job.append(close)


def end_job() -> None:
    while _of_job:
        _of_job.pop()()
    catch_up()


def expect_unloaded(library: Path) -> None:
    """Note a foreign library that is being loaded, for `all_unloaded`."""
    if _waiting is not None:
        _libraries.add(library)


def keep_loaded() -> None:
    """For a worker that serves the libraries which it has loaded, and no others."""
    _libraries.clear()


def all_unloaded() -> bool:
    """False after a fatal error, or for a library that pins itself, as C++ may do.

    Such a process must take no other job: the library would begin with the last job's globals, and
    Windows could not remove its file.
    """
    libraries = list(_libraries)
    _libraries.clear()
    return not any(map(_is_loaded, libraries))


def _is_loaded(library: Path) -> bool:
    if sys.platform == "win32":
        find = ctypes.WinDLL("kernel32").GetModuleHandleW
        find.restype = ctypes.c_void_p
        return bool(find(str(library)))
    try:
        ctypes.CDLL(str(library), mode=os.RTLD_NOLOAD)
    except OSError:
        return False
    return True
