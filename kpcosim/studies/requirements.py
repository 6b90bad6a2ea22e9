"""Requirements as every report shows them."""

import math
from collections.abc import Iterator, Mapping, Sequence

from kpcosim.analysis.requirements import AT_MOST, Requirement
from kpcosim.report.content import Statement, TextTable, duration, quantity


def requirement_statements(requirements: Sequence[Requirement]) -> Iterator[Statement]:
    total, missed = len(requirements), [each.name for each in requirements if not each.met]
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
    if name in ("lowest_voltage", "highest_voltage"):
        return quantity(value, "V", max(digits, 5))
    regulated = dict.fromkeys(("peak_deviation", "overshoot", "regulation_error"), units.get("V"))
    own = {"peak_current": "A", "sharing_error": units.get("I"), "decay_rate": "1/s"}
    return quantity(value, (regulated | own | {"phase_margin": "deg"}).get(name) or "", digits)
