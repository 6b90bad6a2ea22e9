"""The result of `kpcosim tune`."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from kpcosim.base.records import Record
from kpcosim.report.content import Statement, TextTable, duration
from kpcosim.studies.compare.result import CompareResult, CompareSummary
from kpcosim.studies.run.result import loss_topics, run_troubles
from kpcosim.studies.run.summary import RunSummary
from kpcosim.studies.wording import periods_of, verdict_statement, worst_first

TUNED = "tuned.toml"


class TunedGain(Record):
    before: Any
    after: Any


class TuneSummary(CompareSummary):
    command: str = "tune"
    found: bool
    """Whether the gains do all that was asked, in every case and in the full run."""

    obstacles: list[str]
    gains: dict[str, TunedGain]
    period: float
    """The shortest."""

    slowest: bool
    timing: dict[str, Any] | None = None
    """With several clocks, each period and offset that `slowest` has scaled."""

    seed: int
    trials: int
    cases: int
    worst_case: dict[str, Any]


class TuneResult(CompareResult):
    """A comparison of the runs `before` and `after`, with the gains that made the difference."""

    record_type = TuneSummary
    record: TuneSummary
    file_patterns = f"{CompareResult.file_patterns} {TUNED}"

    @property
    def gains(self) -> dict[str, Any]:
        """By key, ready to be passed as `overrides`. After `slowest`, with the periods."""
        gains = {key: gain.after for key, gain in self.record.gains.items()}
        if self.record.slowest:
            gains |= self.record.timing or {"sampling.period": self.record.period}
        return gains

    @property
    def requirements_met(self) -> bool:
        return self.record.found

    def answer(self) -> Iterator[Statement]:
        after = self.record.compared.get("after")
        topics: list[Iterable[Statement]] = [self._outcome(after)]
        if after:
            topics = [*loss_topics(after), run_troubles(after), *topics]
        if after and after.stability:
            topics.append(
                [verdict_statement(after.stability, periods_of(after.scenario), upset=after.upset)]
            )
        yield from worst_first(topics)

    def _outcome(self, after: RunSummary | None) -> Iterator[Statement]:
        summary = self.record
        cases = f" in all {summary.cases} cases" if summary.cases > 1 else ""
        if summary.interrupted:
            yield Statement(f"{TUNED} has the best gains so far, unconfirmed.", tone="doubtful")
        elif not summary.found:
            missed = ", ".join(summary.obstacles)
            text = f"No gains were found that do all of it{cases}. In the way: {missed}."
            yield Statement(f"{text} {TUNED} has the nearest.", "not tuned", "bad")
        elif after and after.requirements:
            yield Statement(f"The gains in {TUNED} meet the requirements{cases}.", "tuned", "good")
        elif after and after.stability and after.stability.decay_rate is None:
            text = (
                f"The gains in {TUNED} are stable at twice the period{cases}. They need not be the "
                "fastest, since the decay rate is not known. State requirements to tune for."
            )
            yield Statement(text, "tuned", "doubtful")
        else:
            text = f"{TUNED} has the fastest decay found that is stable at twice the period{cases}."
            yield Statement(text, "tuned", "good")
        if summary.slowest and summary.found:
            yield Statement(
                f"The longest period at which they were met is {duration(summary.period)}."
            )

    def text_tables(self) -> Iterator[TextTable]:
        summary = self.record
        rows = [
            [key, _shown(gain.before), _shown(gain.after)] for key, gain in summary.gains.items()
        ]
        notes = [f"{summary.trials:,} sets of gains were tried, from seed {summary.seed}."]
        if summary.worst_case:
            values = (f"{key} = {_shown(value)}" for key, value in summary.worst_case.items())
            notes.append(f"The worst case has {', '.join(values)}.")
        yield TextTable("Gains", ["", "before", "after"], rows, notes)
        if summary.compared:
            yield from super().text_tables()


def _shown(value: Any) -> str:
    if isinstance(value, list):
        text = f"[{', '.join(map(_shown, value))}]"
        return text if len(text) <= 36 else f"{text[:32]}...]"
    return f"{value:.4g}" if isinstance(value, float) else json.dumps(value)
