"""How often parts with co-simulation exchange their signals: as often as a stated bound needs.

Between two exchanges a part does not see what the others do. That acts as a delay on each
connection, and could be taken for an effect of sampling. So it is measured before any study: the
scenario is run with ever shorter coupling steps, until that changes nothing that matters.
"""

from dataclasses import replace

import numpy as np

from kpcosim.base import limits
from kpcosim.coupling.plant import CoupledPlant, CouplingError
from kpcosim.errors import SimulationError
from kpcosim.simulation import runs
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.simulation import Trajectory
from kpcosim.simulation.timeline import Track

BOUND = 1e-3
"""On what halving the coupling step changes in any output, as a share of that output's swing."""

_MOST_HALVINGS = 8
_DECISIVE = 0.25  # of a swing: with such an error no figure and no verdict is worth reporting
# A coupling that is far too coarse blows up or fails within one sample, at several steps in a row.
_HALVINGS_OF_A_DIVERGENCE = 6
_SAME_END = 0.05  # of the time since the last event, within which two runs end alike
_LEAST_SWING = 1e-3  # of a signal's size, so that the noise of a signal at rest does not count
_EXCITATION = 0.01  # of the references, in a scenario in which nothing happens
_WHOLE = 1e-6  # how near a whole number a period in fixed steps must be


def with_coupling_steps(experiment: Experiment) -> Experiment:
    """With `plant.substeps` raised until the bound holds, or else with a warning of the error.

    Raises SimulationError if the coupling, and not the controller, decides how the run ends.
    """
    counts = _step_counts(experiment)
    if len(counts) < 2:
        return _warned(
            experiment,
            "The error of coupling the parts is not known, since a part's fixed step allows no "
            "shorter coupling step. Export it with a shorter step, or for model exchange.",
        )
    trial = _excited(experiment)
    finer = runs.sampled(trial, counts[0]).trial()
    alike_from = None
    for halvings, count in enumerate(counts[1:], 1):
        coarser = finer
        finer = runs.sampled(trial, count).trial()
        alike_from = (alike_from or count) if _end_alike(trial, coarser, finer) else None
        is_sure = halvings >= _HALVINGS_OF_A_DIVERGENCE or count == counts[-1]
        if alike_from and (is_sure or _lost_its_process(finer)):
            return _with_steps(experiment, alike_from, None)  # the study's own run reports that end
        error = _difference(experiment, coarser, finer, experiment.clock.period / count)
        if error and error.share <= BOUND:
            return _with_steps(experiment, count, error)

    remedy = _remedy(experiment, count)
    if error is None or error.share > _DECISIVE:
        raise SimulationError(
            f"Even with {count} coupling steps in a period, the run depends on their number. That "
            f"comes from coupling the parts by co-simulation, not from the controller. {remedy}"
        )
    return _warned(
        _with_steps(experiment, count, error),
        f"Coupling the parts by co-simulation leaves an error of about {error.size:.3g} in "
        f"{error.signal}, {error.share:.2%} of its swing, which is over the bound of {BOUND:.1%}. "
        f"It is no effect of sampling, and smaller gaps mean nothing. {remedy}",
    )


def _remedy(experiment: Experiment, count: int) -> str:
    """For an error that is left with so many coupling steps in a period."""
    limiting = []
    for name, part in _plant(experiment).parts.items():
        fixed_step = part.fmu.first_look.fixed_step
        if fixed_step and abs(experiment.clock.period / fixed_step - count) < _WHOLE:
            limiting.append(name)
    shorten = "Raise plant.substeps"
    if limiting:
        step = experiment.clock.period / count
        shorten = f"Export {', '.join(limiting)} with a shorter step than {step:g} s"
    return (
        f"{shorten}, export the parts for model exchange, or cut the plant where its signals "
        "change slowly, as at a large capacitor."
    )


def _step_counts(experiment: Experiment) -> list[int]:
    """In a period, each at least twice the last. A fixed step of a part is never split."""
    first = experiment.plant.table.substeps
    counts = [first * 2**halvings for halvings in range(_MOST_HALVINGS + 1)]
    fitting = experiment.clock.period / (experiment.plant.fmu.first_look.fixed_step or np.inf)
    whole = round(fitting)
    if whole and abs(fitting - whole) < _WHOLE:  # a step that does not fit has its own warning
        counts = [first]
        for count in range(first, min(whole, first * 2**_MOST_HALVINGS) + 1):
            if count >= 2 * counts[-1] and whole % count == 0:
                counts.append(count)
    return [count for count in counts if count <= limits.SUBSTEPS]


def _excited(experiment: Experiment) -> Experiment:
    """With something to respond to, and with no rounding, which would magnify any difference."""
    timeline = experiment.timeline
    if not timeline.moved:
        at = np.array([experiment.clock.period])
        tracks = {
            (name, i): Track.held(at, np.array([value + _EXCITATION * (abs(value) or 1.0)]))
            for name in experiment.references.keys() & timeline.start.keys()
            for i, value in enumerate(timeline.start[name])
        }
        timeline = replace(timeline, tracks=tracks)
    controller = experiment.controller.with_delays_alone()
    return replace(experiment, timeline=timeline, controller=controller)


def _lost_its_process(run: Trajectory) -> bool:
    """By a crash or a hang. Each further trial would wait for the timeout again."""
    return run.outcome.failure is not None and run.outcome.failure.time is None


def _end_alike(experiment: Experiment, coarser: Trajectory, finer: Trajectory) -> bool:
    """Whether both end early, in the same way and at the same time."""
    first = coarser.outcome
    second = finer.outcome
    if second.status == "completed" or first.status != second.status:
        return False
    begun = max((time for time in experiment.timeline.event_times if time < second.time), default=0)
    allowed = _SAME_END * (second.time - begun) + experiment.clock.period
    return abs(first.time - second.time) <= allowed


def _difference(
    experiment: Experiment, coarser: Trajectory, finer: Trajectory, step: float
) -> CouplingError | None:
    """The largest, for its signal's swing. It bounds the finer run's error at any order from 1."""
    if coarser.outcome.status != "completed" or finer.outcome.status != "completed":
        return None
    binding = experiment.plant.fmu.binding
    errors = [CouplingError(step, "", 0.0, 0.0)]
    for name, where in binding.outputs.items():
        if not all(channel.variable.is_continuous for channel in binding.output_channels[where]):
            continue  # a switch's state may differ wholly in a row of two runs that agree
        values = finer.signal(name)
        size = float(abs(values - coarser.signal(name)).max())
        swing = max(np.ptp(values, axis=0).max(), _LEAST_SWING * abs(values).max())
        if size:
            errors.append(CouplingError(step, name, size, float(size / max(swing, size))))
    return max(errors, key=lambda error: error.share)


def _with_steps(experiment: Experiment, count: int, error: CouplingError | None) -> Experiment:
    """The usual check of an FMU's solver would only repeat a warning of this one."""
    is_bounded = error is None or error.share <= BOUND
    table = experiment.plant.table.model_copy(update={"substeps": count, "check_steps": is_bounded})
    loaded = replace(_plant(experiment), coupling_error=error)
    return replace(experiment, plant=replace(experiment.plant, table=table, loaded=loaded))


def _warned(experiment: Experiment, warning: str) -> Experiment:
    return replace(experiment, warnings=(*experiment.warnings, warning))


def _plant(experiment: Experiment) -> CoupledPlant:
    plant = experiment.plant.fmu
    assert isinstance(plant, CoupledPlant)
    return plant
