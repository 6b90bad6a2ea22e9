"""How the report of a limit writes a value, and which runs it shows."""

import math

from kpcosim.studies.limit.summary import LimitSummary, TriedValue

_PREFIXES = {-12: "p", -9: "n", -6: "µ", -3: "m"}


def with_prefix(value: float, unit: str) -> str:
    """With all the digits that the search gives it: 470 µF, 19,940 W."""
    power = 3 * math.floor(math.log10(abs(value)) / 3) if value else 0
    if unit and power in _PREFIXES:
        return f"{value / 10.0**power:.6g} {_PREFIXES[power]}{unit}"
    return f"{value:,.7g} {unit}".rstrip()


def shown_trials(summary: LimitSummary) -> dict[str, TriedValue]:
    """Those beside the first change, or else the ends, by the names of their tables."""
    if summary.changes:
        return {"passing": summary.changes[0].passing, "failing": summary.changes[0].failing}
    ends = {summary.low: "low", summary.high: "high"}
    return {ends[trial.value]: trial for trial in summary.trials if trial.value in ends}
