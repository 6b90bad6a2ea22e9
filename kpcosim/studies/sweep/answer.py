"""The sentences that a sweep's report opens with, the worst news first."""

import math
from collections.abc import Iterator

import numpy as np

from kpcosim.base.signals import Flags
from kpcosim.report.content import Statement
from kpcosim.studies.sweep.outages import OUTAGE
from kpcosim.studies.sweep.summary import RequirementTally, WorstCase
from kpcosim.studies.sweep.view import SweepView
from kpcosim.studies.wording import worst_first

_MOST_NAMED = 12


def sweep_answer(view: SweepView) -> list[Statement]:
    if not len(view.table):
        return []
    tally = view.summary.requirements
    topics = [_lost_loads(view), _incomplete(view), _verdicts(view)]
    if tally and view.summary.outage_time is not None:
        topics.insert(0, _outages(view, tally))
    elif tally:
        topics.append(_passes(tally, len(view.table)))
    return worst_first(topics)


def _counted(view: SweepView, holds: Flags) -> str:
    """As in `2 of 9 cases: 4, 7`. In a sweep of outages alone, these have their names."""
    rows = np.flatnonzero(holds)
    by_outage = list(view.lists) == [OUTAGE] and not view.summary.tolerances
    names = view.table[OUTAGE].to_numpy() if by_outage else view.numbers
    named = [str(names[row]) for row in rows[:_MOST_NAMED]]
    if len(rows) > _MOST_NAMED:
        named.append("…")
    return f"{len(rows):,} of {len(holds):,} cases: {', '.join(named)}"


def _lost_loads(view: SweepView) -> Iterator[Statement]:
    is_lost = view.lost_loads != ""
    if is_lost.any():
        text = f"A load loses its supply in {_counted(view, is_lost)}."
        yield Statement(text, "load lost", "bad")


def _incomplete(view: SweepView) -> Iterator[Statement]:
    for status, verb in (("failed", "fails"), ("diverged", "diverges")):
        holds = view.status == status
        if holds.any():
            badge = f"{holds.sum():,} {status}"
            yield Statement(f"A run {verb} in {_counted(view, holds)}.", badge, "bad")


def _verdicts(view: SweepView) -> Iterator[Statement]:
    if not view.summary.stability_counts:
        return
    total = len(view.table)
    unstable = view.stability == "unstable"
    unknown = int((view.stability == "unknown").sum())
    of_unknown = f"In {unknown:,} of {total:,} cases it cannot be told whether the loop is stable."
    if unstable.any():
        text = f"The loop is unstable in {_counted(view, unstable)}."
        if unknown:
            text += f" {of_unknown}"
        yield Statement(text, f"{unstable.sum():,} unstable", "bad")
    elif unknown:
        yield Statement(of_unknown, "stability unknown", "doubtful")
    elif (view.status == "diverged").any():
        text = f"The loop is stable for small disturbances in each of the {total:,} cases."
        yield Statement(text)
    else:
        yield Statement(f"The loop is stable in each of the {total:,} cases.", "stable", "good")


def _passes(tally: RequirementTally, total: int) -> Iterator[Statement]:
    if tally.passed == total:
        text = f"Each of the {total:,} cases meets the requirements (100%)."
        yield Statement(text, "requirements met", "good")
        return
    share = _percent(tally.share)
    text = f"{tally.passed:,} of {total:,} cases meet the requirements ({share})."
    yield Statement(text + _missed(tally), f"{share} pass", "bad")


def _outages(view: SweepView, tally: RequirementTally) -> Iterator[Statement]:
    total = len(view.table)
    if tally.passed == total:
        text = f"Each of the {total:,} outage cases passes."
        if not tally.missed:
            text += " There are no requirements, so that means only that the grid survives."
        yield Statement(text, "outages pass", "good")
    else:
        text = f"{total - tally.passed:,} of {total:,} outage cases do not pass."
        yield Statement(text + _missed(tally), f"{_percent(tally.share)} pass", "bad")
    if tally.worst:
        yield Statement(_worst_outage(view, tally.worst))


def _worst_outage(view: SweepView, worst: WorstCase) -> str:
    row = int(np.searchsorted(view.numbers, worst.case))
    sentences = [f"The worst is the outage of {worst.values[OUTAGE]}, in case {worst.case}."]
    if view.status[row] != "completed":
        sentences.append(view.table["reason"].iloc[row])
    if view.lost_loads[row]:
        sentences.append(view.lost_loads[row])
    if view.stability[row] == "unstable":
        sentences.append("The loop is unstable there.")
    return " ".join(sentences)


def _percent(share: float) -> str:
    """Rounded down, so that no miss shows as 100%."""
    return f"{math.floor(1000 * share + 1e-9) / 10:g}%"


def _missed(tally: RequirementTally) -> str:
    missed = [f"{name} in {count:,}" for name, count in tally.missed.items() if count]
    return f" Not met: {', '.join(missed)}." if missed else ""
