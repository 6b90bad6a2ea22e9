"""The result of `kpcosim compare`."""

import json
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from kpcosim.analysis.requirements import all_met
from kpcosim.report.charts import COLOURS, Axis, Chart, Mark, Panel, Trace, with_unit
from kpcosim.report.content import Statement, TextTable, duration, quantity
from kpcosim.report.result import Result, Tables, frame
from kpcosim.report.signals import notable_elements, signal_columns, signal_times, signal_values
from kpcosim.report.summary import Summary
from kpcosim.studies.compare.differences import Difference
from kpcosim.studies.run.result import RunResult, merit_rows
from kpcosim.studies.run.summary import RunSummary
from kpcosim.studies.wording import requirement_statements, requirement_tables, verdict_statement

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_PANELS = 4
_MOST_SIGNALS = 8
_MOST_LISTED = 12
_TITLES = {"V": "Voltages", "I": "Currents", "u": "Inputs", "I_line": "Line currents"}


class CompareSummary(Summary):
    command: str = "compare"
    differences: list[Difference]
    compared: dict[str, RunSummary]


class CompareResult(Result):
    """Several sampled runs. `tables["sampled-1"]` holds the rows of the first."""

    record_type = CompareSummary
    record: CompareSummary
    file_patterns: ClassVar[str] = "compare.csv sampled-[0-9]*.csv overlay-[0-9]*.png"
    text_columns = ("scenario", "title", "controller", "status", "stability")

    @property
    def table(self) -> "DataFrame":
        """A row for each scenario: what `compare.csv` holds."""
        return self.tables["compare"]

    @property
    def requirements_met(self) -> bool | None:
        return all_met(each for run in self.record.compared.values() for each in run.requirements)

    def answer(self) -> Iterator[Statement]:
        for label, run in self.record.compared.items():
            if run.stability:
                found = verdict_statement(run.stability, run.period)
                badge = f"{label}: {found.badge}"
                text = f"{label}: {found.text}" if found.tone != "good" else f"{label} is stable."
                yield Statement(text, badge, found.tone)
            for found in requirement_statements(run.requirements):
                yield Statement(f"{label}: {found.text}", f"{label}: {found.badge}", found.tone)
            if run.status != "completed":
                yield Statement(f"The run of {label} {run.status}.", tone="bad")
        if keys := list(dict.fromkeys(d.key for d in self.record.differences if d.is_of_the_test)):
            listed = ", ".join(keys[:3]) + f" and {len(keys) - 3} more" * (len(keys) > 3)
            text = f"The plants or events differ, in {listed}. So more than control differs."
            yield Statement(text, tone="doubtful")
        else:
            yield Statement("The plants, the references and the events are the same.")

    def text_tables(self) -> Iterator[TextTable]:
        runs = self.record.compared
        columns = [_column(run) for run in runs.values()]
        rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
        if all("sampled" in run.runs for run in runs.values()):
            rows += merit_rows([(run.runs["sampled"], run.units) for run in runs.values()])
        yield TextTable("Sampled runs", ["", *runs], rows)
        for label, run in runs.items():
            yield from requirement_tables(run.requirements, run.units, f"Requirements, {label}")
        if found := self.record.differences:
            header = ["", next(iter(runs)), "in", "it is"]
            rows = [[d.key, _shown(d.first), d.scenario, _shown(d.value)] for d in found]
            more = len(rows) - _MOST_LISTED
            notes = [f"summary.json lists {more} more."] if more > 0 else []
            yield TextTable("What differs", header, rows[:_MOST_LISTED], notes)

    def charts(self) -> Iterator[Chart]:
        """A panel for each node, and a colour for each scenario."""
        runs = self.record.compared
        rows = {n: self.tables.get(f"sampled-{i}") for i, n in enumerate(runs, 1)}
        tables = {label: table for label, table in rows.items() if table is not None and len(table)}
        units = {name: unit for run in runs.values() for name, unit in run.units.items()}
        events = sorted({time for run in runs.values() for time in run.event_times})
        time = Axis("time (s)", link="time", events=events)
        names = [n for n in dict.fromkeys(("V", "I", "y", "u", *units)) if n in units]
        for number, name in enumerate(names[:_MOST_SIGNALS], 1):
            having = [label for label, table in tables.items() if signal_columns(table, name)]
            if not having:
                continue
            labels = signal_columns(tables[having[0]], name)
            shown = notable_elements(signal_values(tables[having[0]], name))[:_MOST_PANELS]
            panels = []
            for i in shown:
                own = dict.fromkeys(runs[label].unit_of(name, i) for label in having)
                unit = " or ".join(each or "ratio" for each in own) if any(own) else ""
                y = Axis(with_unit(labels[i], unit))
                panels.append(Panel(_overlay(tables, runs, name, i), time, y))
            caption = "The sampled runs, laid over each other."
            caption += f" {len(shown)} of {len(labels)} are shown." * (len(shown) < len(labels))
            title = _TITLES.get(name, name)
            columns = min(len(panels), 2)
            yield Chart(f"overlay-{number}", title, caption, panels, columns, height=2.8)


def _column(run: RunSummary) -> dict[str, str]:
    return {
        "controller": run.controller_label,
        "period": duration(run.period),
        "stability": run.stability.verdict if run.stability else "–",
        "decay rate": quantity(run.stability.decay_rate if run.stability else None, "1/s"),
        "first unstable period": duration(_limit(run)),
    }


def tables_of(results: Mapping[str, RunResult]) -> Tables:
    tables = {"compare": _table({label: result.record for label, result in results.items()})}
    for number, result in enumerate(results.values(), 1):
        if "sampled" in result.tables:
            tables[f"sampled-{number}"] = result.tables["sampled"]
    return tables if results else {}


def _table(runs: Mapping[str, RunSummary]) -> "DataFrame":
    rows = [
        {
            "scenario": label,
            "title": run.title,
            "controller": run.controller_label,
            "period": run.period,
            "status": run.runs["sampled"].status if "sampled" in run.runs else run.status,
            "stability": run.stability.verdict if run.stability else "unknown",
            "decay_rate": run.stability.decay_rate if run.stability else None,
            "first_unstable_period": _limit(run),
            **({"requirements_met": all_met(run.requirements)} if run.requirements else {}),
            **(run.runs["sampled"].merits if "sampled" in run.runs else {}),
        }
        for label, run in runs.items()
    ]
    table = frame(rows)
    return table.astype({name: float for name in table if table[name].isna().all()})


def _limit(run: RunSummary) -> float | None:
    return run.margin.first_unstable_period if run.margin else None


def _overlay(
    tables: Mapping[str, "DataFrame"], runs: Mapping[str, RunSummary], name: str, element: int
) -> list[Mark]:
    return [
        Trace(
            signal_times(table),
            values[:, element],
            steps=name == "u",
            period=runs[label].period,
            run=label,
            label=label,
            colour=COLOURS[number % len(COLOURS)],
        )
        for number, (label, table) in enumerate(tables.items())
        if element < (values := signal_values(table, name)).shape[1]
    ]


def _shown(value: Any) -> str:
    text = "not set" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 32 else f"{text[:29]}..."
