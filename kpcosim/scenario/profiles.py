"""A `[[profiles]]` table and its file, as a track for each channel that it drives."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np

from kpcosim.errors import InputError, KeyProblem, suggestion
from kpcosim.keys import shown
from kpcosim.scenario.profiles_headers import USUAL, is_scaled, matching, scale, split_unit
from kpcosim.scenario.profiles_numbers import notation, stamped_times
from kpcosim.scenario.profiles_sheet import NUMERIC, Cells, LineProblem, Sheet, find_sheet
from kpcosim.scenario.schema import ProfileTable
from kpcosim.signals import Layout, Vector
from kpcosim.simulation.timeline import Channel, Track
from kpcosim.textfiles import read_text
from kpcosim.units import SIGNAL_UNITS

# The least value of a signal, and how to say so.
LEAST = {"load_conductance": (0.0, "0 or more"), "voltage_reference": (1e-100, "above 0")}

_FILE_BYTES = 512 << 20
_TIME_NAMES = ("time", "t", "timestamp")


@dataclass(frozen=True)
class _Source:
    """A column of the file. `unit` is empty if the scenario's name for it includes the unit."""

    index: int
    unit: str


def read_profile(
    key: str, table: ProfileTable, path: Path, drivable: Layout
) -> dict[Channel, Track]:
    """Raises KeyProblem, with the file, the line and the cause."""
    try:
        return _tracks(key, table, read_text(path, _FILE_BYTES), drivable)
    except LineProblem as error:
        raise KeyProblem(key, f"{path}, {error}") from None
    except KeyProblem:
        raise
    except InputError as error:
        raise KeyProblem(f"{key}.file", str(error)) from None


def _tracks(key: str, table: ProfileTable, text: str, drivable: Layout) -> dict[Channel, Track]:
    sheet, time = _sheet(table, text)
    if table.columns is None:
        sources = _named_by_the_file(sheet, time.index, drivable)
    else:
        sources = _named_by_the_table(f"{key}.columns", table.columns, sheet, drivable)
    wanted = sorted({time.index, *(source.index for source in sources.values())})
    cells = dict(zip(wanted, sheet.columns(wanted), strict=True))

    times = stamped_times(cells[time.index])
    numeric = [i for i in wanted if times is None or i != time.index]
    written = notation([cells[i] for i in numeric], sheet.delimiter, table.decimal)
    numbers = {i: written.numbers(cells[i]) for i in numeric}
    if times is None:
        times = _in_si(sheet, time, numbers[time.index], "s")
    _check_order(times, cells[time.index])

    tracks = {}
    for (name, i), source in sources.items():
        if source.index not in numbers:
            raise KeyProblem(f"{key}.columns.{name}", "names the time column. Name another.")
        values = _in_si(sheet, source, numbers[source.index], SIGNAL_UNITS.get(name))
        least, physical = LEAST.get(name, (-np.inf, ""))
        for row in np.flatnonzero(values < least)[:1]:
            cause = f"which is not physical. Write values {physical}."
            raise cells[source.index].problem(int(row), cause)
        tracks[name, i] = _track(times, values, table.interpolation, cells[source.index])
    return tracks


def _sheet(table: ProfileTable, text: str) -> tuple[Sheet, _Source]:
    names = _TIME_NAMES if table.time_column is None else (table.time_column,)

    def is_time(header: str) -> bool:
        return any(_sources(name, [header]) for name in names)

    sheet = find_sheet(text, table.delimiter, is_time)
    if sheet is None:
        first = text.lstrip()[:200].partition("\n")[0]
        raise LineProblem(
            text.count("\n", 0, text.index(first)) + 1,
            f"the file {f'begins with {shown(first)}' if first else 'is empty'}, and has no header "
            f"with '{names[0]}' and another column. Write one such as 'time,load_current[1]', or "
            "name the file's own in time_column and columns.",
        )
    name = next(name for name in names if _sources(name, sheet.headers))
    return sheet, _source(name, sheet)


def _sources(name: str, headers: list[str]) -> list[_Source]:
    """The columns that go by a name, with or without their unit."""
    parts = [split_unit(header) for header in headers]
    whole = matching(name, headers)
    bare = [] if whole else matching(name, (bare for bare, _ in parts))
    return [
        _Source(i, unit)
        for i, (header, (without, unit)) in enumerate(zip(headers, parts, strict=True))
        if header in whole or without in bare
    ]


