"""A build cache keyed by content. An entry appears whole, and is built once however many ask."""

import contextlib
import hashlib
import os
import platform
import shutil
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

import platformdirs
from filelock import FileLock

from kpcosim.errors import BuildError

_MANIFEST = ".manifest"


def cache_folder() -> Path:
    return Path(os.environ.get("KPCOSIM_CACHE") or platformdirs.user_cache_dir("kpcosim")).resolve()


def digest(parts: Iterable[str | bytes]) -> str:
    """A hash of the parts in which their boundaries count."""
    total = hashlib.sha256()
    for part in parts:
        total.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return total.hexdigest()


def cached(kind: str, content: Iterable[str | bytes], build: Callable[[Path], None]) -> Path:
    """The folder that `build` filled for this content, built now unless it is there."""
    entry = cache_folder() / kind / digest([sys.platform, platform.machine(), *content])[:32]
    if _is_whole(entry):
        return entry
    remove_abandoned_drafts()
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(entry.with_suffix(".lock")).acquire()
    except OSError as error:
        raise BuildError(
            f"The build cache {cache_folder()} cannot be written ({error.strerror}). "
            "Set KPCOSIM_CACHE to a folder that can."
        ) from error
    with lock:
        if not _is_whole(entry):
            _fill(entry, build)
    return entry


def remove_abandoned_drafts() -> None:
    """Those of builds that were killed. A live build holds its entry's lock."""
    for draft in list(cache_folder().glob("*/*.draft")):
        with contextlib.suppress(OSError), FileLock(draft.with_suffix(".lock"), timeout=0):
            shutil.rmtree(draft)


def _fill(entry: Path, build: Callable[[Path], None]) -> None:
    draft = entry.with_suffix(".draft")
    for stale in (draft, entry):
        shutil.rmtree(stale, ignore_errors=True)
    draft.mkdir()
    try:
        build(draft)
        (draft / _MANIFEST).write_text(_listing(draft), encoding="utf-8")
        draft.rename(entry)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _listing(folder: Path) -> str:
    files = sorted(path for path in folder.rglob("*") if path.is_file() and path.name != _MANIFEST)
    return "\n".join(f"{digest([path.read_bytes()])} {path.relative_to(folder)}" for path in files)


def _is_whole(entry: Path) -> bool:
    """False too for an entry that a cleaner or a full disk has damaged."""
    try:
        return (entry / _MANIFEST).read_text(encoding="utf-8") == _listing(entry)
    except (OSError, UnicodeDecodeError):
        return False
