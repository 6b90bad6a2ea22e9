"""The result of `kpcosim sweep`."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from kpcosim.base.textfiles import printable
from kpcosim.report.charts import Chart
from kpcosim.report.content import Statement, TextTable, duration, quantity
from kpcosim.report.result import Result
from kpcosim.studies.sweep.answer import sweep_answer
from kpcosim.studies.sweep.charts import sweep_charts
from kpcosim.studies.sweep.outages import OUTAGE
from kpcosim.studies.sweep.summary import OrderFit, PeriodCurve, SweepSummary, WorstCase
from kpcosim.studies.sweep.view import (
    CONDITION_COLOURS,
    Measure,
    SweepView,
    curve_label,
    value_label,
)
from kpcosim.studies.wording import requirement_tables

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_VALUES = 6
_MOST_TROUBLES = 5
_MOST_ENTRIES = 24
_MOST_OUTAGES = 20
_MOST_ROWS = 100
_LONGEST_REASON = 400
_OUTAGE_FIGURES = ("lowest_voltage", "peak_current")


class SweepResult(Result):
    record_type = SweepSummary
    record: SweepSummary
    file_patterns = """
        sweep.csv map.png histograms.png gaps.png gaps-[0-9].png merits.png merits-[0-9].png
        stability-map.png
    """
    text_columns = ("reason", "warnings", "requirements_missed", "lost_load")

    @property
    def cases(self) -> "DataFrame":
        """A row for each case: what `sweep.csv` holds."""
        return self.tables["sweep"]

    @property
    def requirements_met(self) -> bool | None:
        """Whether every case meets them. In a sweep of outages, whether every case passes."""
        tally = self.record.requirements
        return None if tally is None else tally.passed == self.record.cases

    def answer(self) -> list[Statement]:
        return sweep_answer(SweepView(self.record, self.tables))

    def __repr__(self) -> str:
        """The command comes last and in one line, to be copied."""
        text = super().__repr__()
        if self._worst:
            text += f"\n\nTo repeat the worst case:\n{printable(self._worst.command)}"
        return text

    def text_tables(self) -> Iterator[TextTable]:
        view = SweepView(self.record, self.tables)
        yield _overview(view)
        if OUTAGE in view.lists and len(view.table):
            yield _outages(view)
        if self._worst:
            yield from _worst_case(self._worst, self.record.units)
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

    @property
    def _worst(self) -> WorstCase | None:
        tally = self.record.requirements
        return tally.worst if tally else None


def _worst_case(worst: WorstCase, units: dict[str, str]) -> Iterator[TextTable]:
    title = f"The worst case, {worst.case}"
    if worst.values:
        rows = [[key, _in_full(key, value)] for key, value in worst.values.items()]
        yield TextTable(title, [], rows)
        title = "Its requirements"
    yield from requirement_tables(worst.requirements, units, title)
    yield TextTable("To repeat the worst case", [], [[worst.command]], page_only=True)


def _in_full(key: str, value: Any) -> str:
    if not isinstance(value, list):
        return value if isinstance(value, str) else value_label(key, value)
    entries = [_in_full(key, entry) for entry in value[:_MOST_ENTRIES]]
    if len(value) > _MOST_ENTRIES:
        entries.append("…")
    return f"[{', '.join(entries)}]"


def _outages(view: SweepView) -> TextTable:
    """The worst of each outage's cases, the worst outage first."""
    measures = [each for name in _OUTAGE_FIGURES for each in view.figure(name)]
    ranks = np.array([list(CONDITION_COLOURS).index(name) for name in view.conditions])
    lowest = next((measure.values for measure in view.figure("lowest_voltage")), ranks * 0.0)
    tally = view.summary.requirements
    worst_case = tally.worst.case if tally and tally.worst else None
    ranked = []
    for place in np.unique(view.places[OUTAGE]):
        rows = np.flatnonzero(view.places[OUTAGE] == place)
        worst = rows[ranks[rows].argmax()]
        result = str(view.conditions[worst])
        if result == "stable":
            result = "passes"
        elif result == "requirements not met":
            result = "misses " + view.table["requirements_missed"].iloc[worst].replace(" ", ", ")
        if len(rows) > 1:
            result += f" ({view.table['requirements_met'].iloc[rows].sum()} of {len(rows)} pass)"
        figures = [_worst_value(measure, rows) for measure in measures]
        sag = -np.nan_to_num(lowest[rows]).min()
        severity = (worst_case in view.numbers[rows].tolist(), ranks[worst], sag)
        ranked.append((severity, [view.lists[OUTAGE][place], *figures, result]))
    ranked.sort(key=lambda pair: pair[0], reverse=True)
    notes = []
    if len(ranked) > _MOST_OUTAGES:
        notes.append(f"The worst {_MOST_OUTAGES} of {len(ranked):,}. sweep.csv has all.")
    header = ["", *(measure.label for measure in measures), "result"]
    return TextTable("Outage", header, [cells for _, cells in ranked[:_MOST_OUTAGES]], notes)


