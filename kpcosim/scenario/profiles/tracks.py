"""A `[[profiles]]` table and its file, as a track for each channel that it drives."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np

from kpcosim.base.keys import shown
from kpcosim.base.signals import Layout, Vector
from kpcosim.base.units import SIGNAL_UNITS
from kpcosim.errors import InputError, KeyProblem, suggestion
from kpcosim.scenario.profiles.columns import (
    FileColumn,
    channels_by_name,
    find_sheet,
    named_by_the_file,
    named_by_the_table,
    no_header,
    time_sources,
)
from kpcosim.scenario.profiles.formats import read_pages
from kpcosim.scenario.profiles.headers import USUAL, is_scaled, probe_factor, scale, split_unit
from kpcosim.scenario.profiles.numbers import Notation, notation, scaled, with_units_in_the_header
from kpcosim.scenario.profiles.sheet import Cells, LineProblem, Sheet, joined
from kpcosim.scenario.profiles.stamps import is_stamp
from kpcosim.scenario.profiles.table import ProfileTable
from kpcosim.scenario.profiles.times import (
    check_order,
    counted_times,
    is_newest_first,
    numbered_times,
    row_numbers,
    times_as_stamped,
)
from kpcosim.simulation.timeline import Channel, Track

# The least value of a signal, and how to say so.
LEAST = dict.fromkeys(
    ("load_conductance", "source_voltage", "voltage_reference"), (0.0, "0 or more")
)


def read_profile(
    key: str, table: ProfileTable, path: Path | None, drivable: Layout
) -> dict[Channel, Track]:
    """From the file at `path`, or from `table.table`. Raises KeyProblem with the line and cause."""
    place = str(path or "the table")
    try:
        pages = read_pages(path, table)
        sheets = {name: find_sheet(table, page, drivable) for name, page in pages.items()}
        fitting = [name for name, sheet in sheets.items() if sheet]
        if len(fitting) > 1:
            names = ", ".join(map(shown, fitting))
            raise KeyProblem(
                f"{key}.sheet", f"is missing. Write which to read of {place}: {names}."
            )
        name = next(iter(fitting or pages))
        if name:
            place += f", sheet '{name}'"
        sheet = sheets[name]
        if sheet is None:
            raise no_header(table, pages[name])
        return _tracks(key, table, sheet, drivable)
    except LineProblem as error:
        raise KeyProblem(key, f"{place}, {error}") from None
    except KeyProblem:
        raise
    except InputError as error:
        raise KeyProblem(f"{key}.file", str(error)) from None


def _tracks(key: str, table: ProfileTable, sheet: Sheet, drivable: Layout) -> dict[Channel, Track]:
    stepped = bool(table.time_step or sheet.page.time_step)
    clock = [source.index for source in time_sources(table, sheet, stepped)]
    if table.columns is None:
        sources = named_by_the_file(sheet, clock, drivable)
    else:
        sources = named_by_the_table(f"{key}.columns", table.columns, sheet, drivable)
    scales = _scales(f"{key}.scale", table.scale, sources, drivable)
    driving = sorted({source.index for source in sources.values()})
    wanted = sorted({*clock, *driving})
    columns = map(with_units_in_the_header, sheet.columns(wanted))
    cells = dict(zip(wanted, columns, strict=True))
    time_cells = [cells[i] for i in clock]
    for (name, _), source in sources.items():
        if source.index in clock:
            raise KeyProblem(f"{key}.columns.{name}", "names the time column. Name another.")

    times = times_as_stamped(time_cells, table) if clock and not stepped else None
    numeric = [cells[i] for i in driving]
    if times is None:
        numeric += time_cells[-1:]
    if stepped and clock:
        _check_counts_samples(key, time_cells[-1])
    written = notation(numeric, sheet.delimiter, table.decimal)
    if stepped:
        times = _counted(table, sheet, time_cells, numeric[0], written)
    elif times is None:
        times = numbered_times(time_cells, written, table)

    ruler = joined(time_cells) if clock else numeric[0]
    order = slice(None)
    if is_newest_first(times, ruler):
        order = slice(None, None, -1)
    else:
        check_order(times, ruler)
    times = times[order] * (table.time_scale or 1.0)
    if table.start_time is not None:
        times = times - times[0] + table.start_time

    numbers = {i: written.numbers(cells[i]) for i in driving}
    tracks = {}
    for (name, i), source in sources.items():
        column = cells[source.index]
        unit = source.unit if column.multiples is None else split_unit(column.header)[1]
        probe = scales.get((name, i))
        factor = _factor_to_si(
            sheet.header_line, column.header, unit, SIGNAL_UNITS.get(name), probe
        )
        values = scaled(numbers[source.index], factor)
        least, physical = LEAST.get(name, (-np.inf, ""))
        column.refuse(values < least, f"which is not physical. Write values {physical}.")
        tracks[name, i] = _track(times, values[order], table.interpolation, column)
    return tracks


def _check_counts_samples(key: str, cells: Cells) -> None:
    if split_unit(cells.header)[1] or is_stamp(cells.first):
        raise KeyProblem(
            f"{key}.time_step", f"the file has its own time, '{cells.header}'. Remove time_step."
        )


def _counted(
    table: ProfileTable, sheet: Sheet, counters: Sequence[Cells], other: Cells, written: Notation
) -> Vector:
    """By the samples' numbers, or without those by the rows of any `other` column."""
    step = table.time_step or sheet.page.time_step
    assert step
    if not counters:
        return counted_times(other, row_numbers(sheet, other), step, sheet.page.start_time)
    return counted_times(counters[-1], written.numbers(counters[-1]), step, sheet.page.start_time)


