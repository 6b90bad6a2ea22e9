"""A `[[profiles]]` table and its file, as a track for each channel that it drives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np

from kpcosim.base.keys import shown
from kpcosim.base.signals import Layout, Vector
from kpcosim.base.units import SIGNAL_UNITS
from kpcosim.errors import InputError, KeyProblem, suggestion
from kpcosim.scenario.profiles.formats import read_pages
from kpcosim.scenario.profiles.headers import (
    USUAL,
    is_scaled,
    matching,
    probe_factor,
    scale,
    split_unit,
)
from kpcosim.scenario.profiles.numbers import notation
from kpcosim.scenario.profiles.sheet import (
    NUMERIC,
    Cells,
    LineProblem,
    Page,
    Sheet,
    bare_sheet,
    find_sheet,
)
from kpcosim.scenario.profiles.table import DATE_NAMES, TIME_NAMES, Column, ProfileTable
from kpcosim.scenario.profiles.times import (
    check_not_days,
    check_order,
    counted_times,
    stamped_times,
)
from kpcosim.simulation.timeline import Channel, Track

# The least value of a signal, and how to say so.
LEAST = dict.fromkeys(
    ("load_conductance", "source_voltage", "voltage_reference"), (0.0, "0 or more")
)


@dataclass(frozen=True)
class _FileColumn:
    """A column of the file. `unit` is empty if the scenario's name for it includes the unit."""

    index: int
    unit: str


def read_profile(
    key: str, table: ProfileTable, path: Path | None, drivable: Layout
) -> dict[Channel, Track]:
    """From the file at `path`, or from `table.table`. Raises KeyProblem with the line and cause."""
    place = str(path or "the table")
    try:
        pages = read_pages(path, table)
        sheets = {name: _sheet(table, page, drivable) for name, page in pages.items()}
        fitting = [name for name, sheet in sheets.items() if sheet]
        if len(fitting) > 1:
            names = ", ".join(map(shown, fitting))
            raise KeyProblem(
                f"{key}.sheet", f"is missing. Write which to read of {place}: {names}."
            )
        name = next(iter(fitting or pages))
        place += f", sheet '{name}'" if name else ""
        if (sheet := sheets[name]) is None:
            raise _no_header(table, pages[name])
        return _tracks(key, table, sheet, drivable)
    except LineProblem as error:
        raise KeyProblem(key, f"{place}, {error}") from None
    except KeyProblem:
        raise
    except InputError as error:
        raise KeyProblem(f"{key}.file", str(error)) from None


def _tracks(key: str, table: ProfileTable, sheet: Sheet, drivable: Layout) -> dict[Channel, Track]:
    step = table.time_step or sheet.page.time_step
    clock = _time_sources(table, sheet, stepped=bool(step))
    if table.columns is None:
        sources = _named_by_the_file(sheet, [each.index for each in clock], drivable)
    else:
        sources = _named_by_the_table(f"{key}.columns", table.columns, sheet, drivable)
    scales = _scales(f"{key}.scale", table.scale, sources, drivable)
    wanted = sorted({source.index for source in (*clock, *sources.values())})
    cells = dict(zip(wanted, sheet.columns(wanted), strict=True))

    stamps = [cells[each.index] for each in clock]
    times = stamped_times(stamps, table.time_format) if stamps and not step else None
    driving = {source.index for source in sources.values()} - {each.index for each in clock}
    numeric = sorted(driving | {each.index for each in clock[-1:] if times is None})
    written = notation([cells[i] for i in numeric], sheet.delimiter, table.decimal)
    numbers = {i: written.numbers(cells[i]) for i in numeric}
    ruler = stamps[-1] if stamps else cells[wanted[0]]
    if step:
        if clock and clock[-1].unit:
            raise KeyProblem(
                f"{key}.time_step",
                f"the file has its own time, '{ruler.header}'. Remove time_step.",
            )
        counts = numbers[clock[-1].index] if clock else None
        times = counted_times(ruler, counts, step, sheet.page.start_time)
    elif times is None:
        times = _in_si(sheet, clock[-1], numbers[clock[-1].index], "s")
        if not clock[-1].unit:
            check_not_days(times, ruler)
    check_order(times, ruler)
    times = times * (table.time_scale or 1.0)
    if table.start_time is not None:
        times = times - times[0] + table.start_time

    tracks = {}
    for (name, i), source in sources.items():
        if source.index not in numbers:
            raise KeyProblem(f"{key}.columns.{name}", "names the time column. Name another.")
        base = SIGNAL_UNITS.get(name)
        probe = scales.get((name, i))
        values = _in_si(sheet, source, numbers[source.index], base, probe)
        least, physical = LEAST.get(name, (-np.inf, ""))
        for row in np.flatnonzero(values < least)[:1]:
            cause = f"which is not physical. Write values {physical}."
            raise cells[source.index].problem(int(row), cause)
        tracks[name, i] = _track(times, values, table.interpolation, cells[source.index])
    return tracks


def _sheet(table: ProfileTable, page: Page, drivable: Layout) -> Sheet | None:
    """The header is known by the time's name, or without a time by that of any column to read."""
    stepped = bool(table.time_step or page.time_step)
    read = [each for listed in (table.columns or {}).values() for each in _listed(listed)]
    keys = _listed(table.time_column or [*TIME_NAMES, *DATE_NAMES])
    keys += (read or list(_channels(drivable))) if stepped or isinstance(keys[0], int) else []
    names = [key for key in keys if isinstance(key, str)]
    if read and all(isinstance(each, int) for each in read) and (sheet := bare_sheet(page)):
        return sheet

    def is_key(header: str) -> bool:
        if not names:  # all columns go by their places
            return bool(header) and not NUMERIC.match(header)
        return any(_sources(name, [header]) for name in names)

    return find_sheet(page, is_key, least=1 if stepped else 2)


