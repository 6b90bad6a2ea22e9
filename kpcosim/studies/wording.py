"""How every report words a verdict, a figure of merit and a requirement."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from kpcosim.analysis.figures.merits import FIGURES, REPORTED
from kpcosim.analysis.figures.settling import Unrest
from kpcosim.analysis.requirements import AT_MOST, Requirement
from kpcosim.analysis.verdict.stability import Stability
from kpcosim.base.signals import signal_with
from kpcosim.report.content import Statement, TextTable, duration, quantity
from kpcosim.scenario.schema import ScenarioFile
from kpcosim.simulation.supply import LostLoad

MERITS = {figure.name: figure.label for figure in REPORTED if not figure.in_range}
"""The labels of the figures that have a row of their own."""

_LOOP_UNITS = {"decay_rate": "1/s", "phase_margin": "deg", "peak_impedance": "Ω"}
_SEVERITY = ("bad", "doubtful", "good", "plain")
_MOST_LOSSES = 3  # in an answer; the summary has all


def unit_of(figure: str, units: Mapping[str, str]) -> str:
    """`units` are those of the signals. `input_error[buck]` has that of `u[buck]`."""
    name, bracket, kind = figure.partition("[")
    if name not in FIGURES:
        return _LOOP_UNITS.get(name, "")
    unit = FIGURES[name].unit
    if isinstance(unit, str):
        return unit
    signal = signal_with(unit, units)
    return units.get(signal + bracket + kind, "") if signal else ""


def by_kind(name: str, known: Collection[str]) -> dict[str, str]:
    """The keys under which a figure is known, each with what its label ends in.

    A mixed grid has a figure of u for each kind of converter, and the one over all has no unit.
    """
    endings = {}
    for key in known:
        if key.startswith(f"{name}["):
            kind = key.removeprefix(f"{name}[").removesuffix("]")
            endings[key] = f", {kind} converters"
    if not endings and name in known:
        endings[name] = ""
    return endings


def worst_first(topics: Iterable[Iterable[Statement]]) -> list[Statement]:
    """The topics with bad news, then those with doubts, then the rest, each kind in its order.

    The statements of one topic stay together, since a later one may refer to an earlier one.
    """
    groups = [group for group in map(list, topics) if group]
    groups.sort(key=lambda group: min(_SEVERITY.index(each.tone) for each in group))
    return [statement for group in groups for statement in group]


def lost_load_statements(
    losses: Sequence[LostLoad], until: float | None = None
) -> Iterator[list[Statement]]:
    """A topic for the losses that are not allowed, and one for the others.

    A run that has ended at `until` has not seen the later ones.
    """
    for allowed in (False, True):
        seen = [x for x in losses if x.allowed == allowed and (until is None or x.start <= until)]
        texts = [str(loss) for loss in seen[:_MOST_LOSSES]]
        if len(seen) > _MOST_LOSSES:
            texts.append(f"summary.json lists {len(seen) - _MOST_LOSSES} more under lost_loads.")
        if texts and allowed:
            yield [Statement(" ".join(texts), "load shed")]
        elif texts:
            yield [Statement(" ".join(texts), "load lost", "bad")]


def start_failure(cause: object) -> str:
    return f"The plant failed before its first step: {cause}"


def unrest_statement(run_name: str, unrest: Unrest) -> Statement:
    """`run_name` is such as `The sampled run`."""
    badge = "swings" if unrest.kind == "swing" else "on a limit"
    return Statement(f"{run_name} {unrest}.", badge, "bad")


class Periods(NamedTuple):
    """The range of a loop's nominal periods, in seconds."""

    shortest: float
    longest: float

    @property
    def differ(self) -> bool:
        return self.longest > self.shortest

    @property
    def values(self) -> str:
        if self.differ:
            return f"{duration(self.shortest)} to {duration(self.longest)}"
        return duration(self.shortest)

    def __str__(self) -> str:
        return f"its periods of {self.values}" if self.differ else f"a period of {self.values}"


def periods_of(scenario: ScenarioFile) -> Periods:
    tables = scenario.controller_tables.values()
    periods = [period for table in tables for period in scenario.periods_of(table)]
    return Periods(min(periods), max(periods))


def verdict_statement(stability: Stability, periods: Periods, *, upset: bool = False) -> Statement:
    """`upset` is for a loop whose run has diverged or has not come to rest."""
    at = f"at {periods}. {stability.reason}"
    if stability.verdict == "unknown":
        text = f"It cannot be told whether the loop is stable {at}"
        return Statement(text, "stability unknown", "doubtful")
    if stability.verdict == "unstable":
        return Statement(f"The loop is unstable {at}", "unstable", "bad")
    if upset:
        text = f"The loop is stable for small disturbances {at}"
        return Statement(text, "stable near its equilibrium")
    return Statement(f"The loop is stable {at}", "stable", "good")


def requirement_statements(requirements: Sequence[Requirement]) -> Iterator[Statement]:
    total = len(requirements)
    missed = [each.name for each in requirements if not each.met]
    if not total:
        return
    if not missed:
        text = f"All {total} requirements are met." if total > 1 else "The requirement is met."
        yield Statement(text, "requirements met", "good")
        return
    subject = f"{len(missed)} of {total} requirements" if total > 1 else "The requirement"
    verb = "are" if len(missed) > 1 else "is"
    text = f"{subject} {verb} not met: {', '.join(missed)}."
    yield Statement(text, "requirements not met", "bad")


def requirement_tables(
    requirements: Sequence[Requirement], units: Mapping[str, str], title: str = "Requirements"
) -> Iterator[TextTable]:
    rows = []
    names_by_note: dict[str, list[str]] = {}
    for each in requirements:
        result = "met" if each.met else "NOT met"
        rows.append([each.name, shown_limit(each, units), shown_value(each, units), result])
        if each.note:
            names_by_note.setdefault(each.note, []).append(each.name)
    notes = [f"{', '.join(names)}: {note}" for note, names in names_by_note.items()]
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
    if name in FIGURES and FIGURES[name].in_range:  # a level, whose changes are in its last digits
        digits = max(digits, 5)
    return quantity(value, unit_of(name, units), digits)
