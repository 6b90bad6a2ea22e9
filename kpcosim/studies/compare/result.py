"""The result of `kpcosim compare`."""

import json
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from kpcosim.analysis.figures.merits import Merits
from kpcosim.analysis.requirements import all_met
from kpcosim.base.signals import Role, main_outputs, signals_with
from kpcosim.report.charts import Chart
from kpcosim.report.content import Statement, TextTable, duration, quantity
from kpcosim.report.result import Result, Tables, frame
from kpcosim.report.signals import (
    signal_columns,
)
from kpcosim.report.summary import Summary
from kpcosim.studies.compare.charts import Overlaid, overlay_chart
from kpcosim.studies.compare.differences import Difference
from kpcosim.studies.compare.ranking import ranking_statements
from kpcosim.studies.run.merit_rows import by_meaning, merit_rows
from kpcosim.studies.run.result import RunResult, loss_topics, run_troubles
from kpcosim.studies.run.summary import RunSummary
from kpcosim.studies.wording import (
    periods_of,
    requirement_statements,
    requirement_tables,
    verdict_statement,
    worst_first,
)

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_SIGNALS = 8
_MOST_LISTED = 12
_MOST_NAMED = 3
_LONGEST_VALUE = 32  # characters in a cell


class CompareSummary(Summary):
    command: str = "compare"
    differences: list[Difference]
    compared: dict[str, RunSummary]


class CompareResult(Result):
    """Several sampled runs. `tables["sampled-1"]` holds the rows of the first."""

    record_type = CompareSummary
    record: CompareSummary
    file_patterns: ClassVar[str] = """
        compare.csv sampled-[0-9]*.csv envelope-[0-9]*.csv overlay-[0-9]*.png
    """
    text_columns = ("scenario", "title", "controller", "status", "stability")

    @property
    def table(self) -> "DataFrame":
        """A row for each scenario: what `compare.csv` holds."""
        return self.tables["compare"]

    @property
    def requirements_met(self) -> bool | None:
        return all_met(each for run in self.record.compared.values() for each in run.requirements)

    def answer(self) -> Iterator[Statement]:
        runs = self.record.compared
        losses = [_about(label, topic) for label, run in runs.items() for topic in loss_topics(run)]
        others = [_about(label, topic) for label, run in runs.items() for topic in _topics(run)]
        stable = [
            Statement(f"{label} is stable.", f"{label}: stable", "good")
            for label, run in runs.items()
            if _is_plainly_stable(run)
        ]
        yield from worst_first([*losses, *others, stable])
        yield from ranking_statements(runs)
        yield _fairness(self.record.differences)

    def text_tables(self) -> Iterator[TextTable]:
        runs = self.record.compared
        columns = [_column(run) for run in runs.values()]
        rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
        if all("sampled" in run.runs for run in runs.values()):
            rows += merit_rows([(run, run.runs["sampled"]) for run in runs.values()])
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
        overlaid = []
        for number, (label, run) in enumerate(runs.items(), 1):
            rows = self.tables.get(f"sampled-{number}")
            if rows is not None and len(rows):
                envelope = self.tables.get(f"envelope-{number}")
                overlaid.append(Overlaid(label, run, rows, envelope))
        signals = dict.fromkeys(name for run in runs.values() for name in run.units)
        names = dict.fromkeys(
            [*main_outputs(signals), *signals_with(Role.INPUT, signals), *signals]
        )
        for number, name in enumerate(list(names)[:_MOST_SIGNALS], 1):
            if any(signal_columns(each.rows, name) for each in overlaid):
                yield overlay_chart(f"overlay-{number}", name, overlaid)


def _is_plainly_stable(run: RunSummary) -> bool:
    return run.stability is not None and run.stability.verdict == "stable" and not run.upset


def _topics(run: RunSummary) -> Iterator[list[Statement]]:
    yield list(run_troubles(run))
    if run.stability and not _is_plainly_stable(run):
        yield [verdict_statement(run.stability, periods_of(run.scenario), upset=run.upset)]
    yield list(requirement_statements(run.requirements))


def _about(label: str, statements: list[Statement]) -> list[Statement]:
    """Each with the name of its scenario in front."""
    return [
        Statement(f"{label}: {each.text}", each.badge and f"{label}: {each.badge}", each.tone)
        for each in statements
    ]


def _fairness(differences: list[Difference]) -> Statement:
    keys = list(dict.fromkeys(each.key for each in differences if each.is_of_the_test))
    if not keys:
        return Statement("The plants, the references and the events are the same.")
    listed = ", ".join(keys[:_MOST_NAMED])
    if len(keys) > _MOST_NAMED:
        listed += f" and {len(keys) - _MOST_NAMED} more"
    text = f"The plants or events differ, in {listed}. So more than control differs."
    return Statement(text, tone="doubtful")


def _column(run: RunSummary) -> dict[str, str]:
    return {
        "controller": run.controller_label,
        "period": periods_of(run.scenario).values,
        "stability": run.stability.verdict if run.stability else "–",
        "decay rate": quantity(run.stability.decay_rate if run.stability else None, "1/s"),
        "first unstable period": duration(_limit(run)),
    }


def tables_of(results: Mapping[str, RunResult]) -> Tables:
    tables = {"compare": _table({label: result.record for label, result in results.items()})}
    for number, result in enumerate(results.values(), 1):
        if "sampled" in result.tables:
            tables[f"sampled-{number}"] = result.tables["sampled"]
            if "envelope" in result.tables:
                tables[f"envelope-{number}"] = result.tables["envelope"]
    return tables if results else {}


def _table(runs: Mapping[str, RunSummary]) -> "DataFrame":
    figures = _figure_columns(runs)
    rows = []
    for label, run in runs.items():
        row: dict[str, Any] = {
            "scenario": label,
            "title": run.title,
            "controller": run.controller_label,
            "period": run.period,
            "status": run.runs["sampled"].status if "sampled" in run.runs else run.status,
            "stability": run.stability.verdict if run.stability else "unknown",
            "decay_rate": run.stability.decay_rate if run.stability else None,
            "first_unstable_period": _limit(run),
        }
        if run.requirements:
            row["requirements_met"] = all_met(run.requirements)
        rows.append(row | figures.get(label, {}))
    table = frame(rows)
    return table.astype({name: float for name in table if table[name].isna().all()})


def _figure_columns(runs: Mapping[str, RunSummary]) -> dict[str, Merits]:
    """By scenario. Where a figure's meaning differs among them, each meaning has its own column."""
    sampled = {label: run for label, run in runs.items() if "sampled" in run.runs}
    split = [by_meaning(run, run.runs["sampled"]) for run in sampled.values()]
    meanings: dict[str, set[str]] = {}
    for run in sampled.values():
        qualifiers = run.meanings_of(run.runs["sampled"])
        for key in run.runs["sampled"].merits:
            meanings.setdefault(key, set()).add(qualifiers.get(key, ""))

    columns = {}
    for (label, run), figures in zip(sampled.items(), split, strict=True):
        values = {}
        for (key, qualifier), value in figures.items():
            if len(meanings[key]) == 1:
                values[key] = run.runs["sampled"].merits[key]
            else:
                values[f"{key} ({qualifier})" if qualifier else key] = value
        columns[label] = values
    return columns


def _limit(run: RunSummary) -> float | None:
    return run.margin.first_unstable_period if run.margin else None


def _shown(value: Any) -> str:
    text = "not set" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _LONGEST_VALUE else f"{text[: _LONGEST_VALUE - 3]}..."
