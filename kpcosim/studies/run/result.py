"""The result of `kpcosim run`."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from kpcosim.analysis.requirements import all_met
from kpcosim.fmi.description import INTERFACE_NAMES
from kpcosim.report.charts import Chart
from kpcosim.report.content import Statement, TextTable, duration, quantity
from kpcosim.report.result import Result, frame
from kpcosim.scenario.schema import SamplingTable
from kpcosim.studies.margin.result import headline, margin_statement
from kpcosim.studies.passivity.charts import run_charts
from kpcosim.studies.passivity.result import run_tables
from kpcosim.studies.run.charts import SignalCharts
from kpcosim.studies.run.summary import RunFigures, RunSummary
from kpcosim.studies.wording import (
    MERITS,
    by_kind,
    requirement_statements,
    requirement_tables,
    unit_of,
    verdict_statement,
)

if TYPE_CHECKING:
    from pandas import DataFrame

_Cell = Callable[[RunFigures, str, str], str]


class RunResult(Result):
    """The runs of a scenario. A run that was left out raises AttributeError with the reason."""

    record_type = RunSummary
    record: RunSummary
    file_patterns = """
        sampled.csv continuous.csv surrogate.csv driven.csv driven.png voltages.png currents.png
        outputs.png other-outputs.png inputs.png close-up-[0-9]*.png gaps.png dissipation.png
        frequency-response.png dissipation-sampled.csv dissipation-surrogate.csv
        frequency-response.csv
    """

    @property
    def sampled(self) -> "DataFrame":
        return self._run("sampled")

    @property
    def continuous(self) -> "DataFrame":
        return self._run("continuous")

    @property
    def surrogate(self) -> "DataFrame":
        return self._run("surrogate")

    @property
    def merits(self) -> "DataFrame":
        """The figures of merit, a column for each run."""
        return frame({name: run.merits for name, run in self.record.runs.items()}, dtype=float)

    @property
    def gaps(self) -> "DataFrame":
        """The largest difference from the sampled run by signal, a column for each other run."""
        return frame(self.record.gaps, dtype=float)

    @property
    def requirements_met(self) -> bool | None:
        return all_met(self.record.requirements)

    def answer(self) -> Iterator[Statement]:
        summary = self.record
        if summary.stability:
            yield verdict_statement(summary.stability, summary.period)
        if statement := summary.margin and margin_statement(summary.margin, summary.stability):
            yield statement
        ended = [(name, run) for name, run in summary.runs.items() if run.status != "completed"]
        for name, run in ended[:1]:
            yield Statement(f"The {name} run {run.status} at {duration(run.end_time)}.", tone="bad")
        for name, run in list(summary.runs.items())[:1]:
            if run.unrest:
                badge = "swings" if run.unrest.kind == "swing" else "on a limit"
                yield Statement(f"The {name} run {run.unrest}.", badge, "bad")
        for lost in summary.lost_supply[:1]:
            yield Statement(str(lost), "supply lost", "doubtful")
        yield from requirement_statements(summary.requirements)
        yield from _cost_of_sampling(summary)

    def text_tables(self) -> Iterator[TextTable]:
        summary = self.record
        yield from requirement_tables(summary.requirements, summary.units)
        if summary.runs:
            yield _merits(summary)
        if any(summary.gaps.values()):
            yield _gaps(summary)
        yield _conditions(summary)
        if summary.passivity:
            yield from run_tables(summary.passivity)
        yield _methods(summary)

    def charts(self) -> Iterator[Chart]:
        yield from SignalCharts(self.record, self.tables)
        if self.record.passivity:
            yield from run_charts(self.record.passivity, self.tables)

    def _run(self, name: str) -> "DataFrame":
        if name not in self.tables:
            reason = self.record.left_out.get(name, "It was not asked for.")
            raise AttributeError(f"This result has no '{name}' table. {reason}")
        return self.tables[name]


def _cost_of_sampling(summary: RunSummary) -> Iterator[Statement]:
    gaps = summary.gaps.get("continuous", {})
    changes = [
        f"{name} by {'at most ' * (not number)}{quantity(gaps[name], summary.units[name], 3)}"
        for number, name in enumerate(name for name in ("V", "I", "y") if name in gaps)
    ]
    if changes and all(summary.runs[n].status == "completed" for n in ("sampled", "continuous")):
        baseline = "an approximation of " * summary.runs["continuous"].approximate
        yield Statement(
            f"Compared with {baseline}continuous control, sampling changes {' and '.join(changes)}."
        )


def _merits(summary: RunSummary) -> TextTable:
    rows = merit_rows([(run, summary.units) for run in summary.runs.values()])
    notes = [f"No {name} run. {reason}" for name, reason in summary.left_out.items()]
    notes += dict.fromkeys(note for run in summary.runs.values() for note in run.notes)
    return TextTable("Figures of merit", ["", *map(summary.run_label, summary.runs)], rows, notes)


def merit_rows(columns: list[tuple[RunFigures, dict[str, str]]]) -> list[list[str]]:
    """A column for each run, which comes with the units of its signals."""
    runs = [run for run, _ in columns]

    def lines(name: str, label: str, cell: _Cell) -> Iterator[list[str]]:
        keys = {key: end for run in runs for key, end in by_kind(name, run.merits).items()}
        for key, end in keys.items():
            cells = (
                cell(run, key, unit_of(key, units)) if key in by_kind(name, run.merits) else "–"
                for run, units in columns
            )
            yield [label + end, *cells]

    rows = [row for name, label in MERITS.items() for row in lines(name, label, _figure)]
    rows.append(["settling time", *map(_settling, runs)])
    # The figures against V* leave out the buses, where the voltage is often lowest.
    rows += lines("lowest_voltage", "voltage range", _range)
    rows += lines("lowest_input", "input range", _range)
    if any(run.status != "completed" for run in runs):
        ends = (f"{run.status} at {duration(run.end_time)}" for run in runs)
        rows.insert(0, ["status", *ends])
    return rows


def _settling(run: RunFigures) -> str:
    time = run.merits.get("settling_time")
    if run.unrest:
        return "keeps swinging" if run.unrest.kind == "swing" else "on a limit"
    return "not settled" if time is None and run.status == "completed" else duration(time)


def _figure(run: RunFigures, key: str, unit: str) -> str:
    return quantity(run.merits[key], unit)


def _range(run: RunFigures, key: str, unit: str) -> str:
    if (lowest := run.merits[key]) is None:
        return quantity(None)
    return f"{lowest:.5g} to {quantity(run.merits[key.replace('lowest', 'highest')], unit, 5)}"


def _gaps(summary: RunSummary) -> TextTable:
    gaps = summary.gaps
    units = summary.units
    known = dict.fromkeys(key for gap in gaps.values() for key in gap)
    rows = [
        [f"in {name}{end}", *(quantity(gap.get(key), units[key]) for gap in gaps.values())]
        for name in units
        if name not in summary.input_kinds
        for key, end in by_kind(name, known).items()
    ]
    notes = list(summary.gap_notes)
    if summary.status != "completed":
        notes.append("Each gap is taken up to where the first of its two runs ended.")
    for name, run in summary.runs.items():
        errors = [
            f"{quantity(e, units[s], 2)} in {s}" for s, e in (run.error_estimate or {}).items()
        ]
        if errors:
            notes.append(
                f"The {name} run is {run.method}. Its own error: about {', '.join(errors)}."
            )
    header = ["", *(f"to {summary.run_label(name)}" for name in gaps)]
    return TextTable("Largest gap, sampled", header, rows, notes)


def _conditions(summary: RunSummary) -> TextTable:
    sampling = summary.scenario.sampling
    fmu = summary.fmu
    rows = [["controller", summary.controller_label], ["period", duration(sampling.period)]]
    if summary.margin:
        rows.append(["first unstable period", headline(summary.margin)])
    elif summary.stability:
        rows.append(["first unstable period", "not sought here: 'kpcosim margin' finds it"])
    if hardware := _hardware(sampling):
        rows.append(["hardware", hardware])
    if links := sampling.links:
        timing = f"an exchange every {links.every} δ, {links.delay_periods} δ late"
        rows.append(["links", f"{timing}; {100 * links.loss_probability:g}% are lost"])
    if fmu:
        tool = fmu.tool or "a tool that it does not name"
        maker = f"built by the {fmu.backend} back end" if fmu.backend else f"from {tool}"
        rows.append(["plant", f"{fmu.model}, {maker}, by {INTERFACE_NAMES[fmu.interface]}"])
    because = summary.python_loop_reason
    rows.append(["loop", f"Python, because {because}" if because else "compiled"])
    return TextTable("Conditions", [], rows)


def _hardware(sampling: SamplingTable) -> str:
    parts = {
        f"a delay of {sampling.delay_periods:g} δ": sampling.delay_periods,
        f"sensors on {', '.join(sampling.sensors or ())}": sampling.sensors,
        f"{100 * sampling.loss_probability:g}% of samples lost": sampling.loss_probability,
        "input resolution": sampling.actuator and sampling.actuator.resolution,
        "input limits": sampling.actuator and sampling.actuator.limits,
        "PWM": sampling.pwm,
    }
    return "; ".join(text for text, present in parts.items() if present)


def _methods(summary: RunSummary) -> TextTable:
    rows = [
        [summary.run_label(name), f"{run.method}; {run.rows:,} rows"]
        for name, run in summary.runs.items()
    ]
    if fmu := summary.fmu:
        rows.append(["FMU", fmu.fingerprint()])
    notes = [
        "Peaks and gaps include what lies between the rows. The errors are those at the end of the "
        "run. The settling time runs from the last change of a load or reference until the "
        "outputs stay within 2% of their largest deviation."
    ]
    return TextTable("How each run was made", [], rows, notes, page_only=True)
