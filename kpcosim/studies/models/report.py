"""The report of `kpcosim inspect`."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

from kpcosim.fmi.description import INTERFACE_NAMES
from kpcosim.report.content import Table
from kpcosim.report.findings import Findings, Summary

_MOST_ROWS, _MOST_VALUES = 60, 4
_SUBSCRIPTS = re.compile(r"\[[\d, ]+\]$")


def tables(findings: Findings) -> Iterator[Table]:
    summary = findings.summary
    platforms = [*summary["platforms"], *["C sources"] * summary["has_sources"]]
    rows = [
        ["tool", summary["tool"] or "not stated"],
        ["FMI version", summary["fmi_version"]],
        ["interfaces", ", ".join(INTERFACE_NAMES[i] for i in summary["interfaces"]) or "none"],
        ["platforms", ", ".join(platforms) or "none"],
        ["states", str(summary["states"])],
        ["runs here", "yes" if summary["runnable"] else f"no. {summary['obstacle']}"],
    ]
    yield Table("FMU", [], rows)
    for kind in ("inputs", "outputs", "parameters"):
        rows = [_row(list(group)) for _, group in itertools.groupby(summary[kind], _family)]
        notes = [] if rows else ["none"]
        if len(rows) > _MOST_ROWS:
            notes = [f"{len(rows) - _MOST_ROWS} more: --json lists them all."]
        header = ["", "type", "unit", "start", "description"] if rows else []
        yield Table(kind.capitalize(), header, rows[:_MOST_ROWS], notes)


def _family(variable: Summary) -> tuple[str, ...]:
    """FMI 2 lists an array element by element, and a reader wants one row of it."""
    return _SUBSCRIPTS.sub("[]", variable["name"]), variable["type"], variable["unit"]


def _row(family: list[Summary]) -> list[str]:
    first, name = family[0], family[0]["name"]
    if len(family) > 1:
        name += f"…{family[-1]['name'][name.rindex('[') :]}"
    elif first["shape"]:
        name += f" ({'×'.join(map(str, first['shape']))})"
    starts = [
        _value(value)
        for variable in family
        for value in (variable["start"] if variable["shape"] else [variable["start"]]) or ()
    ]
    starts = starts[:1] if len(set(starts)) == 1 else starts
    start = ", ".join(starts[:_MOST_VALUES]) + ", …" * (len(starts) > _MOST_VALUES)
    return [name, first["type"], first["unit"] or "", start[:40], first["description"] or ""]


def _value(value: Any) -> str:
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
