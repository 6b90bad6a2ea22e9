"""A profile's time in seconds: from numbers in a unit or from counted samples, and in order."""

import re
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.scenario.profiles.headers import USUAL, scale, split_unit
from kpcosim.scenario.profiles.numbers import Notation, scaled
from kpcosim.scenario.profiles.sheet import COMMENT, Cells, LineProblem, Sheet
from kpcosim.scenario.profiles.stamps import is_stamp, stamped_times
from kpcosim.scenario.profiles.table import ProfileTable
from kpcosim.scenario.profiles.zones import DAY, HOUR, ZONE_ADVICE

_SPREADSHEET_DAYS = (36_526, 55_000)  # the years 2000 to 2050
_UNIX_SECONDS = (9e8, 4.3e9)  # the years 1998 to 2106
_UNIX_UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}  # with their counts in a second
_NO_UNITS = re.compile(r"|utc|gmt|unix|epoch|posix|unix ?time|local", re.IGNORECASE)
_UNIT_WORDS = {
    "ns": "ns|nanos|nanoseconds?",
    "us": "us|usecs?|micros|microseconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "min": "mins?|minutes?",
    "h": "hrs?|hours?",
    "d": "days",
}
_FEWEST_NEWEST_FIRST = 3  # two rows in falling order may be a clock that was put back


def times_as_stamped(columns: Sequence[Cells], table: ProfileTable) -> Vector | None:
    """As `stamped_times`, also where a stamp's milliseconds are in a column of their own."""
    *stamps, last = columns
    if not stamps or not is_millisecond_column(last.header) or ":" not in stamps[-1].first:
        return stamped_times(columns, table)
    times = stamped_times(stamps, table)
    if times is None:
        return None
    milliseconds = Notation(".", certain=False).numbers(last)
    last.refuse((milliseconds < 0) | (milliseconds >= 1000), "which is no part of a second.")
    ticks = np.round(1e3 * times, 6) + milliseconds
    return np.asarray((ticks - ticks.min()) / 1e3)


def is_millisecond_column(header: str) -> bool:
    return bool(re.fullmatch(_UNIT_WORDS["ms"], split_unit(header)[0], re.IGNORECASE))


def numbered_times(columns: Sequence[Cells], written: Notation, table: ProfileTable) -> Vector:
    """From plain numbers. Unix time counts from its earliest row, as dates do."""
    cells = columns[-1]
    numbers = written.numbers(cells)
    unit = _stated_unit(cells, table) or _apparent_unit(cells, numbers, table)
    is_moved = table.start_time is not None and numbers[0] > _UNIX_SECONDS[0]
    if is_moved or _is_unix_time(numbers[0] * unit):
        # A float has too few digits for the nanoseconds since 1970.
        exact = [Decimal(word) for word in written.words(cells)]
        earliest = min(exact)
        numbers = np.array([float(number - earliest) for number in exact])
    times = scaled(numbers, unit)

    begins_again_each_day = (np.diff(times) < 0).any() and times.max() <= DAY
    if len(columns) > 1 and begins_again_each_day and (unit != 1 or _stated_unit(cells, table)):
        midnights = stamped_times(columns[:1], table)
        if midnights is not None and not (midnights % DAY).any():
            times += midnights
            return np.asarray(times - times.min())
    return times


def _is_unix_time(seconds: float) -> bool:
    return _UNIX_SECONDS[0] < seconds < _UNIX_SECONDS[1]


def _stated_unit(cells: Cells, table: ProfileTable) -> Fraction | None:
    """In seconds: from `time_unit`, or from the header."""
    name = split_unit(cells.header)[1]
    of_header = None if _NO_UNITS.fullmatch(name) else scale(name, "s")
    if table.time_unit:
        stated = Fraction(repr(table.time_unit))
        if of_header and of_header != stated:
            raise cells.problem(0, f"which is in {name} by its header. Remove time_unit.")
        return stated
    if of_header is None and not _NO_UNITS.fullmatch(name):
        raise cells.problem(
            0,
            f"in the unit '{name}'. Write one of {', '.join(USUAL['s'])} in the header, or state "
            'the unit, as in time_unit = "ms".',
        )
    return of_header