def _source(name: str, sheet: Sheet) -> _Source:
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


def _channels(drivable: Layout) -> dict[str, list[Channel]]:
    """A signal's bare name stands for all of its elements, as one value does in an event."""
    names = {}
    for name, size in drivable.sizes.items():
        names[name] = [(name, i) for i in range(size)]
        names |= {f"{name}[{i + 1}]": [(name, i)] for i in range(size)}
    return names


def _choices(name: str, drivable: Layout) -> str:
    spans = (f"{n}[1] to [{size}]" if size > 1 else n for n, size in drivable.sizes.items())
    return f"{suggestion(name, drivable.columns())} A profile can drive {', '.join(spans)}."


def _named_by_the_file(sheet: Sheet, time: int, drivable: Layout) -> dict[Channel, _Source]:
    known = _channels(drivable)
    sources: dict[Channel, _Source] = {}
    for index, header in enumerate(sheet.headers):
        bare, unit = (header, "") if matching(header, known) else split_unit(header)
        names = matching(bare, known)
        if index == time or (not names and _holds_no_values(sheet, index)):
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
            sources[name, i] = _Source(index, unit)
    if not sources:
        raise LineProblem(sheet.header_line, f"names no signal.{_choices('', drivable)}")
    return sources


def _holds_no_values(sheet: Sheet, index: int) -> bool:
    """True for remarks, an empty column, and the row numbers that pandas and R put first."""
    (cells,) = sheet.columns([index])
    words = [word.strip() for word in cells.text.split("\n")]
    if index == 0 and not cells.header and words[0] in ("0", "1"):
        return words == [str(int(words[0]) + row) for row in range(len(words))]
    return not any(map(NUMERIC.match, words))


def _named_by_the_table(
    key: str, columns: Mapping[str, str | list[str]], sheet: Sheet, drivable: Layout
) -> dict[Channel, _Source]:
    if not columns:
        raise KeyProblem(key, 'is empty. Write signals and headers, as in { load_power = "P" }.')
    known = _channels(drivable)
    sources: dict[Channel, _Source] = {}
    for signal, headers in columns.items():
        if signal not in known:
            raise KeyProblem(f"{key}.{signal}", f"is an unknown key.{_choices(signal, drivable)}")
        channels = known[signal]
        headers = [headers] * len(channels) if isinstance(headers, str) else headers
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
            as_written = name not in SIGNAL_UNITS and split_unit(header)[1]
            sources[name, i] = _Source(source.index, "") if as_written else source
    return sources


def _in_si(sheet: Sheet, source: _Source, values: Vector, base: str | None) -> Vector:
    header = sheet.headers[source.index]
    if base is None and is_scaled(source.unit):
        raise LineProblem(
            sheet.header_line,
            f"'{header}' is in {source.unit}, and the unit of the signal that it drives is not "
            "known. Convert the column, or write its whole header in columns to take it as it is.",
        )
    factor = Fraction(1) if base is None else scale(source.unit, base)
    if factor is None:
        raise LineProblem(
            sheet.header_line,
            f"'{header}' has the unit '{source.unit}'. Write one of "
            f"{', '.join(USUAL[base or ''])}.",
        )
    # Dividing by 1000 gives the number that its decimal digits name; multiplying by 1e-3 may not.
    return values * factor.numerator / factor.denominator


def _check_order(times: Vector, cells: Cells) -> None:
    steps = np.diff(times)
    for row in np.flatnonzero(steps < 0)[:1]:
        cause = f"so time goes backwards after line {cells.lines[row]}. Sort the rows by time."
        raise cells.problem(int(row) + 1, cause)
    for row in np.flatnonzero((steps[1:] == 0) & (steps[:-1] == 0))[:1]:
        cause = "the third row at that time. Two rows make a jump; for more, write more digits."
        raise cells.problem(int(row) + 2, cause)


def _track(times: Vector, values: Vector, interpolation: str, cells: Cells) -> Track:
    """Two rows at one time are a jump, from the first value to the second."""
    if interpolation == "linear":
        return Track.interpolated(times, values)
    changes = np.diff(values, prepend=np.nan) != 0
    for row in np.flatnonzero((np.diff(times) == 0) & changes[:-1] & changes[1:])[:1]:
        cause = f"but line {cells.lines[row]} sets another value at the same time. Keep one."
        raise cells.problem(int(row) + 1, cause)
    return Track.held(times, values)
