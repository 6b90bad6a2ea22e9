"""Whether a plant takes the mean of a PWM's pulses as it takes the pulses.

The continuous run and the surrogate have no pulses, and give the plant their mean. By averaging
theory that is the same plant only if its rates are linear in u between the two levels. A switch
that closes at `u > 0.5` is not: those runs would show another circuit, and no effect of sampling.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from kpcosim.base.signals import Matrix, Vector
from kpcosim.errors import SimulationError
from kpcosim.fmi.ranges import inward, state_ranges
from kpcosim.plants.fmu import FmuPlant
from kpcosim.simulation.experiment import Experiment

_DUTY_RATIOS = np.linspace(0.0, 1.0, 6)  # so that none lies on a threshold of one half
_BENT = 0.01  # of a rate's change over all duty ratios: less is below what a model is good for
_ROUND_OFF = 1e-9  # of a rate's size
_NUDGE = 1e-3  # of a state's size


def why_mean_is_no_input(experiment: Experiment) -> str | None:
    """Of an opened experiment. None if the mean will do, or if there is no PWM."""
    plant = experiment.plant
    if not (plant.foreign and experiment.hardware.modulators):
        return None
    fmu = plant.fmu
    heights = experiment.hardware.pulse_heights
    if fmu.has_model_exchange:
        trial = partial(_bent_input, fmu, heights)
    else:
        trial = partial(_switch_input, fmu, heights, experiment.clock.period)
    needed = "It would give the plant the mean of the PWM's pulses"
    try:
        element = fmu.guarded(trial)
    except SimulationError as error:
        return f"{needed}, and the FMU failed when that was tried: {error}"
    if element is None:
        return None
    return (
        f"{needed}, but u[{element + 1}] acts as a switch, or not linearly. Use an averaged model "
        "for this run."
    )


def _levels(fmu: FmuPlant, heights: Vector) -> Iterator[tuple[int, Matrix]]:
    """Each element of u that has a PWM, with a row of all inputs for each of its duty ratios."""
    first = fmu.binding.inputs["u"].start
    for element in np.flatnonzero(heights).tolist():
        inputs = np.tile(fmu.start_inputs, (len(_DUTY_RATIOS), 1))
        inputs[:, first + element] = _DUTY_RATIOS * heights[element]
        yield element, inputs


def _bent_input(fmu: FmuPlant, heights: Vector) -> int | None:
    """The first element of u in which a rate leaves the straight line between the two levels."""
    with fmu.open_system() as system:
        x = system.start_state
        # In a circuit at 0 V and 0 A, a switch changes nothing.
        nudge = _NUDGE * (system.nominals + abs(x)) * np.linspace(1, 2, len(x))
        x = x + inward(x, nudge, state_ranges(fmu.binding))
        before = system.start_inputs
        for element, inputs in _levels(fmu, heights):
            rates = np.empty((len(inputs), len(x)))
            for row, after in enumerate(inputs):
                state, _ = system.update(0.0, x, before, after)
                rates[row] = system.derivatives(0.0, state, after)
                before = after
            line = rates[0] + np.outer(_DUTY_RATIOS, rates[-1] - rates[0])
            allowed = _BENT * np.ptp(rates, axis=0) + _ROUND_OFF * abs(rates).max(axis=0)
            if (abs(rates - line) > allowed).any():
                return element
    return None


def _switch_input(fmu: FmuPlant, heights: Vector, period: float) -> int | None:
    """The first element of u under whose duty ratios one period has only two different ends.

    Co-simulation gives no rates, and the outputs of a linear plant may be bent in u.
    """
    for element, inputs in _levels(fmu, heights):
        ends = set()
        for held in inputs:
            with fmu.open_co_simulation(1) as plant:
                plant.advance(0.0, period, held, None)
                ends.add(tuple(plant.read()))
        if len(ends) == 2:
            return element
    return None
