"""The loop margins under each set of loads, computed or measured, and their tables."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from kpcosim.analysis.linear.linear_loop import LinearLoop, SingleRateLoop
from kpcosim.analysis.linear.load_times import most_different
from kpcosim.analysis.linear.loop_margins import (
    NO_MARGINS,
    LoopMargins,
    TooLarge,
    input_margins,
    opened_tasks,
    worst,
)
from kpcosim.analysis.measured.loop_gain import MeasuredLoop
from kpcosim.analysis.measured.openings import Opening, input_openings
from kpcosim.analysis.verdict.measured_margins import measured_accuracy, measured_loops
from kpcosim.analysis.verdict.stability import MOST_SIMULATED_SETS, Assessment, Finding
from kpcosim.base.protocols import Progress
from kpcosim.base.signals import Vector
from kpcosim.errors import SimulationError
from kpcosim.report.result import Tables, frame
from kpcosim.studies.margin.bode import computed_bode, measured_bode
from kpcosim.studies.margin.loop_report import OpenedLoop, named_loops
from kpcosim.studies.margin.search import Search
from kpcosim.studies.margin.summary import (
    LoopFigures,
    LoopMeasurement,
    SamplingMargin,
    TightestLoop,
)

_MOST_GROWTH = 1e6  # past such a growth in one cycle, a response has no digits left


@dataclass(frozen=True)
class _Opened:
    """The loop under one set of loads, opened at one element of a signal."""

    search: Search
    element: int
    """From 0."""

    margins: LoopMargins
    bode: Callable[[], dict[str, Vector]]
    measured: MeasuredLoop | None = None

    @property
    def label(self) -> OpenedLoop:
        return OpenedLoop(self.search.time, self.element + 1)

    @property
    def tightness(self) -> tuple[float, float]:
        return self.margins.disk_margin, self.search.decay_rate or 0.0


def frequency_margins(
    assessment: Assessment,
    found: Sequence[Search],
    sampling: SamplingMargin,
    openings: Sequence[Opening],
    progress: Progress,
) -> tuple[TightestLoop, Tables]:
    """With `openings` all are measured, there. Also enters each set's own margins in `sampling`."""
    to_measure = [search for search in found if search.trials or (openings and search.scan)]
    to_compute = [search for search in found if search.scan and not openings]
    if to_measure:
        openings = openings or input_openings(assessment.experiment)
    signal = openings[0].signal if openings else "u"
    try:
        loops = _computed(to_compute, partial(progress, "loop margins"))
        loops += _measured(
            assessment, to_measure, openings, partial(progress, "measuring the loop")
        )
    except TooLarge:
        return TightestLoop(loop_margins_left_out="The loop is too large for them."), {}
    except SimulationError as error:
        reason = f"They cannot be measured: {error}."
        return TightestLoop(loop_margins_left_out=reason, opened_at=signal), {}
    if not loops:
        reason = "They need a verdict on the loop at an operating point."
        return TightestLoop(loop_margins_left_out=reason, opened_at=signal), {}

    loops.sort(key=lambda loop: loop.search.time)
    for search, entry in zip(found, sampling.load_sets, strict=True):
        if margins := [loop.margins for loop in loops if loop.search is search]:
            entry.loop_margins = LoopFigures(**_finite(worst(margins)))
    tightest = min(loops, key=lambda loop: loop.tightness)
    summary = TightestLoop(
        tightest_time=tightest.search.time,
        tightest_input=tightest.element + 1,
        opened_at=signal,
        measurement=_measurement([loop.measured for loop in loops if loop.measured]),
        **_finite(worst([loop.margins for loop in loops])),
    )
    return summary, _tables(loops, tightest, summary)


def _computed(found: Sequence[Search], progress: Callable[[float], None]) -> list[_Opened]:
    """Raises TooLarge."""
    loops = []
    for done, search in enumerate(found):
        progress(done / len(found))
        assert search.scan is not None
        loop = search.scan.base_loop.lossless
        tasks = opened_tasks(loop) if _has_sensitivity(loop) else []
        for i, margins in enumerate(input_margins(loop, tasks)):
            loops.append(_Opened(search, i, margins, partial(computed_bode, search, i, tasks)))
    return loops


