"""Which cases of a sweep meet the requirements, and how to repeat the worst."""

import json
import math
import os
import shlex
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from kpcosim.analysis.requirements import Requirement
from kpcosim.scenario.overrides import plain
from kpcosim.scenario.reading import ScenarioSource
from kpcosim.studies.sweep.cases import Cases
from kpcosim.studies.sweep.jobs import Row
from kpcosim.studies.sweep.summary import RequirementTally, WorstCase

JUDGED = "requirements"
"""The key of a row's figures under which its requirements lie."""


@dataclass(frozen=True)
class Call:
    """How the user has named what all cases share."""

    scenario: ScenarioSource
    overrides: Mapping[str, Any]
    has_controller: bool

    def repeating(self, values: Mapping[str, Any]) -> str:
        """A shell command, or a line of Python for what no shell can pass."""
        given = {k: v for k, v in self.overrides.items() if k not in values} | dict(values)
        given = {key: plain(value) for key, value in given.items()}
        name = None if isinstance(self.scenario, Mapping) else os.fspath(self.scenario)
        if name is None or self.has_controller or None in given.values():
            source = "scenario" if name is None else repr(name)
            return (
                f"kpcosim.run({source}, {given!r}{', controller=controller' * self.has_controller})"
            )
        sets = [word for key, value in given.items() for word in ("--set", f"{key}={_toml(value)}")]
        join = subprocess.list2cmdline if os.name == "nt" else shlex.join
        return join(["kpcosim", "run", name, *sets])


def judged(row: Row) -> list[Requirement]:
    """None for a case that is invalid, or that failed before its run."""
    return [Requirement(**each) for each in row.figures.get(JUDGED, ())]


def passes(row: Row) -> bool:
    return JUDGED in row.figures and all(each["met"] for each in row.figures[JUDGED])


def tally(cases: Cases, rows: Mapping[int, Row], call: Call) -> RequirementTally | None:
    if not rows:
        return None
    missed: dict[str, int] = {}
    for each in (each for row in rows.values() for each in row.figures.get(JUDGED, ())):
        missed[each["name"]] = missed.get(each["name"], 0) + (not each["met"])
    worst = None
    if missed:
        case = max(
            (case for case in rows if JUDGED in rows[case].figures), key=lambda c: _badness(rows[c])
        )
        command = call.repeating(cases.values(case))
        worst = WorstCase(case=case + 1, requirements=judged(rows[case]), command=command)
    passed = sum(map(passes, rows.values()))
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
