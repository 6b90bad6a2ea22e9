"""Time stamps: dates, times of day and durations, as seconds since the first of them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.scenario.profiles import dates, zones
from kpcosim.scenario.profiles.sheet import Cells, LineProblem, joined
from kpcosim.scenario.profiles.table import ProfileTable
from kpcosim.scenario.profiles.zones import DAY, HOUR, Seconds

_LONGEST = 100  # characters of a stamp
_CLOCK = re.compile(
    r"(?<![\d:])(?P<sign>^-)?(?P<first>\d{1,6}):(?P<second>[0-5]?\d)(?::(?P<third>[0-5]?\d))?"
    r"(?:[.,](?P<fraction>\d+)|:(?P<milliseconds>\d{3}))?(?![\d:])"
    r"(?:\s*(?P<half>[AaPp])\.? ?[Mm]\b\.?)?"
    r"\s*(?P<zone>(?:[A-Z]{1,5}\b|z$)?(?:[-+]\d\d?(?::?\d\d)?(?: [A-Z]{3,5})?)?)"
)
# After a date, the marks within a time of day may be others, or none.
_OTHER_CLOCK = re.compile(
    r"(?P<date>\d{8}[T _-]?|\d+[-./]\d+[-./]\d+[T _]+)"
    r"(?P<hour>\d\d|\d(?=[-.]))(?:[-.]?(?P<minute>\d\d)(?:[-.]?(?P<second>\d\d))?)?"
    r"(?:[.,]?(?P<fraction>\d+))?(?P<zone> ?[-+A-Z].*)?"
)
_LOOKS_STAMPED = re.compile(r"\d[:/年]\d|\d[-.]\d\d?[-.]\d|^\d{8}[T _-]\d|\d[-. ]*[^\W\d_]{3,}.*\d")
_MINUTES_FIRST = re.compile(r"(?<![h:])\b(mm?|min):s|^%M:%S$", re.IGNORECASE)
_HOURS_FIRST = re.compile(r"\b(hh?:m|%H:%M)", re.IGNORECASE)
_DATE_CODE = re.compile(r"%[dmbByYjxcG]")
_CLOCK_CODE = re.compile(r"%[HIMSXc]")
_FORMATS_BY_LENGTH = {
    4: "%H%M",
    5: "%H%M%S",
    6: "%H%M%S",
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%y%m%d%H%M%S",
}
_ADVICE = "Write it as 2024-01-31 12:00:00.5, or state a time_format in the codes of strptime."

# Two rows are not this many days apart, unless their day has been taken for the year.
_IMPLAUSIBLE_DAYS = 300
# A clock that falls by more than this share of its round has gone on to the next day or hour.
_WRAP_SHARE = 0.75


@dataclass(frozen=True)
class _Stamps:
    """The parts of each row's stamp."""

    dates: list[str]
    seconds: Seconds
    """Of the time of day."""

    nanoseconds: Seconds
    zones: list[str]
    round: int = DAY
    """The seconds after which the clock may show 0 again."""


def stamped_times(columns: Sequence[Cells], table: ProfileTable) -> Vector | None:
    """Seconds since the earliest row, or None for plain numbers. Of two columns, one is a date."""
    cells = columns[-1]
    form = table.time_format
    is_numeric = form is None and not is_stamp(cells.first)
    if is_numeric and (table.time_unit or not _is_written_in_digits(cells)):
        return None
    words = _words(cells)
    if form and not _DATE_CODE.search(form) and form not in ("%H:%M", "%M:%S"):
        words = _rewritten(cells, words, form)
        form = None

    if len(columns) > 1 and not _has_date(words[0]):
        days = [_split(word)[0] for word in _words(columns[0])]
        words = [f"{day} {word}" for day, word in zip(days, words, strict=True)]
        cells = joined(columns)
    if form and _DATE_CODE.search(form) and _CLOCK_CODE.search(form):
        words = _rewritten(cells, words, form)
        form = None

    stamps = _parts(cells, words, form or "")
    date_format = form if form and _DATE_CODE.search(form) else None
    return _one_reading(cells, stamps, date_format, table.time_zone)


def is_stamp(cell: str) -> bool:
    return bool(_LOOKS_STAMPED.search(cell[:_LONGEST]))


def _words(cells: Cells) -> list[str]:
    """Windows and ICU write a narrow space before `PM`, and marks of direction around numbers."""
    text = re.sub("[\u200e\u200f]", "", cells.text).replace("\u202f", " ").replace("\xa0", " ")
    return [word[:_LONGEST].strip() for word in text.split("\n")]


def _has_date(word: str) -> bool:
    return bool(re.search(r"\d([-/.])\d+\1\d|\d{8}", _split(word)[0]))


