"""A result's folder. Its files are replaced all together or not at all, and the user's stay."""

import contextlib
import itertools
import json
import math
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from kpcosim.errors import InputError, KpcosimError
from kpcosim.report.ownership import SUMMARY, has_checksums, result_files, with_checksums

_DRAFT = ".kpcosim-draft-"
_EARLIER = "earlier"  # in a draft, holds the files that it replaces
_MOST_NAMED = 5


class FileInUseError(KpcosimError):
    """A file could not be replaced, and the folder is as it was."""


def check_writable(folder: Path) -> None:
    """Find out before the work, not after it, that its results cannot be saved."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        with tempfile.TemporaryFile(dir=existing):
            pass
    except OSError as error:
        raise InputError(
            f"{folder}: results cannot be written there ({error.strerror}). Choose another folder."
        ) from error


def refuse(folder: Path, reasons: dict[str, str], force: bool) -> None:
    """`reasons` says of each file that would be lost why it is the user's."""
    if folders := [name for name in reasons if (folder / name).is_dir()]:
        raise InputError(f"{folder / folders[0]} is a folder, where a file must go. Move it.")
    if reasons and not force:
        lines = [f"{folder / name} {reason}." for name, reason in sorted(reasons.items())]
        more = [f"And {len(lines) - _MOST_NAMED} more."] * (len(lines) > _MOST_NAMED)
        advice = (
            "Nothing is replaced without --force (in Python, force=True). Or choose another --out."
        )
        raise InputError("\n".join([*lines[:_MOST_NAMED], *more, advice]))


def replaceable_files(folder: Path, names: Iterable[str], force: bool) -> set[str]:
    """The files that give way to a result with these names: the earlier result's, and any forced.

    Raises InputError if the user would lose a file, or part of a result that they have edited.
    """
    check_writable(folder)
    listed = result_files(folder, folder / SUMMARY)
    own = {name for name, unchanged in listed.items() if unchanged}
    for summary in folder.glob(f"{_DRAFT}*/**/{SUMMARY}"):  # of a process killed while it saved
        own |= {name for name, unchanged in result_files(folder, summary).items() if unchanged}
    taken = {name for name in (*names, SUMMARY) if os.path.lexists(folder / name)}
    reasons = dict.fromkeys(taken - own, "is not from kpcosim's last result in this folder")
    reasons |= dict.fromkeys(listed.keys() - own, "has been changed since kpcosim wrote it")
    refuse(folder, reasons, force)
    return own | taken


def save(folder: Path, summary: dict[str, Any], write: Callable[[Path], None], force: bool) -> None:
    """`write` fills a draft folder. `summary.json` comes last, and lists the result's files."""
    check_writable(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _patience(), _draft(folder) as draft:
            write(draft)
            summary = with_checksums(json.loads(as_json(summary)), draft.iterdir())
            names = [*summary["files"], SUMMARY]
            earlier = replaceable_files(folder, names, force)
            # A scenario in the earlier result may be the very one that was run.
            earlier -= {name for name in earlier if name.endswith(".toml") and name not in names}
            (draft / SUMMARY).write_text(as_json(summary), "utf-8")
            _exchange(draft, names, folder, earlier)
            for left in folder.glob(f"{_DRAFT}*"):
                if left.stat().st_mtime < draft.stat().st_mtime - 3600:
                    shutil.rmtree(left, ignore_errors=True)
    except OSError as error:
        raise KpcosimError(f"{folder}: the results could not be saved: {error}") from error


def write_whole(path: Path, data: bytes) -> None:
    """One file, which a reader sees complete or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with _draft(path.parent) as draft:
        (draft / path.name).write_bytes(data)
        (draft / path.name).replace(path)


def as_json(summary: dict[str, Any]) -> str:
    """Strict JSON, in which a number that is not finite is null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(summary), indent=2) + "\n"


@contextlib.contextmanager
def _draft(folder: Path) -> Iterator[Path]:
    draft = Path(tempfile.mkdtemp(dir=folder, prefix=_DRAFT))
    try:
        yield draft
    finally:
        if not (draft / _EARLIER).exists():  # else it has files that could not be moved back
            shutil.rmtree(draft, ignore_errors=True)


def _exchange(draft: Path, names: list[str], folder: Path, earlier: set[str]) -> None:
    """Move the earlier files out and the new ones in. If one move fails, undo all."""
    (aside := draft / _EARLIER).mkdir()
    places = {name: aside / name for name in sorted(earlier, key=lambda name: name != SUMMARY)}
    if not has_checksums(folder):  # so an edit to the sources cannot be ruled out
        sources = (name for name in earlier if name.endswith((".c", ".h")))
        places |= {name: unused_path(folder / f"{name}.bak") for name in sources}
    moves = [(folder / name, place) for name, place in places.items()]
    moves += [(draft / name, folder / name) for name in names]
    done = []
    try:
        for source, target in moves:
            source.replace(target)
            done.append((source, target))
    except BaseException as error:
        for origin, place in reversed(done):
            place.replace(origin)
        aside.rmdir()
        if not isinstance(error, OSError):
            raise
        raise FileInUseError(
            f"{folder / source.name} cannot be replaced ({error.strerror}). If another program has "
            "it open, close it there. The earlier result is whole."
        ) from error
    shutil.rmtree(aside, ignore_errors=True)


def unused_path(path: Path) -> Path:
    """This one, or else the first of NAME-2, NAME-3, ... that is free."""
    others = (path.with_name(f"{path.name}-{number}") for number in itertools.count(2))
    return next(free for free in itertools.chain([path], others) if not os.path.lexists(free))


@contextlib.contextmanager
def _patience() -> Iterator[None]:
    """Let the saving finish after one Ctrl-C. A second one stops it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.getsignal(signal.SIGINT) or signal.SIG_DFL
    signal.signal(signal.SIGINT, lambda *_: signal.signal(signal.SIGINT, before))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
