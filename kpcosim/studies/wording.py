"""How every report words a verdict, a figure of merit and a requirement."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence

from kpcosim.analysis.requirements import AT_MOST, Requirement
from kpcosim.analysis.verdict.stability import Stability
from kpcosim.report.content import Statement, TextTable, duration, quantity

MERITS = {
    "regulation_error": "regulation error",
    "input_error": "distance of u from u*",
    "sharing_error": "sharing error",
    "peak_deviation": "peak deviation",
    "overshoot": "overshoot",
    "peak_current": "peak current",
}

_UNITS = {"peak_current": "A", "settling_time": "s", "decay_rate": "1/s", "phase_margin": "deg"}
_UNITS |= {"lowest_voltage": "V", "highest_voltage": "V"}
_IN_UNIT_OF = {
    "regulation_error": "V",
    "input_error": "u",
    "sharing_error": "I",
    "peak_deviation": "V",
    "overshoot": "V",
    "lowest_input": "u",
}


def unit_of(figure: str, units: Mapping[str, str]) -> str:
    """`units` are those of the signals. `input_error[buck]` has that of `u[buck]`."""
    name, bracket, kind = figure.partition("[")
    return _UNITS.get(name) or units.get(_IN_UNIT_OF.get(name, "") + bracket + kind, "")


def by_kind(name: str, known: Collection[str]) -> dict[str, str]:
    """The keys under which a figure is known, each with what its label ends in.

    A mixed grid has a figure of u for each kind of converter, and the one over all has no unit.
    """
    kinds = {key: key[len(name) + 1 : -1] for key in known if key.startswith(f"{name}[")}
    whole = {name: ""} if name in known else {}
    return {key: f", {kind} converters" for key, kind in kinds.items()} or whole


def verdict_statement(stability: Stability, period: float) -> Statement:
    """What every answer about a loop opens with."""
    at = f"at a period of {duration(period)}. {stability.reason}"
    if stability.verdict == "unknown":
        text = f"It cannot be told whether the loop is stable {at}"
        return Statement(text, "stability unknown", "doubtful")
    text = f"The loop is {stability.verdict} {at}"
    return Statement(text, stability.verdict, "good" if stability.verdict == "stable" else "bad")


def requirement_statements(requirements: Sequence[Requirement]) -> Iterator[Statement]:
    total = len(requirements)
    missed = [each.name for each in requirements if not each.met]
    if missed:
        share = f"{len(missed)} of {total} requirements" if total > 1 else "The requirement"
        text = f"{share} {'are' if len(missed) > 1 else 'is'} not met: {', '.join(missed)}."
        yield Statement(text, "requirements not met", "bad")
    elif total:
        text = f"All {total} requirements are met." if total > 1 else "The requirement is met."
        yield Statement(text, "requirements met", "good")


def requirement_tables(
    requirements: Sequence[Requirement], units: Mapping[str, str], title: str = "Requirements"
) -> Iterator[TextTable]:
    rows = [
        [r.name, shown_limit(r, units), shown_value(r, units), "met" if r.met else "NOT met"]
        for r in requirements
    ]
    notes = [f"{each.name}: {each.note}" for each in requirements if each.note]
    if rows:
        yield TextTable(title, ["", "limit", "value", "result"], rows, notes)


def shown_limit(requirement: Requirement, units: Mapping[str, str]) -> str:
    side = "at most" if requirement.name in AT_MOST else "at least"
    return f"{side} {_with_unit(requirement.name, requirement.limit, units, 6)}"


def shown_value(requirement: Requirement, units: Mapping[str, str]) -> str:
    value = requirement.value
    if value is None or not math.isfinite(value):  # JSON has no infinity
        return "no limit" if requirement.met else "none"
    close = math.isclose(value, requirement.limit, rel_tol=1e-3)
    return _with_unit(requirement.name, value, units, 6 if close else 4)


def _with_unit(name: str, value: float, units: Mapping[str, str], digits: int) -> str:
    if name == "settling_time":
        return duration(value)
    if name == "gain_margin" and value > 0:
        return f"{value:.4g} ({20 * math.log10(value):.{digits - 1}g} dB)"
    is_level = name in ("lowest_voltage", "highest_voltage")
    return quantity(value, unit_of(name, units), max(digits, 5) if is_level else digits)
