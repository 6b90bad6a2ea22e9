"""The date in a time stamp: which of its numbers is the day, the month and the year."""

import re
import unicodedata
from datetime import datetime

# By their first letters, in English, German, French, Spanish and Italian.
_MONTHS = (
    "jan|ene|gen",
    "feb|fev",
    "mar|mrz|maer",
    "apr|avr|abr",
    "may|mai|mag",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aou|ago",
    "sep|set",
    "oct|okt|ott",
    "nov",
    "dec|dez|dic",
)
_WEEKDAY = re.compile(
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|mo|di|mi|do|fr|sa|so)\b[.,]* *", re.IGNORECASE
)
_NUMBERS = re.compile(r"(\d{1,4})( ?[-./年] ?)(\d\d?)(?:( ?[-./月] ?)(\d{1,4}))?[.日]?")
_ELAPSED_DAYS = re.compile(r"(\d{1,5})(?:\.| ?d| days?)|")
_NO_YEAR = 1901  # no leap year, and before any daylight saving time

ELAPSED = "elapsed days"
"""In place of a format: the `2 days` of a duration, or nothing."""


def begins_with_a_date(cell: str) -> bool:
    """For a date that begins with no digit, as `Sun Mar 31 2024` and `'24-03-31` do."""
    bare = _WEEKDAY.sub("", cell[:40]).removeprefix("'")
    word = re.match(r"([^\W\d_]+)[-. ]+\d\d?\b.*\d", bare)
    return bare[:1].isdigit() or bool(word and _month(word[1]))


def plain_date(text: str) -> str:
    """Without its weekday. A date with a month's name, or with no marks, becomes an ISO date."""
    text = _WEEKDAY.sub("", text)
    if re.fullmatch(r"\d{8}", text):
        return f"{text[:4]}-{text[4:6]}-{text[6:]}"
    if re.fullmatch(r"'\d\d([-/])\d\d\1\d\d", text):  # '24 is a year
        return f"20{text[1:]}"
    text = text.removeprefix("'")
    words = re.findall(r"[^\W\d_]{3,}", text)
    numbers = re.findall(r"\d+", text)
    month = _month(words[0]) if len(words) == 1 else None
    if month is None or len(numbers) not in (1, 2):
        return text
    if len(numbers) == 1:
        return f"{_NO_YEAR}-{month}-{numbers[0]}"
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    return f"{'20' + year if len(year) == 2 else year}-{month}-{day}"


def possible_formats(date: str, header: str) -> list[str]:
    """Each way to read a plain date, in the codes of `strptime`. A header may say `dd/mm/yyyy`."""
    if _ELAPSED_DAYS.fullmatch(date):
        return [ELAPSED]
    found = _NUMBERS.fullmatch(date)
    if found is None:
        return []
    first, mark, _, _, last = found.groups()
    if len(first) == 4:
        orders = ["Ymd"]
    elif last is None:
        orders = ["dm", "md"]
    elif len(last) == 4:
        orders = ["dmY", "mdY"]
    else:
        orders = ["dmy", "mdy", "ymd"]

    stated = re.search(r"(dd|mm|yy)[-./](dd|mm)", header.lower())
    as_stated = [order for order in orders if stated and order[0].lower() == stated[1][0]]
    if as_stated:
        orders = as_stated
    elif "." in mark:  # no country that writes points has the month first
        orders = [order for order in orders if order[0] != "m"]
    marks = re.split(r"\d+", date)[1:]
    return ["".join(f"%{f}{m}" for f, m in zip(order, marks, strict=False)) for order in orders]


def day_number(date: str, form: str) -> int:
    """Days since the calendar's start. Raises ValueError for no date of that format."""
    if form == ELAPSED:
        found = _ELAPSED_DAYS.fullmatch(date)
        if found is None:
            raise ValueError(date)
        return int(found[1] or 0)
    return parsed(date, form).toordinal()


def parsed(text: str, form: str) -> datetime:
    """As `strptime`, which wants a year beside a day."""
    if re.search("%[YyGcx]", form):
        return datetime.strptime(text, form)
    return datetime.strptime(f"{_NO_YEAR} {text}", f"%Y {form}")


def _month(word: str) -> int | None:
    letters = unicodedata.normalize("NFKD", word).encode("ascii", "ignore").decode().lower()
    for number, names in enumerate(_MONTHS, 1):
        if re.match(names, letters):
            return number
    return None
