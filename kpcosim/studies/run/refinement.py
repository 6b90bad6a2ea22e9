"""Checks by refinement, for co-simulation FMUs, whose solver is not in our hands."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from kpcosim.analysis.figures.gaps import row_gaps
from kpcosim.base import limits
from kpcosim.base.protocols import Progress
from kpcosim.simulation import runs
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.outcome import Status
from kpcosim.simulation.simulation import Simulation, Trajectory

_DIVISIONS = (16, 32, 64, 128, 256)  # of the period, for the baseline
_BASELINE_SHARE = 0.1  # of the gap to the sampled run, that the baseline's own error may be
_MOST_HALVINGS = 6  # of the FMU's step, in search of one at which a run does not diverge

# Changes between two runs, as shares of a signal's swing.
_CONVERGED = 1e-4  # the baseline needs no finer sampling, however small the gap is
_NOTICEABLE = 1e-3  # a better solver's change is worth a warning
_DECISIVE = 0.25  # the run shows the solver more than the loop, and has failed
_SAME_RUN = 0.005  # a run with split steps may lend its peaks

_LEAST_SWING = 1e-3  # of a signal's size: a run at rest moves by its solver's noise alone
_SAME_END = 0.1  # two runs that diverge within this share of each other's time do so alike


@dataclass(frozen=True)
class Refined:
    run: Trajectory
    simulation: Simulation
    error_estimate: dict[str, float]
    warning: str | None = None


class _Change(NamedTuple):
    """Of a signal, between two runs."""

    signal: str
    size: float
    share: float
    """Of the signal's swing."""


def fine_baseline(
    experiment: Experiment, sampled: Trajectory | None, progress: Progress
) -> Refined | None:
    """A much finer sampling in place of continuous control, refined until it stops mattering.

    Sampling errs in proportion to the period, so the change from twice the period is the error
    that is left. None if the limit on samples allows no such check.
    """
    clock = experiment.clock
    outputs = _smooth_outputs(experiment)
    divisions = [n for n in _DIVISIONS if n * clock.stop_time / clock.period <= limits.SAMPLES]
    if len(divisions) < 2:
        return None
    # The FMU's steps are then no longer than the sampled run's, and halve with the period.
    substeps = math.ceil(experiment.plant.table.substeps / _DIVISIONS[0])
    coarser = None
    refined = None
    for n in divisions:
        method = f"approximate: the FMU under the sampled law at δ/{n}, not continuous control"
        simulation = replace(_ideal(experiment, clock.period / n, substeps), method=method)
        run = simulation.trial(partial(progress, f"continuous, as δ/{n}"))
        outcome = run.outcome
        refined = Refined(run, simulation, {})
        if outcome.status == "failed":
            return refined
        if outcome.status == "diverged":  # perhaps by this sampling, which a finer one would cure
            if coarser and abs(coarser.outcome.time - outcome.time) <= _SAME_END * outcome.time:
                return refined
        elif coarser is None or coarser.outcome.status != "completed":
            unchecked = f"The approximate baseline is unchecked: at δ/{n // 2} it diverges."
            refined = replace(refined, warning=unchecked)
        else:
            error = row_gaps(run, coarser, outputs)
            gaps = row_gaps(run, sampled, outputs) if sampled else {}
            swings = _swings(run, outputs)
            loose = [
                name
                for name in error
                if error[name] > max(_BASELINE_SHARE * gaps.get(name, 0), _CONVERGED * swings[name])
            ]
            if not loose:
                period = f"the approximate baseline's period, δ/{n},"
                warning = experiment.plant.fmu.step_warning(clock.period / n, period)
                return Refined(run, simulation, error, warning)
            warning = (
                f"The approximate baseline has not converged: from δ/{n // 2} to δ/{n}, {loose[0]} "
                f"still changes by {error[loose[0]]:.3g}. Gaps to it are uncertain by as much."
            )
            refined = Refined(run, simulation, error, warning)
        coarser = run
    return refined


def check_steps(
    experiment: Experiment, sampled: Trajectory, progress: Progress
) -> tuple[Trajectory, list[str]]:
    """Tell the FMU's own solver from the controller, by running again with a better solver.

    That is the FMU's with shorter steps, and then ours where the FMU has model exchange: an FMU
    with a fixed step of its own gives the same result however it is called.
    """
    check = _StepCheck(experiment, sampled, progress)
    if sampled.outcome.status == "diverged":
        return check.of_divergence()
    run, warnings = check.against(2)
    if not warnings and run is sampled and check.has_exchange:
        return check.against(None)
    return run, warnings


def with_peaks(experiment: Experiment, sampled: Trajectory, progress: Progress) -> Trajectory:
    """With the peaks of a run whose steps are split, if the FMU takes that and stays the same."""
    fmu = experiment.plant.fmu
    capabilities = fmu.description.capabilities["cs"]
    if not capabilities.variable_step or capabilities.internal_step or fmu.first_look.fixed_step:
        return sampled
    stage = partial(progress, "looking between the samples")
    split = runs.sampled(experiment, split=True).trial(stage)
    if split.outcome.status != "completed":
        return sampled
    same = _largest_change(sampled, split, _smooth_outputs(experiment)).share <= _SAME_RUN
    return replace(sampled, peaks=split.peaks) if same else sampled


