"""Whether foreign controllers hold the rest at which their grid starts. Only a run can tell."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.sampling.placed import PlacedController
from kpcosim.simulation import runs
from kpcosim.simulation.clock import Clock
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.simulation import Trajectory
from kpcosim.simulation.timeline import Timeline

_SAMPLES = 20  # enough for an integrator or a filter that starts wrong to show in the output
_AWAY = 0.01  # of the output at rest: more than a PWM counter's rounding


def may_start_away(experiment: Experiment) -> bool:
    """Firmware alone is left out: that it starts as after a reset is what its user wants to see."""
    plant = experiment.plant
    controllers = experiment.controller.controllers
    is_at_rest = plant.grid and not (plant.foreign or plant.starts_from_zero)
    is_stated = experiment.timeline.initial.plant or experiment.timeline.initial.memory
    if not is_at_rest or is_stated:
        return False
    if len(controllers) == 1:
        return controllers[0].design.runs_in_child
    return bool(_foreign(experiment))


def _foreign(experiment: Experiment) -> list[PlacedController]:
    """An FMU or firmware starts from its own values, and cannot be told of the rest."""
    return [each for each in experiment.controller.controllers if each.design.timeout]


def with_start_warnings(rest: Mapping[str, Vector], experiment: Experiment) -> Experiment:
    """The last step of opening it. `rest` has the driven signals at the grid's rest."""
    run = _first_samples(experiment)
    if run is None:
        return experiment
    warnings = list(experiment.warnings)
    for each in _foreign(experiment):
        columns = [f"{each.signal}[{node + 1}]" for node in each.nodes]
        resting = rest[each.signal][list(each.nodes)]
        outputs = run.rows[:, [run.columns.index(column) for column in columns]]
        size = abs(rest.get(each.drives, resting)).max()
        is_away = abs(outputs - resting) > _AWAY * size
        if size and is_away.any():
            row, i = np.argwhere(is_away)[0]
            warnings.append(
                f"{each.key} starts from its own values, so the run begins away from rest: with no "
                f"event, {columns[i]} is {outputs[row, i]:.6g} at t = {run.times[row]:g} s, and "
                f"{resting[i]:.6g} at rest. Set its start values among its parameters or in "
                "[initial], or let the run settle before its first event."
            )
    return replace(experiment, warnings=tuple(warnings))


def _first_samples(experiment: Experiment) -> Trajectory | None:
    """With ideal hardware and no events. None where the command has no plant to run."""
    control = experiment.controller
    period = experiment.clock.period
    clocks = [clock for each in _foreign(experiment) for clock in each.clocks]
    longest = max(clock.offset + _SAMPLES * clock.period for clock in clocks)
    times = np.linspace(0.0, min(longest, experiment.clock.stop_time), _SAMPLES + 1)
    trial = replace(
        experiment,
        controller=control.with_ideal_hardware(),
        clock=Clock(period, times),
        timeline=Timeline(experiment.timeline.start),
    )
    if experiment.plant.loaded:
        return runs.sampled(trial).trial()
    return runs.surrogate(trial).trial() if control.keeps_step else None
