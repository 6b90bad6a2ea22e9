"""What a user's code can read of the machine around it, and a copy of that on another machine.

A key names one thing: `path:` and a file or folder, `listing:` and a folder, or `variable:` and a
name in the environment. Its state is bytes, of which the first says what the rest is.
"""

import json
import os
import stat
from pathlib import Path
from urllib.parse import quote, unquote

from kpcosim.host.cache import digest

PATH = "path"
LISTING = "listing"
VARIABLE = "variable"

_MISSING = b"-"
_FOLDER = b"d"
_CONTENT = b"="
_STAMP = b"~"

_LARGEST_COPY = 256 << 20  # bytes. A larger file is known by its size and time, and never sent
_UNLISTED = ("__pycache__", ".kpcosim-")


def key_of(kind: str, name: str | Path) -> str:
    return f"{kind}:{name}"


def normalized(path: Path) -> Path:
    """Absolute, and with no `..`, which in a copy might lead through a folder that is not there."""
    return path.resolve() if ".." in path.parts else path.absolute()


def name_in(key: str) -> str:
    return key.partition(":")[2]


def fingerprint(state: bytes) -> str:
    return digest([state])[:32]


def state_of(key: str) -> bytes:
    """As it is now, on this machine."""
    kind, _, name = key.partition(":")
    if kind == VARIABLE:
        return _CONTENT + os.fsencode(os.environ[name]) if name in os.environ else _MISSING
    try:
        return _listing(Path(name)) if kind == LISTING else _entry(Path(name))
    except (OSError, ValueError):
        return _MISSING


def _entry(path: Path) -> bytes:
    status = path.stat()
    if stat.S_ISDIR(status.st_mode):
        return _FOLDER
    if not stat.S_ISREG(status.st_mode) or status.st_size > _LARGEST_COPY:
        return _STAMP + f"{status.st_size} {status.st_mtime_ns}".encode()
    return _CONTENT + path.read_bytes()


def _listing(folder: Path) -> bytes:
    entries = (entry for entry in folder.iterdir() if not entry.name.startswith(_UNLISTED))
    is_folder = {entry.name: entry.is_dir() for entry in entries}
    return _CONTENT + json.dumps(is_folder, sort_keys=True).encode()


class Mirror:
    """Another machine's files under a root, each at its own path, so that they find each other."""

    def __init__(self, root: Path | None = None) -> None:
        """With no root, each file is its own copy."""
        self._root = root

    def copy_of(self, original: str) -> Path:
        path = Path(original)
        if self._root is None:
            return path
        return self._root.joinpath(quote(path.anchor, safe=""), *path.parts[1:])

    def original_of(self, path: Path) -> Path | None:
        """None for a path that is no copy."""
        if self._root is None or self._root not in path.parents:
            return None
        anchor, *parts = path.relative_to(self._root).parts
        return Path(unquote(anchor), *parts)

    def with_originals(self, text: str) -> str:
        """A message that names the files as their owner knows them."""
        if self._root is not None:
            for top in self._root.iterdir():
                text = text.replace(f"{top}{os.sep}", unquote(top.name))
        return text

    def restore(self, key: str, state: bytes) -> None:
        """Give a key this state. A file that is only listed is made empty."""
        kind, _, name = key.partition(":")
        tag = state[:1]
        content = state[1:]
        if kind == VARIABLE:
            os.environ.pop(name, None)
            if tag == _CONTENT:
                os.environ[name] = os.fsdecode(content)
            return
        assert self._root is not None, "the user's own files are never written"
        path = self.copy_of(name)
        if tag == _FOLDER:
            path.mkdir(parents=True, exist_ok=True)
        elif tag == _CONTENT and kind == PATH:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        elif tag == _CONTENT:
            path.mkdir(parents=True, exist_ok=True)
            for entry, is_folder in json.loads(content).items():
                if is_folder:
                    (path / entry).mkdir(exist_ok=True)
                else:
                    (path / entry).touch()