def _scales(
    key: str,
    given: float | str | Mapping[str, float | str] | None,
    sources: Mapping[Channel, FileColumn],
    drivable: Layout,
) -> dict[Channel, float | str]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        return dict.fromkeys(sources, given)
    known = {
        name: each for name, each in channels_by_name(drivable).items() if sources.keys() & each
    }
    for signal in given:
        if signal not in known:
            problem = f"is no signal that this profile drives.{suggestion(signal, known)}"
            raise KeyProblem(f"{key}.{signal}", problem)
    # An element's own scale comes after its signal's.
    return {channel: given[name] for name in sorted(given, key=len) for channel in known[name]}


def _factor_to_si(
    line: int, header: str, unit: str, base: str | None, probe: float | str | None
) -> Fraction:
    """`base` is the signal's unit, if that is known."""
    if probe is not None:
        factor = probe_factor(probe, unit, base)
        problem = (
            f"'{header}' and the scale {shown(probe)} give no value in {base or 'a known unit'}. "
            'Write a plain number, or a ratio such as "10 A/V" or "100 mV/A".'
        )
    elif base is None:
        factor = None if is_scaled(unit) else Fraction(1)
        problem = (
            f"'{header}' is in {unit}, and the unit of the signal that it drives is not known. "
            "Convert the column, or write its whole header in columns to take it as it is."
        )
    else:
        factor = scale(unit, base)
        problem = (
            f"'{header}' has the unit '{unit}'. Write one of {', '.join(USUAL.get(base, [base]))}. "
            f'For a probe, write its scale, as in scale = "10 {base}/V".'
        )
    if factor is None:
        raise LineProblem(line, problem)
    return factor


def _track(times: Vector, values: Vector, interpolation: str, cells: Cells) -> Track:
    """Two rows at one time are a jump, from the first value to the second."""
    if interpolation == "linear":
        return Track.interpolated(times, values)
    changes = np.diff(values, prepend=np.nan) != 0
    conflicts = (np.diff(times) == 0) & changes[:-1] & changes[1:]
    if conflicts.any():
        row = int(conflicts.argmax())
        raise cells.problem(
            row + 1,
            f"but line {cells.lines[row]} sets another value at the same time. If the times are "
            "rounded, save them with more digits. If not, keep one of the two rows.",
        )
    return Track.held(times, values)