def _no_header(table: ProfileTable, page: Page) -> LineProblem:
    filled = ((number, line) for number, line in enumerate(page.lines, 1) if line.strip())
    number, first = next(filled, (1, ""))
    return LineProblem(
        number,
        f"the file {f'begins with {shown(first.strip())}' if first else 'is empty'}, and has no "
        f"header with {shown(table.time_column or 'time')} and another column. Write one such as "
        "'time,load_current[1]', or name the file's own in time_column and columns. With no "
        "header, write places, as in columns = { load_power = 2 }. With no time, write time_step.",
    )


def _time_sources(table: ProfileTable, sheet: Sheet, stepped: bool) -> list[_FileColumn]:
    """The column of the time, after that of the date if there are both. Empty if rows count."""
    if table.time_column is not None:
        return [_source(column, sheet) for column in _listed(table.time_column)]
    found = []
    for names in (DATE_NAMES, TIME_NAMES):
        present = [name for name in names if _sources(name, sheet.headers)]
        found += [_source(name, sheet) for name in present[:1]]
    return found or ([] if stepped else [_source(1, sheet)])


def _listed(columns: Column | Sequence[Column]) -> list[Column]:
    return [columns] if isinstance(columns, str | int) else list(columns)


def _sources(name: str, headers: list[str]) -> list[_FileColumn]:
    """The columns that go by a name, with or without their unit."""
    parts = [split_unit(header) for header in headers]
    whole = matching(name, headers)
    bare = [] if whole else matching(name, (bare for bare, _ in parts))
    return [
        _FileColumn(i, unit)
        for i, (header, (without, unit)) in enumerate(zip(headers, parts, strict=True))
        if header in whole or without in bare
    ]


def _source(name: Column, sheet: Sheet) -> _FileColumn:
    if isinstance(name, int) and name <= len(sheet.headers):
        return _FileColumn(name - 1, split_unit(sheet.headers[name - 1])[1])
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


def _named_by_the_file(
    sheet: Sheet, clock: list[int], drivable: Layout
) -> dict[Channel, _FileColumn]:
    known = _channels(drivable)
    sources: dict[Channel, _FileColumn] = {}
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
            sources[name, i] = _FileColumn(index, unit)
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
    key: str, columns: Mapping[str, Column | list[Column]], sheet: Sheet, drivable: Layout
) -> dict[Channel, _FileColumn]:
    if not columns:
        raise KeyProblem(key, 'is empty. Write signals and headers, as in { load_power = "P" }.')
    known = _channels(drivable)
    sources: dict[Channel, _FileColumn] = {}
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
            as_written = name not in SIGNAL_UNITS and split_unit(str(header))[1]
            sources[name, i] = _FileColumn(source.index, "") if as_written else source
    return sources


def _scales(
    key: str,
    given: float | str | Mapping[str, float | str] | None,
    sources: Mapping[Channel, _FileColumn],
    drivable: Layout,
) -> dict[Channel, float | str]:
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(sources, given)
    known = {name: each for name, each in _channels(drivable).items() if sources.keys() & each}
    for signal in given.keys() - known.keys():
        problem = f"is no signal that this profile drives.{suggestion(signal, known)}"
        raise KeyProblem(f"{key}.{signal}", problem)
    # An element's own scale comes after its signal's.
    return {channel: given[name] for name in sorted(given, key=len) for channel in known[name]}


def _in_si(
    sheet: Sheet,
    source: _FileColumn,
    values: Vector,
    base: str | None,
    probe: float | str | None = None,
) -> Vector:
    header = sheet.headers[source.index]
    unit = source.unit
    if probe is not None:
        factor = probe_factor(probe, unit, base)
        problem = (
            f"'{header}' and the scale {shown(probe)} give no value in {base or 'a known unit'}. "
        )
        problem += 'Write a plain number, or a ratio such as "10 A/V" or "100 mV/A".'
    elif base is None:
        factor = None if is_scaled(unit) else Fraction(1)
        problem = (
            f"'{header}' is in {unit}, and the unit of the signal that it drives is not known. "
        )
        problem += "Convert the column, or write its whole header in columns to take it as it is."
    else:
        factor = scale(unit, base)
        problem = (
            f"'{header}' has the unit '{unit}'. Write one of {', '.join(USUAL.get(base, [base]))}."
        )
        problem += f' For a probe, write its scale, as in scale = "10 {base}/V".' * (base != "s")
    if factor is None:
        raise LineProblem(sheet.header_line, problem)
    # Dividing by 1000 gives the number that its decimal digits name; multiplying by 1e-3 may not.
    return values * float(factor.numerator) / float(factor.denominator)


def _track(times: Vector, values: Vector, interpolation: str, cells: Cells) -> Track:
    """Two rows at one time are a jump, from the first value to the second."""
    if interpolation == "linear":
        return Track.interpolated(times, values)
    changes = np.diff(values, prepend=np.nan) != 0
    for row in np.flatnonzero((np.diff(times) == 0) & changes[:-1] & changes[1:])[:1]:
        cause = f"but line {cells.lines[row]} sets another value at the same time. Keep one."
        raise cells.problem(int(row) + 1, cause)
    return Track.held(times, values)
