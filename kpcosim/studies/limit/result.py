"""The result of `kpcosim limit`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from kpcosim.analysis.figures.merits import REPORTED
from kpcosim.report.charts import Chart
from kpcosim.report.content import Statement, TextTable, quantity
from kpcosim.report.result import Result
from kpcosim.studies.limit.charts import limit_charts
from kpcosim.studies.limit.summary import LimitSummary, PassingChange, TriedValue
from kpcosim.studies.limit.wording import shown_trials, with_prefix
from kpcosim.studies.wording import lost_load_statements, shown_limit, shown_value, unit_of

if TYPE_CHECKING:
    from pandas import DataFrame


class LimitResult(Result):
    """`tables` has the runs on both sides as `passing` and `failing`, or else `low` and `high`."""

    record_type = LimitSummary
    record: LimitSummary
    file_patterns = """
        trials.csv passing.csv failing.csv low.csv high.csv trials.png runs.png
        envelope-passing.csv envelope-failing.csv envelope-low.csv envelope-high.csv
    """
    text_columns = ("cause",)

    @property
    def limit(self) -> float | None:
        """The last value that passes, in SI units. None if both ends pass or both fail."""
        return self.record.limit

    @property
    def cause(self) -> str | None:
        """Why the next value fails."""
        return self.record.cause

    @property
    def trials(self) -> "DataFrame":
        """A row for each value that was tried: what `trials.csv` holds."""
        return self.tables["trials"]

    @property
    def requirements_met(self) -> bool | None:
        """Whether any value passes."""
        return any(trial.passes for trial in self.record.trials)

    def answer(self) -> Iterator[Statement]:
        summary = self.record
        passing = [trial for trial in shown_trials(summary).values() if trial.passes]
        if passing:
            for topic in lost_load_statements(passing[0].lost_loads):
                yield from topic
        yield _headline(summary)
        if not summary.monotone and not summary.interrupted:
            changes = " ".join(_change(summary, each) for each in _by_value(summary.changes))
            yield Statement(f"Passing is not monotone. {changes}", "not monotone", "doubtful")
        yield from _unknown_verdicts(summary)

    def text_tables(self) -> Iterator[TextTable]:
        summary = self.record
        shown = list(shown_trials(summary).values())
        yield _side_by_side(summary, shown)
        rows = [
            [_value(summary, trial), "passes" if trial.passes else f"fails: {trial.cause}"]
            for trial in summary.trials
        ]
        yield TextTable("Values that were tried", [], rows, page_only=True)
        rows = [[_value(summary, trial), trial.command] for trial in shown]
        yield TextTable("To repeat a run", [], rows, page_only=True)

    def charts(self) -> Iterator[Chart]:
        return limit_charts(self.record, self.tables)


def _value(summary: LimitSummary, trial: TriedValue) -> str:
    return with_prefix(trial.value, summary.unit)


def _by_value(changes: list[PassingChange]) -> list[PassingChange]:
    return sorted(changes, key=lambda change: (change.passing.value, change.failing.value))


def _headline(summary: LimitSummary) -> Statement:
    if summary.interrupted:
        changes = [_change(summary, each) for each in _by_value(summary.changes)]
        return Statement(" ".join(["The search has not ended.", *changes]), tone="doubtful")
    if summary.limit is not None:
        badge = f"limit {with_prefix(summary.limit, summary.unit)}"
        return Statement(_change(summary, summary.changes[0], summary.key), badge)

    low = summary.trials[0]
    high = summary.trials[-1]
    ends = f"{summary.key} = {_value(summary, low)} and {_value(summary, high)}"
    between = f"the {len(summary.trials) - 2} values that were tried between them"
    if low.passes and summary.monotone:
        text = f"Both ends pass: {ends}. So do {between}. To find a limit, widen the range."
        return Statement(text, "both ends pass", "good")
    if low.passes:
        text = f"Both ends pass: {ends}. But some values between them fail."
        return Statement(text, "fails in between", "bad")
    text = f"Both ends fail: {ends}."
    if summary.monotone:
        text += f" So do {between}. At {_value(summary, low)}: {low.cause}"
        text += f" At {_value(summary, high)}: {high.cause}"
    else:
        text += " But some values between them pass."
    return Statement(text, "both ends fail", "bad")


def _change(summary: LimitSummary, change: PassingChange, subject: str = "It") -> str:
    direction = "up" if change.passing.value < change.failing.value else "down"
    return (
        f"{subject} passes {direction} to {_value(summary, change.passing)}, and fails at "
        f"{_value(summary, change.failing)}. {change.failing.cause}"
    )


def _unknown_verdicts(summary: LimitSummary) -> Iterator[Statement]:
    passing = [trial.stability for trial in summary.trials if trial.passes and trial.stability]
    if unknown := [stability for stability in passing if stability.verdict == "unknown"]:
        text = (
            f"At {len(unknown)} of the {len(passing)} values that pass, it cannot be told whether "
            f"the loop is stable. {unknown[-1].reason}"
        )
        yield Statement(text, "stability unknown", "doubtful")


def _side_by_side(summary: LimitSummary, trials: list[TriedValue]) -> TextTable:
    cells: dict[str, dict[int, str]] = {}
    for column, trial in enumerate(trials):
        for label, text in _cells(trial, summary.units):
            cells.setdefault(label, {})[column] = text
    rows = [
        [label, *(texts.get(column, quantity(None)) for column in range(len(trials)))]
        for label, texts in cells.items()
    ]
    notes = [f"{len(summary.trials)} values were tried. Those between them were not."]
    header = ["", *(_value(summary, trial) for trial in trials)]
    return TextTable(summary.key, header, rows, notes)


def _cells(trial: TriedValue, units: dict[str, str]) -> Iterator[tuple[str, str]]:
    """Each with its row's label."""
    yield "result", "passes" if trial.passes else "fails"
    yield "run", trial.status
    if trial.stability:
        yield "loop", trial.stability.verdict
        yield "decay rate", quantity(trial.stability.decay_rate, "1/s")
    for each in trial.requirements:
        result = "" if each.met else ", NOT met"
        yield f"{each.name} {shown_limit(each, units)}", shown_value(each, units) + result
    if trial.status != "completed":
        return
    required = {each.name for each in trial.requirements}
    for figure in REPORTED:
        unit = unit_of(figure.name, units)
        if figure.name in trial.merits.keys() - required and not figure.name.endswith("_input"):
            label = figure.name.replace("_", " ")
            if meaning := trial.meanings.get(figure.name):
                label += f" ({meaning})"
            yield label, quantity(trial.merits[figure.name], unit, 5 if figure.in_range else 4)
