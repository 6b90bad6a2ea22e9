"""The result of `kpcosim check`, and the part of it that `kpcosim run` shows."""

from collections.abc import Iterator
from dataclasses import replace

from kpcosim.plants.metric import WrittenMetric
from kpcosim.report.charts import Chart
from kpcosim.report.content import Statement, TextTable, duration, quantity
from kpcosim.report.result import Result
from kpcosim.studies.passivity.advice import advice
from kpcosim.studies.passivity.charts import check_charts
from kpcosim.studies.passivity.summary import (
    CheckSummary,
    LinearPassivity,
    LoadCondition,
    Passivity,
    PassivityInRun,
)

_ANSWERS = {True: "yes", False: "no", None: "unknown"}
_OUTCOMES = {
    "stated": "the scenario's fits",
    "found": "one was found",
    "none exists": "none exists",
    "none found": "none was found",
    "not searched": "not sought",
}
_MOST_ROWS = 8


class CheckResult(Result):
    record_type = CheckSummary
    record: CheckSummary
    file_patterns = """
        dissipation-sampled.csv dissipation-surrogate.csv dissipation-exact.csv load-condition.csv
        frequency-response.csv frequency-response.png balance.png lyapunov.png residual.png
        load-condition.png
    """

    @property
    def passive(self) -> bool | None:
        """Whether the plant is Krasovskii passive where it was checked. None if that is unknown."""
        return self.record.passive

    @property
    def metric(self) -> WrittenMetric | None:
        """A Q that fits the plant, as `controller.metric` takes it. None if there is none."""
        return self.record.metric

    def answer(self) -> Iterator[Statement]:
        summary = self.record
        if summary.passive:
            kind = "strictly Krasovskii" if summary.strictly_passive else "Krasovskii"
            text = f"The plant is {kind} passive."
            yield Statement(f"{text} {summary.reason}", "passive", "good")
        elif summary.passive is None:
            text = "It cannot be told whether the plant is Krasovskii passive."
            yield Statement(f"{text} {summary.reason}", "passivity unknown", "doubtful")
        elif summary.basis == "metric":
            text = "The plant is not Krasovskii passive with any storage function ½ ẋᵀ Q ẋ."
            yield Statement(f"{text} {summary.reason}", "no metric exists", "bad")
        else:
            text = "The plant is not shown to be Krasovskii passive."
            yield Statement(f"{text} {summary.reason}", "condition fails", "bad")
        if not summary.interrupted and (summary.passive is not None or summary.metric_search):
            yield from advice(summary)

    def text_tables(self) -> Iterator[TextTable]:
        summary = self.record
        yield _verdict(summary, notes=[])
        yield from _details(summary)
        if summary.runs:
            rows = [[name, run.method] for name, run in summary.runs.items()]
            yield TextTable("How each run was made", [], rows, page_only=True)

    def charts(self) -> Iterator[Chart]:
        return check_charts(self.record, self.tables)


def run_tables(summary: PassivityInRun) -> Iterator[TextTable]:
    """Only a loop that the theorems do not cover is worth the terminal's room."""
    search = summary.metric_search
    notes = [summary.reason]
    is_covered = summary.passive is not False
    if search and search.outcome != "stated":
        is_covered = is_covered and search.outcome == "not searched" and bool(summary.passive)
        if search.misfit:
            notes.append(f"The scenario's metric does not fit: {search.misfit}.")
        elif search.metric and summary.linearization:
            notes.append(f"But {summary.linearization.output} is no passive output of it.")
        notes.append("'kpcosim check' says what to do.")
    verdict = _verdict(summary, notes)
    if summary.runs and summary.samples_checked < summary.samples:
        note = (
            f"Only the first {duration(summary.until)} of the run were looked at. "
            "'kpcosim check' takes all of it."
        )
        verdict = replace(verdict, notes=[*verdict.notes, note])
    yield replace(verdict, page_only=is_covered)
    yield from (replace(table, page_only=True) for table in _details(summary))


def _verdict(summary: Passivity, notes: list[str]) -> TextTable:
    answer = "yes, strictly" if summary.strictly_passive else _ANSWERS[summary.passive]
    if summary.passive is False and summary.basis != "metric":
        answer = "not with the paper's storage function"
    rows = [["Krasovskii passive", answer]]
    if search := summary.metric_search:
        rows.append(["metric", _OUTCOMES[search.outcome]])
        if search.points:
            rows.append(["tried at", search.evidence])
    return TextTable("Passivity", [], rows, notes)


