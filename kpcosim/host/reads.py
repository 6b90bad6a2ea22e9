"""Finding out which files, folders and environment variables a user's Python code reads.

Python's audit events tell of most. It has none for `os.stat` and `os.environ`, so those are
wrapped. Neither can be undone, so this is for worker processes alone.
"""

import json
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, wraps
from importlib.util import source_from_cache
from pathlib import Path
from types import FrameType
from typing import Any

from kpcosim.host.installed import is_installed
from kpcosim.host.scratch import Scratch
from kpcosim.host.surroundings import (
    LISTING,
    PATH,
    VARIABLE,
    Mirror,
    fingerprint,
    key_of,
    normalized,
    state_of,
)

_CHANGED = "changed"
_UNSEEN = "unseen"

_IMPORTER = "kpcosim.host.projects"  # which itself notes what an import depends on
_SYSTEM_FOLDERS = ("/proc", "/sys", "/dev")
_CHANGING_EVENTS = {"os.mkdir": 1, "os.remove": 1, "os.rmdir": 1, "os.rename": 2}  # so many paths
_UNSEEN_EVENTS = {
    **dict.fromkeys(("subprocess.Popen", "os.system", "os.posix_spawn"), "starts a program"),
    "socket.connect": "uses the network",
    "sqlite3.connect": "opens a database",
    "ctypes.dlopen": "loads a compiled library",
}
_WATCHED_EVENTS = {"open", "import", "os.listdir", "os.scandir", *_CHANGING_EVENTS, *_UNSEEN_EVENTS}

# Their compiled parts leave the opening of files to Python. Those of h5py, say, do not.
_TRANSPARENT_PACKAGES = {
    *("numpy", "scipy", "pandas", "casadi", "slycot"),
    *("matplotlib", "PIL", "kiwisolver", "contourpy"),
    *("pydantic_core", "lxml", "psutil", "markupsafe", "msgpack", "charset_normalizer"),
}


@dataclass
class Reads:
    fingerprints: dict[str, str] = field(default_factory=dict)
    """By the keys of `surroundings`, each as it was when it was first read."""

    incomplete: str = ""
    """What the code does by which it may have read more, as in 'starts a program'."""


class _Watch:
    """Its notes go to a file, so that those of a forked child count too."""

    def __init__(self, log: Path, mirror: Mirror) -> None:
        self._log = log
        self._mirror = mirror
        self._temporary = Path(tempfile.gettempdir()).resolve()
        self._noted: set[tuple[str, str]] = set()

    def note(self, kind: str, name: str) -> None:
        if kind in (VARIABLE, _UNSEEN):
            self._add(kind, name, name)
            return
        path = normalized(Path(name))
        if original := self._mirror.original_of(path):
            self._add(kind, str(original), str(path))
        elif any(map(path.is_relative_to, _SYSTEM_FOLDERS)):
            if kind != _CHANGED:
                self.note(_UNSEEN, f"reads {path}")
        elif not path.is_relative_to(self._temporary) and not is_installed(str(path)):
            self._add(kind, str(path), str(path))

    def _add(self, kind: str, original: str, here: str) -> None:
        if (kind, original) in self._noted:
            return
        self._noted.add((kind, original))
        found = "" if kind in (_CHANGED, _UNSEEN) else fingerprint(state_of(key_of(kind, here)))
        with self._log.open("a", encoding="utf-8") as log:
            log.write(json.dumps([kind, original, found]) + "\n")

    def fill(self, reads: Reads) -> None:
        lines = self._log.read_text("utf-8").split("\n")[:-1] if self._log.exists() else []
        notes = [json.loads(line) for line in lines]
        changed = {name for kind, name, _ in notes if kind == _CHANGED}
        for kind, name, found in notes:
            if kind == _UNSEEN:
                reads.incomplete = name
            elif kind == PATH and name in changed:
                reads.incomplete = f"reads {name} and also changes it"
            elif kind != _CHANGED:
                reads.fingerprints.setdefault(key_of(kind, name), found)


_watch: _Watch | None = None
_busy = threading.local()  # taking a note opens files too
_opaque_packages: set[str] = set()


@contextmanager
def watching(mirror: Mirror) -> Iterator[Reads]:
    """The reads of the user's code within the block. They are known at its end."""
    global _watch
    _install()
    reads = Reads()
    with Scratch() as folder:
        watch = _watch = _Watch(folder / "notes.jsonl", mirror)
        try:
            yield reads
        finally:
            _watch = None
        watch.fill(reads)
    if _opaque_packages:
        reads.incomplete = f"uses the compiled package {min(_opaque_packages)}"