def _split(word: str) -> tuple[str, re.Match[str] | None]:
    """The date's text, and the time of day."""
    if ":" not in word[:-3] and (other := _OTHER_CLOCK.fullmatch(word)):
        clock = f"{other['hour']}:{other['minute'] or 0}:{other['second'] or 0}"
        word = f"{other['date']} {clock}.{other['fraction'] or 0}{other['zone'] or ''}"
    found = _CLOCK.search(word)
    if found is None:
        return word, None
    before = word[: found.start()].rstrip(" ,_-").removesuffix("T")
    return f"{before} {word[found.end() :]}".strip(" ,"), found


def _is_written_in_digits(cells: Cells) -> bool:
    """Whether numbers are stamps, as `20240331013059`. Raises where they may be either."""
    digits = cells.first.partition(".")[0]
    if not digits.isdecimal() or re.search(r"[(\[] *\w?s *[)\]]", cells.header):
        return False
    is_date = re.match(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d", digits)
    if is_date and len(digits) in (12, 14, 17):  # no count of Unix time has these lengths
        return True
    form = _FORMATS_BY_LENGTH.get(len(digits))
    if form is None or (len(digits) in (8, 10) and not is_date):
        return False
    words = _words(cells)
    try:
        stamps = _rewritten(cells, words, form)
    except LineProblem:
        return False
    if len(digits) == 8 and re.search("dat|day", cells.header, re.IGNORECASE):
        return True
    if len(digits) < 8 and not _counts_in_sixties(cells, words, stamps):
        return False
    raise cells.problem(
        0,
        f'which may be a time stamp or a count. Write time_format = "{form}" for the first, or '
        'its unit for the second, as in time_unit = "s".',
    )


def _counts_in_sixties(cells: Cells, words: list[str], stamps: list[str]) -> bool:
    """True if numbers such as 125959 and 130000 make more sense as a time of day."""
    clock_steps = np.diff(_parts(cells, stamps, "").seconds) % DAY
    number_steps = np.diff([int(word) for word in words])
    if (clock_steps == number_steps).all():
        return False
    if re.fullmatch(r"0\d{5}", words[0]) or "hhmm" in cells.header.lower():
        return True
    if re.fullmatch(r"[1-9]\d{3}", words[0]):  # 1200, 1230 and 1300 are likely seconds too
        return False
    return len(set(clock_steps)) == 1 < len(set(number_steps))


def _rewritten(cells: Cells, words: list[str], form: str) -> list[str]:
    """Stamps of a stated format, in that of ISO 8601."""
    has_date = _DATE_CODE.search(form)
    has_no_marks = re.fullmatch(r"(%[HMS])+", form)
    rewritten = []
    for row, word in enumerate(words):
        if has_no_marks:  # as a number, it has lost its leading zeros
            word = word.zfill(len(form))
        word, is_day_end = re.subn(r"(?<=[ T])24(?=:00(:00)?$)", "00", word)
        # A spreadsheet leaves out the time of midnight.
        row_form = form if " " in word else form.partition(" ")[0]
        try:
            stamp = dates.parsed(word, row_form) + timedelta(days=is_day_end)
        except (ValueError, OverflowError, re.error):
            raise cells.problem(
                row,
                f'which is no time of the format "{form}". Mend it or the time_format. A format '
                "may give the date alone, and the time of day is then read as it stands.",
            ) from None
        rewritten.append(stamp.isoformat() if has_date else stamp.timetz().isoformat())
    return rewritten


def _parts(cells: Cells, words: list[str], form: str) -> _Stamps:
    minutes_first = _minutes_come_first(cells, words[0], form)
    first_date, first_clock = _split(words[0])
    days = []
    seconds = []
    nanoseconds = []
    written_zones = []
    for row, word in enumerate(words):
        date, clock = _split(word)
        days.append(date)
        if clock is None:  # a date alone is its midnight
            if not date or not first_date:
                raise cells.problem(row, f"which is no time like the first row's. {_ADVICE}")
            seconds.append(0)
            nanoseconds.append(0)
            written_zones.append("")
            continue
        whole = _seconds(clock, minutes_first)
        is_alike = first_date or not first_clock or _same_fields(clock, first_clock, minutes_first)
        if whole is None or not is_alike or (_has_year(date) and whole > DAY):
            raise cells.problem(row, f"which is no time of day that is known here. {_ADVICE}")
        fraction = clock["fraction"] or clock["milliseconds"] or ""
        sign = -1 if clock["sign"] else 1
        seconds.append(sign * whole)
        nanoseconds.append(sign * int(fraction.ljust(9, "0")[:9]))
        written_zones.append(clock["zone"].upper())
    clock_round = HOUR if minutes_first else DAY
    return _Stamps(days, np.array(seconds), np.array(nanoseconds), written_zones, clock_round)


def _has_year(date: str) -> bool:
    return len(date) >= len("1/1/24") and "d" not in date


def _same_fields(clock: re.Match[str], first: re.Match[str], minutes_first: bool) -> bool:
    """A stopwatch goes from 59:59 to 1:00:00. The other way round, 00:01 is in doubt."""
    return minutes_first or bool(clock["third"]) or not first["third"]


def _minutes_come_first(cells: Cells, word: str, form: str) -> bool:
    """Whether a clock of two fields is mm:ss, and not hh:mm. Raises where nothing tells."""
    date, clock = _split(word)
    if clock is None or clock["third"]:
        return False
    for statement in (form, cells.header):
        if _MINUTES_FIRST.search(statement):
            return True
        if _HOURS_FIRST.search(statement) or statement == "%H:%M":
            return False
    if date or clock["half"]:
        return False
    if clock["fraction"]:
        return True
    raise cells.problem(
        0,
        'which can be read in more than one way. Write time_format = "%H:%M" for hours and '
        'minutes, or time_format = "%M:%S" for minutes and seconds.',
    )


def _seconds(clock: re.Match[str], minutes_first: bool) -> int | None:
    first = int(clock["first"])
    second = int(clock["second"])
    if not clock["third"]:
        if minutes_first:
            return 60 * first + second
        if clock["fraction"] or clock["milliseconds"]:
            return None
    if clock["half"]:
        if first > 12:
            return None
        first = first % 12 + (12 if clock["half"] in "Pp" else 0)
    return HOUR * first + 60 * second + int(clock["third"] or 0)


def _one_reading(cells: Cells, stamps: _Stamps, stated: str | None, zone: str | None) -> Vector:
    """Tries each order of day, month and year. It need not be known where all give one result."""
    plain = {date: date if stated else dates.plain_date(date) for date in set(stamps.dates)}
    first = plain[stamps.dates[0]]
    formats = [stated] if stated else dates.possible_formats(first, cells.header)
    is_dated = "dat" in cells.header.lower() or stamps.seconds.any()
    if not stated and not is_dated and re.fullmatch(r"\d\d?\.\d\d\.\d\d", first):
        raise _in_doubt(cells, ["%H.%M.%S", "%d.%m.%y"])

    readings: dict[str, Seconds] = {}
    furthest_fault = 0
    for form in formats:
        numbers = _day_numbers(stamps.dates, plain, form)
        if len(numbers) == len(stamps.dates):
            readings[form] = np.array(numbers)
        else:
            furthest_fault = max(furthest_fault, len(numbers))
    if not readings:
        finding = f'of the format "{stated}"' if stated else "that is known here"
        raise cells.problem(furthest_fault, f"which is no date {finding}. {_ADVICE}")
    plausible = {
        form: days
        for form, days in readings.items()
        if "%y" not in form or (abs(np.diff(days)) < _IMPLAUSIBLE_DAYS).all()
    }
    readings = plausible or readings

    days, *others = readings.values()
    # A zone's rules go by the date itself, so that then it must be known.
    if any((other - days != (0 if zone else other[0] - days[0])).any() for other in others):
        raise _in_doubt(cells, list(readings))
    return _elapsed(cells, stamps, days, zone, is_dated=formats != [dates.ELAPSED])


def _day_numbers(written: list[str], plain: dict[str, str], form: str) -> list[int]:
    """Up to the first date that does not fit the format."""
    known: dict[str, int] = {}
    days = []
    for date in written:
        if date not in known:
            try:
                known[date] = _day_number(plain[date], form)
            except (ValueError, re.error):
                break
        days.append(known[date])
    return days


def _day_number(date: str, form: str) -> int:
    try:
        return dates.day_number(date, form)
    except ValueError:  # a stated format need not have the weekday
        return dates.day_number(dates.plain_date(date), form)


def _in_doubt(cells: Cells, formats: list[str]) -> LineProblem:
    meanings = {
        "%d": "the day comes first",
        "%m": "the month comes first",
        "%y": "the year comes first",
        "%H": "it is a time of day",
    }
    choices = [f'time_format = "{form}" if {meanings[form[:2]]}' for form in formats]
    return cells.problem(
        0, f"which can be read in more than one way. Write {', or '.join(choices)}."
    )


def _elapsed(
    cells: Cells, stamps: _Stamps, days: Seconds, zone: str | None, is_dated: bool
) -> Vector:
    wall = DAY * days + stamps.seconds
    if not is_dated and wall.max() <= stamps.round:
        wraps = np.diff(wall, prepend=wall[0]) < -_WRAP_SHARE * stamps.round
        wall += stamps.round * np.cumsum(wraps)

    if any(stamps.zones):
        wall -= zones.written_offsets(stamps.zones, cells)
    elif is_dated and zone:
        steps = np.diff(_since_earliest(wall, stamps.nanoseconds))
        wall -= zones.offsets_in_zone(wall, steps, zone, cells)
    elif zone:
        cause = "which has no date, and a time_zone needs one. Add the date to each row."
        raise cells.problem(0, cause)
    elif is_dated:
        zones.check_no_change_of_clock(wall, cells)
    return _since_earliest(wall, stamps.nanoseconds)


def _since_earliest(seconds: Seconds, nanoseconds: Seconds) -> Vector:
    """The differences are taken of whole numbers, so that no digit is lost."""
    ticks = 1e9 * (seconds - seconds[0]) + (nanoseconds - nanoseconds[0])
    return np.asarray((ticks - ticks.min()) / 1e9)