def _apparent_unit(cells: Cells, numbers: Vector, table: ProfileTable) -> Fraction:
    """In seconds: from the size of Unix time or a name such as `millis`, and else a second."""
    first = numbers[0]
    for name, count in _UNIX_UNITS.items():
        if _is_unix_time(first / count):
            return _unit_of_unix_time(cells, name, table)

    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", cells.header)
    for name, spellings in _UNIT_WORDS.items():
        # As released, a time_scale is then all that turns these numbers into seconds.
        if words and re.fullmatch(spellings, words[-1].lower()) and table.time_scale is None:
            return scale(name, "s") or Fraction(1)

    if first > _UNIX_SECONDS[1] and table.time_scale is None:
        raise cells.problem(
            0,
            'which is too large for seconds. State its unit, as in time_unit = "100 ns", and '
            "start_time = 0.",
        )
    earliest, latest = _SPREADSHEET_DAYS
    if len(numbers) > 1 and earliest < first < numbers[-1] < latest and numbers[1] - first <= 1:
        raise cells.problem(
            0,
            'which may be a spreadsheet\'s date. Write time_unit = "d" if it is, or time_unit = '
            '"s" if it is not, and start_time = 0.',
        )
    return Fraction(1)


def _unit_of_unix_time(cells: Cells, name: str, table: ProfileTable) -> Fraction:
    """A released scenario could play Unix time only with a start_time, and a time_scale as unit."""
    unit = Fraction(1, _UNIX_UNITS[name])
    if unit == 1 or table.start_time is None or table.time_scale is None:
        return unit
    if table.time_scale == float(unit):
        return Fraction(1)
    if table.time_scale > unit:
        return unit
    raise cells.problem(
        0,
        f'which is Unix time in {name}. Write time_unit = "{name}", and as time_scale only how '
        "much faster or slower to play it.",
    )


def row_numbers(sheet: Sheet, cells: Cells) -> Vector:
    """From 0, for rows that are one time_step each. So an empty one would move all after it."""
    lines = list(cells.lines)
    previous = sheet.page.lines[lines[0] - 2] if lines[0] - 1 > sheet.body_start else None
    # Under the header, a line with nothing at all is only a gap, unless it has the one cell.
    if (
        previous is not None
        and not COMMENT.match(previous)
        and (previous or len(sheet.headers) == 1)
    ):
        lines.insert(0, lines[0] - 2)
    gaps = np.diff(lines) != 1
    if gaps.any():
        raise LineProblem(
            lines[gaps.argmax()] + 1,
            "holds no values, and each row is one time_step. Write its values in it. Remove it "
            "only if it stands for no sample.",
        )
    return np.arange(len(cells.lines), dtype=float)


def counted_times(cells: Cells, counts: Vector, step: float, start: float) -> Vector:
    """Of the samples with these numbers, which are `step` apart from `start`, in seconds."""
    cells.refuse(counts % 1 != 0, "which is no sample's number. Remove time_step.")
    exact_step = Fraction(repr(step))  # so that sample 3 of 0.1 s is at 0.3 s
    return scaled(counts + float(Fraction(repr(start)) / exact_step), exact_step)


def is_newest_first(times: Vector, cells: Cells) -> bool:
    """As the web pages of meters list their readings."""
    is_dated = is_stamp(cells.first) or len(cells.first) >= len("1711848600")
    return is_dated and len(times) >= _FEWEST_NEWEST_FIRST and bool((np.diff(times) < 0).all())


def check_order(times: Vector, cells: Cells) -> None:
    steps = np.diff(times)
    backwards = steps < 0
    if backwards.any():
        row = int(backwards.argmax())
        advice = _advice_on_going_back(steps, row, cells)
        raise cells.problem(
            row + 1, f"so time goes backwards after line {cells.lines[row]}. {advice}"
        )
    is_third = np.append([False, False], (steps[1:] == 0) & (steps[:-1] == 0))
    cells.refuse(
        is_third,
        "the third row at that time. Two rows make a jump; for more, save the time with more "
        "digits. If another column has the rest of the time, list both in time_column.",
    )


def _advice_on_going_back(steps: Vector, row: int, cells: Cells) -> str:
    """Sorting is right only for rows that are out of order, so the other causes come first."""
    fall = -steps[row]
    if is_stamp(cells.first) and ":" in cells.first:
        has_date = re.search(r"\d[-./]\d+[-./]\d|[^\W\d_]{3}", cells.first)
        if fall <= HOUR and has_date:
            return (
                f"The clock may have been put back. {ZONE_ADVICE.format('Europe/Berlin')}, if that "
                "was for daylight saving time. Else correct the times; sort the rows only if each "
                "time is right."
            )
        if fall <= HOUR:
            return "If the clock was put back, correct the later times. If not, mend this one."
        if re.search(r"(?<![\d:])12:", cells.cell(row)) and fall < 12 * HOUR:
            return "If the clock counts to 12, add AM and PM, or write the hours up to 23."
        if not has_date:
            return "If the log goes on into another day, add a column 'date'."
    if len(steps) > 1 and (steps <= 0).all():
        return "If the newest row is the first, reverse the order of the rows."
    return (
        "If another recording begins there, or a counter begins again, keep one part or add the "
        "time that has passed. Sort the rows only if each time is right."
    )
