"""The result of `kpcosim sweep`."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from kpcosim.base.textfiles import printable
from kpcosim.report.charts import Chart
from kpcosim.report.content import Statement, TextTable, duration, quantity
from kpcosim.report.result import Result
from kpcosim.studies.sweep.charts import sweep_charts
from kpcosim.studies.sweep.summary import OrderFit, PeriodCurve, RequirementTally, SweepSummary
from kpcosim.studies.sweep.view import SweepView, curve_label, value_label
from kpcosim.studies.wording import requirement_tables

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_VALUES = 6
_MOST_TROUBLES = 5
_MOST_NAMED = 12
_MOST_ROWS = 100
_LONGEST_REASON = 400


class SweepResult(Result):
    record_type = SweepSummary
    record: SweepSummary
    file_patterns = """
        sweep.csv map.png histograms.png gaps.png gaps-[0-9].png merits.png merits-[0-9].png
    """
    text_columns = ("reason", "warnings", "requirements_missed")

    @property
    def cases(self) -> "DataFrame":
        """A row for each case: what `sweep.csv` holds."""
        return self.tables["sweep"]

    @property
    def requirements_met(self) -> bool | None:
        """Whether every case meets them."""
        tally = self.record.requirements
        return None if tally is None else tally.passed == self.record.cases

    def answer(self) -> Iterator[Statement]:
        if self.record.stability_counts and len(self.cases):
            yield _verdicts(self.record.stability_counts, self.cases)
        if self.record.requirements:
            yield _passes(self.record.requirements, len(self.cases))

    def __repr__(self) -> str:
        """The command comes last and in one line, to be copied."""
        worst = self.record.requirements and self.record.requirements.worst
        repeat = f"\n\nTo repeat the worst case:\n{printable(worst.command)}" if worst else ""
        return super().__repr__() + repeat

    def text_tables(self) -> Iterator[TextTable]:
        view = SweepView(self.record, self.tables)
        yield _overview(view)
        if worst := self.record.requirements and self.record.requirements.worst:
            title = f"The worst case, {worst.case}"
            yield from requirement_tables(worst.requirements, self.record.units, title)
            yield TextTable("To repeat the worst case", [], [[worst.command]], page_only=True)
        if view.merits():
            yield _ranges(view)
        if view.curves:
            yield _orders(view, view.curves)
        if (view.status != "completed").any():
            yield _troubles(view)
        if len(view.table):
            yield _cases(view)
        if view.summary.fmus:
            yield _plants(view.summary)

    def charts(self) -> list[Chart]:
        return sweep_charts(SweepView(self.record, self.tables))


def _verdicts(counts: dict[str, int], table: "DataFrame") -> Statement:
    total = len(table)
    untold = counts["unknown"]
    doubt = f"In {untold:,} of {total:,} cases it cannot be told whether the loop is stable."
    if unstable := table["case"][table["stability"] == "unstable"].tolist():
        named = ", ".join(map(str, unstable[:_MOST_NAMED])) + ", …" * (len(unstable) > _MOST_NAMED)
        text = f"The loop is unstable in {len(unstable):,} of {total:,} cases: {named}."
        return Statement(text + f" {doubt}" * bool(untold), f"{len(unstable):,} unstable", "bad")
    if untold:
        return Statement(doubt, "stability unknown", "doubtful")
    return Statement(f"The loop is stable in each of the {total:,} cases.", "stable", "good")


def _passes(tally: RequirementTally, total: int) -> Statement:
    if tally.passed == total:
        text = f"Each of the {total:,} cases meets the requirements (100%)."
        return Statement(text, "requirements met", "good")
    share = f"{math.floor(1000 * tally.share + 1e-9) / 10:g}%"  # so that no miss rounds to 100%
    missed = ", ".join(f"{name} in {count:,}" for name, count in tally.missed.items() if count)
    text = f"{tally.passed:,} of {total:,} cases meet the requirements ({share})."
    return Statement(text + f" Not met: {missed}." * bool(missed), f"{share} pass", "bad")


def _overview(view: SweepView) -> TextTable:
    summary = view.summary
    rows = []
    for key, values in view.lists.items():
        labels = [value_label(key, value) for value in values]
        many = f"{len(labels):,} values, {labels[0]} to {labels[-1]}"
        rows.append([key, many if len(labels) > _MOST_VALUES else ", ".join(labels)])
    for key, share in summary.tolerances.items():
        rows.append([key, f"±{100 * share:g}%, {summary.draws:,} draws, seed {summary.seed}"])
    counts = summary.counts | {"not run": summary.cases - len(view.table)}
    found = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)
    rows.append(["cases", f"{summary.cases:,}: {found}"])
    if summary.resumed:
        rows.append(["resumed", f"{summary.resumed:,} were done before"])
    for curve in summary.curves:
        if (margin := curve.first_unstable_period) is not None:
            text = duration(margin) if margin else "unstable at any period"
        elif curve.max_period:
            text = f"none up to {duration(curve.max_period)}"
        else:
            continue
        rows.append(["first unstable period", text + _at(curve)])
    return TextTable("Sweep", [], rows)


def _at(curve: PeriodCurve) -> str:
    return f" at {curve_label(curve)}" if curve.values else ""


def _ranges(view: SweepView) -> TextTable:
    rows = []
    for measure in (*view.merits(), *view.gaps()):
        figures = (pick(measure.values) for pick in (np.nanmin, np.nanmedian, np.nanmax))
        cells = [quantity(float(figure), measure.unit) for figure in figures]
        rows.append([measure.label, *cells, view.case_label(int(np.nanargmax(measure.values)))])
    run = view.runs[0]
    notes = []
    completed = view.table[view.table[f"{run}.status"] == "completed"]
    if unsettled := int(completed[f"{run}.settling_time"].isna().sum()):
        notes.append(f"{unsettled:,} of {len(completed):,} have not settled when the run ends.")
    title = f"Completed {view.run_label(run)} runs"
    return TextTable(title, ["", "least", "median", "greatest", "greatest in"], rows, notes)


def _orders(view: SweepView, curves: list[PeriodCurve]) -> TextTable:
    def cell(fit: OrderFit | None) -> str:
        if fit is None:
            return quantity(None)
        periods = f"{duration(fit.shortest_period)} to {duration(fit.longest_period)}"
        return f"{fit.label()} ({periods})"

    runs = [run for run in view.runs if any(run in curve.orders for curve in curves)]
    rows = [
        [f"in {signal}{_at(curve)}", *(cell(curve.orders.get(r, {}).get(signal)) for r in runs)]
        for curve in curves
        for signal in view.signals
    ]
    notes = []
    if any(quantity(None) in row for row in rows):
        notes.append("A dash: no power law shows in the periods well below the margin.")
    header = ["", *(f"to {view.run_label(run)}" for run in runs)]
    return TextTable("Order in δ of the gap", header, rows, notes)


def _troubles(view: SweepView) -> TextTable:
    alike: dict[str, list[int]] = {}
    for row in np.flatnonzero(view.status != "completed").tolist():
        alike.setdefault(_reason(view, row), []).append(row)
    rows = [
        [view.case_label(first) + f" and {len(others):,} more" * bool(others), reason]
        for reason, (first, *others) in islice(alike.items(), _MOST_TROUBLES)
    ]
    more = sum(map(len, islice(alike.values(), _MOST_TROUBLES, None)))
    notes = [f"And {more:,} more. The column 'reason' of sweep.csv has each."] if more else []
    return TextTable("Cases that did not complete", [], rows, notes)


def _reason(view: SweepView, row: int) -> str:
    text = str(view.table["reason"].iloc[row])
    return text if len(text) <= _LONGEST_REASON else text[:_LONGEST_REASON] + "…"


def _cases(view: SweepView) -> TextTable:
    measures = view.main_measures()
    verdict = ["stability"] * ("stability" in view.table)
    rows = [
        [
            str(view.numbers[row]),
            *(value_label(key, view.lists[key][view.places[key][row]]) for key in view.varied),
            view.status[row],
            *(view.table[name].iloc[row] for name in verdict),
            *(quantity(None if np.isnan(m.values[row]) else m.values[row]) for m in measures),
        ]
        for row in range(min(len(view.table), _MOST_ROWS))
    ]
    header = ["case", *view.varied, "status", *verdict, *(measure.title for measure in measures)]
    shown = f"The first {_MOST_ROWS} cases. " * (len(view.table) > _MOST_ROWS)
    notes = [
        f"{shown}sweep.csv has every case, with all its values and figures. The scenario below is "
        "that of one valid case."
    ]
    return TextTable("Cases", header, rows, notes, page_only=True)


def _plants(summary: SweepSummary) -> TextTable:
    rows = [[fmu.model, fmu.fingerprint()] for fmu in {f.sha256: f for f in summary.fmus}.values()]
    return TextTable("FMUs", [], rows, page_only=True)
