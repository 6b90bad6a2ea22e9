"""Tables as CSV files, which read back unchanged and in which text stays text in a spreadsheet."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kpcosim.base.signals import Matrix

if TYPE_CHECKING:
    from pandas import DataFrame

_VALUES_AT_ONCE = 1 << 14  # their text stays in the processor's cache
# What a spreadsheet or pandas would take for a formula, a number, a date or a truth value. Such
# text gets an apostrophe in front, as it does when typed into a cell.
_NOT_TEXT = re.compile(
    r"'*\s*([=+@-].*|[\d.][\d\s.,:/%e+-]*|(true|false|nan|inf|infinity)\s*)",
    re.IGNORECASE | re.DOTALL,
)


def csv_chunks(table: "DataFrame") -> Iterator[bytes]:
    """At full precision: each number reads back to the same bits."""
    if any(dtype != "float64" for dtype in table.dtypes):
        text = _with_text(table, _guarded).to_csv(index=False, lineterminator="\n")
        yield text.encode(errors="replace")
        return
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(map(_guarded, table.columns))
    yield header.getvalue().encode()
    values = table.to_numpy()
    step = max(1, _VALUES_AT_ONCE // max(1, values.shape[1]))
    for first in range(0, len(values), step):
        yield _lines(values[first : first + step])


def _lines(values: Matrix) -> bytes:
    """Pydantic's JSON writer gives the same shortest digits as pandas, several times faster."""
    from pydantic_core import to_json

    listed = to_json(values.ravel().tolist(), inf_nan_mode="constants")
    if np.isnan(values).any():
        listed = listed.replace(b"NaN", b"")
    text = np.frombuffer(listed, np.uint8)[1:].copy()
    columns = values.shape[1]
    commas = np.flatnonzero(text == ord(","))
    text[commas[columns - 1 :: columns]] = ord("\n")
    text[-1] = ord("\n")
    return text.tobytes()


def read_csv(path: Path, text_columns: Iterable[str] = ()) -> "DataFrame":
    """An empty cell is NaN, or in one of `text_columns` an empty text."""
    import pandas as pd

    options: dict[str, Any] = {"keep_default_na": False, "na_values": [""], "low_memory": False}
    # From 3.1 on pandas always reads every bit, and deprecates the option that asks for it.
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
        options["float_precision"] = "round_trip"
    table = _with_text(pd.read_csv(path, **options), _unguarded)
    for name in table.columns.intersection(list(text_columns)):
        table[name] = [cell if isinstance(cell, str) else "" for cell in table[name]]
    return table


def _with_text(table: "DataFrame", change: Callable[[Any], Any]) -> "DataFrame":
    """With the change made to its header and to each cell that may hold text."""
    text_columns = [name for name, dtype in table.dtypes.items() if dtype.kind == "O"]
    changed = {str(name): table[name].map(change) for name in text_columns}
    return table.assign(**changed).rename(columns=change)


def _guarded(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    cell = cell.replace("\r\n", "\n").replace("\r", "\n")  # csv leaves a lone CR unquoted
    return f"'{cell}" if _NOT_TEXT.fullmatch(cell) else cell


def _unguarded(cell: Any) -> Any:
    guarded = isinstance(cell, str) and cell.startswith("'") and _NOT_TEXT.fullmatch(cell)
    return cell[1:] if guarded else cell
