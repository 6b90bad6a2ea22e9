"""The keys of a `[[profiles]]` table, and a pandas table as one of them."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator, model_validator

from kpcosim.base.keys import Number, Positive, Table, shown
from kpcosim.base.quantities import unit
from kpcosim.scenario.profiles.headers import matching, split_unit

if TYPE_CHECKING:
    from pandas import DataFrame

TIME_NAMES = ("time", "t", "timestamp", "datetime")
DATE_NAMES = ("date",)

Column = str | int
"""A header, or a place counted from 1."""


def _column(value: Any) -> Any:
    if not isinstance(value, str) and not (type(value) is int and value > 0):
        raise ValueError(f"is {shown(value)}. Write a name in quotes, or a place counted from 1.")
    return value


def _columns(value: Any) -> Any:
    return list(map(_column, value)) if value and isinstance(value, list) else _column(value)


def _scale(value: Any) -> Any:
    for each in value.values() if isinstance(value, dict) else [value]:
        if not isinstance(each, str) and not (
            type(each) in (int, float) and 1e-30 < abs(each) < 1e30
        ):
            raise ValueError(f'holds {shown(each)}. Write a factor, such as 10 or "100 mV/A".')
    return value


Columns = Annotated[Column | list[Column], BeforeValidator(_columns)]


class ProfileTable(Table):
    file: str | None = None
    table: str | None = None
    """In place of a file, its text."""

    sheet: Annotated[Column, BeforeValidator(_column)] | None = None
    interpolation: Literal["hold", "linear"] = "hold"
    time_column: Columns | None = None
    time_format: str | None = None
    time_step: Annotated[Positive, unit("s")] | None = None
    start_time: Annotated[Number, unit("s")] | None = None
    time_scale: Positive | None = None
    columns: dict[str, Columns] | None = None
    scale: Annotated[float | str | dict[str, float | str], BeforeValidator(_scale)] | None = None
    delimiter: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None

    @model_validator(mode="before")
    @classmethod
    def _one_source(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        if ("file" in keys) == ("table" in keys):
            raise ValueError('needs either a file, as in file = "loads.csv", or a table.')
        name = "file" if "file" in keys else "table"
        if isinstance(keys[name], dict) and "table" in keys[name]:  # from `frame_as_profile`
            return {key: value for key, value in keys.items() if key != name} | keys[name]
        return keys


def frame_as_profile(given: "DataFrame") -> dict[str, str]:
    """As text, which keeps every digit, travels to a sweep's workers and is saved with a result."""
    import pandas as pd

    frame = given.rename(columns=str)
    timed = any(matching(split_unit(name)[0], TIME_NAMES) for name in map(str, frame.columns))
    if not timed and (frame.index.name or not isinstance(frame.index, pd.RangeIndex)):
        name = frame.index.name if frame.index.dtype.kind in "iuf" else None
        # Whole numbers without a name are what is left of row numbers after a filter.
        if name or frame.index.dtype.kind not in "iu":
            frame = frame.reset_index(names=name or "time")
    for place, dtype in enumerate(frame.dtypes):
        column = frame.iloc[:, place]
        if dtype.kind in "bm":
            numbers = column.dt.total_seconds() if dtype.kind == "m" else column.astype(float)
            frame.isetitem(place, numbers.to_numpy())
    return {"table": frame.to_csv(index=False, na_rep="nan", lineterminator="\n")}