def _details(summary: Passivity) -> Iterator[TextTable]:
    is_whole = not isinstance(summary, PassivityInRun)
    if any(is_whole or not run.at_rest for run in summary.runs.values()):
        yield _identity(summary)
    if summary.load_condition:
        yield _load_condition(summary.load_condition)
    if summary.linearization and any(p.passive is not None for p in summary.linearization.points):
        yield _linearization(summary.linearization)


def _identity(summary: Passivity) -> TextTable:
    runs = summary.runs.values()
    lines = {
        "largest_storage": "largest storage S",
        "largest_supply": "largest supply Δuᵀz",
        "largest_dissipation": "largest dissipation W",
        "largest_residual": "largest residual",
        "relative_residual": "residual over largest W",
        "round_off": "residual that round-off may give",
    }
    rows = [
        [label, *(quantity(getattr(r, key), "", 3) for r in runs)] for key, label in lines.items()
    ]
    rows.append(["windows", *(f"{run.windows:,}" for run in runs)])
    counted = {"violations": "ΔS above the supply", "lyapunov_rises": "Lyapunov rising"}
    for key, label in counted.items():
        counts = (f"{getattr(run, key):,}" if run.windows else "–" for run in runs)
        rows.append([f"windows with {label}", *counts])
    rises = (quantity(run.relative_lyapunov_rise, "", 3) for run in runs)
    rows.append(["largest rise over the peak", *rises])
    if any(run.status != "completed" for run in runs):
        rows.insert(0, ["status", *(f"{r.status} at {duration(r.end_time)}" for r in runs)])

    notes = [f"No {name} run. {reason}" for name, reason in summary.left_out.items()]
    if "exact" in summary.runs:
        notes.append("Exact is the loop of the theorems: the surrogate under the implicit law.")
    if summary.metric_search and summary.metric_search.is_audited:
        notes.append("S is ½ Δxᵀ Q Δx with the scenario's metric. W comes from the FMU's rates.")
    elif summary.basis != "storage function" and "sampled" in summary.runs:
        notes.append("S and W are the nominal model's, so the FMU's residual has its errors too.")
    if any(run.windows_left_out and not run.windows for run in runs):
        notes.append(
            "A load or reference moves all the time, and the identity needs them constant."
        )
    elif all(run.at_rest for run in runs):
        notes.append("The plant stays at rest, so all of this is round-off. Add an event.")
    if not isinstance(summary, PassivityInRun) and summary.samples_checked < summary.samples:
        notes.append(
            f"Of {summary.samples:,} samples, {summary.samples_checked:,} were looked at: "
            "those after each event, and short stretches throughout."
        )
    return TextTable("Dissipation identity", ["", *summary.runs], rows, notes)


def _load_condition(condition: LoadCondition) -> TextTable:
    places = {
        f"least in the {condition.run} run": (condition.along_run, "at"),
        "least at an equilibrium": (condition.at_equilibria, "under the loads from"),
    }
    rows = []
    for label, (place, when) in places.items():
        if place:
            least = quantity(place.least, "S")
            rows.append([label, f"{least} at node {place.node}, {when} {duration(place.time)}"])
    for failure in condition.failures[:_MOST_ROWS]:
        span = f"from {failure.start:.6g} s to {failure.end:.6g} s"
        least = quantity(failure.least, "S")
        rows.append([f"fails at node {failure.node}", f"{span}, down to {least}"])
    notes = []
    if len(condition.failures) > _MOST_ROWS:
        notes.append("It fails at further times; the summary lists more.")
    return TextTable("Load condition G − P/V² > 0", [], rows, notes)


def _linearization(linear: LinearPassivity) -> TextTable:
    points = linear.points
    shown = sorted(points, key=lambda point: point.passive is True)[:_MOST_ROWS]
    words = {True: "a passive output", False: "no passive output", None: "unknown"}
    rows = []
    for point in sorted(shown, key=lambda point: point.time):
        text = words[point.passive]
        if point.reason:
            text += f": {point.reason}"
        rows.append([f"loads at {duration(point.time)}", text])
    notes = []
    if len(points) > len(shown):
        notes.append(f"The summary has all {len(points)} sets of loads.")
    if any(point.exact_bands is False for point in points):
        notes.append(
            "The plant is large, so only a grid was searched, which can miss a narrow band."
        )
    if any(point.method == "finite differences" for point in points):
        notes.append("The FMU gives no derivatives, so it is linearized by finite differences.")
    return TextTable(f"Linearization, from u to {linear.output}", [], rows, notes)
