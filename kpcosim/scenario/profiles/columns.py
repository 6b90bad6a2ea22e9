"""Which columns of a file are the time, and which drive which signal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from kpcosim.base.keys import shown
from kpcosim.base.signals import Layout
from kpcosim.base.units import SIGNAL_UNITS
from kpcosim.errors import KeyProblem, suggestion
from kpcosim.scenario.profiles.headers import matching, names_remarks, scale, split_unit
from kpcosim.scenario.profiles.locating import (
    begins_with_values,
    columns_of_numbers,
    first_row,
    is_headed_by_prose,
    sheet_by_name,
    sheet_by_place,
)
from kpcosim.scenario.profiles.sheet import LineProblem, Page, Sheet, is_value
from kpcosim.scenario.profiles.table import DATE_NAMES, TIME_NAMES, Column, ProfileTable
from kpcosim.scenario.profiles.times import is_millisecond_column
from kpcosim.simulation.timeline import Channel

# What instruments and loggers call the time. These count only where no time_step is stated.
_OTHER_TIME_NAMES = (
    *("elapsed time", "relative time", "time of day", "unix time", "epoch", "x-axis", "X_Value"),
    *("Zeit", "Uhrzeit", "Zeitstempel", "Datum/Zeit", "Datum/Uhrzeit"),
)
# These count only as the first column of numbers, and with a unit of time.
_AXIS_NAMES = ("X", "Source", "Second", "Seconds")


@dataclass(frozen=True)
class FileColumn:
    """A column of the file. `unit` is empty if the scenario's name for it includes the unit."""

    index: int
    unit: str


def find_sheet(table: ProfileTable, page: Page, drivable: Layout) -> Sheet | None:
    """The header is known by the time's name, or without a time by that of any column to read."""
    stepped = bool(table.time_step or page.time_step)
    read = [each for listed in (table.columns or {}).values() for each in _listed(listed)]
    clock = _listed(table.time_column or [])
    places = [each - 1 for each in read if isinstance(each, int)]
    are_placed = bool(read) and len(places) == len(read)
    if are_placed and clock and isinstance(clock[0], int):
        return sheet_by_place(page, clock[0] - 1, places, table.decimal)
    if are_placed and stepped and not clock:
        return sheet_by_place(page, None, places, table.decimal)

    keys = clock or [*TIME_NAMES, *DATE_NAMES]
    if stepped or isinstance(keys[0], int):
        keys = keys + (read or list(channels_by_name(drivable)))
    sheet = _sheet_with(keys, page, least=1 if stepped else 2)
    if clock or stepped or (sheet and _has_rows(sheet) and not is_headed_by_prose(sheet)):
        return sheet

    other = _sheet_with([*_OTHER_TIME_NAMES, *_AXIS_NAMES], page, least=2)
    if other and _has_rows(other) and _named_time(other, stepped=False):
        return other
    if are_placed:
        bare = sheet_by_place(page, 0, places, table.decimal)
        if bare and begins_with_values(bare):
            return bare
    return sheet


def _sheet_with(keys: Sequence[Column], page: Page, least: int) -> Sheet | None:
    names = [key for key in keys if isinstance(key, str)]

    def is_key(header: str) -> bool:
        return any(_sources(name, [header]) for name in names)

    return sheet_by_name(page, is_key, least)


def _has_rows(sheet: Sheet) -> bool:
    """False for a setting such as `Time,12:00:00`, which only looks like a header."""
    pairs = zip(sheet.headers, first_row(sheet), strict=False)
    names = [*TIME_NAMES, *DATE_NAMES, *_OTHER_TIME_NAMES, *_AXIS_NAMES]
    return any(matching(split_unit(name)[0], names) and is_value(cell) for name, cell in pairs)


def no_header(table: ProfileTable, page: Page) -> LineProblem:
    filled = ((number, line) for number, line in enumerate(page.lines, 1) if line.strip())
    number, first = next(filled, (1, ""))
    finding = f"begins with {shown(first.strip())}" if first else "is empty"
    places = ", ".join(map(str, columns_of_numbers(page)[:12]))
    hint = f" Its rows have numbers in the columns {places}." if places else ""
    return LineProblem(
        number,
        f"the file {finding}, and has no header with {shown(table.time_column or 'time')} and "
        f"another column.{hint} Write a header such as 'time,load_current[1]', or give the names "
        "or the places of the file's own columns in time_column and columns, as in columns = "
        "{ load_power = 2 }. If no column is the time, write time_step.",
    )


def time_sources(table: ProfileTable, sheet: Sheet, stepped: bool) -> list[FileColumn]:
    """The columns of the date, the time and its milliseconds, or fewer. Empty if rows count."""
    if table.time_column is not None:
        found = [_source(column, sheet) for column in _listed(table.time_column)]
    else:
        found = _named_time(sheet, stepped)
    if stepped:
        return found
    found = found or [_source(1, sheet)]
    following = found[-1].index + 1
    row = first_row(sheet)[: len(sheet.headers)]
    is_stamped = following < len(row) and ":" in row[following - 1]
    if is_stamped and is_millisecond_column(sheet.headers[following]):
        found.append(FileColumn(following, "ms"))
    return found


