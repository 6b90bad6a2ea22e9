"""The states and inputs that a scenario's plant meets, with its Jacobian at each."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.errors import SimulationError
from kpcosim.plants.metric import PlantPoint
from kpcosim.plants.state_equations import StateEquations
from kpcosim.simulation.timeline import Timeline

_SPREAD_LOAD_SETS = 12  # of many, besides the extremes of each load


class Visit(NamedTuple):
    time: float
    v: Vector
    """All the plant's inputs."""

    x: Vector | None = None
    """None for the equilibrium under those."""


def rest_times(timeline: Timeline, stop: float) -> list[float]:
    """When each set of loads begins. Of many: each load's extremes, and a spread of the rest."""
    times, values = timeline.distinct(stop)
    spread = np.linspace(0, len(times) - 1, _SPREAD_LOAD_SETS).astype(int)
    chosen = np.unique([*spread, *values.argmin(axis=0), *values.argmax(axis=0)])
    return list(times[chosen].tolist())


def visited(plant: StateEquations, visits: Sequence[Visit], period: float) -> list[PlantPoint]:
    """In the order of time. One is left out if it has no equilibrium, or the FMU refuses it."""
    points = []
    near = plant.start
    for time, v, state in sorted(visits, key=lambda visit: visit.time):
        x = plant.rest(time, near, v, period) if state is None else state
        if x is None:
            continue
        near = x
        with suppress(SimulationError):
            A, _ = plant.jacobians(time, x, v)
            if np.isfinite(A).all():
                points.append(PlantPoint(time, state is None, x, v[plant.u], v, A))
    return points
