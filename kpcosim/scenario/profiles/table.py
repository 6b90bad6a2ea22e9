"""The keys of a `[[profiles]]` table, and a pandas table as one of them."""

from typing import TYPE_CHECKING, Annotated, Any, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from pydantic import BeforeValidator, model_validator

from kpcosim.base.keys import Number, Positive, Table, shown
from kpcosim.base.quantities import unit
from kpcosim.errors import suggestion
from kpcosim.scenario.profiles.headers import matching, split_unit

if TYPE_CHECKING:
    from pandas import DataFrame

TIME_NAMES = ("time", "t", "timestamp", "datetime")
DATE_NAMES = ("date", "datum")

Column = str | int
"""A header, or a place counted from 1."""


def _column(value: Any) -> Any:
    if not isinstance(value, str) and not (type(value) is int and value > 0):
        raise ValueError(f"is {shown(value)}. Write a name in quotes, or a place counted from 1.")
    return value


def _columns(value: Any) -> Any:
    if value and isinstance(value, list):
        return [_column(each) for each in value]
    return _column(value)


def _scale(value: Any) -> Any:
    scales = value.values() if isinstance(value, dict) else [value]
    for each in scales:
        is_factor = type(each) in (int, float) and 1e-30 < abs(each) < 1e30
        if not is_factor and not isinstance(each, str):
            raise ValueError(f'holds {shown(each)}. Write a factor, such as 10 or "100 mV/A".')
    return value


def _time_unit(value: Any) -> Any:
    """A unit alone is one of it."""
    return f"1 {value}" if isinstance(value, str) and value[:1].isalpha() else value


def _time_zone(value: Any) -> Any:
    try:
        ZoneInfo(value)
    except (ZoneInfoNotFoundError, ValueError, TypeError, OSError):
        hint = suggestion(str(value), available_timezones())
        raise ValueError(
            f'is {shown(value)}. Write a zone such as "Europe/Berlin".{hint}'
        ) from None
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
    time_zone: Annotated[str, BeforeValidator(_time_zone)] | None = None
    time_unit: Annotated[Positive, unit("s"), BeforeValidator(_time_unit)] | None = None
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
    text = frame.to_csv(index=False, na_rep="nan", lineterminator="\n")
    if text[:1].isdigit():  # columns with no names go by numbers, which are no row of values
        text = f"# {text}"
    return {"table": text}
