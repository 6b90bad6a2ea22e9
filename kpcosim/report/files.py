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
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kpcosim.errors import InputError, KpcosimError

if TYPE_CHECKING:
    from pandas import DataFrame

SUMMARY, REPORT = "summary.json", "report.html"

_REPLACED = ".replaced.json"  # the earlier summary, while its files are being removed
_DRAFT = ".kpcosim-draft-"
_RUN_FILES = ("sampled.csv", "continuous.csv", "surrogate.csv")
ATTACHMENTS = (".c", ".h", ".fmu")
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


def save(folder: Path, summary: dict[str, Any], write: Callable[[Path], None]) -> None:
    """`write` fills a draft folder. `summary.json` comes last, and lists the result's files."""
    check_writable(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _patience(), tempfile.TemporaryDirectory(dir=folder, prefix=_DRAFT) as draft:
            write(Path(draft))
            names = sorted(path.name for path in Path(draft).iterdir())
            Path(draft, SUMMARY).write_text(as_json(summary | {"files": names}), "utf-8")
            _commit(Path(draft), names, folder)
    except OSError as error:
        raise KpcosimError(f"{folder}: the results could not be saved: {error}") from error


def write_whole(path: Path, data: bytes) -> None:
    """One file, which a reader sees complete or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=_DRAFT) as draft:
        Path(draft, path.name).write_bytes(data)
        Path(draft, path.name).replace(path)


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


def csv_chunks(table: "DataFrame") -> Iterator[bytes]:
    """At full precision: each number reads back to the same bits."""
    if any(dtype != "float64" for dtype in table.dtypes):
        yield table.to_csv(index=False, lineterminator="\n").encode()
        return
    # Pydantic's JSON writer gives the same shortest digits as pandas, several times faster.
    from pydantic_core import to_json

    csv.writer(header := io.StringIO(), lineterminator="\n").writerow(table.columns)
    yield header.getvalue().encode()
    values = table.to_numpy()
    step = max(1, _CSV_VALUES // max(1, values.shape[1]))
    for first in range(0, len(values), step):
        text = to_json(values[first : first + step].tolist(), inf_nan_mode="constants")
        yield text[2:-2].replace(b"],[", b"\n").replace(b"NaN", b"") + b"\n"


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
        ours = (".csv", ".png", *ATTACHMENTS)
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