@contextmanager
def perhaps_read(names: list[str]) -> Iterator[None]:
    """For compiled code that is given these texts, and may take them for the names of files."""

    def written(name: str) -> int | None:
        with suppress(OSError, ValueError):
            return Path(name).stat().st_mtime_ns
        return None

    before = {name: written(name) for name in names}
    for name in names:
        note(PATH, name)
        if before[name] is not None and Path(name).is_dir():
            note_unseen(f"is given the folder {name}")
    try:
        yield
    finally:
        for name in names:
            if written(name) != before[name]:
                note(_CHANGED, name)


def note_unseen(activity: str) -> None:
    """Something happens that may read files, and cannot be watched."""
    note(_UNSEEN, activity)


def _note_if_users(kind: str, name: object) -> None:
    if _watch is not None and not getattr(_busy, "noting", False):
        with _noting():
            is_users = _called_by_user()
        if is_users:
            note(kind, name)


@contextmanager
def _noting() -> Iterator[None]:
    _busy.noting = True
    try:
        yield
    finally:
        _busy.noting = False


def note(kind: str, name: object) -> None:
    if _watch is not None and isinstance(name, str | bytes | os.PathLike):  # not a descriptor
        with _noting(), suppress(ValueError):  # of a text that can name no file
            _watch.note(kind, os.fsdecode(name))


def _called_by_user() -> bool:
    """Also through a library's functions. What a library reads as it is imported is its own."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if _is_users(frame):
            return True
        if frame.f_code.co_name == "<module>" or frame.f_globals.get("__name__") == _IMPORTER:
            return False
        frame = frame.f_back
    return False


def _is_users(frame: FrameType) -> bool:
    file = frame.f_globals.get("__file__")
    if isinstance(file, str):
        return not is_installed(file)
    is_workers_program = frame.f_back is None
    return frame.f_globals.get("__name__") == "__main__" and not is_workers_program  # a notebook's


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if _watch is None or event not in _WATCHED_EVENTS or getattr(_busy, "noting", False):
        return
    by_import = sys._getframe(1).f_code.co_filename.startswith("<frozen importlib")
    if event == "import":
        _imported(*arguments[:2])
    elif event == "open" and by_import:
        note(PATH, _source_of(arguments[0]))
    elif event == "open":
        _opened(arguments[0], arguments[2])
    elif by_import:
        pass  # it lists folders and writes .pyc files
    elif event in _CHANGING_EVENTS:
        for path in arguments[: _CHANGING_EVENTS[event]]:
            _note_if_users(_CHANGED, path)
    elif event in _UNSEEN_EVENTS:
        _note_if_users(PATH, arguments[0] if event.startswith(("ctypes", "sqlite3")) else None)
        _note_if_users(_UNSEEN, _UNSEEN_EVENTS[event])
    else:
        _note_if_users(LISTING, arguments[0] or ".")


def _imported(module: str, compiled_file: str | None) -> None:
    package = module.partition(".")[0]
    if compiled_file and package not in {*_TRANSPARENT_PACKAGES, *sys.stdlib_module_names}:
        _opaque_packages.add(package)
        note_unseen(f"uses the compiled package {package}")  # for a forked child


def _source_of(file: object) -> object:
    if not isinstance(file, str) or "__pycache__" not in file:
        return file
    return source_from_cache(file) if file.endswith(".pyc") else None


def _opened(path: object, flags: int) -> None:
    if flags & (os.O_WRONLY | os.O_RDWR):
        _note_if_users(_CHANGED, path)
    if not flags & (os.O_WRONLY | os.O_TRUNC):
        _note_if_users(PATH, path)


@cache
def _install() -> None:
    sys.addaudithook(_audit)
    for module, names in ((os, ("stat", "access")), (os.path, ("exists", "isfile", "isdir"))):
        for name in names:
            setattr(module, name, _noting_its_path(getattr(module, name)))
    environment: Any = type(os.environ)
    environment.__getitem__ = _noting_its_variable(environment.__getitem__)


def _noting_its_path(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def noting(*arguments: Any, **options: Any) -> Any:
        if arguments:
            _note_if_users(PATH, arguments[0])
        return function(*arguments, **options)

    return noting


def _noting_its_variable(get: Callable[[Any, str], str]) -> Callable[[Any, str], str]:
    """Only where the user's code itself asks. What libraries ask for belongs to the machine."""

    def noting(environment: Any, name: str) -> str:
        if _watch is not None and not getattr(_busy, "noting", False):
            frame = sys._getframe(1)
            while frame.f_back and frame.f_globals.get("__name__") in ("os", "collections.abc"):
                frame = frame.f_back
            with _noting():
                is_users = _is_users(frame)
            if is_users:
                note(VARIABLE, name)
        return get(environment, name)

    return noting
