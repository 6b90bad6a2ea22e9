"""The result of `kpcosim run`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from kpcosim.analysis.requirements import all_met
from kpcosim.fmi.description import INTERFACE_NAMES
from kpcosim.report.charts import (
    Chart,
)
from kpcosim.report.content import Statement, TextTable, duration, quantity
from kpcosim.report.result import Result
from kpcosim.studies.margin.result import headline, margin_statement, verdict_statement
from kpcosim.studies.passivity.charts import run_charts
from kpcosim.studies.passivity.result import run_tables
from kpcosim.studies.requirements import requirement_statements, requirement_tables
from kpcosim.studies.run.charts import SignalCharts
from kpcosim.studies.run.summary import RunFigures, RunSummary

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
        return _frame({name: run.merits for name, run in self.record.runs.items()})

    @property
    def gaps(self) -> "DataFrame":
        """The largest difference from the sampled run by signal, a column for each other run."""
        return _frame(self.record.gaps)

    @property
    def requirements_met(self) -> bool | None:
        return all_met(self.record.requirements)

    def answer(self) -> Iterator[Statement]:
        summary = self.record
        if summary.stability:
            yield verdict_statement(summary.stability, summary.scenario["sampling"]["period"])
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


def _frame(columns: dict[str, Any]) -> "DataFrame":
    import pandas as pd

    return pd.DataFrame(columns, dtype=float)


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
    rows = merit_rows(list(summary.runs.values()), summary.units)
    notes = [f"No {name} run. {reason}" for name, reason in summary.left_out.items()]
    notes += [note for run in summary.runs.values() for note in run.notes]
    return TextTable("Figures of merit", ["", *map(summary.run_label, summary.runs)], rows, notes)


def merit_rows(runs: list[RunFigures], units: dict[str, str]) -> list[list[str]]:
    """A column for each run."""
    voltage = "V" if "V" in units else ""
    lines = {
        "regulation_error": ("regulation error", "V"),
        "input_error": ("distance of u from u*", units["u"]),
        "sharing_error": ("sharing error", units.get("I", "")),
        "peak_deviation": ("peak deviation", voltage),
        "overshoot": ("overshoot", voltage),
        "peak_current": ("peak current", "A"),
    }
    merits = [run.merits for run in runs]
    rows = [
        [label, *(quantity(m.get(key), unit) for m in merits)]
        for key, (label, unit) in lines.items()
        if any(key in m for m in merits)
    ]
    rows.append(["settling time", *map(_settling, runs)])
    # The figures against V* leave out the buses, where the voltage is often lowest.
    if any("lowest_voltage" in m for m in merits):
        rows.append(["voltage range", *(_range(m, "voltage", "V") for m in merits)])
    rows.append(["input range", *(_range(m, "input", units["u"]) for m in merits)])
    if any(run.status != "completed" for run in runs):
        ends = (f"{run.status} at {duration(run.end_time)}" for run in runs)
        rows.insert(0, ["status", *ends])
    return rows


def _settling(run: RunFigures) -> str:
    time = run.merits.get("settling_time")
    if run.unrest:
        return "keeps swinging" if run.unrest.kind == "swing" else "on a limit"
    return "not settled" if time is None and run.status == "completed" else duration(time)


def _range(merits: dict[str, float | None], name: str, unit: str) -> str:
    if (lowest := merits.get(f"lowest_{name}")) is None:
        return quantity(None)
    return f"{lowest:.5g} to {quantity(merits[f'highest_{name}'], unit, 5)}"


def _gaps(summary: RunSummary) -> TextTable:
    gaps, units = summary.gaps, summary.units
    rows = [
        [f"in {name}", *(quantity(gap.get(name), unit) for gap in gaps.values())]
        for name, unit in units.items()
        if any(name in gap for gap in gaps.values())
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
    scenario, fmu = summary.scenario, summary.fmu
    sampling = scenario["sampling"]
    rows = [["controller", summary.controller_label], ["period", duration(sampling["period"])]]
    if summary.margin:
        rows.append(["first unstable period", headline(summary.margin)])
    elif summary.stability:
        rows.append(["first unstable period", "not sought here: 'kpcosim margin' finds it"])
    if hardware := _hardware(sampling):
        rows.append(["hardware", hardware])
    if links := sampling.get("links"):
        timing = f"an exchange every {links['every']} δ, {links['delay_periods']} δ late"
        rows.append(["links", f"{timing}; {100 * links['loss_probability']:g}% are lost"])
    if fmu:
        tool = fmu.tool or "a tool that it does not name"
        maker = f"built by the {fmu.backend} back end" if fmu.backend else f"from {tool}"
        rows.append(["plant", f"{fmu.model}, {maker}, by {INTERFACE_NAMES[fmu.interface]}"])
    because = summary.python_loop_reason
    rows.append(["loop", f"Python, because {because}" if because else "compiled"])
    return TextTable("Conditions", [], rows)


def _hardware(sampling: dict[str, Any]) -> str:
    parts = {
        f"a delay of {sampling['delay_periods']:g} δ": sampling["delay_periods"],
        f"sensors on {', '.join(sampling.get('sensors', ()))}": sampling.get("sensors"),
        f"{100 * sampling['loss_probability']:g}% of samples lost": sampling["loss_probability"],
        "input resolution": sampling.get("actuator", {}).get("resolution"),
        "input limits": sampling.get("actuator", {}).get("limits"),
        "PWM": sampling.get("pwm"),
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
