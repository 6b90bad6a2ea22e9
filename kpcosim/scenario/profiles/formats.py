"""Each kind of profile file as lines of text, so that one reader serves them all."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from kpcosim.base.keys import shown
from kpcosim.base.textfiles import read_text
from kpcosim.errors import InputError, suggestion
from kpcosim.scenario.profiles.instruments import instrument_page
from kpcosim.scenario.profiles.sheet import HEAD_LINES, LineProblem, Page, is_value
from kpcosim.scenario.profiles.table import Column, ProfileTable
from kpcosim.scenario.profiles.workbooks import workbook_pages

FILE_BYTES = 512 << 20

_MOST_WRAPPED_LINES = 20
_ZIP = b"PK\x03\x04"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_MODELICA_TABLE = re.compile(r"\s*(?:double|float)\s+(\w+)\s*\(\s*(\d+)\s*,\s*(\d+)\s*\)\s*")


def read_pages(path: Path | None, table: ProfileTable) -> dict[str, Page]:
    """By name, the sheet that the profile asks for, or else all. A plain file's name is empty."""
    choose = partial(_chosen, path, table.sheet)
    if path is not None and _begins_with(path, (_ZIP, _OLD_OFFICE)):
        return workbook_pages(path, choose, table.decimal or ".")
    text = read_text(path, FILE_BYTES) if path else table.table or ""
    lines = text.split("\n")
    if text[:1000].lstrip().startswith("#1") and any(
        map(_MODELICA_TABLE.match, lines[:HEAD_LINES])
    ):
        pages = dict(_modelica_tables(lines))
        return {name: pages[name] for name in choose(list(pages))}
    if table.sheet is not None:
        raise InputError(f"{path or 'the table'}: is no workbook, and has no sheets. Remove sheet.")
    if '"' in text and any(line.count('"') % 2 for line in lines):
        lines = _with_wrapped_cells_joined(lines)
    page = instrument_page(lines, table.time_column) or Page(lines)
    return {"": replace(page, delimiter=page.delimiter or table.delimiter)}


def _with_wrapped_cells_joined(lines: list[str]) -> list[str]:
    """A quoted header or remark may go on over several lines. Empty lines keep their numbers.

    Quotes around values are left to be refused: two stray ones would swallow the rows between.
    """
    lines = list(lines)
    for start, line in enumerate(lines):
        if line.count('"') % 2 == 0:
            continue
        for end in range(start + 2, start + _MOST_WRAPPED_LINES + 1):
            text = "\n".join(lines[start:end])
            if text.count('"') % 2:
                continue
            wrapped = [quoted for quoted in text.split('"')[1::2] if "\n" in quoted]
            if not any(map(is_value, re.split(r"[\n,;\t|]", "\n".join(wrapped)))):
                lines[start:end] = [text.replace("\n", " ")] + [""] * (end - start - 1)
            break
    return lines


def _begins_with(path: Path, marks: tuple[bytes, ...]) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4) in marks
    except OSError:
        return False  # which reading it as text will say


def _chosen(path: Path | None, sheet: Column | None, names: list[str]) -> list[str]:
    """By its place, by its very name, or by its name in another case."""
    if sheet is None:
        return names
    if isinstance(sheet, int) and sheet <= len(names):
        return [names[sheet - 1]]
    if sheet in names:
        return [str(sheet)]
    alike = [name for name in names if name.strip().casefold() == str(sheet).strip().casefold()]
    if not alike:
        raise InputError(
            f"{path}: has no sheet {shown(sheet)}.{suggestion(str(sheet), names)} It has "
            f"{', '.join(map(shown, names))}."
        )
    return alike


def _modelica_tables(lines: Sequence[str]) -> Iterator[tuple[str, Page]]:
    """Those of a file for Modelica's CombiTimeTable, each with its lines where they were."""
    bare = [re.sub(r"[\s,;]+", " ", line.partition("#")[0]).strip() for line in lines]
    heads = {i: head for i, line in enumerate(lines) if (head := _MODELICA_TABLE.match(line))}
    ends = [*list(heads)[1:], len(lines)]
    for (start, head), end in zip(heads.items(), ends, strict=True):
        name, row_count, column_count = head.groups()
        rows = bare[start + 1 : end]
        widths = [len(row.split()) for row in rows if row]
        if len(widths) != int(row_count) or set(widths) != {int(column_count)}:
            raise LineProblem(
                start + 1,
                f"declares {row_count} rows of {column_count} values, and others follow. Mend the "
                "table, with a line for each row.",
            )
        yield name, Page([""] * (start + 1) + rows, " ")
