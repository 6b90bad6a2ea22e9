"""A result's folder. Its files appear whole or not at all, and never beside an earlier result's."""

import contextlib
import csv
import io
import json
import math
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kpcosim.errors import InputError, KpcosimError
from kpcosim.report import content, drawing
from kpcosim.report.findings import RESULT_FORMAT, Findings
from kpcosim.report.page import page

if TYPE_CHECKING:
    from pandas import DataFrame

SUMMARY, REPORT = "summary.json", "report.html"

_REPLACED = ".replaced.json"  # the earlier summary, while its files are being removed
_DRAFT = ".kpcosim-draft-"
_RUN_FILES = ("sampled.csv", "continuous.csv", "surrogate.csv")
_ATTACHMENTS = (".c", ".h", ".fmu")
_CSV_VALUES = 1 << 18  # formatted at once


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


def save(findings: Findings, folder: Path) -> None:
    """Other files in the folder stay. `summary.json` comes last, and lists the result's files."""
    check_writable(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _patience(), tempfile.TemporaryDirectory(dir=folder, prefix=_DRAFT) as draft:
            _commit(Path(draft), _write(findings, Path(draft)), folder)
    except OSError as error:
        raise KpcosimError(f"{folder}: the results could not be saved: {error}") from error


def write_whole(path: Path, data: bytes) -> None:
    """One file, which a reader sees complete or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=_DRAFT) as draft:
        Path(draft, path.name).write_bytes(data)
        Path(draft, path.name).replace(path)


def load(folder: Path) -> Findings:
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        if summary["format"] != RESULT_FORMAT:
            raise InputError(
                f"{folder}: has result format {summary['format']}, and this kpcosim reads "
                f"{RESULT_FORMAT}. Upgrade kpcosim."
            )
        if summary["command"] not in content.COMMANDS:
            raise KeyError(summary["command"])
        paths = [folder / Path(name).name for name in summary.pop("files")]
        tables = {path.stem: read_csv(path) for path in paths if path.suffix == ".csv"}
        attachments = {p.name: p.read_bytes() for p in paths if p.suffix in _ATTACHMENTS}
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder}: holds no whole kpcosim result ({error}).") from error
    return Findings(summary, tables, attachments)


def as_json(summary: dict[str, Any]) -> str:
    """Strict JSON, in which a number that is not finite is null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(summary), indent=2) + "\n"


def read_csv(path: Path) -> "DataFrame":
    import pandas as pd

    # From 3.1 on pandas always reads every bit, and deprecates the option that asks for it.
    exact = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
    return pd.read_csv(path) if exact else pd.read_csv(path, float_precision="round_trip")


def write_csv(table: "DataFrame", path: Path) -> None:
    """At full precision: each number reads back to the same bits."""
    if any(dtype != "float64" for dtype in table.dtypes):
        table.to_csv(path, index=False, lineterminator="\n")
        return
    # Pydantic's JSON writer gives the same shortest digits as pandas, several times faster.
    from pydantic_core import to_json

    csv.writer(header := io.StringIO(), lineterminator="\n").writerow(table.columns)
    values = table.to_numpy()
    step = max(1, _CSV_VALUES // max(1, values.shape[1]))
    with path.open("wb") as file:
        file.write(header.getvalue().encode())
        for first in range(0, len(values), step):
            text = to_json(values[first : first + step].tolist(), inf_nan_mode="constants")
            file.write(text[2:-2].replace(b"],[", b"\n").replace(b"NaN", b"") + b"\n")


def _write(findings: Findings, draft: Path) -> list[str]:
    for name, table in findings.tables.items():
        write_csv(table, draft / f"{name}.csv")
    for name, data in findings.attachments.items():
        (draft / name).write_bytes(data)
    charts = content.charts(findings)
    images = {chart.name: drawing.png(chart) for chart in charts}
    for name, image in images.items():
        (draft / f"{name}.png").write_bytes(image)
    (draft / REPORT).write_text(page(findings, charts, images), "utf-8", errors="replace")
    names = sorted(path.name for path in draft.iterdir())
    (draft / SUMMARY).write_text(as_json(findings.summary | {"files": names}), "utf-8")
    return names


def _commit(draft: Path, names: list[str], folder: Path) -> None:
    stale = {*_RUN_FILES, REPORT, *_listed(folder / _REPLACED), *_listed(folder / SUMMARY)}
    (draft / _REPLACED).write_text(json.dumps({"format": 1, "files": sorted({*stale, *names})}))
    (draft / _REPLACED).replace(folder / _REPLACED)
    for name in (SUMMARY, *stale):
        (folder / name).unlink(missing_ok=True)
    for name in (*names, SUMMARY):
        (draft / name).replace(folder / name)
    (folder / _REPLACED).unlink(missing_ok=True)
    for left in folder.glob(f"{_DRAFT}*"):  # by a process that was killed while it saved
        if left != draft and left.stat().st_mtime < draft.stat().st_mtime - 3600:
            shutil.rmtree(left, ignore_errors=True)


def _listed(path: Path) -> list[str]:
    """The files of the result that a summary belongs to."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        summary = json.loads(path.read_bytes())
        names = [name for name in summary["files"] if Path(name).name == name]
        ours = (".csv", ".png", *_ATTACHMENTS)
        return [name for name in names if summary["format"] and name.endswith(ours)]
    return []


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
