"""Checks by refinement, for co-simulation FMUs, whose solver is not in our hands."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kpcosim.analysis.findings import Progress
from kpcosim.analysis.merits import gaps
from kpcosim.master.outcome import Status
from kpcosim.master.simulation import Trajectory
from kpcosim.protocols import Controller
from kpcosim.scenario import limits
from kpcosim.scenario.bench import Bench
from kpcosim.scenario.plans import Plan, ideal_plan, sampled_plan

_DIVISIONS = (16, 32, 64, 128, 256)
_BASELINE_SHARE = 0.1  # of the gap to the sampled run, that the baseline's own error may be
_NOTICEABLE, _DECISIVE = 1e-3, 0.25  # of a signal's swing, that halving the step changes
_MOST_HALVINGS = 6


@dataclass(frozen=True)
class Refined:
    run: Trajectory
    method: str
    error_estimate: dict[str, float]
    warning: str | None = None


def fine_baseline(bench: Bench, sampled: Trajectory | None, progress: Progress) -> Refined | None:
    """A much finer sampling in place of continuous control, refined until it stops mattering.

    Sampling errs in proportion to the period, so the change from twice the period is the error
    that is left. None if the limit on samples allows no such check.
    """
    clock, outputs = bench.setup.clock, list(bench.setup.outputs)
    divisions = [n for n in _DIVISIONS if n * clock.stop_time / clock.period <= limits.SAMPLES]
    coarser, refined = None, None
    for n in divisions if len(divisions) > 1 else ():
        run = _run(ideal_plan(bench, clock.period / n), f"continuous, as δ/{n}", progress)
        method = f"approximate: the FMU under the sampled law at δ/{n}, not continuous control"
        if run.outcome.status != "completed":
            return Refined(run, method, {})
        if coarser is not None:
            error = gaps(run, coarser, outputs)
            scale = gaps(run, sampled, outputs) if sampled else {}
            floor = {name: 1e-4 * swing for name, swing in _swings(run, outputs).items()}
            loose = [
                s for s in error if error[s] > max(_BASELINE_SHARE * scale.get(s, 0), floor[s])
            ]
            refined = Refined(run, method, error)
            if not loose:
                return refined
            warning = (
                f"The approximate baseline has not converged: from δ/{n // 2} to δ/{n}, {loose[0]} "
                f"still changes by {error[loose[0]]:.3g}. Gaps to it are uncertain by as much."
            )
            refined = replace(refined, warning=warning)
        coarser = run
    return refined


def check_steps(
    bench: Bench, sampled: Trajectory, controller: Controller | None, progress: Progress
) -> tuple[Trajectory, list[str]]:
    """Tell the FMU's own solver from the controller, by running again with shorter FMU steps."""
    substeps, outputs = bench.setup.tables.plant.substeps, list(bench.setup.outputs)
    has_exchange = bench.stand is not None and bench.stand.has_model_exchange
    other = ', or write plant.interface = "me"' if has_exchange else ""

    def rerun(factor: int) -> Trajectory:
        plan = sampled_plan(bench, controller, substeps=substeps * factor)
        return _run(plan, f"checking the FMU's solver at 1/{factor} of its step", progress)

    def ended(status: Status, addition: str) -> Trajectory:
        message = f"{sampled.outcome.message} {addition}".strip()
        return replace(sampled, outcome=replace(sampled.outcome, status=status, message=message))

    if sampled.outcome.status == "diverged":
        factor = _factor_that_helps(rerun)
        if factor is None:
            return sampled, []
        return ended(
            "diverged",
            f"The FMU's own solver is the cause, not the controller: with plant.substeps = "
            f"{substeps * factor} it does not happen there. Write that or more{other}.",
        ), []

    halved = rerun(2)
    if halved.outcome.status != "completed":
        reason = halved.outcome.message
        return sampled, [f"The FMU's solver could not be checked by halving its step: {reason}"]
    change, swings = gaps(sampled, halved, outputs), _swings(halved, outputs)
    name = max(change, key=lambda signal: change[signal] / swings[signal])
    share = change[name] / swings[name]
    finding = (
        f"Halving the FMU's step changes {name} by {change[name]:.3g}, {share:.2%} of its swing. "
        f"That comes from the FMU's own solver, not from the controller. Raise plant.substeps{other}."
    )
    if share > _DECISIVE:
        return ended("failed", finding), []
    return sampled, [finding] * (share > _NOTICEABLE)


def _run(plan: Plan, stage: str, progress: Progress) -> Trajectory:
    run = plan.simulate(lambda fraction: progress(stage, fraction))
    if run.outcome.interrupted:
        raise KeyboardInterrupt
    return run


def _factor_that_helps(rerun: Callable[[int], Trajectory]) -> int | None:
    for halvings in range(1, _MOST_HALVINGS + 1):
        status = rerun(2**halvings).outcome.status
        if status != "diverged":
            return 2**halvings if status == "completed" else None
    return None


def _swings(run: Trajectory, signals: list[str]) -> dict[str, float]:
    """How far each signal moves, but no less than a run at rest moves by its solver's noise."""
    values = {name: run.signal(name) for name in signals}
    return {
        name: float(max(np.ptp(v, axis=0).max(), 1e-3 * abs(v).max(), 1e-9))
        for name, v in values.items()
    }