def _worst_value(measure: Measure, rows: NDArray[np.intp]) -> str:
    """A dash if any of these rows has no value."""
    values = measure.values[rows]
    worst = float(values.min() if measure.larger_is_better else values.max())
    return quantity(None if math.isnan(worst) else worst, measure.unit, digits=5)


def _overview(view: SweepView) -> TextTable:
    summary = view.summary
    rows = []
    for key, values in view.lists.items():
        labels = [value_label(key, value) for value in values]
        many = f"{len(labels):,} values, {labels[0]} to {labels[-1]}"
        rows.append([key, many if len(labels) > _MOST_VALUES else ", ".join(labels)])
    for key, share in summary.tolerances.items():
        rows.append([key, f"±{100 * share:g}%, {summary.draws:,} draws, seed {summary.seed}"])
    if summary.outage_time is not None:
        rows.append(["outage time", f"from {duration(summary.outage_time)} to the end"])
    counts = summary.counts | {"not run": summary.cases - len(view.table)}
    found = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)
    rows.append(["cases", f"{summary.cases:,}: {found}"])
    if summary.resumed:
        rows.append(["resumed", f"{summary.resumed:,} were done before"])
    for curve in summary.curves:
        margin = curve.first_unstable_period
        if margin is not None:
            text = duration(margin) if margin else "unstable at the shortest periods"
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
    rows = []
    for reason, (first, *others) in islice(alike.items(), _MOST_TROUBLES):
        label = view.case_label(first)
        if others:
            label += f" and {len(others):,} more"
        rows.append([label, reason])
    more = sum(map(len, islice(alike.values(), _MOST_TROUBLES, None)))
    notes = [f"And {more:,} more. The column 'reason' of sweep.csv has each."] if more else []
    return TextTable("Cases that did not complete", [], rows, notes)


def _reason(view: SweepView, row: int) -> str:
    text = str(view.table["reason"].iloc[row])
    return text if len(text) <= _LONGEST_REASON else text[:_LONGEST_REASON] + "…"


def _cases(view: SweepView) -> TextTable:
    measures = view.main_measures()
    verdicts = [name for name in ("status", "stability") if name in view.table]
    rows = []
    for row in range(min(len(view.table), _MOST_ROWS)):
        cells = [str(view.numbers[row]), *view.value_labels(row)]
        cells += [view.table[name].iloc[row] for name in verdicts]
        figures = (measure.values[row] for measure in measures)
        cells += [quantity(None if np.isnan(figure) else figure) for figure in figures]
        rows.append(cells)
    header = ["case", *view.varied, *verdicts, *(measure.title for measure in measures)]
    note = (
        "sweep.csv has every case, with all its values and figures. The scenario below is that of "
        "one valid case."
    )
    if len(view.table) > _MOST_ROWS:
        note = f"The first {_MOST_ROWS} cases. {note}"
    return TextTable("Cases", header, rows, [note], page_only=True)


def _plants(summary: SweepSummary) -> TextTable:
    distinct = {fmu.sha256: fmu for fmu in summary.fmus}
    rows = [[fmu.model, fmu.fingerprint()] for fmu in distinct.values()]
    return TextTable("FMUs", [], rows, page_only=True)