@dataclass(frozen=True)
class _StepCheck:
    """A factor divides the FMU's step. None stands for model exchange."""

    experiment: Experiment
    sampled: Trajectory
    progress: Progress

    @property
    def has_exchange(self) -> bool:
        return self.experiment.plant.fmu.has_model_exchange

    def of_divergence(self) -> tuple[Trajectory, list[str]]:
        blame = "The FMU's own solver is the cause, not the controller:"
        exchange = self._rerun(None).outcome.status if self.has_exchange else "failed"
        if exchange == "diverged":
            return self.sampled, []
        for halvings in range(1, _MOST_HALVINGS + 1):
            factor = 2**halvings
            status = self._rerun(factor).outcome.status
            if status == "completed":
                substeps = self.experiment.plant.table.substeps * factor
                other = ', or write plant.interface = "me"' if exchange == "completed" else ""
                return self._ended(
                    "diverged",
                    f"{blame} with plant.substeps = {substeps} it does not happen there. Write "
                    f"that or more{other}.",
                )
            if status == "failed":
                break
        if exchange == "completed":
            remedy = 'by model exchange it does not happen. Write plant.interface = "me".'
            return self._ended("diverged", f"{blame} {remedy}")
        return self.sampled, []

    def against(self, factor: int | None) -> tuple[Trajectory, list[str]]:
        change = "Halving the FMU's step" if factor else "Running the FMU by model exchange"
        remedies = []
        if factor:
            remedies.append("raise plant.substeps")
        if self.has_exchange:
            remedies.append('write plant.interface = "me"')
        remedy = ", or ".join(remedies).capitalize()
        blame = f"That comes from the FMU's own solver, not from the controller. {remedy}."

        better = self._rerun(factor)
        if better.outcome.status == "failed":
            unchecked = f"The FMU's solver is unchecked. {change} fails: {better.outcome.message}"
            return self.sampled, [unchecked]
        if better.outcome.status == "diverged":
            return self._ended("failed", f"{change} makes the run diverge. {blame}")
        name, size, share = _largest_change(self.sampled, better, _smooth_outputs(self.experiment))
        finding = f"{change} changes {name} by {size:.3g}, {share:.2%} of its swing."
        if share <= _NOTICEABLE:
            return self.sampled, []
        if not self._holds_without_rounding(factor):
            return self.sampled, [
                f"{finding} Without sensors and actuator it changes next to nothing, so their "
                "rounding or switching magnifies a small error of the FMU's solver."
            ]
        measured = list(self.experiment.plant.port.measured)
        if _largest_change(self.sampled, better, measured).share > _DECISIVE:
            by_design = (
                "If each step is a tick of a discrete model, write plant.check_steps = false."
            )
            return self._ended("failed", f"{finding} {blame} {by_design}")
        return self.sampled, [f"{finding} {blame}"]

    def _holds_without_rounding(self, factor: int | None) -> bool:
        """A quantizer turns the least difference into a whole step, with no fault of the solver."""
        if self.experiment.hardware.ideal:
            return True
        run = self._rerun(1, ideal=True)
        better = self._rerun(factor, ideal=True)
        if run.outcome.status != "completed" or better.outcome.status != "completed":
            return True
        return _largest_change(run, better, _smooth_outputs(self.experiment)).share > _NOTICEABLE

    def _rerun(self, factor: int | None, *, ideal: bool = False) -> Trajectory:
        experiment = self.experiment
        if factor is None:
            fmu = replace(experiment.plant.fmu, interface="me")
            experiment = replace(experiment, plant=replace(experiment.plant, loaded=fmu))
        substeps = experiment.plant.table.substeps * (factor or 1)
        if ideal:
            simulation = _ideal(experiment, experiment.clock.period, substeps)
        else:
            simulation = runs.sampled(experiment, substeps)
        how = f"at 1/{factor} of its step" if factor else "against model exchange"
        return simulation.trial(partial(self.progress, f"checking the FMU's solver {how}"))

    def _ended(self, status: Status, addition: str) -> tuple[Trajectory, list[str]]:
        outcome = self.sampled.outcome
        message = f"{outcome.message} {addition}".strip()
        return replace(self.sampled, outcome=replace(outcome, status=status, message=message)), []


def _ideal(experiment: Experiment, period: float, substeps: int) -> Simulation:
    """The sampled run at another period, with no hardware."""
    rescaled = experiment.at_period(period)
    ideal = replace(rescaled, controller=rescaled.controller.with_ideal_hardware())
    return runs.sampled(ideal, substeps)


def _smooth_outputs(experiment: Experiment) -> list[str]:
    """A switch's state may differ wholly in a row between two runs that agree."""
    binding = experiment.plant.fmu.binding
    smooth = [
        name
        for name, where in binding.outputs.items()
        if all(channel.variable.is_real for channel in binding.output_channels[where])
    ]
    return smooth or list(binding.outputs)


def _largest_change(run: Trajectory, better: Trajectory, signals: list[str]) -> _Change:
    """Of the signal that differs most for its swing."""
    change = row_gaps(run, better, signals)
    swings = _swings(better, signals)
    name = max(change, key=lambda signal: change[signal] / swings[signal])
    return _Change(name, change[name], change[name] / swings[name])


def _swings(run: Trajectory, signals: list[str]) -> dict[str, float]:
    """How far each signal moves, but no less than a run at rest moves by its solver's noise."""
    values = {name: run.signal(name) for name in signals}
    return {
        name: float(max(np.ptp(v, axis=0).max(), _LEAST_SWING * abs(v).max(), 1e-9))
        for name, v in values.items()
    }
