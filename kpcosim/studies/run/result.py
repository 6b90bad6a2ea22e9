"""The result of `kpcosim run`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from kpcosim.analysis.requirements import OF_THE_RUN, all_met
from kpcosim.base.signals import main_outputs
from kpcosim.fmi.description import INTERFACE_NAMES
from kpcosim.laws.sampling_keys import SamplingTable
from kpcosim.report.charts import Chart
from kpcosim.report.content import Sketch, Statement, TextTable, duration, quantity
from kpcosim.report.result import Result, frame
from kpcosim.studies.margin.result import headline, margin_statement
from kpcosim.studies.passivity.charts import run_charts
from kpcosim.studies.passivity.result import run_tables
from kpcosim.studies.provenance import Coupling
from kpcosim.studies.run.block_diagram import block_diagram
from kpcosim.studies.run.charts import SignalCharts
from kpcosim.studies.run.controllers import controllers_table
from kpcosim.studies.run.merit_rows import merit_rows
from kpcosim.studies.run.summary import RunSummary
from kpcosim.studies.run.timing_chart import timing_charts
from kpcosim.studies.wording import (
    by_kind,
    lost_load_statements,
    periods_of,
    requirement_statements,
    requirement_tables,
    unrest_statement,
    verdict_statement,
    worst_first,
)

if TYPE_CHECKING:
    from pandas import DataFrame


class RunResult(Result):
    """The runs of a scenario. A run that was left out raises AttributeError with the reason."""

    record_type = RunSummary
    record: RunSummary
    file_patterns = """
        sampled.csv continuous.csv surrogate.csv driven.csv driven.png voltages.png currents.png
        outputs.png other-outputs.png inputs.png close-up-[0-9]*.png gaps.png dissipation.png
        frequency-response.png dissipation-sampled.csv dissipation-surrogate.csv
        frequency-response.csv between-controllers.png envelope.csv ripple.csv ripple.png
        states.png memory.png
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
        troubles = list(run_troubles(summary))
        topics = [*loss_topics(summary)]
        verdict = _verdict(summary)
        if summary.stability and summary.stability.verdict == "unstable":
            topics += [verdict, troubles]  # the cause before its effect
        else:
            topics += [troubles, verdict]
        topics.append(list(requirement_statements(summary.requirements)))
        yield from worst_first(topics)
        yield from _cost_of_sampling(summary)

    def text_tables(self) -> Iterator[TextTable]:
        summary = self.record
        yield from requirement_tables(summary.requirements, summary.units)
        if summary.runs:
            yield _merits(summary)
        if any(summary.gaps.values()):
            yield _gaps(summary)
        yield _conditions(summary)
        if summary.controllers:
            yield controllers_table(summary.controllers)
        if summary.passivity:
            yield from run_tables(summary.passivity)
        yield _methods(summary)

    def charts(self) -> Iterator[Chart]:
        signals = SignalCharts(self.record, self.tables)
        yield from signals
        if self.record.passivity:
            yield from map(signals.following, run_charts(self.record.passivity, self.tables))

    def sketches(self) -> Iterator[Sketch]:
        if self.record.controllers:
            yield block_diagram(self.record.controllers)
            yield from timing_charts(self.record.controllers)

    def _run(self, name: str) -> "DataFrame":
        if name not in self.tables:
            reason = self.record.left_out.get(name, "It was not asked for.")
            raise AttributeError(f"This result has no '{name}' table. {reason}")
        return self.tables[name]


def loss_topics(summary: RunSummary) -> Iterator[list[Statement]]:
    """The loads that lose their supply within the runs, or else the first island that does."""
    until = max((run.end_time for run in summary.runs.values()), default=None)
    yield from lost_load_statements(summary.lost_loads, until)
    if summary.lost_supply and not summary.lost_loads:
        yield [Statement(str(summary.lost_supply[0]), "supply lost", "doubtful")]


def run_troubles(summary: RunSummary) -> Iterator[Statement]:
    """The first run that ends early, and how the first run ends if it does not come to rest."""
    for name, run in summary.runs.items():
        if run.status != "completed":
            text = f"The {name} run {run.status} at {duration(run.end_time)}."
            if run.status == "diverged":
                text += f" {run.message}"
            yield Statement(text, tone="bad")
            break
    if summary.runs:
        name, run = next(iter(summary.runs.items()))
        if run.unrest:
            yield unrest_statement(f"The {name} run", run.unrest)


