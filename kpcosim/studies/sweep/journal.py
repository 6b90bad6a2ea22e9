"""The rows of a folder's sweeps, one JSON line each, appended as they finish.

A row is filed under a hash of its case, with the fingerprints of what the user's code read in it.
So it serves any sweep that has the same case and files and no other, and nothing in the file ever
has to be removed.
"""

import contextlib
import json
import os
from collections.abc import Callable, Container, Mapping
from pathlib import Path
from typing import Any

from kpcosim.errors import InputError, KpcosimError
from kpcosim.studies.sweep.jobs import Row

JOURNAL = "sweep-journal.jsonl"
MARGIN = "-margin"  # ends the hash of a line that holds a margin, not a case

_FIELDS = {
    "status": str,
    "reason": str,
    "figures": dict,
    "noise": dict,
    "reads": dict,
    "warnings": list,
}


class Journal:
    def __init__(self, folder: Path) -> None:
        self.path = folder / JOURNAL

    def read(
        self, wanted: Container[str], differences: Callable[[Mapping[str, str]], list[str]]
    ) -> tuple[dict[str, Row], int]:
        """The wanted rows by their hashes, and how many cases it holds besides.

        `differences` gives those of a row's reads that have changed since.
        """
        rows = {}
        others = set()
        try:
            with contextlib.suppress(FileNotFoundError), self.path.open("rb") as lines:
                for entry in filter(None, map(_entry, lines)):
                    if entry["id"] in wanted and not differences(entry["reads"]):
                        rows[entry["id"]] = Row(**{name: entry[name] for name in _FIELDS}).compact()
                    elif not entry["id"].endswith(MARGIN):
                        others.add(entry["id"])
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be read ({error.strerror}). Choose another folder."
            ) from error
        return rows, len(others - rows.keys())

    def append(self, identity: str, values: Mapping[str, Any], row: Row) -> None:
        """Only a row that may be used again. A failure may lie with the machine."""
        if row.status == "failed" or row.unseen:
            return
        entry = {"id": identity, "values": values} | {name: getattr(row, name) for name in _FIELDS}
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a+b") as file:
                file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
                torn = file.read(1) not in (b"", b"\n")  # and must not take this line with it
                file.seek(0, os.SEEK_END)
                line = json.dumps(entry).encode() + b"\n"
                file.write(b"\n" + line if torn else line)
        except OSError as error:
            raise KpcosimError(f"{self.path}: cannot be written ({error.strerror}).") from error


def _entry(line: bytes) -> dict[str, Any] | None:
    """None for a line that is torn or damaged. Its case is run again."""
    try:
        entry = {"reads": {}} | json.loads(line)  # which the first releases did not write
        whole = all(isinstance(entry[name], kind) for name, kind in {"id": str, **_FIELDS}.items())
    except (ValueError, KeyError, TypeError, RecursionError):
        return None
    return dict(entry) if whole and entry["status"] in ("completed", "diverged") else None
