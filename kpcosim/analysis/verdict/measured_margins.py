"""The loop margins of a scenario by measurement, under each set of loads that is stable."""

from collections.abc import Callable, Sequence

from kpcosim.analysis.linear.loop_margins import LoopMargins, loop_margins, worst
from kpcosim.analysis.measured.bench import MOST_SAMPLES, Bench
from kpcosim.analysis.measured.loop_gain import (
    LEAST_SAMPLES,
    Accuracy,
    MeasuredLoop,
    measure_loop,
    wanted_samples,
)
from kpcosim.analysis.measured.openings import Opening, input_openings
from kpcosim.analysis.verdict.stability import Assessment, Finding
from kpcosim.errors import SimulationError

# The work goes by the loop's size, never by the machine's speed. Each is about half a minute.
_MOST_VALUES = 400_000_000  # samples times outputs, over all runs
_MOST_PYTHON_SAMPLES = 1_000_000
_LEAST_OUTPUTS = 20  # a smaller plant's sample costs as much, in the loop's overhead
_RUNS = 8  # repetitions of the test signal for one loop: two in each of four runs
_FEWEST_SAMPLES = 200  # in a repetition on a slow clock: two decades of frequency
_MOST_ROW_VALUES = 5_000_000  # rows times outputs of one run, which bounds its memory


def measured_loops(
    assessment: Assessment,
    findings: Sequence[Finding],
    openings: Sequence[Opening],
    progress: Callable[[float], None] = lambda fraction: None,
) -> dict[float, list[MeasuredLoop]]:
    """By the time of each of these stable findings. Raises SimulationError, which says why not."""
    experiment = assessment.experiment
    count = len(findings) * len(openings)
    loops: dict[float, list[MeasuredLoop]] = {}
    for number, finding in enumerate(findings):
        trials = assessment.trials.get(finding.time) if finding.simulated else None
        bench = trials.bench if trials else Bench(experiment, finding.time, experiment.clock.period)
        bench.check_settled()
        lifetime = trials.at_own_period.lifetime if trials else 0.0
        loops[finding.time] = []
        for i, opening in enumerate(openings):
            progress((number * len(openings) + i) / count)
            wanted = wanted_samples(opening, finding.decay_rate, lifetime)
            most = _most_samples(bench, opening, count)
            loops[finding.time].append(measure_loop(bench, opening, wanted, most))
    return loops


def measured_accuracy(loops: Sequence[MeasuredLoop]) -> Accuracy:
    """The worst over these loops."""
    every = [loop.accuracy for loop in loops]
    return Accuracy(max(each.phase for each in every), max(each.share for each in every))


def least_margins(assessment: Assessment) -> tuple[LoopMargins, str]:
    """Of a stable loop, over its inputs and sets of loads, with a note on those that are measured.

    Raises SimulationError.
    """
    simulated = [finding for finding in assessment.findings if finding.simulated]
    times = {finding.time for finding in assessment.findings if not finding.simulated}
    computed = [loads.loop().lossless for loads in assessment.sets if loads.time in times]
    if not simulated:
        return loop_margins(computed), ""
    by_time = measured_loops(assessment, simulated, input_openings(assessment.experiment))
    loops = [loop for each in by_time.values() for loop in each]
    margins = [loop.margins for loop in loops]
    if computed:
        margins.append(loop_margins(computed))
    return worst(margins), f"It is measured, to about {measured_accuracy(loops)}."


def _most_samples(bench: Bench, opening: Opening, count: int) -> int:
    """Of the opening's clock in one repetition, if so many loops are measured."""
    experiment = bench.scenario
    outputs = experiment.plant.outputs.size
    budget = _MOST_VALUES // max(outputs, _LEAST_OUTPUTS)
    if experiment.controller.why_not_traced:
        budget = min(budget, _MOST_PYTHON_SAMPLES)
    fastest = min(budget // (_RUNS * count), MOST_SAMPLES // 2)
    most = min(int(fastest * bench.period / opening.clock.period), _MOST_ROW_VALUES // outputs)
    if fastest < LEAST_SAMPLES // 4 or most < _FEWEST_SAMPLES:
        raise SimulationError(
            f"it takes too long to measure {count:,} loops of this size. Name one input with --at"
        )
    return most