def _measured(
    assessment: Assessment,
    found: Sequence[Search],
    openings: Sequence[Opening],
    progress: Callable[[float], None],
) -> list[_Opened]:
    """Under the most different of many sets of loads. Raises SimulationError."""
    searches = {search.time: search for search in found}
    findings = [
        _without_chance(finding, searches[finding.time])
        for finding in assessment.findings
        if finding.time in searches
    ]
    unstable = [finding for finding in findings if finding.verdict == "unstable"]
    if unstable:  # which no test signal can measure, and which sets all margins
        return [
            _Opened(searches[finding.time], opening.element, NO_MARGINS, _no_bode)
            for finding in unstable
            for opening in openings
        ]
    stable = [finding for finding in findings if finding.verdict == "stable"]
    times = [finding.time for finding in stable]
    chosen = most_different(assessment.experiment, times, MOST_SIMULATED_SETS)
    stable = [finding for finding in stable if finding.time in chosen]
    measured = measured_loops(assessment, stable, openings, progress)
    return [
        _Opened(
            searches[time], each.opening.element, each.margins, partial(measured_bode, each), each
        )
        for time, loops in measured.items()
        for each in loops
    ]


def _without_chance(finding: Finding, search: Search) -> Finding:
    """Margins are those of the loop with no jitter and no losses, which may be stable alone."""
    if search.scan is None or not search.scan.base_loop.mean_square:
        return finding
    loop = search.scan.base_loop.lossless
    if not loop.stable:
        return finding
    return replace(finding, verdict="stable", decay_rate=loop.decay_rate)


def _measurement(loops: Sequence[MeasuredLoop]) -> LoopMeasurement | None:
    if not loops:
        return None
    accuracy = measured_accuracy(loops)
    return LoopMeasurement(
        phase_error=accuracy.phase,
        relative_error=accuracy.share,
        amplitude=max(loop.amplitude for loop in loops),
        lowest_frequency=max(loop.lowest_frequency for loop in loops),
    )


def _tables(loops: Sequence[_Opened], tightest: _Opened, summary: TightestLoop) -> Tables:
    rows = []
    for loop in loops:
        row = loop.label._asdict() | _finite(loop.margins)
        if measured := loop.measured:
            row["phase_error"] = measured.accuracy.phase
            row["relative_error"] = measured.accuracy.share
            row["amplitude"] = measured.amplitude
        rows.append(row)
    tables: dict[str, Any] = {"loop-margins": rows, "bode": tightest.bode()}
    named = named_loops(summary, frame(rows, dtype=float)).values()
    others = [loop for loop in loops if loop is not tightest and loop.label in named]
    if summary.disk_margin and others:
        curves = [_labelled_bode(loop) for loop in others]
        tables["bode-others"] = {
            name: np.concatenate([curve[name] for curve in curves]) for name in curves[0]
        }
    if scan := tightest.search.scan:
        linear = scan.base_loop.lossless
        poles = linear.all_poles[linear.neutral_modes :]
        tables["poles"] = {"real": poles.real, "imaginary": poles.imag}
    return {name: frame(table, dtype=float) for name, table in tables.items()}


def _labelled_bode(loop: _Opened) -> dict[str, Vector]:
    curve = loop.bode()
    label = {name: np.full(len(curve["frequency"]), n) for name, n in loop.label._asdict().items()}
    return label | {name: curve[name] for name in ("frequency", "sampled_gain", "sampled_phase")}


def _no_bode() -> dict[str, Vector]:
    return {"frequency": np.zeros(0)}


def _has_sensitivity(loop: LinearLoop) -> bool:
    if isinstance(loop, SingleRateLoop):
        return loop.stable
    return loop.radius < _MOST_GROWTH


def _finite(margins: LoopMargins) -> dict[str, Any]:
    return {name: None if value == math.inf else value for name, value in margins._asdict().items()}
