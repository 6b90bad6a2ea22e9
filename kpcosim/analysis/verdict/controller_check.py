"""What a user's controller does that its derivatives at rest do not show."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from kpcosim.analysis.linear.load_sets import LoadSet
from kpcosim.analysis.linear.state_space import reaching_output
from kpcosim.analysis.measured.bench import LEAST_SCALE, unequal
from kpcosim.base.signals import Vector

# A controller's response to a small change of its samples, early and late.
_PERTURBATION = 1e-6  # of each sample: small, so that a limit nearby is not felt
_SAME_RESPONSE = 1e-3  # of the first response, by which a later one may differ
_ROUND_OFF = 1e-13  # of the memory and of u
_SAMPLES_WATCHED = 256  # so that a task at a 256th of the rate shows
_FEW_WATCHED = (1, 7, 61, 255)  # of an FMU: its calls are slow, and it has no hidden counter

# Its response to ever larger changes of its samples.
_CHANGES = 3.0 ** np.arange(-8, 1)  # of each sample: from a 13-bit count to its whole size
_SAME_SLOPE = 0.25  # by which slopes above a dead band or a count may differ
_STEEPER = 3  # than inside it, where only a feed-forward is left


def controller_mismatch(loads: LoadSet) -> str | None:
    """Why its linearization does not hold, if it does not."""
    if _varies(loads):
        return "the controller does not do the same at every sample"
    if _has_dead_band(loads):
        return "the controller rounds or has a dead band"
    return None


def _varies(loads: LoadSet) -> bool:
    """Whether its response at rest changes as a counter or the time goes on."""
    cycle = loads.cycle()
    point = loads.loop().point
    clock = loads.experiment.clock
    memory = point.rest.memory
    measured = point.measured(cycle)
    live = reaching_output(cycle.linearized(memory, measured))
    # Memory that never reaches u is not at rest yet, and its first move is no counting.
    memory = np.where(live, memory, cycle.advance(memory, measured)[0])
    counting = np.where(live, 0.0, cycle.advance(memory, measured)[0] - memory)
    if not counting.any() and "time" not in cycle.controller.references:
        return False
    perturbed = measured + _PERTURBATION * (abs(measured) + LEAST_SCALE) * unequal(len(measured))

    def response(memory: Vector, k: int) -> Vector:
        """Of the memory and u to the perturbation, k samples after the stop time."""
        time = np.array([clock.stop_time + k * clock.period])
        later = replace(cycle, signals={**loads.signals, "time": time})
        kept, u = later.advance(memory, measured)
        kept_perturbed, u_perturbed = later.advance(memory, perturbed)
        return np.append((kept_perturbed - kept)[live], u_perturbed - u)

    first = response(memory, 0)
    at_end = memory + counting * clock.stop_time / clock.period
    others = [response(at_end, 0)]
    is_remote = any(design.runs_in_child for design in loads.experiment.controller.designs)
    watched = _FEW_WATCHED if is_remote and not counting.any() else range(1, _SAMPLES_WATCHED)
    for k in watched:
        memory = np.where(live, memory, cycle.advance(memory, measured)[0])
        others.append(response(memory, k))
    noise = _ROUND_OFF * (1 + abs(np.append(memory[live], point.rest.u)))
    return bool((abs(np.array(others) - first) > _SAME_RESPONSE * abs(first) + noise).any())


def _has_dead_band(loads: LoadSet) -> bool:
    """Whether larger changes of a sample have one slope, up and down, and a small one far less.

    Beyond a limit the slope is less, and that of a curve depends on the change.
    """
    cycle = loads.cycle()
    point = loads.loop().point
    measured = point.measured(cycle)
    # One step brings up to date what the search for the rest has left alone.
    memory, _ = cycle.advance(point.rest.memory, measured)
    at_rest = np.append(*cycle.advance(memory, measured))
    noise = _ROUND_OFF * (1 + abs(at_rest)) / _PERTURBATION

    def slope(direction: Vector, change: float) -> Vector:
        try:
            with np.errstate(all="ignore"):
                moved = np.append(*cycle.advance(memory, measured + change * direction))
        except Exception:  # a user's code need not take samples so far from its rest
            return np.full(len(at_rest), np.nan)
        return (moved - at_rest) / change

    for where in dict(cycle.controller.measured.items()).values():
        direction = np.zeros(len(measured))
        direction[where] = (abs(measured[where]) + LEAST_SCALE) * unequal(len(measured[where]))
        small = (slope(direction, _PERTURBATION), slope(direction, -_PERTURBATION))
        slopes = [(slope(direction, change), slope(direction, -change)) for change in _CHANGES]
        for lesser, greater in pairwise(slopes):
            four = np.array([*lesser, *greater])
            large = four.mean(axis=0)
            is_steady = (np.ptp(four, axis=0) < _SAME_SLOPE * abs(large)) & (abs(large) > noise)
            is_steeper = abs(large) > _STEEPER * abs(np.array(small)).max(axis=0)
            if (is_steady & is_steeper).any():
                return True
    return False
