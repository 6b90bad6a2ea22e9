"""Where and when a grid's loads break the condition G − P/V² > 0."""

from contextlib import suppress

import numpy as np

from kpcosim.analysis.dissipation.samples import spread
from kpcosim.analysis.linear.load_times import load_times
from kpcosim.base.signals import Matrix, Role, Vector, signals_with, stretches
from kpcosim.numerics.equilibrium import NoEquilibrium
from kpcosim.plants.grid import LOADS
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.simulation import Trajectory
from kpcosim.simulation.supply import supply_at
from kpcosim.studies.passivity.summary import LeastConductance, LoadCondition, LoadFailure
from kpcosim.tracing.methods import Array

_MOST_FAILURES = 100
_TINY = np.finfo(float).tiny
_TABLE_ROWS = 1500
_TABLE_NODES = 7


def applies(experiment: Experiment) -> bool:
    """To a buck grid, and to a boost grid with power loads. The paper's has none."""
    if not experiment.plant.grid:
        return False
    lowest, highest = experiment.timeline.extremes("load_power")
    return experiment.plant.port.is_linear or bool(lowest.any() or highest.any())


def load_condition(
    experiment: Experiment, name: str, run: Trajectory
) -> tuple[LoadCondition, dict[str, Vector]]:
    """At each row of a run, and at the equilibria, which the run may not have reached."""
    times = run.times
    margins = _margins(experiment, times, run.signal(_voltage(experiment)))
    row, node = np.unravel_index(margins.argmin(), margins.shape)
    failing = np.flatnonzero(margins.min(axis=0) <= 0)
    failures = []
    for i in failing:
        failures += _failures(times, margins[:, i], int(i))
    failures.sort(key=lambda failure: (failure.start, failure.node))
    at_rest = _at_equilibria(experiment)
    summary = LoadCondition(
        run=name,
        holds=not failures and (at_rest is None or at_rest.least > 0),
        along_run=LeastConductance(
            least=margins[row, node], node=int(node) + 1, time=float(times[row])
        ),
        at_equilibria=at_rest,
        failing_nodes=[int(i) + 1 for i in failing],
        failures=failures[:_MOST_FAILURES],
    )
    nodes = np.sort(np.argsort(margins.min(axis=0), kind="stable")[:_TABLE_NODES])
    rows = np.union1d(spread(np.arange(len(times)), _TABLE_ROWS), margins[:, nodes].argmin(axis=0))
    table = {f"net_conductance[{i + 1}]": margins[rows, i] for i in nodes}
    return summary, {"time": times[rows], **table}


def _voltage(experiment: Experiment) -> str:
    assert experiment.plant.grid is not None
    (name,) = signals_with(Role.VOLTAGE, experiment.plant.grid.outputs)
    return name


def _margins(experiment: Experiment, times: Vector, V: Matrix) -> Array:
    """G − P/V² in S, a row for each time. A node without a supply has no condition to meet."""
    grid = experiment.plant.grid
    slack = experiment.clock.slack
    assert grid is not None
    loads = {name: experiment.timeline.course(name, times, slack) for name in LOADS}
    margins = grid.net_conductance(loads, V, V)
    supplied, _ = supply_at(experiment, times)
    never_least = np.maximum(margins.max(), _TINY)
    return np.where(supplied, margins, never_least)


def _failures(times: Vector, margin: Vector, node: int) -> list[LoadFailure]:
    """The first stretches of rows over which the condition fails at one node."""
    return [
        LoadFailure(
            node=node + 1,
            start=float(times[first]),
            end=float(times[after - 1]),
            least=float(margin[first:after].min()),
        )
        for first, after in stretches(margin <= 0)[:_MOST_FAILURES]
    ]


def _at_equilibria(experiment: Experiment) -> LeastConductance | None:
    places = []
    for time in load_times(experiment):
        with suppress(NoEquilibrium):
            rest = experiment.controller.rest(experiment.timeline.at(time))
            V = rest[_voltage(experiment)]
            (margins,) = _margins(experiment, np.array([time]), V)
            node = int(margins.argmin()) + 1
            places.append(LeastConductance(least=margins.min(), node=node, time=time))
    return min(places, key=lambda place: place.least, default=None)
