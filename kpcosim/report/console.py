"""A result as text for a terminal."""

import re
import shutil
import textwrap
from collections.abc import Iterable

from kpcosim.base.textfiles import printable
from kpcosim.report.content import Statement, TextTable


def as_text(title: str, answer: Iterable[Statement], tables: Iterable[TextTable]) -> str:
    width = min(max(shutil.get_terminal_size((100, 24)).columns, 60), 100)
    shown = [_table(table, width) for table in tables if not table.page_only]
    opening = "\n".join(line for statement in answer for line in _wrapped(statement.text, width))
    return printable("\n\n".join(filter(None, [title, opening, *shown])))


def _wrapped(text: str, width: int) -> list[str]:
    """No line ends between a number and its unit."""
    joined = re.sub(r"(?<=\d) (?=([pnµmk]?(s|V|A|S|W|Hz)|1/s|dB)\b)", "\N{NO-BREAK SPACE}", text)
    lines = textwrap.wrap(joined, width, break_long_words=False, break_on_hyphens=False)
    return [line.replace("\N{NO-BREAK SPACE}", " ") for line in lines]


def _table(table: TextTable, width: int) -> str:
    """The title heads the first column, unless that has a heading of its own."""
    lines = []
    rows = [list(row) for row in table.rows]
    if table.header and not table.header[0]:
        head = [[table.title, *table.header[1:]]]
    else:
        lines = [table.title]
        head = [list(table.header)] * bool(table.header)
        head = [[f"  {row[0]}", *row[1:]] for row in head]
    rows = head + [[f"  {row[0]}", *row[1:]] for row in rows]
    sizes = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        start = "".join(cell.ljust(size + 3) for cell, size in zip(row[:-1], sizes, strict=False))
        last = _wrapped(row[-1], max(width - len(start), 30))
        lines.append((start + f"\n{' ' * len(start)}".join(last)).rstrip())
    for note in table.notes:
        lines += [f"  {line}" for line in _wrapped(note, width - 2)]
    return "\n".join(lines)
