"""The status of an export, and what it warns of."""

from kpcosim.report.content import quantity
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.simulation import Trajectory
from kpcosim.studies.export.precision import swing
from kpcosim.studies.export.result import ExportSummary
from kpcosim.studies.export.writing import Written

_AT_REST = 1e-6  # an output moves by no more than this share of its size
_MORE_PRECISION = "Export in double precision, or sample more slowly."


def judge_export(
    experiment: Experiment, run: Trajectory, parts: list[Written], summary: ExportSummary
) -> None:
    """Set the summary's status and message, and add its warnings. `run` gave the test vectors."""
    _judge_run(experiment, run, summary)
    if summary.stability and summary.stability.verdict == "unstable":
        where = "on these clocks" if summary.modules else "at this period"
        summary.warnings.append(f"The loop is unstable {where}. Do not put this code on hardware.")
    if all(map(_is_at_rest, parts)):
        summary.warnings.append(
            "u hardly moves in this run, so the replay tests little. Add an event."
        )
    if summary.precision == "double":
        _judge_double(summary)
    else:
        _judge_single(summary)


def _judge_run(experiment: Experiment, run: Trajectory, summary: ExportSummary) -> None:
    outcome = run.outcome
    summary.status = outcome.status
    summary.warnings += [f"In the sampled run: {text}" for text in outcome.warnings]
    end = float(run.times[-1])
    missed = [time for time in experiment.timeline.event_times if time >= end]
    if outcome.status != "completed":
        summary.message = (
            f"The sampled run {outcome.status}: {outcome.message} The test vectors end there."
        )
    elif missed:
        summary.warnings.append(
            f"The test vectors end at {end:g} s, before the event at {missed[0]:g} s. Move it "
            "earlier to have it tested."
        )


def _is_at_rest(part: Written) -> bool:
    """The values that its links carry do not count, since a difference at rest is all round-off."""
    size = part.whole.controller.size
    inputs = [part.expected[:, kind.outputs] for kind in part.kinds if kind.outputs[0] < size]
    return all(swing(u) <= _AT_REST * abs(u).max() for u in inputs)


def _judge_double(summary: ExportSummary) -> None:
    if not summary.replay.within_tolerance:
        summary.status = "failed"
        summary.message = (
            f"The exported controller differs from the simulated one: {_difference(summary)}. "
            "Check that CC adds no option that changes arithmetic, such as -ffast-math."
        )


def _judge_single(summary: ExportSummary) -> None:
    replay = summary.replay
    loop = summary.closed_loop
    if not replay.within_tolerance:
        moving = "that output" if summary.modules else "u"
        summary.warnings.append(
            f"Single precision is not enough: {_difference(summary)}, and {moving} moves by "
            f"{replay.input_swing:.3g} in all. {_MORE_PRECISION}"
        )
    elif loop and loop.status == "completed" and loop.furthest_beyond:
        name = loop.furthest_beyond
        unit = summary.units.get(name, "")
        gap = quantity(loop.gaps[name], unit, 3)
        limit = quantity(loop.tolerances[name], unit, 3)
        summary.warnings.append(
            f"Single precision is not enough: with that code in the loop, {name} is off by {gap}, "
            f"and the limit is {limit}. {_MORE_PRECISION}"
        )
    if loop and loop.status != "completed":
        summary.warnings.append(
            f"In single precision the loop {loop.status}: {loop.message} Export in double."
        )


def _difference(summary: ExportSummary) -> str:
    replay = summary.replay
    signal = replay.signal
    if summary.modules:
        signal += f" of {summary.identifier}"
    return f"{signal} is off by {replay.largest_difference:.3g} at {replay.time:g} s"
