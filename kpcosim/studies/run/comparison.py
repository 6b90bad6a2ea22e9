"""The three runs of a scenario, made and laid side by side."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from kpcosim.analysis.figures.caveats import reversed_current, too_coarse
from kpcosim.analysis.figures.gaps import GapSearch, samples_worth_keeping
from kpcosim.analysis.figures.merits import measure
from kpcosim.analysis.figures.settling import Unrest, unrest
from kpcosim.analysis.requirements import Requirement, judge, unjudged
from kpcosim.analysis.verdict.stability import Assessment, Stability, unknown
from kpcosim.base.failures import FailureKind
from kpcosim.base.protocols import Progress
from kpcosim.errors import InputError, suggestion
from kpcosim.report.result import Tables
from kpcosim.simulation import runs
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.late_collapse import with_late_collapse
from kpcosim.simulation.pulse_mean import why_mean_is_no_input
from kpcosim.simulation.simulation import Simulation, Trajectory
from kpcosim.studies.margin.summary import SamplingMargin
from kpcosim.studies.passivity.summary import PassivityInRun
from kpcosim.studies.run.refinement import check_steps, fine_baseline, with_peaks
from kpcosim.studies.run.summary import RunFigures

RUNS: tuple[str, ...] = ("sampled", "continuous", "surrogate")

_Maker = Callable[["Comparison", Experiment, Progress], str | None]
"""Adds a run, or says why there is none."""


@dataclass
class Run:
    trajectory: Trajectory
    simulation: Simulation
    error_estimate: dict[str, float] | None = None
    """Only a run that approximates its name has one."""

    notes: list[str] = field(default_factory=list)
    unrest: Unrest | None = None
    at_samples: Trajectory | None = None
    """The same run with a row at each of its first samples: `watched_samples`, or more."""


@dataclass
class Comparison:
    experiment: Experiment
    runs: dict[str, Run] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    watched_samples: int = 0
    """So many of the first samples of the sampled and the surrogate run are kept besides."""

    seeks_gaps: bool = False
    analyses: bool = True
    """False for the rows and their figures alone. Then no run is repeated."""

    failure: str | None = None
    """What went wrong outside any run."""

    interrupted: bool = False
    assessment: Assessment | None = None
    """Its `sets` have the linear loops."""

    stability: Stability = field(default_factory=lambda: unknown("The command ended before it."))
    margin: SamplingMargin | None = None
    passivity: PassivityInRun | None = None
    passivity_tables: Tables = field(default_factory=dict)
    gap_searches: dict[str, GapSearch] = field(default_factory=dict)
    judged: list[Requirement] | None = None

    @contextmanager
    def noting_ctrl_c(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt:
            self.interrupted = True
            self.failure = "Interrupted."

    @property
    def sampled(self) -> Trajectory | None:
        run = self.runs.get("sampled")
        return run.trajectory if run else None

    @property
    def requirements(self) -> list[Requirement]:
        if self.judged is None:
            return unjudged(self.experiment, "The command ended before it.")
        return self.judged

    def figures(self) -> dict[str, RunFigures]:
        figures = {name: self._describe(run) for name, run in self.runs.items()}
        if self.assessment and self.stability.verdict == "unstable":
            for name, each in figures.items():  # a quiet end only shows that nothing excited it
                if name != "continuous" or self.assessment.unstable_in_continuous_time:
                    each.merits["settling_time"] = None
        return figures

    def _describe(self, run: Run) -> RunFigures:
        trajectory = run.trajectory
        outcome = run.trajectory.outcome
        measured = measure(self.experiment, trajectory, at_rest=run.unrest is None)
        return RunFigures(
            status=outcome.status,
            message=outcome.message,
            end_time=outcome.time,
            signal=outcome.signal,
            method=run.simulation.method,
            approximate=run.error_estimate is not None,
            error_estimate=run.error_estimate,
            engine="compiled" if trajectory.compiled else "python",
            rows=len(trajectory.rows),
            merits=measured.values,
            meanings=measured.qualifiers,
            unrest=run.unrest,
            notes=[*run.notes, *measured.notes],
        )

    def gaps(self) -> dict[str, dict[str, float]]:
        return {name: search.found for name, search in self.gap_searches.items()}

    def gap_warnings(self) -> list[str]:
        return [
            f"The gap to the {name} run may be larger: not all of it was searched."
            for name, search in self.gap_searches.items()
            if search.found and not search.complete
        ]

    def gap_notes(self) -> list[str]:
        notes = [
            f"The gap to the {name} run is taken at the samples."
            for name, search in self.gap_searches.items()
            if search.found and search.only_samples
        ]
        return notes + self.gap_warnings()


def chosen_runs(names: str | Sequence[str]) -> tuple[str, ...]:
    """Run names, from a list or from text with commas, in the order in which they are made."""
    asked = [name.strip() for name in (names.split(",") if isinstance(names, str) else names)]
    for name in asked or [""]:  # an empty list is refused as an empty name is
        if name not in RUNS:
            raise InputError(
                f"There is no run '{name}'.{suggestion(name, RUNS)} Choose from {', '.join(RUNS)}."
            )
    return tuple(name for name in RUNS if name in asked)


def compare(
    experiment: Experiment,
    names: Sequence[str],
    progress: Progress,
    assessment: Assessment | None = None,
    watched_samples: int = 0,
    *,
    analyses: bool = True,
) -> Comparison:
    """Make the named runs, and find the verdict. Ctrl-C is recorded instead of raised."""
    comparison = Comparison(
        experiment,
        warnings=list(experiment.warnings),
        watched_samples=watched_samples,
        seeks_gaps=analyses and "sampled" in names and len(names) > 1,
        analyses=analyses,
    )
    makers: dict[str, _Maker]
    makers = {"sampled": _sampled, "continuous": _continuous, "surrogate": _surrogate}
    for name in names:
        if comparison.interrupted:
            comparison.left_out[name] = "The command was interrupted before it."
            continue
        with comparison.noting_ctrl_c():
            progress(name, 0.0)
            if reason := makers[name](comparison, experiment, progress):
                comparison.left_out[name] = reason
        if comparison.interrupted and name not in comparison.runs:
            comparison.left_out[name] = "The command was interrupted."
    if not comparison.runs and not comparison.interrupted:
        raise InputError(
            " ".join(f"No {n} run can be made. {why}" for n, why in comparison.left_out.items())
        )
    if comparison.seeks_gaps:
        _begin_gaps(comparison)
    _remark(comparison)
    if comparison.interrupted:
        return comparison
    with comparison.noting_ctrl_c():
        if analyses:
            progress("stability", 0.0)
            _assess(comparison, assessment or Assessment(experiment))
        else:
            comparison.stability = unknown("The verdict was not asked for.")
            comparison.judged = judge(experiment, comparison.sampled, analyses=False)
        for name, search in comparison.gap_searches.items():
            search.search(partial(progress, f"the gap to the {name} run"))
    return comparison


def _assess(comparison: Comparison, assessment: Assessment) -> None:
    outcomes = [run.trajectory.outcome for run in comparison.runs.values()]
    if comparison.experiment.plant.foreign and all(each.status == "failed" for each in outcomes):
        comparison.stability = unknown("The plant fails in every run.")
    else:
        comparison.assessment = assessment
        comparison.stability = assessment.stability
        comparison.judged = judge(comparison.experiment, comparison.sampled, assessment=assessment)


def _begin_gaps(comparison: Comparison) -> None:
    sampled = comparison.runs.get("sampled")
    if sampled is None:
        return
    peaks = sampled.trajectory.peaks
    may_split = peaks is not None and peaks.detection.may_split
    for name, other in comparison.runs.items():
        if other is not sampled:
            comparison.gap_searches[name] = GapSearch(
                comparison.experiment,
                runs=(sampled.trajectory, other.trajectory),
                simulations=(sampled.simulation, other.simulation),
                only_samples=name == "surrogate" or not may_split,
                kept=(sampled.at_samples, other.at_samples),
            )


def _remark(comparison: Comparison) -> None:
    """The remarks are on the first run, which is the sampled one unless that was left out."""
    for run in comparison.runs.values():
        run.unrest = unrest(comparison.experiment, run.trajectory)
    if not comparison.runs:
        return
    name, run = next(iter(comparison.runs.items()))
    trajectory = run.trajectory
    if run.unrest:
        comparison.warnings.append(f"The {name} run {run.unrest}. It has no settling time.")
    if reversal := reversed_current(comparison.experiment, trajectory):
        remark, only_in_ripple = reversal
        run.notes.append(remark)
        if only_in_ripple:
            comparison.warnings.append(remark)
    peaks = trajectory.peaks
    completed = trajectory.outcome.status == "completed"
    if name == "sampled" and completed and peaks and not peaks.detection.may_split:
        note = "The FMU's steps could not be split, so the figures are taken at its steps alone."
        if too_coarse(peaks):
            note += " Those are too long to tell them to 1%: the peaks may be far higher."
        run.notes.append(note)


def _make(
    comparison: Comparison, name: str, simulation: Simulation, progress: Progress
) -> Trajectory:
    at_samples = None
    count = comparison.watched_samples
    if comparison.seeks_gaps:
        count = max(count, samples_worth_keeping(simulation))
    if count and simulation.loop.tasks:
        samples = np.arange(count, dtype=np.float64)
        times = samples * comparison.experiment.clock.period
        trajectory, at_samples = simulation.watched(times, partial(progress, name))
    else:
        trajectory = simulation.run(partial(progress, name))
    trajectory = with_late_collapse(comparison.experiment, trajectory)
    comparison.runs[name] = Run(trajectory, simulation, at_samples=at_samples)
    comparison.interrupted = trajectory.outcome.interrupted
    comparison.warnings += [f"In the {name} run: {text}" for text in trajectory.outcome.warnings]
    return trajectory


def _sampled(comparison: Comparison, experiment: Experiment, progress: Progress) -> None:
    trajectory = _make(comparison, "sampled", runs.sampled(experiment), progress)
    file = experiment.plant.fmu
    if file.interface != "cs" or file.backend == "embedded":
        return
    ramps = experiment.timeline.ramps & experiment.plant.inputs.keys()
    if ramps and not file.binding.interpolates_inputs:
        comparison.warnings.append(
            "The FMU cannot interpolate its inputs, so it is given a profile's mean over each step."
        )
    if not experiment.plant.table.check_steps or trajectory.outcome.status == "failed":
        return
    if not comparison.analyses:
        comparison.warnings.append(
            "The FMU's own solver is unchecked, since the analyses were not asked for."
        )
        return
    checked, warnings = check_steps(experiment, trajectory, progress)
    if checked.outcome.status == "completed":
        checked = with_peaks(experiment, checked, progress)
    comparison.runs["sampled"].trajectory = checked
    comparison.warnings += warnings


def _continuous(comparison: Comparison, experiment: Experiment, progress: Progress) -> str | None:
    sampled = comparison.sampled
    if not experiment.controller.can_be_refined:
        return "The controller has no continuous law."
    if reason := why_mean_is_no_input(experiment):
        return reason
    if experiment.controller.continuous and experiment.plant.fmu.takes_continuous_input:
        _make(comparison, "continuous", runs.continuous(experiment), progress)
        return None
    if sampled and sampled.outcome.status == "failed":
        return "It would sample the FMU more finely, and that failed."
    refined = fine_baseline(experiment, sampled, progress)
    if refined is None:
        return "A finer sampling would pass the limit on samples."
    if refined.run.outcome.status == "failed":
        return f"The FMU failed under a finer sampling: {refined.run.outcome.message}"
    comparison.runs["continuous"] = Run(refined.run, refined.simulation, refined.error_estimate)
    if refined.warning:
        comparison.warnings.append(refined.warning)
    comparison.warnings += [f"In the continuous run: {w}" for w in refined.run.outcome.warnings]
    return None


def _surrogate(comparison: Comparison, experiment: Experiment, progress: Progress) -> str | None:
    model = experiment.plant.nominal
    control = experiment.controller
    if control.jitter:
        return "It steps by whole periods, so it cannot follow sampling.jitter."
    if not control.keeps_step:
        return "It steps by one period, and not every sample is at a multiple of the shortest."
    if model is None and not experiment.plant.fmu.has_model_exchange:
        if experiment.plant.grid_part:
            return "A part with co-simulation alone does not give its derivatives."
        return "There is no [grid], and a co-simulation FMU does not give its derivatives."
    if model is None and (reason := why_mean_is_no_input(experiment)):
        return reason
    if model:
        for task in control.tasks(model.outputs):
            for name in task.view.sources(task.controller.measured):
                if name not in model.outputs:
                    return f"The nominal model has no {name} for the controller."
    outcome = _make(comparison, "surrogate", runs.surrogate(experiment), progress).outcome
    if outcome.failure and outcome.failure.kind is FailureKind.EVENT_IN_STEP:
        del comparison.runs["surrogate"]
        return outcome.message
    return None
