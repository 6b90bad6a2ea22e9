"""Where a grid rests when other parts hang on it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.coupling.table import GRID
from kpcosim.errors import KeyProblem
from kpcosim.plants.model import PlantModel

if TYPE_CHECKING:
    from kpcosim.coupling.plant import CoupledPlant

Signals = Mapping[str, Vector]

_TOLERANCE = 1e-12  # of Powell's method, relative
_AGREEMENT = 1e-6  # of a load's size, which an FMU in single precision still reaches


def with_grid_at(plant: PlantModel, state: Signals) -> PlantModel:
    """With its part `grid` set to start from this state."""
    assert plant.grid_part is not None
    coupled = cast("CoupledPlant", plant.fmu)
    return replace(plant, loaded=coupled.with_grid_at(plant.table, plant.grid_part, state))


def with_what_parts_feed(
    plant: PlantModel, start: Signals, rest_under: Callable[[Signals], Signals], period: float
) -> Signals:
    """The first signals as the grid gets them: with the loads that its parts draw at its rest.

    The other parts are at their own start. What they draw depends on the grid's voltages and those
    on what they draw, with a gain over 1 for a stiff battery. So Powell's method finds the root.
    """
    from scipy.optimize import root

    coupled = cast("CoupledPlant", plant.fmu)
    grid = plant.grid_part
    assert grid is not None
    targets = {wire.target.element.name for wire in coupled.wires if wire.target.part == GRID}
    is_fed = np.array([column in targets for column in grid.inputs.columns()])
    if not is_fed.any():
        return start
    stated = grid.inputs.join(start)

    def signals(fed: Vector) -> Signals:
        inputs = stated.copy()
        inputs[is_fed] = fed
        return {**start, **grid.inputs.split(inputs)}

    with coupled.unpacked() as folder:

        def fed_at_rest(fed: Vector) -> Vector:
            rest = rest_under(signals(fed))
            tried = replace(
                coupled.with_grid_at(plant.table, grid, rest),
                folder=folder,
                start_inputs=plant.inputs.join({**start, "u": rest["u"]}),
                stop_time=period,
                tolerance=_AGREEMENT,
            )
            return np.asarray(grid.inputs.join(tried.started(period).grid_inputs())[is_fed])

        first = stated[is_fed]
        sizes = np.maximum(abs(first), 1.0)

        def residual(shift: Vector) -> Vector:
            fed = first + sizes * (shift - 1)  # MINPACK's steps scale with this
            return np.asarray((fed_at_rest(fed) - fed) / sizes)

        found = root(residual, np.ones(len(first)), tol=_TOLERANCE, options={"eps": _TOLERANCE})
    if not (abs(found.fun) <= _AGREEMENT * (1 + abs(found.x))).all():
        raise KeyProblem(
            "plant.connections",
            f"the grid has no equilibrium under what the parts feed to {', '.join(sorted(targets))}"
            ". Check their signs and their start values. A load's current is positive.",
        )
    return signals(first + sizes * (found.x - 1))
