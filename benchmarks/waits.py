"""How long a user waits for a whole command, against another checkout, with a warm cache.

The two checkouts take turns, and each counts with its median wall time. A row is met only if both
give the same answers.
"""

import json
import math
import shutil
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from benchmarks.checkouts import ask, timer
from benchmarks.measuring import Row, Usage, process
from benchmarks.ring import ROOT
from benchmarks.sizes import ring_file

_SAME = 1e-3  # of a figure; the solvers' tolerance can be that much of a small gap
_NOISE = 1e-5  # in V, A or s: a figure below it is the solvers' own
_AS_GOOD = 0.98  # of a decay rate: each search may give up 1% of it for simpler gains
_TOLERANCES = ("--vary", "grid.inductance=tol:10%", "--vary", "grid.capacitance=tol:20%")


class _Timed(NamedTuple):
    usage: Usage
    out: Path

    @property
    def summary(self) -> dict[str, Any]:
        return dict(json.loads((self.out / "summary.json").read_text(encoding="utf-8")))


def waits(other: Path, scratch: Path) -> Iterator[Row]:
    yield _run("`run buck`, with its report", "buck", other, scratch, 0.5, turns=5)
    yield _run_again(other)
    yield _sweep(other, scratch)
    ring = ring_file(400, scratch, droop=True)
    yield _run("`run` on a ring of 400 under droop", ring, other, scratch, 0.6, turns=3)
    yield _tune(40, other, scratch, 0.2)
    yield _period_ratio(scratch)


def large_tune(other: Path, scratch: Path) -> Iterator[Row]:
    """The other checkout is stopped once it has taken ten times as long."""
    ring = ring_file(150, scratch, droop=True)
    _fill_cache(ring, other)
    command = ("tune", ring, "--out", scratch / "tuned")
    ours = _Timed(process(*command), scratch / "tuned")
    rate = _tuned_rate(ours)
    patience = 10 * ours.usage.seconds
    theirs = process(*command, checkout=other, most_seconds=patience)
    end = "was stopped there" if theirs.seconds >= patience else "ran to its end"
    remark = f"the other {end}; decay at {rate:.0f} 1/s"
    yield _row("`tune` on a ring of 150 under droop", ours.usage, theirs, 0.1, remark)


def _run(
    work: str, scenario: str | Path, other: Path, scratch: Path, most: float, turns: int
) -> Row:
    ours, theirs = _in_turns(("run", scenario), other, scratch, turns)
    apart = _distance(*(_figures(each.summary) for each in (ours, theirs)))
    has_files = set(theirs.summary["files"]) <= set(ours.summary["files"])
    megabytes = (ours.usage.megabytes, theirs.usage.megabytes)
    remark = f"{megabytes[0]:.0f} against {megabytes[1]:.0f} MB; figures {apart:.0e} apart"
    if not has_files:
        remark += "; a file is missing"
    is_same = apart <= _SAME and has_files and megabytes[0] <= megabytes[1]
    return _row(work, ours.usage, theirs.usage, most, remark, is_same)


def _run_again(other: Path, turns: int = 15) -> Row:
    with timer(ROOT, "run_timer.py", "buck") as one, timer(other, "run_timer.py", "buck") as two:
        answers = [(ask(one), ask(two)) for _ in range(1 + turns)][1:]
    ours, theirs = (
        _median([Usage(wall, math.nan, processor) for wall, processor in times])
        for times in zip(*answers, strict=True)
    )
    return _row('`kpcosim.run("buck")` again in one process', ours, theirs, 0.5)


def _sweep(other: Path, scratch: Path, turns: int = 3) -> Row:
    command = ("sweep", "buck", *_TOLERANCES, "--draws", "40", "--workers", "1")
    ours, theirs = _in_turns(command, other, scratch, turns, warm_up=False)
    tables = (pd.read_csv(each.out / "sweep.csv") for each in (ours, theirs))
    apart = _distance(*(_numbers(table.select_dtypes(float).to_dict()) for table in tables))
    work = "a tolerance sweep of `buck`, 40 cases, one worker"
    return _row(work, ours.usage, theirs.usage, 0.5, f"figures {apart:.0e} apart", apart <= _SAME)