def _named_time(sheet: Sheet, stepped: bool) -> list[FileColumn]:
    time_names = TIME_NAMES if stepped else (*TIME_NAMES, *_OTHER_TIME_NAMES)
    found = []
    for names in (DATE_NAMES, time_names):
        present = [name for name in names if _sources(name, sheet.headers)]
        if present:
            found.append(_source(present[0], sheet))
    if found or stepped:
        return found
    axes = [source for name in _AXIS_NAMES for source in _sources(name, sheet.headers)]
    for axis in axes:
        is_first = axis.index == 0 or not sheet.headers[axis.index - 1]
        if is_first and scale(axis.unit or sheet.headers[axis.index], "s"):
            return [axis]
    return []


def _listed(columns: Column | Sequence[Column]) -> list[Column]:
    return [columns] if isinstance(columns, str | int) else list(columns)


def _sources(name: str, headers: list[str]) -> list[FileColumn]:
    """The columns that go by a name, with or without their unit."""
    parts = [split_unit(header) for header in headers]
    for spellings in (headers, [bare for bare, _ in parts]):
        if found := matching(name, spellings):
            return [FileColumn(i, parts[i][1]) for i, each in enumerate(spellings) if each in found]
    return []


def _source(name: Column, sheet: Sheet) -> FileColumn:
    if isinstance(name, int) and name <= len(sheet.headers):
        return FileColumn(name - 1, split_unit(sheet.headers[name - 1])[1])
    name = f"column {name}" if isinstance(name, int) else name
    found = _sources(name, sheet.headers)
    if not found:
        raise LineProblem(
            sheet.header_line,
            f"there is no column '{name}'.{suggestion(name, sheet.headers)} The header has "
            f"{', '.join(map(shown, sheet.headers[:12]))}.",
        )
    if len(found) > 1:
        first, second = (source.index + 1 for source in found[:2])
        raise LineProblem(
            sheet.header_line, f"columns {first} and {second} are both '{name}'. Rename one."
        )
    return found[0]


def channels_by_name(drivable: Layout) -> dict[str, list[Channel]]:
    """A signal's bare name stands for all of its elements, as one value does in an event."""
    names = {}
    for name, size in drivable.sizes.items():
        names[name] = [(name, i) for i in range(size)]
        names |= {f"{name}[{i + 1}]": [(name, i)] for i in range(size)}
    return names


def _choices(name: str, drivable: Layout) -> str:
    spans = (f"{n}[1] to [{size}]" if size > 1 else n for n, size in drivable.sizes.items())
    return f"{suggestion(name, drivable.columns())} A profile can drive {', '.join(spans)}."


def named_by_the_file(
    sheet: Sheet, clock: list[int], drivable: Layout
) -> dict[Channel, FileColumn]:
    known = channels_by_name(drivable)
    sources: dict[Channel, FileColumn] = {}
    for index, header in enumerate(sheet.headers):
        bare, unit = (header, "") if matching(header, known) else split_unit(header)
        names = matching(bare, known)
        if index in clock or (not names and _holds_no_values(sheet, index)):
            continue
        if len(names) != 1:
            raise LineProblem(
                sheet.header_line,
                f"column {index + 1}, {shown(header)}, is not the name of one signal."
                f"{_choices(bare, drivable)} Rename it, or choose what to read with columns.",
            )
        for name, i in known[names[0]]:
            if (name, i) in sources:
                raise LineProblem(
                    sheet.header_line,
                    f"columns {sources[name, i].index + 1} and {index + 1} both drive "
                    f"{name}[{i + 1}]. Keep one.",
                )
            sources[name, i] = FileColumn(index, unit)
    if not sources:
        raise LineProblem(sheet.header_line, f"names no signal.{_choices('', drivable)}")
    return sources


def _holds_no_values(sheet: Sheet, index: int) -> bool:
    """True for remarks, an empty column, and the row numbers that pandas and R put first."""
    if names_remarks(split_unit(sheet.headers[index])[0]):
        return True
    (cells,) = sheet.columns([index])
    words = [word.strip() for word in cells.text.split("\n")]
    if index == 0 and not cells.header and words[0] in ("0", "1"):
        return words == [str(int(words[0]) + row) for row in range(len(words))]
    return not any(map(is_value, words))


def named_by_the_table(
    key: str, columns: Mapping[str, Column | list[Column]], sheet: Sheet, drivable: Layout
) -> dict[Channel, FileColumn]:
    if not columns:
        raise KeyProblem(key, 'is empty. Write signals and headers, as in { load_power = "P" }.')
    known = channels_by_name(drivable)
    sources: dict[Channel, FileColumn] = {}
    for signal, headers in columns.items():
        if signal not in known:
            raise KeyProblem(f"{key}.{signal}", f"is an unknown key.{_choices(signal, drivable)}")
        channels = known[signal]
        headers = headers if isinstance(headers, list) else [headers] * len(channels)
        if len(headers) != len(channels):
            raise KeyProblem(
                f"{key}.{signal}",
                f"has {len(headers)} names. Write one name, not in a list, or a list of "
                f"{len(channels)}: one for each element.",
            )
        for (name, i), header in zip(channels, headers, strict=True):
            if (name, i) in sources:
                raise KeyProblem(f"{key}.{signal}", f"drives {name}[{i + 1}] again. Keep one.")
            source = _source(header, sheet)
            if name not in SIGNAL_UNITS and split_unit(str(header))[1]:  # to be taken as it is
                source = FileColumn(source.index, "")
            sources[name, i] = source
    return sources
