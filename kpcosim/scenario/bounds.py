"""Where a run counts as diverged."""

from collections.abc import Mapping

import numpy as np

from kpcosim.scenario.setup import Setup
from kpcosim.signals import Layout, Vector

_COLLAPSE = 0.1  # of the lowest voltage reference
_OVERVOLTAGE = 3.0  # of the highest; a start from zero can reach 2
_GROWTH = 1e9  # of a signal's start value, where nothing is known of its size


def output_bounds(
    setup: Setup, outputs: Layout, first: Mapping[str, Vector]
) -> tuple[Vector, Vector]:
    """The lowest and highest value of each output. `first` holds those at time 0."""
    upper = {name: _GROWTH * max(1.0, float(abs(first[name]).max())) for name in outputs}
    bounds: dict[str, tuple[Vector | float, Vector | float]]
    bounds = {name: (-size, size) for name, size in upper.items()}
    if setup.design.converter and "V" in outputs and (levels := _voltage_levels(setup, first["V"])):
        low, high = _COLLAPSE * min(levels), _OVERVOLTAGE * max(*levels, *first["V"])
        # A plant that starts dark has not collapsed.
        bounds["V"] = (low if first["V"].min() > 2 * low else -high, high)
    bounds |= {name: stated for name, stated in setup.bounds.items() if name in outputs}
    lower = outputs.join({name: ends[0] for name, ends in bounds.items()})
    return lower, outputs.join({name: ends[1] for name, ends in bounds.items()})


def _voltage_levels(setup: Setup, first: Vector) -> list[float]:
    """The extremes of the voltages that the scenario asks for, as far as it says."""
    timeline = setup.timeline
    if "voltage_reference" not in timeline.start:
        moved = any(name == "input_reference" for name, _ in timeline.tracks)
        return [] if setup.foreign or moved else [float(first.min()), float(first.max())]
    courses = [t.values for (name, _), t in timeline.tracks.items() if name == "voltage_reference"]
    values = np.concatenate([timeline.start["voltage_reference"], *courses])
    return [float(values.min()), float(values.max())]