def _verdict(summary: RunSummary) -> list[Statement]:
    """With the period at which it changes."""
    if not summary.analyses:
        text = "The verdict was not asked for: these rows do not say whether the loop is stable."
        if any(each.name not in OF_THE_RUN for each in summary.requirements):
            text += " A requirement that needs the analyses counts as not met."
        return [Statement(text, "no verdict")]
    statements = []
    periods = periods_of(summary.scenario)
    if summary.stability:
        statements.append(verdict_statement(summary.stability, periods, upset=summary.upset))
    margin = summary.margin and margin_statement(summary.margin, summary.stability, periods)
    if margin:
        statements.append(margin)
    return statements


def _cost_of_sampling(summary: RunSummary) -> Iterator[Statement]:
    gaps = summary.gaps.get("continuous", {})
    names = main_outputs(gaps)
    if not names or any(summary.runs[n].status != "completed" for n in ("sampled", "continuous")):
        return
    changes: list[str] = []
    for name in names:
        by = "by" if changes else "by at most"
        changes.append(f"{name} {by} {quantity(gaps[name], summary.units[name], 3)}")
    baseline = "continuous control"
    if summary.runs["continuous"].approximate:
        baseline = f"an approximation of {baseline}"
    yield Statement(f"Compared with {baseline}, sampling changes {' and '.join(changes)}.")


def _merits(summary: RunSummary) -> TextTable:
    rows = merit_rows([(summary, run) for run in summary.runs.values()])
    notes = [f"No {name} run. {reason}" for name, reason in summary.left_out.items()]
    notes += dict.fromkeys(note for run in summary.runs.values() for note in run.notes)
    return TextTable("Figures of merit", ["", *map(summary.run_label, summary.runs)], rows, notes)


def _gaps(summary: RunSummary) -> TextTable:
    gaps = summary.gaps
    units = summary.units
    known = dict.fromkeys(key for gap in gaps.values() for key in gap)
    rows = []
    for name in units:
        if name in summary.input_kinds:
            continue
        for key, ending in by_kind(name, known).items():
            cells = [quantity(gap.get(key), units[key]) for gap in gaps.values()]
            rows.append([f"in {name}{ending}", *cells])

    notes = list(summary.gap_notes)
    if summary.status != "completed":
        notes.append("Each gap is taken up to where the first of its two runs ended.")
    for name, run in summary.runs.items():
        if run.error_estimate:
            errors = ", ".join(
                f"{quantity(error, units[signal], 2)} in {signal}"
                for signal, error in run.error_estimate.items()
            )
            notes.append(f"The {name} run is {run.method}. Its own error: about {errors}.")
    header = ["", *(f"to {summary.run_label(name)}" for name in gaps)]
    return TextTable("Largest gap, sampled", header, rows, notes)


def _conditions(summary: RunSummary) -> TextTable:
    sampling = summary.scenario.sampling
    fmu = summary.fmu
    periods = periods_of(summary.scenario)
    name = "shortest period" if periods.differ else "period"
    rows = [["controller", summary.controller_label], [name, duration(summary.period)]]
    if summary.margin:
        rows.append(["first unstable period", headline(summary.margin, periods)])
    elif summary.stability:
        rows.append(["first unstable period", "not sought here: 'kpcosim margin' finds it"])
    if not summary.scenario.controllers and (hardware := _hardware(sampling)):
        rows.append(["hardware", hardware])
    if links := sampling.links:
        timing = f"an exchange every {links.every} δ, {links.delay_periods} δ late"
        rows.append(["links", f"{timing}; {100 * links.loss_probability:g}% are lost"])
    if fmu and fmu.coupling:
        rows += _parts(fmu.coupling)
    elif fmu:
        tool = fmu.tool or "a tool that it does not name"
        maker = f"built by the {fmu.backend} back end" if fmu.backend else f"from {tool}"
        rows.append(["plant", f"{fmu.model}, {maker}, by {INTERFACE_NAMES[fmu.interface]}"])
    because = summary.python_loop_reason
    rows.append(["loop", f"Python, because {because}" if because else "compiled"])
    return TextTable("Conditions", [], rows)


def _parts(coupling: Coupling) -> list[list[str]]:
    rows = []
    for interface, words in INTERFACE_NAMES.items():
        if names := [name for name, part in coupling.parts.items() if part.interface == interface]:
            rows.append([f"parts by {words}", ", ".join(names)])
    if coupling.error is not None:
        error = f"an error of about {100 * coupling.error:.2g}% of a signal's swing"
        rows.append(["coupling", f"every {duration(coupling.step)}, with {error}"])
    return rows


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
        if fmu.coupling:
            for name, part in fmu.coupling.parts.items():
                rows.append([f"part {name}", f"{part.model}, {part.fingerprint()}"])
    notes = [
        "Peaks and gaps include what lies between the rows. The errors are those at the end of the "
        "run. The settling time runs from the last change of a load or reference until the "
        "outputs stay within 2% of their largest deviation."
    ]
    return TextTable("How each run was made", [], rows, notes, page_only=True)
