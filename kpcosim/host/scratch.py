"""Temporary folders that outlive no command for long, not even a killed one.

A folder's owner holds a lock on a file in it, which the system frees however the owner ends. So a
later command can tell an abandoned folder from one in use, also across containers and machines.
"""

import contextlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock

_PREFIX = "kpcosim-"
_LOCK = ".kpcosim-lock"
_MARK = ".kpcosim-temporary"  # made once the lock is held. A folder without it is never removed

TEMPORARY_VARIABLES = ("TMPDIR", "TEMP", "TMP")

_outer_folder: str | None = None
"""The system's temporary folder, while `confined` stands in for it."""


class Scratch:
    """A new folder. As a context manager it gives its path, and removes it at the end."""

    def __init__(self, parent: Path | None = None, prefix: str = _PREFIX) -> None:
        """With no `parent` it is in the system's temporary folder, which is cleared up first."""
        if parent is None:
            parent = Path(_outer_folder or tempfile.gettempdir())
            for folder in abandoned(parent, _PREFIX):
                remove_folder(folder)
        self.path = Path(tempfile.mkdtemp(dir=parent, prefix=prefix)).resolve()
        self._lock = FileLock(self.path / _LOCK, thread_local=False)
        # On a file system without locks the folder stays unmarked, and serves all the same.
        with contextlib.suppress(OSError, NotImplementedError):
            self._lock.acquire(timeout=0)
            (self.path / _MARK).touch()

    def __enter__(self) -> Path:
        return self.path

    def __exit__(self, *_: object) -> None:
        self.remove()

    def abandon(self) -> None:
        """Leave the folder to a later command."""
        self._lock.release()

    def remove(self) -> None:
        self.abandon()
        remove_folder(self.path)


def _is_locked(file: Path) -> bool:
    """Whether a live process holds this lock. True too if that cannot be told."""
    try:
        with FileLock(file, timeout=0):
            return False
    except (OSError, NotImplementedError):
        return True


def is_abandoned(folder: Path) -> bool:
    try:
        is_ours = sys.platform == "win32" or folder.lstat().st_uid == os.getuid()
        is_marked = not folder.is_symlink() and (folder / _MARK).exists()
    except OSError:
        return False
    if not (is_ours and is_marked):
        return False
    is_locked = _is_locked(folder / _LOCK)
    if not os.path.lexists(folder / _MARK):
        # It was removed meanwhile, and trying its lock may have made the folder again.
        shutil.rmtree(folder, ignore_errors=True)
    return not is_locked


def abandoned(parent: Path, prefix: str) -> list[Path]:
    return [folder for folder in parent.glob(f"{prefix}*") if is_abandoned(folder)]


def remove_folder(folder: Path) -> None:
    """The mark goes last, so that what cannot be removed now is tried again later."""
    with contextlib.suppress(OSError):
        for entry in list(folder.iterdir()):
            if entry.is_dir() and not entry.is_symlink():
                shutil.rmtree(entry, ignore_errors=True)
            elif entry.name != _MARK:
                with contextlib.suppress(OSError):
                    entry.unlink()
        if all(entry.name in (_MARK, _LOCK) for entry in folder.iterdir()):
            (folder / _MARK).unlink(missing_ok=True)
            shutil.rmtree(folder)


@contextlib.contextmanager
def confined() -> Iterator[None]:
    """Put all temporary files in one `Scratch`: also those of libraries, compilers and FMUs.

    This changes the whole process, so it is for the command line alone.
    """
    global _outer_folder
    variables = {name: os.environ.get(name) for name in TEMPORARY_VARIABLES}
    with Scratch() as folder:
        _outer_folder = tempfile.gettempdir()
        tempfile.tempdir = str(folder)
        os.environ.update(dict.fromkeys(TEMPORARY_VARIABLES, str(folder)))
        try:
            yield
        finally:
            tempfile.tempdir = _outer_folder
            _outer_folder = None
            for name, value in variables.items():
                if value is None:
                    os.environ.pop(name, None)
                else:
                    os.environ[name] = value
