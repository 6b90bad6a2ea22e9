"""The rows of a folder's sweeps, one JSON line each, appended as they finish.

A row is filed under a hash of all that decides it. So it serves any sweep that has the same case
and no other, and nothing in the file ever has to be removed.
"""

import contextlib
import json
import os
from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any

from kpcosim.errors import InputError, KpcosimError
from kpcosim.studies.sweep.jobs import Row

JOURNAL = "sweep-journal.jsonl"
MARGIN = "-margin"  # ends the hash of a line that holds a margin, not a case

_FIELDS = {"status": str, "reason": str, "figures": dict, "noise": dict, "warnings": list}


class Journal:
    def __init__(self, folder: Path) -> None:
        self.path = folder / JOURNAL

    def read(self, wanted: Container[str]) -> tuple[dict[str, Row], int]:
        """The wanted rows by their hashes, and how many cases it holds besides."""
        rows = {}
        others = set()
        try:
            with contextlib.suppress(FileNotFoundError), self.path.open("rb") as lines:
                for entry in filter(None, map(_entry, lines)):
                    if entry["id"] in wanted:
                        rows[entry["id"]] = Row(**{name: entry[name] for name in _FIELDS}).compact()
                    elif not entry["id"].endswith(MARGIN):
                        others.add(entry["id"])
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be read ({error.strerror}). Choose another folder."
            ) from error
        return rows, len(others)

    def append(self, identity: str, values: Mapping[str, Any], row: Row) -> None:
        entry = {"id": identity, "values": values} | {name: getattr(row, name) for name in _FIELDS}
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a+b") as file:
                file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
                torn = file.read(1) not in (b"", b"\n")  # and must not take this line with it
                file.seek(0, os.SEEK_END)
                file.write(b"\n" * torn + json.dumps(entry).encode() + b"\n")
        except OSError as error:
            raise KpcosimError(f"{self.path}: cannot be written ({error.strerror}).") from error


def _entry(line: bytes) -> dict[str, Any] | None:
    """None for a line that is torn or damaged. Its case is run again."""
    try:
        entry = json.loads(line)
        whole = all(isinstance(entry[name], kind) for name, kind in {"id": str, **_FIELDS}.items())
    except (ValueError, KeyError, TypeError, RecursionError):
        return None
    return dict(entry) if whole and entry["status"] in ("completed", "diverged", "failed") else None
