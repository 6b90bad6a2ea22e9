"""The points of an opened experiment's FMU on which a metric is tried or sought."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kpcosim.analysis.figures.inputs import mean_input
from kpcosim.base.signals import Layout, Matrix, Vector
from kpcosim.errors import KeyProblem, SimulationError
from kpcosim.plants.metric import PlantPoint
from kpcosim.plants.state_equations import StateEquations, with_equations
from kpcosim.plants.state_model import check_affine, read_rates
from kpcosim.scenario.metric import MOST_STATES
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.plant_points import Visit, visited
from kpcosim.simulation.simulation import Trajectory

_SPREAD_ROWS = 40  # of a run, besides the extremes of each state and input
_HISTORY_STEPS = 200
_JUST_AFTER = 1e-6  # of one of those steps
_SAME_RATE = 1e-6  # above what an FMU's algebraic solver keeps of its last guess
_REACHES = (1.0, 0.3)  # shares of the way from u to the ends of its range


@dataclass(frozen=True)
class Survey:
    states: Layout | None
    """The outputs that are x, or None for the FMU's own states."""

    names: list[str]
    nominals: Vector
    points: list[PlantPoint]
    """Those that the scenario meets, the equilibria first."""

    other_inputs: list[list[PlantPoint]]
    """The equilibria under values of u that other gains may give: far ones, then near ones."""

    by_input: Matrix
    """∂f/∂u at the first equilibrium."""

    switched: list[Matrix]
    """How ∂f/∂x changes with each u."""

    obstacle: str | None
    """Why the stabilizing law could not use a metric of this plant."""

    @property
    def rests(self) -> list[PlantPoint]:
        return [point for point in self.points if point.is_rest]


def survey_rests(experiment: Experiment, states: Layout | None, rests: Sequence[Visit]) -> Survey:
    """The equilibria, and the start. Raises SimulationError where there is nothing to survey."""
    job = partial(_rests, states=states, rests=rests, period=experiment.clock.period)
    return with_equations(experiment.plant.fmu, states, job)


def with_run(survey: Survey, experiment: Experiment, run: Trajectory, x: Matrix) -> Survey:
    """`x` is the state in each row of the run."""
    u = mean_input(run)
    inputs = input_rows(experiment, run.times, u)
    values = np.hstack([x, inputs])
    spread = np.linspace(0, len(x) - 1, _SPREAD_ROWS).astype(int)
    rows = np.unique([*spread, *values.argmin(axis=0), *values.argmax(axis=0)])
    visits = [Visit(float(run.times[k]), inputs[k], x[k]) for k in rows]
    job = partial(visited, visits=visits, period=experiment.clock.period)
    points = with_equations(experiment.plant.fmu, survey.states, job)
    return replace(survey, points=[*survey.points, *points])


def has_memory(experiment: Experiment) -> bool:
    """Whether its rates at one time, state and input depend on the past, as behind a delay."""
    v = experiment.plant.inputs.join(experiment.timeline.start)
    times = np.linspace(0.0, experiment.clock.stop_time, _HISTORY_STEPS)
    histories = []
    for steps in (0, 1):
        job = partial(_rates_after, v=v, times=times, steps=steps)
        try:
            histories.append(with_equations(experiment.plant.fmu, None, job))
        except SimulationError:
            return True
    plain, after_steps = histories
    return not np.allclose(plain, after_steps, rtol=_SAME_RATE, atol=_SAME_RATE)


def _rates_after(plant: StateEquations, v: Vector, times: Vector, steps: int) -> Matrix:
    """The rates at the start's point, just after each time at which it was so many steps off."""
    other_x = plant.start + steps * plant.state_steps(plant.start)
    other_v = v.copy()
    other_v[plant.u] += steps * plant.input_steps(v)[plant.u]
    rates = []
    for time in times[1:-1]:
        plant.accept(time, other_x, other_v)
        rates.append(plant.rates(time + _JUST_AFTER * times[1], plant.start, v))
    return np.array(rates)


def input_rows(experiment: Experiment, times: Vector, u: Matrix) -> Matrix:
    """All the plant's inputs, with a row for each time."""
    courses = []
    for name in experiment.plant.inputs:
        if name == "u":
            courses.append(u)
        else:
            courses.append(experiment.timeline.course(name, times, experiment.clock.slack))
    return np.hstack(courses)


def _rests(
    plant: StateEquations,
    states: Layout | None,
    rests: Sequence[Visit],
    period: float,
) -> Survey:
    first = rests[0].v
    count = len(plant.start)
    if not 0 < count <= MOST_STATES:
        raise SimulationError(f"it has {count} states, and the search takes 1 to {MOST_STATES}")
    rest = plant.rest(0.0, plant.start, first, period)
    x = plant.start if rest is None else rest
    A, B = plant.jacobians(0.0, x, first)
    if not B.any():
        raise SimulationError("u does not act on the rates of its states")
    switched = []
    for place in range(plant.u.start, plant.u.stop):
        stepped = first.copy()
        step = plant.input_steps(first)[place]
        stepped[place] += step
        switched.append((plant.jacobians(0.0, x, stepped)[0] - A) / step)
    obstacle = None
    try:
        check_affine(plant, first, read_rates(plant, x, first))
    except KeyProblem as problem:
        obstacle = f"{problem.key} {problem.problem}"

    points = visited(plant, [Visit(0.0, first, plant.start), *rests], period)
    if not points:
        raise SimulationError("it has no finite derivatives at its start or at an equilibrium")
    points.sort(key=lambda point: not point.is_rest)
    latest = max(visit.time for visit in rests)
    others = []
    for reach in _REACHES:
        visits = []
        for point in points:
            visits += [Visit(latest, v, point.x) for v in _other_inputs(plant, point.v, reach)]
        others.append(visited(plant, visits, period))
    return Survey(states, plant.names, plant.nominals, points, others, B, switched, obstacle)


def _other_inputs(plant: StateEquations, v: Vector, reach: float) -> list[Vector]:
    """With all of u higher, all lower, and each second element against the others.

    The range of a u that may be a duty ratio is 0 to 1. That of another is 0 to twice its value.
    """
    u = v[plant.u]
    may_be_duty = (u >= 0) & (u <= 1)
    lowest = np.minimum(2 * u, 0.0)
    highest = np.where(may_be_duty, 1.0, np.maximum(2 * u, 0.0))
    patterns = [np.ones(len(u), dtype=bool)]
    if len(u) > 1:
        patterns.append(np.arange(len(u)) % 2 == 0)
    found = []
    for pattern in patterns:
        for is_higher in (pattern, ~pattern):
            moved = v.copy()
            moved[plant.u] += reach * (np.where(is_higher, highest, lowest) - u)
            found.append(moved.clip(plant.input_ranges.lower, plant.input_ranges.upper))
    return found