def _tune(nodes: int, other: Path, scratch: Path, most: float) -> Row:
    ring = ring_file(nodes, scratch, droop=True)
    _fill_cache(ring, other)
    ours, theirs = _in_turns(("tune", ring), other, scratch, turns=1, warm_up=False)
    rates = (_tuned_rate(ours), _tuned_rate(theirs))
    remark = f"decay at {rates[0]:.0f} against {rates[1]:.0f} 1/s"
    work = f"`tune` on a ring of {nodes} under droop"
    return _row(work, ours.usage, theirs.usage, most, remark, rates[0] >= _AS_GOOD * rates[1])


def _period_ratio(scratch: Path) -> Row:
    scenario = Path(__file__).with_name("period-ratio.toml")
    _fill_cache(scenario)
    seconds = process("tune", scenario, "--out", scratch / "tuned").seconds
    work = "`tune` on two nodes, for a `period_ratio`"
    return Row(work, f"{seconds:.1f} s", "under 20 s", seconds < 20)


def _fill_cache(scenario: Path, *others: Path) -> None:
    for checkout in (ROOT, *others):
        sampled = ("--runs", "sampled", "--set", "requirements={}", "--json")
        process("run", scenario, *sampled, checkout=checkout)


def _in_turns(
    command: Sequence[str | Path], other: Path, scratch: Path, turns: int, warm_up: bool = True
) -> list[_Timed]:
    """Of this checkout and the other. Each turn starts with no result to resume or replace."""
    outs = {"ours": scratch / "ours", "theirs": scratch / "theirs"}
    usages: dict[str, list[Usage]] = {"ours": [], "theirs": []}
    for _ in range(turns + warm_up):
        for name, checkout in (("ours", ROOT), ("theirs", other)):
            shutil.rmtree(outs[name], ignore_errors=True)
            usages[name].append(process(*command, "--out", outs[name], checkout=checkout))
    return [_Timed(_median(usages[name][-turns:]), out) for name, out in outs.items()]


def _median(usages: Sequence[Usage]) -> Usage:
    return Usage(*map(statistics.median, zip(*usages, strict=True)))


def _row(
    work: str, ours: Usage, theirs: Usage, most: float, remark: str = "", is_same: bool = True
) -> Row:
    ratio = ours.seconds / theirs.seconds
    parts = [
        f"{ours.seconds:.3g} against {theirs.seconds:.3g} s",
        f"{ours.processor_seconds / theirs.processor_seconds:.2f}× in processor time",
    ]
    if remark:
        parts.append(remark)
    measured = f"{ratio:.2f}× ({'; '.join(parts)})"
    return Row(work, measured, f"at most {most}×", ratio <= most and is_same)


def _tuned_rate(tuned: _Timed) -> float:
    return float(tuned.summary["compared"]["after"]["stability"]["decay_rate"])


def _figures(summary: dict[str, Any]) -> dict[str, float]:
    """Those of a run that a user reads."""
    merits = {name: run["merits"] for name, run in summary["runs"].items()}
    margin = summary["margin"] and summary["margin"]["first_unstable_period"]
    return _numbers(
        {
            "merits": merits,
            "gaps": summary["gaps"],
            "decay rate": summary["stability"]["decay_rate"],
            "unstable in µs": margin and 1e6 * margin,
        }
    )


def _numbers(nested: Any, path: str = "") -> dict[str, float]:
    """By their paths."""
    if not isinstance(nested, dict):
        return {path: nested} if isinstance(nested, float) and math.isfinite(nested) else {}
    found = {}
    for key, value in nested.items():
        found |= _numbers(value, f"{path}/{key}")
    return found


def _distance(ours: dict[str, float], theirs: dict[str, float]) -> float:
    """The largest relative one. It is infinite if one of their figures is missing."""
    return max(
        abs(ours.get(path, math.inf) - value) / (abs(value) + _NOISE / _SAME)
        for path, value in theirs.items()
    )
