"""A result's folder. Its files are replaced all together or not at all, and the user's stay."""

import contextlib
import itertools
import json
import math
import os
import random
import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from kpcosim.errors import InputError, KpcosimError
from kpcosim.host.scratch import Scratch, abandoned, is_abandoned, remove_folder
from kpcosim.report.ownership import SUMMARY, has_checksums, result_files, with_checksums

_DRAFT = ".kpcosim-draft-"
_EARLIER = "earlier"  # in a draft, holds the files that it replaces
_FILES = "new"  # in a draft, holds the new files
_TURN = "has-the-turn"  # in a draft, while its command reads or replaces the folder's files
_MOST_NAMED = 5

# Replacing takes milliseconds, and the checksums of a very large result some seconds.
_LONGEST_WAIT_SECONDS = 60.0
_LONGEST_PAUSE_SECONDS = 0.05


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
        if len(lines) > _MOST_NAMED:
            lines[_MOST_NAMED:] = [f"And {len(lines) - _MOST_NAMED} more."]
        advice = (
            "Nothing is replaced without --force (in Python, force=True). Or choose another --out."
        )
        raise InputError("\n".join([*lines, advice]))


def check_replaceable(folder: Path, patterns: Iterable[str], force: bool) -> None:
    """Raise what `save` would raise for a result whose files match these patterns."""
    check_writable(folder)
    if folder.is_dir():
        with _draft(folder) as draft, _turn(draft):
            names = [path.name for pattern in patterns for path in folder.glob(pattern)]
            _replaceable_files(folder, names, force)


def _replaceable_files(folder: Path, names: Iterable[str], force: bool) -> set[str]:
    """The files that give way to a result with these names: the earlier result's, and any forced.

    Raises InputError if the user would lose a file, or part of a result that they have edited.
    """
    listed = result_files(folder, folder / SUMMARY)
    replaceable = {name for name, unchanged in listed.items() if unchanged}
    for draft in list(folder.glob(f"{_DRAFT}*")):  # perhaps of a process killed while it saved
        for part in (_FILES, _EARLIER):
            found = result_files(folder, draft / part / SUMMARY)
            replaceable |= {name for name, unchanged in found.items() if unchanged}
    taken = {name for name in (*names, SUMMARY) if os.path.lexists(folder / name)}
    reasons = dict.fromkeys(taken - replaceable, "is not from kpcosim's last result in this folder")
    reasons |= dict.fromkeys(listed.keys() - replaceable, "has been changed since kpcosim wrote it")
    refuse(folder, reasons, force)
    return replaceable | taken


def save(folder: Path, summary: dict[str, Any], write: Callable[[Path], None], force: bool) -> None:
    """`write` fills a draft folder. `summary.json` comes last, and lists the result's files."""
    check_writable(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _surviving_one_ctrl_c(), _draft(folder) as draft:
            new = draft / _FILES
            write(new)
            summary = with_checksums(json.loads(as_json(summary)), new.iterdir())
            (new / SUMMARY).write_text(as_json(summary), "utf-8")
            names = [*summary["files"], SUMMARY]
            with _turn(draft):
                earlier = _replaceable_files(folder, names, force)
                # A scenario in the earlier result may be the very one that was run.
                scenarios = {name for name in earlier if name.endswith(".toml")}
                _exchange(draft, names, folder, earlier - scenarios.difference(names))
                for left in abandoned(folder, _DRAFT):
                    remove_folder(left)
    except OSError as error:
        raise KpcosimError(f"{folder}: the results could not be saved: {error}") from error


def write_whole(path: Path, data: bytes) -> None:
    """One file, which a reader sees complete or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with _draft(path.parent) as draft:
        new = draft / _FILES / path.name
        new.write_bytes(data)
        new.replace(path)
    for left in abandoned(path.parent, _DRAFT):
        if not (left / _EARLIER).exists():  # else it tells the next `save` which files are ours
            remove_folder(left)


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
    scratch = Scratch(folder, _DRAFT)
    try:
        (scratch.path / _FILES).mkdir()
        yield scratch.path
    finally:
        if (scratch.path / _EARLIER).exists():  # it has files that could not be moved back
            scratch.abandon()
        else:
            scratch.remove()


@contextlib.contextmanager
def _turn(draft: Path) -> Iterator[None]:
    """Wait until no other live command works on the files of the draft's folder.

    Each claims the turn and then looks for other claims, so no two can both see none. A lock file
    would do too, but could never be removed safely from the user's folder.
    """
    folder = draft.parent
    claim = draft / _TURN
    deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
    while True:
        claim.touch()
        rivals = (other for other in folder.glob(f"{_DRAFT}*") if other != draft)
        if all(not os.path.lexists(other / _TURN) or is_abandoned(other) for other in rivals):
            break
        claim.unlink()
        if time.monotonic() > deadline:
            raise FileInUseError(
                f"Another command is saving into {folder}. Let it end, or choose another --out."
            )
        time.sleep(random.SystemRandom().uniform(0, _LONGEST_PAUSE_SECONDS))
    try:
        yield
    finally:
        claim.unlink(missing_ok=True)


def _exchange(draft: Path, names: list[str], folder: Path, earlier: set[str]) -> None:
    """Move the earlier files out and the new ones in. If one move fails, undo all."""
    aside = draft / _EARLIER
    aside.mkdir()
    summary_first = sorted(earlier, key=lambda name: name != SUMMARY)
    places = {name: aside / name for name in summary_first}
    if not has_checksums(folder):  # so an edit to the sources cannot be ruled out
        sources = (name for name in earlier if name.endswith((".c", ".h")))
        places |= {name: unused_path(folder / f"{name}.bak") for name in sources}
    moves = [(folder / name, place) for name, place in places.items()]
    moves += [(draft / _FILES / name, folder / name) for name in names]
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
def _surviving_one_ctrl_c() -> Iterator[None]:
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
