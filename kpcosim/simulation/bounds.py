"""Where a run counts as diverged."""

from collections.abc import Mapping

import numpy as np

from kpcosim.base.signals import Layout, Limits, Vector
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.supply import supply

_COLLAPSE = 0.1  # of the lowest voltage reference
_OVERVOLTAGE = 3.0  # of the highest; a start from zero can reach 2
_GROWTH = 1e9  # of a signal's start value, where nothing is known of its size


def output_bounds(experiment: Experiment, outputs: Layout, first: Mapping[str, Vector]) -> Limits:
    """The lowest and highest value of each output. `first` holds those at time 0."""
    upper = outputs.join({n: _GROWTH * max(1.0, float(abs(first[n]).max())) for n in outputs})
    lower = -upper
    has_voltage = "V" in outputs and "V" in experiment.plant.port.watched
    always_supplied = np.ones(outputs.sizes.get("V", 0), dtype=bool)
    if has_voltage and "V" in experiment.plant.outputs:
        always_supplied &= np.all([stage.supplied for stage in supply(experiment)], axis=0)
    if has_voltage and (levels := _voltage_levels(experiment, first["V"])):
        low = _COLLAPSE * min(levels)
        high = _OVERVOLTAGE * max(*levels, *first["V"])
        # A plant that starts at 0 V has not collapsed.
        started = first["V"][always_supplied].min(initial=np.inf) > 2 * low
        lower[outputs["V"]] = low if started else -high
        upper[outputs["V"]] = high
    for name in experiment.bounds.keys() & outputs.keys():
        stated = experiment.bounds[name]
        lower[outputs[name]] = stated.lower
        upper[outputs[name]] = stated.upper
    if has_voltage:  # nor has an island that has lost its supply
        floor = -abs(upper[outputs["V"]])
        lower[outputs["V"]] = np.where(always_supplied, lower[outputs["V"]], floor)
    return Limits(lower, upper)


def _voltage_levels(experiment: Experiment, first: Vector) -> list[float]:
    """The extremes of the voltages that the scenario asks for, as far as it says."""
    timeline = experiment.timeline
    if "voltage_reference" in timeline.start:
        first = np.concatenate(timeline.extremes("voltage_reference"))
    elif experiment.plant.foreign or "input_reference" in timeline.moved or not first.all():
        return []
    return [float(first.min()), float(first.max())]
