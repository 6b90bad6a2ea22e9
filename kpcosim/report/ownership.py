"""Which files are kpcosim's own: it wrote them, and no one has changed them since."""

import base64
import contextlib
import csv
import hashlib
import io
import json
import os
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

SUMMARY = "summary.json"
REPORT = "report.html"

# What copying one file may take, on a slow disk.
_COPY_SECONDS = 0.05
_COPY_BYTES_A_SECOND = 1e7
_SEAL = b"kpcosim sha256 "


def with_checksums(summary: dict[str, Any], paths: Iterable[Path]) -> dict[str, Any]:
    """The summary as it is saved: with the result's files, their checksums, and its own."""
    checksums = {path.name: _file_checksum(path) for path in sorted(paths)}
    listing = summary | {"files": list(checksums)}
    return listing | {"checksums": checksums | {SUMMARY: _summary_checksum(listing)}}


def result_files(folder: Path, summary_path: Path) -> dict[str, bool]:
    """Those in the folder that a summary lists, each with whether it is unchanged."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        summary = json.loads(summary_path.read_bytes())
        if not (summary["kpcosim"] and summary["format"]):
            return {}
        names = [name for name in (*summary["files"], SUMMARY) if Path(name).name == name]
        paths = [folder / name for name in names if (folder / name).is_file()]
        if "checksums" not in summary:
            edited = _edited_without_checksums(folder, paths, summary)
        else:
            saved = summary["checksums"]
            edited = {path for path in paths if _checksum(path) != saved.get(path.name)}
        return {path.name: path not in edited and not path.is_symlink() for path in paths}
    return {}


def has_checksums(folder: Path) -> bool:
    """False for a result of kpcosim 0.1.0."""
    with contextlib.suppress(OSError):
        return b'"checksums"' in (folder / SUMMARY).read_bytes()
    return True


def sealed_fmu(archive: bytes) -> bytes:
    """With its checksum as the zip's comment, for an FMU that has no summary beside it."""
    data = io.BytesIO(archive)
    with zipfile.ZipFile(data, "a") as fmu:
        fmu.comment = _SEAL + _entries_checksum(fmu)
    return data.getvalue()


def is_own_fmu(path: Path) -> bool:
    with contextlib.suppress(Exception), zipfile.ZipFile(path) as fmu:  # zipfile raises many kinds
        if fmu.comment:
            return fmu.comment == _SEAL + _entries_checksum(fmu) and not path.is_symlink()
        # kpcosim 0.1.0 sealed none, but it dates each entry 1980, and a zip tool does not.
        undated = all(entry.date_time[0] == 1980 for entry in fmu.infolist())
        with fmu.open("modelDescription.xml") as description:
            ours = b'generationTool="kpcosim ' in description.read(1 << 16)
        return undated and ours and not path.is_symlink()
    return False


def _entries_checksum(fmu: zipfile.ZipFile) -> bytes:
    entries = [(entry.filename, entry.file_size, entry.CRC) for entry in fmu.infolist()]
    return hashlib.sha256(json.dumps(entries).encode()).hexdigest().encode()


def _checksum(path: Path) -> str:
    if path.name == SUMMARY:
        with contextlib.suppress(ValueError, AttributeError):
            return _summary_checksum(json.loads(path.read_bytes()))
    return _file_checksum(path)


def _file_checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _summary_checksum(summary: dict[str, Any]) -> str:
    content = {key: value for key, value in summary.items() if key != "checksums"}
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def _edited_without_checksums(folder: Path, paths: list[Path], summary: Any) -> set[Path]:
    """kpcosim 0.1.0 wrote `summary.json` last, so a file that is newer has been edited.

    A copy of the folder has new dates, but these follow each other closely. An edit from before
    the copy shows only where the result holds the same fact twice.
    """
    return _newer_than_summary(folder, paths) | _changed_in_content(folder, paths, summary)


def _newer_than_summary(folder: Path, paths: list[Path]) -> set[Path]:
    latest = (folder / SUMMARY).stat().st_mtime
    edited = set()
    for path in sorted(paths, key=os.path.getmtime):
        state = path.stat()
        if state.st_mtime > latest + _COPY_SECONDS + state.st_size / _COPY_BYTES_A_SECOND:
            edited.add(path)
        else:
            latest = max(latest, state.st_mtime)
    return edited


def _changed_in_content(folder: Path, paths: list[Path], summary: Any) -> set[Path]:
    edited = set()
    page = (folder / REPORT).read_bytes() if folder / REPORT in paths else None
    runs = summary["runs"] if summary["command"] == "run" else {}
    for path in paths:
        if path.suffix == ".csv":
            intact = _is_regular_csv(path, runs.get(path.stem, {}).get("rows"))
        elif path.suffix == ".png":
            intact = page is None or b"," + base64.b64encode(path.read_bytes()) + b'"' in page
        elif page is not None and path.name == REPORT:
            intact = page.rstrip().endswith(b"</html>") and b" kpcosim " in page
        else:
            intact = path.suffix in (".c", ".h", ".json") or is_own_fmu(path)
        if not intact:
            edited.add(path)
    return edited


def _is_regular_csv(path: Path, rows: int | None) -> bool:
    """With rows of one width, as many as the summary says, and no line end of a spreadsheet's."""
    with path.open(encoding="utf-8", errors="replace", newline="") as file:
        try:
            widths = [len(row) for row in csv.reader(file)]
        except csv.Error:
            return False
        plain = file.newlines == "\n"
    return plain and len(set(widths)) == 1 and rows in (None, len(widths) - 1)
