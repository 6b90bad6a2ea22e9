"""A result as text for a terminal."""

import re
import shutil
import sys
import textwrap
from collections.abc import Iterable

from kpcosim.base.textfiles import printable
from kpcosim.report.content import Statement, TextTable
from kpcosim.report.spelling import spelled_for

_LEAST_WIDTH = 60
_MOST_WIDTH = 100  # characters: longer lines are hard to read
_LEAST_LAST_COLUMN = 30
_GAP = 3  # between columns


def as_text(title: str, answer: Iterable[Statement], tables: Iterable[TextTable]) -> str:
    """It fits standard output: its width, and its encoding, so that `print` cannot fail."""
    terminal = shutil.get_terminal_size((_MOST_WIDTH, 24)).columns
    width = min(max(terminal, _LEAST_WIDTH), _MOST_WIDTH)
    shown = [_table(table, width) for table in tables if not table.page_only]
    opening = "\n".join(line for statement in answer for line in _wrapped(statement.text, width))
    text = "\n\n".join(filter(None, [title, opening, *shown]))
    return spelled_for(sys.stdout, printable(text))


def _wrapped(text: str, width: int) -> list[str]:
    """No line ends between a number and its unit."""
    joined = re.sub(r"(?<=\d) (?=([pnµmk]?(s|V|A|S|W|Hz)|1/s|dB)\b)", "\N{NO-BREAK SPACE}", text)
    lines = textwrap.wrap(joined, width, break_long_words=False, break_on_hyphens=False)
    return [line.replace("\N{NO-BREAK SPACE}", " ") for line in lines]


def _table(table: TextTable, width: int) -> str:
    """The title heads the first column, unless that has a heading of its own."""
    lines = []
    rows = [[f"  {label}", *cells] for label, *cells in table.rows]
    if not table.header:
        lines.append(table.title)
    elif table.header[0]:
        lines.append(table.title)
        rows.insert(0, [f"  {table.header[0]}", *table.header[1:]])
    else:
        rows.insert(0, [table.title, *table.header[1:]])

    rows = [[spelled_for(sys.stdout, cell) for cell in row] for row in rows]
    sizes = [max(map(len, column)) + _GAP for column in zip(*rows, strict=True)]
    for *cells, last in rows:
        start = "".join(cell.ljust(size) for cell, size in zip(cells, sizes, strict=False))
        wrapped = _wrapped(last, max(width - len(start), _LEAST_LAST_COLUMN))
        line_break = "\n" + " " * len(start)
        lines.append((start + line_break.join(wrapped)).rstrip())
    for note in table.notes:
        lines += [f"  {line}" for line in _wrapped(note, width - 2)]
    return "\n".join(lines)
