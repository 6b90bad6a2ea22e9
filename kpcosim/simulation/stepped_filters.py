"""Sensors' filters on a plant that can only be stepped, and what the user is told of them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from kpcosim.base.protocols import Plant
from kpcosim.fmi.log import warn
from kpcosim.host.abi import NativePlant
from kpcosim.plants.model import PlantModel
from kpcosim.sampling.filters import FilterBank
from kpcosim.simulation.simulation import OpenPlant
from kpcosim.solvers.filters import PARTS_FOR_AN_ESTIMATE, FilteredPlant

_LEAST_PARTS = 8  # straight lines then follow an arc of PWM ripple to 1/64 of its height
_NOTICEABLE = 1e-3  # of a signal's swing, as for the error of an FMU's own solver
_ROUND_OFF = 1e-9  # of a signal's size: one at rest has no swing to compare with


def step_parts(plant: PlantModel, substeps: int) -> int:
    """The parts in which a co-simulation FMU takes each step, so that the filters can follow it.

    They are in proportion to `substeps`, so a check that halves the FMU's step halves them too.
    """
    fmu = plant.fmu
    abilities = fmu.description.capabilities["cs"]
    has_fixed_step = abilities.internal_step or fmu.first_look.fixed_step
    may_count_steps = not plant.table.check_steps  # as a discrete model does
    if has_fixed_step or may_count_steps or not abilities.variable_step:
        return substeps
    return substeps * math.ceil(_LEAST_PARTS / plant.table.substeps)


def approximation(parts: int) -> str:
    """For the end of a run's method."""
    where = "each step" if parts == 1 else f"each of {parts} parts of a step"
    return f"; the sensors' filters take the outputs as straight lines over {where}"


@contextmanager
def with_filters(open_plant: OpenPlant, bank: FilterBank, parts: int) -> Iterator[FilteredPlant]:
    with open_plant() as plant:
        assert isinstance(plant, NativePlant)
        yield FilteredPlant(plant, bank, parts)


@contextmanager
def with_checked_filters(open_plant: OpenPlant, bank: FilterBank, parts: int) -> Iterator[Plant]:
    """At the end of the run it warns if the filters' error is noticeable, or is not known."""
    with with_filters(open_plant, bank, parts) as plant:
        try:
            yield plant
        finally:
            if parts < PARTS_FOR_AN_ESTIMATE:
                warn(
                    "The FMU's steps are not split, so the sensors' filters take its outputs as "
                    "straight lines over each step. The error of that is not known."
                )
            else:
                _warn_of_error(plant, bank, parts)


def _warn_of_error(plant: FilteredPlant, bank: FilterBank, parts: int) -> None:
    allowed = _NOTICEABLE * plant.swings + _ROUND_OFF * (1 + abs(bank.values))
    worst = int(np.argmax(plant.errors / allowed))
    if plant.errors[worst] > allowed[worst]:
        column = plant.outputs.columns()[bank.places[worst]]
        error = plant.errors[worst]
        warn(
            f"The filter on {column} may be off by about {error:.2g}, which is "
            f"{error / plant.swings[worst]:.2%} of that signal's swing. It sees the FMU's output "
            f"only {parts} times in a step. Raise plant.substeps above {parts}."
        )
