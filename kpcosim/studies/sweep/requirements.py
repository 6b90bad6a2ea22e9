"""Which cases of a sweep pass, and which is the worst."""

import math
from collections import Counter
from collections.abc import Mapping

from kpcosim.analysis.requirements import Requirement, all_met
from kpcosim.studies.repeating import Command
from kpcosim.studies.sweep.cases import Cases
from kpcosim.studies.sweep.jobs import JUDGED, LOST_LOAD, LOST_POWER, Row
from kpcosim.studies.sweep.summary import RequirementTally, WorstCase


def judged(row: Row) -> list[Requirement]:
    """Empty for a case that is invalid, or that failed before its run."""
    return [Requirement(**each) for each in row.figures.get(JUDGED, ())]


def passes(row: Row, cases: Cases) -> bool:
    """An outage must also be survived, with or without requirements."""
    if row.status != "completed":
        return False
    met = all_met(judged(row))
    if cases.outages is None:
        return bool(met)
    is_survived = LOST_LOAD not in row.figures and row.figures.get("stability") != "unstable"
    return is_survived and met is not False


def tally(cases: Cases, rows: Mapping[int, Row], command: Command) -> RequirementTally | None:
    if not rows:
        return None
    missed = Counter[str]()
    for row in rows.values():
        missed.update({each.name: int(not each.met) for each in judged(row)})
    passed = sum(passes(row, cases) for row in rows.values())
    worst = None
    if ran := [case for case, row in rows.items() if "stability" in row.figures]:
        case = max(ran, key=lambda case: _severity(rows[case], cases))
        worst = WorstCase(
            case=case + 1,
            requirements=judged(rows[case]),
            command=command(cases.overrides(case)),
            values=cases.values(case),
        )
    return RequirementTally(passed=passed, share=passed / len(rows), missed=missed, worst=worst)


def _severity(row: Row, cases: Cases) -> tuple[float, ...]:
    """Greater for a worse case. An entry decides only where the earlier ones are equal."""
    figures = row.figures
    shortfalls = [each.shortfall for each in judged(row)]
    largest_shortfall = max((each for each in shortfalls if each < math.inf), default=-math.inf)
    severity = [
        not passes(row, cases),
        row.status != "completed",
        LOST_LOAD in figures,
        figures.get(LOST_POWER, 0.0),
        figures["stability"] == "unstable",
        shortfalls.count(math.inf),
        largest_shortfall,
    ]
    if cases.outages:
        severity.append(-(figures.get("sampled.lowest_voltage") or 0.0))
    return (*severity, -(figures.get("decay_rate") or 0.0))
