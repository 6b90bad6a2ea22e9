"""Where a page's header and its rows of values are, among titles, settings and notes.

No line that holds values is passed over: it is read, or it is refused.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice

from kpcosim.scenario.profiles.headers import header_unit, is_scaled, scale, split_unit
from kpcosim.scenario.profiles.sheet import (
    COMMENT,
    HEAD_LINES,
    LineProblem,
    Page,
    Sheet,
    check_comments,
    filled_rows,
    is_value,
    split_line,
)

_DELIMITERS = ("\t", ";", ",", "|", " ")
_DECLARATION = re.compile(r'\s*"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_MOST_DESCRIBING_ROWS = 3  # under the names: units, and such as Campbell's "Avg" and "Smp"
# What stands under the name of a time in a row of units, if it is no unit.
_TIME_FORM = re.compile(r"TS|UTC|(?=.*[-:./])[hmsdyfz0:./ -]+", re.IGNORECASE)
_NO_UNIT = re.compile(r"values?|time|TS|RN|no\.?", re.IGNORECASE)
_MISSING = re.compile(r"|#.*|[-+]?(nan|n/?a|inf|infinity|∞|null|none|over|-+)", re.IGNORECASE)
_WORD_AND_NUMBER = re.compile(r"([a-z.]+ |[<>~≈=] ?)[-+]?\d+([.,]\d+)?")  # as `about 0.5`
_DATE_OR_CLOCK = re.compile(r"^\d+(?:[-./]\d+[-./]|:)\d")
_TWO_NUMBERS = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?\s+[-+.\d]", re.IGNORECASE)


def sheet_by_name(page: Page, is_key: Callable[[str], bool], least: int) -> Sheet | None:
    """The header is the first line with `least` names, a key among them, and a value under it."""
    fallback = None
    setting = None
    for number, line in enumerate(page.lines[:HEAD_LINES], 1):
        for delimiter in sorted(
            _delimiters(page), key=lambda mark: mark not in line or mark == " "
        ):
            headers = _headers(line, delimiter)
            key = next((i for i, header in enumerate(headers) if is_key(header)), None)
            if key is None or len(headers) < least:
                continue
            sheet = _with_units(Sheet(page, delimiter, number, headers, number), key)
            row = first_row(sheet)
            has_rows = len(row) > key and is_value(row[key])
            if has_rows and any(map(_DATE_OR_CLOCK.search, headers)):  # as `Date,2024-01-31`
                setting = setting or sheet
                break
            if has_rows:
                _check_nothing_above(sheet, row)
                return sheet
            if fallback is None or (number > fallback.header_line and delimiter != " "):
                fallback = sheet
            break  # split at its spaces, this header might seem to fit the rows
    return setting or fallback


def sheet_by_place(
    page: Page, time: int | None, read: Sequence[int], decimal: str | None
) -> Sheet | None:
    """For columns that go by their places, from 0. A header is not needed, but gives their units.

    The rows begin with the first line that has a value in the column of the time, whatever notes
    stand beside it. Without a time, the first of the adjoining columns of numbers takes its part.
    """
    places = [*read] if time is None else [time, *read]
    found = _typical_row(page, places, decimal)
    if found is None:
        return None
    delimiter, typical = found
    leading = min(places) if time is None else time
    while time is None and leading > 0 and is_value(typical[leading - 1]):
        leading -= 1
    width = next((i for i in range(max(places), len(typical)) if not typical[i]), len(typical))

    head = [_cells(line, delimiter) for line in page.lines[:HEAD_LINES]]
    start = next(i for i, cells in enumerate(head) if _holds_values(cells, leading, read))
    if delimiter == "," and page.delimiter is None and places == [0] and width == 2:
        _check_comma_is_a_delimiter(page, start, decimal)

    check_comments(page.lines[:start], delimiter, 0, [leading, *read])

    headers = [f"column {i + 1}" for i in range(width)]
    bare = Sheet(page, delimiter, start + 1, headers, start)
    return _with_header(bare, leading, read) or bare


def _with_header(bare: Sheet, leading: int, read: Sequence[int]) -> Sheet | None:
    """Of the lines above the rows, the highest one that they follow with only units between.

    A line with units comes before one without, even if the lines after it are then refused.
    """
    lines = bare.page.lines
    delimiter = bare.delimiter
    start = bare.body_start
    width = len(bare.headers)
    above = [i for i in range(start) if lines[i].strip(f' "{delimiter}')]
    candidates = []
    for i in above[-1 - _MOST_DESCRIBING_ROWS :]:
        names = _headers(lines[i], delimiter)
        is_remark = COMMENT.match(lines[i]) and len(names) != width
        is_setting = any(map(_DATE_OR_CLOCK.search, names))
        if is_remark or is_setting or len(names) <= max(leading, *read):
            continue
        names += [""] * (width - len(names))
        sheet = _with_units(Sheet(bare.page, delimiter, i + 1, names[:width], i + 1), leading)
        if sheet.body_start <= start:
            candidates.append(_with_bare_units(sheet, leading))

    def has_units(sheet: Sheet) -> bool:
        return any(is_scaled(split_unit(sheet.headers[i])[1]) for i in (leading, *read))

    def adjoins_the_rows(sheet: Sheet) -> bool:
        between = filled_rows(lines[sheet.body_start : start], delimiter, sheet.body_start)
        return next(between, None) is None

    adjoining = next(filter(adjoins_the_rows, candidates), None)
    if adjoining and any(split_unit(adjoining.headers[i])[1] for i in (leading, *read)):
        return adjoining
    return next(filter(has_units, candidates), adjoining)


def is_headed_by_prose(sheet: Sheet) -> bool:
    """True for a comment that has the word `time` in it, and not a name for each column."""
    is_comment = COMMENT.match(sheet.page.lines[sheet.header_line - 1])
    return bool(is_comment) and len(first_row(sheet)) < len(sheet.headers)


def begins_with_values(sheet: Sheet) -> bool:
    """True if only comments and empty lines are above the rows."""
    above = sheet.page.lines[: sheet.body_start]
    filled = [line for line in above if line.strip(" \t,;") and not _DECLARATION.fullmatch(line)]
    return all(COMMENT.match(line) for line in filled)


def columns_of_numbers(page: Page) -> list[int]:
    """Their places from 1, in the last line that has several."""
    for line in reversed(page.lines[:HEAD_LINES]):
        for delimiter in _delimiters(page):
            cells = _cells(line, delimiter)
            places = [i + 1 for i, cell in enumerate(cells) if _is_one_value(cell, delimiter)]
            if len(places) > 1:
                return places
    return []


def _delimiters(page: Page) -> Sequence[str]:
    if page.delimiter:
        return [page.delimiter]
    declared = _DECLARATION.fullmatch(next((line for line in page.lines if line.strip()), ""))
    return [declared[1]] if declared else _DELIMITERS


def _typical_row(
    page: Page, places: list[int], decimal: str | None
) -> tuple[str, list[str]] | None:
    """The delimiter and the cells of the last line of the head that has values at those places."""
    delimiters = _delimiters(page)
    for line in reversed(page.lines[:HEAD_LINES]):
        present = [mark for mark in delimiters if mark in line.strip()]
        if decimal == "," and len(delimiters) > 1 and '"' not in line and "," in present:
            present.remove(",")
        for delimiter in [*present, delimiters[0]]:
            cells = _cells(line, delimiter)
            if len(cells) > max(places) and all(_is_one_value(cells[i], delimiter) for i in places):
                return delimiter, cells
    return None


def _is_one_value(cell: str, delimiter: str) -> bool:
    """False for a cell that has been cut at the wrong marks."""
    if not is_value(cell) or re.search(r"[\t;|]|,$", cell):
        return False
    return delimiter != "," or ":" in cell or not _TWO_NUMBERS.match(cell)


def _holds_values(cells: list[str], leading: int, read: Sequence[int]) -> bool:
    """True also for a row with a cell missing, which is then refused, and not taken for a title."""
    if not any(cells):
        return False
    if cells == ["", *map(str, range(len(cells) - 1))]:  # pandas' header of columns with no names
        return False
    is_whole = len(cells) > max(leading, *read)
    cell = cells[leading] if leading < len(cells) else ""
    if is_value(cell):
        is_setting = len(cells) == 2 and not is_value(cells[0])  # as `Rate,100`
        is_short_row = not is_setting and bool(re.fullmatch(r"[-+\d.,eE]+", cell))
        return is_whole or is_short_row
    if is_whole and _WORD_AND_NUMBER.fullmatch(cell):
        return "." in cell or any(is_value(cells[i]) for i in read)
    if not is_whole or not _MISSING.fullmatch(cell):
        return False
    return any(is_value(cells[i]) or (cells[i] and _MISSING.fullmatch(cells[i])) for i in read)


def _check_comma_is_a_delimiter(page: Page, start: int, decimal: str | None) -> None:
    rows = [line.strip() for line in page.lines[start : start + HEAD_LINES] if line.strip()]
    has_two_names = start > 0 and "," in page.lines[start - 1]
    if decimal or has_two_names or not all(re.fullmatch(r"-?\d+(,\d+)?", row) for row in rows):
        return
    raise LineProblem(
        start + 1,
        'may hold one number with a decimal comma, or two numbers. Write decimal = "," for the '
        'first, or delimiter = "," for the second.',
    )


def first_row(sheet: Sheet) -> list[str]:
    rows = _rows_below(sheet, 1)
    return rows[0][1] if rows else []


def _rows_below(sheet: Sheet, count: int) -> list[tuple[int, list[str]]]:
    lines = islice(sheet.page.lines, sheet.body_start, None)
    rows = []
    try:
        for line, row in islice(filled_rows(lines, sheet.delimiter, sheet.body_start), count):
            rows.append((line, [cell.strip() for cell in row]))
    except LineProblem:
        pass  # it comes up again if this is the header
    return rows


def _with_units(sheet: Sheet, key: int) -> Sheet:
    """With its row of units, if it has one, and past further rows that describe the columns."""
    width = len(sheet.headers)
    # An oscilloscope's notes stand left of an empty column, and hold numbers of their own.
    notes = max((i for i in range(2, key) if not sheet.headers[i]), default=0)
    for place, (line, row) in enumerate(_rows_below(sheet, _MOST_DESCRIBING_ROWS)):
        words = [cell.strip("[]()- ") for cell in row] + [""] * width
        if is_value(row[0]) or row == ["-"] or any(map(_is_number_or_stands_for_one, row[notes:])):
            break
        if place == 0 and _is_row_of_units(words, key):
            pairs = zip(sheet.headers, words, strict=False)
            sheet = replace(sheet, headers=[_with_unit(name, unit, line) for name, unit in pairs])
        elif words[key] and words[0]:
            break
        sheet = replace(sheet, body_start=line)
    return sheet


def _is_number_or_stands_for_one(cell: str) -> bool:
    return is_value(cell) or (bool(cell.strip("-")) and bool(_MISSING.fullmatch(cell)))


def _is_row_of_units(words: list[str], key: int) -> bool:
    if not words[key] or header_unit(words[key]) or _TIME_FORM.fullmatch(words[key]):
        return True
    # Graphtec has "Time" under "Date&Time".
    return words[key].lower() == "time" and any(scale(word, "s") for word in words if word)


def _with_unit(header: str, unit: str, line: int) -> str:
    stated = split_unit(header)[1]
    if not unit or _NO_UNIT.fullmatch(unit):
        return header
    if not stated or re.search(r"\w [A-Z]$", header):  # as in `Feeder A`, which is no unit
        return f"{header or 'column'} ({unit})"
    if unit != stated and (header_unit(unit) is None or header_unit(unit) != header_unit(stated)):
        raise LineProblem(line, f"gives '{header}' another unit, '{unit}'. Keep one of the two.")
    return header


def _with_bare_units(sheet: Sheet, leading: int) -> Sheet:
    """A header may have units alone, as `(ms),(mV)`."""
    words = [header.strip("[]() ") for header in sheet.headers]
    is_bracketed = words[leading] != sheet.headers[leading]
    is_time_unit = bool(words[leading] and scale(words[leading], "s"))
    if not (is_bracketed or is_time_unit) or not all(map(header_unit, words[leading:])):
        return sheet
    headers = [f"column {i} ({word})" if word else "" for i, word in enumerate(words, 1)]
    return replace(sheet, headers=headers)


def _check_nothing_above(sheet: Sheet, row: list[str]) -> None:
    numeric = [i for i, cell in enumerate(row) if is_value(cell)]
    if len(numeric) < min(2, len(sheet.headers)):
        return  # as a setting such as `Record Length,1000` is
    for number, line in enumerate(sheet.page.lines[: sheet.header_line - 1], 1):
        cells = _cells(line, sheet.delimiter)
        is_as_wide = numeric[-1] < len(cells) <= max(len(row), len(sheet.headers))
        if is_as_wide and all(is_value(cells[i]) for i in numeric):
            raise LineProblem(
                number,
                f"holds values above the header of line {sheet.header_line}. Move the header up.",
            )


def _cells(line: str, delimiter: str) -> list[str]:
    return [] if COMMENT.match(line) else _headers(line, delimiter)


def _headers(line: str, delimiter: str) -> list[str]:
    """NumPy and Octave write their header as a comment."""
    cells = split_line(re.sub(r"^\s*[#%]\s*(?=[\w\"])(?!N/?[AV]|\S*[!?])", "", line), delimiter)
    headers: list[str] = []
    for cell in cells:
        header = cell.replace("\ufeff", "").replace("\u200b", "").strip()
        is_after_a_name = bool(headers) and headers[-1][:1].isalpha()
        if delimiter == " " and is_after_a_name and header.startswith(("(", "[")):
            headers[-1] += f" {header}"  # its unit
        else:
            headers.append(header)
    while headers and not headers[-1]:
        headers.pop()
    return headers
