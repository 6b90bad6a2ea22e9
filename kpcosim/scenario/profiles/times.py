"""A profile's time, where it is no plain number: dates, times of day, and counted samples."""

import contextlib
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime
from fractions import Fraction

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.scenario.profiles.sheet import Cells, LineProblem

_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d)(?:[.,](\d+))?")
_TIME_OF_DAY = re.compile(r"[ T]\d\d?:\d\d.*")
_LOCAL = re.compile(r"(\d{1,4})([./])\d\d?\2\d{1,4}(?: +\d\d?:\d\d(:\d\d)?(\.\d+)?( [AP]M)?)?")
_DAYS = (36_526, 55_000)  # the years 2000 to 2050
_ADVICE = 'Write seconds, or 2024-01-31 12:00:00.5, or state a time_format such as "{}".'


def stamped_times(columns: Sequence[Cells], stated: str | None) -> Vector | None:
    """Seconds since the first row, or None for plain numbers. Two columns are a date and a time."""
    cells = columns[-1]
    if (
        len(columns) > 1
        and ":" in _first(cells)
        and not re.search(r"\d([-/.])\d+\1", _first(cells))
    ):
        dates = [_TIME_OF_DAY.sub("", date.strip()) for date in columns[0].text.split("\n")]
        if stated or len(set(dates)) > 1 or not _CLOCK.fullmatch(_first(cells)):
            pairs = zip(dates, cells.text.split("\n"), strict=True)
            cells = replace(cells, text="\n".join(f"{date} {time.strip()}" for date, time in pairs))
    first = _first(cells)
    if stated:
        return _by_format(cells, stated)
    if _ISO.match(first):
        return _dates(cells, _iso, "which is no date like the first row's.")
    if _CLOCK.fullmatch(first):
        return _clock_times(cells)
    if not re.search(r"\d[:/]\d|\d\.\d\d?\.\d", first):
        return None
    formats = _local_formats(first)
    readings = []
    for each in formats:
        with contextlib.suppress(*[LineProblem] * (len(formats) > 1)):
            readings.append(_by_format(cells, each))
    if len(readings) != 1:
        advice = _ADVICE.format(formats[0] if formats else "%H:%M")
        doubt = (
            "can be read in more than one way"
            if readings or " " not in first
            else "is no time that is known here"
        )
        raise cells.problem(0, f"which {doubt}. {advice}")
    return readings[0]


def counted_times(cells: Cells, counts: Vector | None, step: float, start: float) -> Vector:
    """Rows that are `step` apart from `start`. `counts` are their numbers, if they have any."""
    if counts is None:
        for row in np.flatnonzero(np.diff(cells.lines) != 1)[:1]:
            cause = "holds no values, and each row is one time_step. Fill it or remove it."
            raise LineProblem(cells.lines[row] + 1, cause)
        counts = np.arange(len(cells.lines), dtype=float)
    for row in np.flatnonzero(counts % 1)[:1]:
        raise cells.problem(int(row), "which is no sample's number. Remove time_step.")
    exact = Fraction(repr(step))  # so that sample 3 of 0.1 s is at 0.3 s
    counts = counts + float(Fraction(repr(start)) / exact)
    return counts * float(exact.numerator) / float(exact.denominator)


def check_not_days(times: Vector, cells: Cells) -> None:
    """A spreadsheet's date that has lost its format is a count of days, such as 45322.96."""
    if len(times) > 1 and _DAYS[0] < times[0] < times[-1] < _DAYS[1] and times[1] - times[0] <= 1:
        raise cells.problem(
            0,
            "which may be a spreadsheet's date. If it is, name the column 'time (d)' and write "
            "start_time = 0. If it is not, name it 'time (s)'.",
        )


def check_order(times: Vector, cells: Cells) -> None:
    steps = np.diff(times)
    for row in np.flatnonzero(steps < 0)[:1]:
        cause = f"so time goes backwards after line {cells.lines[row]}. Sort the rows by time."
        cause += " Past midnight, add a column 'date'." * bool(_CLOCK.fullmatch(_first(cells)))
        raise cells.problem(int(row) + 1, cause)
    for row in np.flatnonzero((steps[1:] == 0) & (steps[:-1] == 0))[:1]:
        cause = "the third row at that time. Two rows make a jump; for more, write more digits."
        raise cells.problem(int(row) + 2, cause)


def _first(cells: Cells) -> str:
    return cells.text[:100].partition("\n")[0].strip()


def _iso(word: str) -> datetime:
    return datetime.fromisoformat(re.sub(r" (?=\d:)", " 0", word))


def _local_formats(first: str) -> list[str]:
    """How a spreadsheet may have written this date. With slashes the day may be first or second."""
    if not (found := _LOCAL.fullmatch(first)):
        return []
    lead, mark, seconds, fraction, half = found.groups()
    orders = ["Ymd"] if len(lead) == 4 else ["dmY"] if mark == "." else ["dmY", "mdY"]
    clock = (" %I:%M" if half else " %H:%M") if ":" in first else ""
    clock += ":%S" * bool(seconds) + ".%f" * bool(fraction) + " %p" * bool(half)
    return [mark.join(f"%{field}" for field in order) + clock for order in orders]


def _by_format(cells: Cells, form: str) -> Vector:
    def parse(word: str) -> datetime:
        # A spreadsheet leaves out the time of midnight.
        return datetime.strptime(word, form if " " in word or " " not in form else form.split()[0])

    return _dates(cells, parse, f'which is no time of the format "{form}".')


def _dates(cells: Cells, parse: Callable[[str], datetime], cause: str) -> Vector:
    words = cells.text.split("\n")
    times = np.empty(len(words))
    origin = None
    for row, word in enumerate(words):
        try:
            stamp = parse(word.strip())
            origin = origin or stamp
            times[row] = (stamp - origin).total_seconds()
        except (ValueError, TypeError, re.error):  # the second for a time zone in some rows only
            raise cells.problem(row, f"{cause} {_ADVICE.format('%d.%m.%Y %H:%M')}") from None
    return times


def _clock_times(cells: Cells) -> Vector:
    nanoseconds = []
    for row, word in enumerate(cells.text.split("\n")):
        if (clock := _CLOCK.fullmatch(word[:100].strip())) is None:
            raise cells.problem(row, "which is no time like the first row's. Write hh:mm:ss.")
        seconds = 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
        nanoseconds.append(seconds * 10**9 + int((clock[4] or "").ljust(9, "0")[:9]))
    return np.array([(time - nanoseconds[0]) / 10**9 for time in nanoseconds])
