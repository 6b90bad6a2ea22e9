"""Where a run counts as diverged."""

from collections.abc import Mapping

import numpy as np

from kpcosim.base.signals import Flags, Layout, Limits, Role, Vector, signal_with
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.regulation import REFERENCE
from kpcosim.simulation.supply import supply

_COLLAPSE = 0.1  # of the lowest voltage reference: no load works there
_OVERVOLTAGE = 3.0  # of the highest; a start from zero can reach 2
_GROWTH = 1e9  # of a signal's start value, where nothing is known of its size


def output_bounds(experiment: Experiment, outputs: Layout, first: Mapping[str, Vector]) -> Limits:
    """The lowest and highest value of each output. `first` holds those at time 0."""
    sizes = {name: max(1.0, float(abs(first[name]).max())) for name in outputs}
    upper = _GROWTH * outputs.join(sizes)
    lower = -upper
    for name in experiment.bounds.keys() & outputs.keys():
        lower[outputs[name]] = experiment.bounds[name].lower
        upper[outputs[name]] = experiment.bounds[name].upper

    voltage = signal_with(Role.VOLTAGE, experiment.plant.port.watched)
    if voltage is None or voltage not in outputs:
        return Limits(lower, upper)
    where = outputs[voltage]
    always_supplied = np.ones(outputs.sizes[voltage], dtype=bool)
    if voltage in experiment.plant.outputs:
        always_supplied &= np.all([stage.supplied for stage in supply(experiment)], axis=0)
    usual = _voltage_bounds(experiment, first[voltage], always_supplied)
    if usual and voltage not in experiment.bounds:
        lower[where], upper[where] = usual
    # An island that loses its supply falls to 0 V, and has not collapsed.
    lower[where] = np.where(always_supplied, lower[where], -abs(upper[where]))
    return Limits(lower, upper)


def _voltage_bounds(
    experiment: Experiment, first: Vector, always_supplied: Flags
) -> tuple[float, float] | None:
    """In V, from the levels that the scenario asks for. None where it does not tell them."""
    timeline = experiment.timeline
    if REFERENCE in timeline.start:
        levels = np.concatenate(timeline.extremes(REFERENCE))
    elif experiment.plant.foreign or "input_reference" in timeline.moved or not first.all():
        return None
    else:
        levels = first
    low = _COLLAPSE * float(levels.min())
    high = _OVERVOLTAGE * float(max(levels.max(), first.max()))
    # A plant that starts near 0 V has not collapsed.
    is_up = first[always_supplied].min(initial=np.inf) > 2 * low
    return (low if is_up else -high), high
