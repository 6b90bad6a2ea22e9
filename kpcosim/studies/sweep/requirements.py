"""Which cases of a sweep meet the requirements, and how to repeat the worst."""

import json
import math
import os
import shlex
import subprocess
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from kpcosim.analysis.requirements import Requirement, all_met
from kpcosim.scenario.overrides import plain
from kpcosim.scenario.reading import ScenarioSource
from kpcosim.studies.sweep.cases import Cases
from kpcosim.studies.sweep.jobs import Row
from kpcosim.studies.sweep.summary import RequirementTally, WorstCase

JUDGED = "requirements"
"""The key of a row's figures under which its requirements lie."""

Command = Callable[[Mapping[str, Any]], str]
"""From a case's values to what repeats it."""


def repeating(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any],
    has_controller: bool,
    values: Mapping[str, Any],
) -> str:
    """A shell command, or a line of Python for what no shell can pass."""
    given = {k: v for k, v in overrides.items() if k not in values} | dict(values)
    given = {key: plain(value) for key, value in given.items()}
    name = None if isinstance(scenario, Mapping) else os.fspath(scenario)
    if name is None or has_controller or None in given.values():
        source = "scenario" if name is None else repr(name)
        return f"kpcosim.run({source}, {given!r}{', controller=controller' * has_controller})"
    sets = [word for key, value in given.items() for word in ("--set", f"{key}={_toml(value)}")]
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join(["kpcosim", "run", name, *sets])


def judged(row: Row) -> list[Requirement]:
    """Empty for a case that is invalid, or that failed before its run."""
    return [Requirement(**each) for each in row.figures.get(JUDGED, ())]


def tally(cases: Cases, rows: Mapping[int, Row], command: Command) -> RequirementTally | None:
    if not rows:
        return None
    missed = Counter[str]()
    passed = 0
    worst = None
    for requirements in map(judged, rows.values()):
        missed.update({each.name: int(not each.met) for each in requirements})
        passed += bool(all_met(requirements))
    if ran := [case for case, row in rows.items() if JUDGED in row.figures]:
        case = max(ran, key=lambda case: _badness(rows[case]))
        found = judged(rows[case])
        worst = WorstCase(case=case + 1, requirements=found, command=command(cases.values(case)))
    return RequirementTally(passed=passed, share=passed / len(rows), missed=missed, worst=worst)


def _badness(row: Row) -> tuple[int, float, float]:
    """Requirements without a value count first, then the largest shortfall, then the decay."""
    shortfalls = [each.shortfall for each in judged(row)]
    finite = max((each for each in shortfalls if each < math.inf), default=-math.inf)
    return shortfalls.count(math.inf), finite, -(row.figures.get("decay_rate") or 0.0)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{_toml(key)}={_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False)
