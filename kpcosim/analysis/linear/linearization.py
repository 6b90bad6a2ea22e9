"""A scenario's plant, linearized at the closed loop's equilibrium under one set of loads."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import lsqr

from kpcosim.analysis.linear.hidden_memory import settled_memory
from kpcosim.analysis.linear.open_loops import FmuDynamics, NominalDynamics, OpenLoop
from kpcosim.analysis.linear.readings import Readings, sampled_readings
from kpcosim.analysis.linear.rest import Cycle, Rest, coupled_states, find_rest, read_outputs
from kpcosim.analysis.linear.state_space import (
    LinearSystem,
    Rule,
    chained,
    reaching_output,
)
from kpcosim.base.signals import Layout, Vector
from kpcosim.errors import SimulationError
from kpcosim.fmi.log import collecting_warnings
from kpcosim.numerics.equilibrium import NoEquilibrium
from kpcosim.numerics.matrices import Mask, upstream
from kpcosim.simulation.bounds import output_bounds
from kpcosim.simulation.experiment import Experiment

_KEPT_PERIODS = 4  # tuning tries many gains at each of a few
_ROUND_OFF = 1e-15  # by which a step may move a controller that is at rest
_LEAST_SQUARES_TOLERANCE = 1e-12
_MOST_RELEASES = 20  # rounds in which outputs leave their limits; any number may in each
_SAME_REST = 1e-6  # of a state's size: ten times what the search for a rest leaves


@dataclass(frozen=True)
class OperatingPoint:
    plant: LinearSystem
    """From u to all outputs, without the states that run free, such as a meter's."""

    kept: Mask
    """The states of the whole plant that are in `plant`."""

    outputs: Layout
    rest: Rest
    y: Vector
    method: str
    exact: bool
    """False where the plant's derivatives come from differences."""

    drifting: Mask
    """The outputs that show a state which runs free."""

    timed: bool = False
    """True if the plant also changes by its own clock, which is taken to stand at 0."""

    warnings: tuple[str, ...] = ()
    """Of the FMU, on the way here."""

    _sampled: dict[tuple[float, float, Rule, Readings], LinearSystem] = field(default_factory=dict)

    def measured(self, cycle: Cycle) -> Vector:
        return self.y[self.outputs.indices(cycle.controller.measured)]

    def sampled(
        self, period: float, delay: float, rule: Rule, readings: Readings = ()
    ) -> LinearSystem:
        """From the command to the readings, or else to the outputs. The last few are kept."""
        key = (period, delay, rule, readings)
        kept = self._sampled
        if key not in kept:
            if len(kept) == _KEPT_PERIODS:
                del kept[next(iter(kept))]
            kept[key] = sampled_readings(self.plant, readings, period, delay, rule)
        return kept[key]


def fmu_point(experiment: Experiment, cycle: Cycle, near: Rest | None) -> OperatingPoint:
    fmu = experiment.plant.fmu
    with collecting_warnings(lambda: 0.0) as warnings, fmu.open_system() as system:
        point = operating_point(experiment, FmuDynamics(system), cycle, near)
    return replace(point, warnings=tuple(warnings))


def operating_point(
    experiment: Experiment, plant: OpenLoop, cycle: Cycle, near: Rest | None
) -> OperatingPoint:
    """Under the cycle's signals, from `near` or from the start of the run. Raises NoEquilibrium."""
    trouble = None
    for start, follow in _attempts(experiment, plant, cycle, near):
        try:
            plant.load(cycle.signals, start.x, start.u)
            rest = find_rest(plant, cycle, start, follow=follow)
            if len(experiment.controller.controllers) > 1:
                rest = _lasting_rest(plant, cycle, rest)
        except NoEquilibrium:
            continue
        try:
            return _linearized(experiment, plant, cycle, rest)
        except NoEquilibrium as error:
            trouble = trouble or error
    raise trouble or NoEquilibrium("the closed loop has no equilibrium that could be found")


def _lasting_rest(plant: OpenLoop, cycle: Cycle, rest: Rest) -> Rest:
    """The rest that holds once the memory behind a limit has settled too. Raises NoEquilibrium.

    `find_rest` leaves that memory as it was, and so may keep an output on a limit that it leaves.
    """
    measured = plant.outputs.indices(cycle.controller.measured)
    for _ in range(_MOST_RELEASES):
        y = plant.evaluate(rest.x, rest.u)[1]
        before = replace(rest, memory=settled_memory(cycle, rest.memory, y[measured]))
        rest = find_rest(plant, cycle, before, follow=False)
        if (abs(rest.x - before.x) <= _SAME_REST * (plant.nominals + abs(rest.x))).all():
            return rest
    raise NoEquilibrium("the controllers' outputs keep reaching their limits and leaving them")


def stated_point(
    experiment: Experiment, plant: NominalDynamics, cycle: Cycle
) -> OperatingPoint | None:
    """Where the law says that the grid rests, if the controller stays as it starts there."""
    assert experiment.plant.grid is not None
    with suppress(NoEquilibrium):
        stated = experiment.controller.rest(cycle.signals)
        measured = cycle.controller.measured.join(stated)
        u = stated["u"]
        x = plant.load(cycle.signals, experiment.plant.grid.states.join(stated), u)
        memory = cycle.start(measured)
        before = np.append(memory, u)
        after = np.append(*cycle.advance(memory, measured))
        if (abs(after - before) <= _ROUND_OFF * abs(before)).all():
            return _linearized(experiment, plant, cycle, Rest(x, memory, u))
    return None


def _attempts(
    experiment: Experiment, plant: OpenLoop, cycle: Cycle, near: Rest | None
) -> Iterator[tuple[Rest, bool]]:
    """Where to start, and whether to follow the loop's own motion from there."""
    measured = plant.outputs.indices(cycle.controller.measured)

    def started(x: Vector, u: Vector) -> Rest:
        x = plant.load(cycle.signals, x, u)
        return Rest(x, cycle.start(plant.evaluate(x, u)[1][measured]), u)

    if near is None or len(near.memory) != cycle.controller.memory.size:
        x = plant.start_state if near is None else near.x
        near = started(x, experiment.timeline.start["u"])
    # A user's plant may have several equilibria, and its motion tells which one the run reaches.
    foreign = experiment.plant.foreign and isinstance(plant, FmuDynamics)
    yield near, foreign
    yield near, not foreign
    if experiment.plant.grid is None:
        return
    # Last, from the state whose outputs are nearest to where the nominal model would rest.
    with np.errstate(all="ignore"), suppress(SimulationError):
        guess = experiment.plant.grid.guess(cycle.signals)
        shown = [name for name in plant.outputs if name in guess]
        rows = plant.outputs.indices(shown)
        gap = plant.outputs.only(shown).join(guess) - plant.evaluate(near.x, near.u)[1][rows]
        C = csr_array(plant.linearized(near.x, near.u).C[rows])
        change = lsqr(C, gap, atol=_LEAST_SQUARES_TOLERANCE, btol=_LEAST_SQUARES_TOLERANCE)[0]
        fresh = started(near.x + change, guess["u"])
        yield fresh, False
        yield fresh, True


def _check_outputs(
    experiment: Experiment, outputs: Layout, y: Vector, signals: Mapping[str, Vector]
) -> None:
    """Raises NoEquilibrium if no run would stay at these."""
    first = outputs.split(y) | dict(experiment.plant.first_outputs)
    bounds = output_bounds(experiment, outputs, first)
    is_inside = (bounds.lower <= y) & (y <= bounds.upper)
    if not is_inside.all():
        i = is_inside.argmin()
        raise NoEquilibrium(
            f"the only equilibrium found has {outputs.columns()[i]} = {y[i]:.6g}, out of bounds"
        )
    grid = experiment.plant.grid
    if grid and grid.switches and not experiment.plant.foreign:
        too_low = grid.undervoltages(signals, y[outputs["V"]])
        if len(too_low):
            raise NoEquilibrium(
                f"the only equilibrium found has V[{too_low[0] + 1}] below "
                "grid.minimum_load_voltage"
            )


def _linearized(
    experiment: Experiment, plant: OpenLoop, cycle: Cycle, rest: Rest
) -> OperatingPoint:
    outputs = plant.outputs
    y = plant.evaluate(rest.x, rest.u)[1]
    _check_outputs(experiment, outputs, y, cycle.signals)
    linear = plant.linearized(rest.x, rest.u)
    if not linear.finite:
        raise NoEquilibrium("the plant has no finite derivatives at its equilibrium")
    sizes = plant.nominals + abs(rest.x)
    kept = coupled_states(linear, np.zeros(outputs.size, dtype=bool), sizes, rest.u)
    if not kept.all():  # what the controller reads does not run free
        steps = cycle.linearized(rest.memory, y[outputs.indices(cycle.controller.measured)])
        whole = chained(steps).with_states(reaching_output(steps))
        seen = read_outputs(outputs, cycle.controller.measured, whole)
        kept = coupled_states(linear, seen, sizes, rest.u)
    drifting = abs(linear.C) @ ~kept > 0
    if experiment.plant.grid and not experiment.plant.foreign:  # a dead island is not in the loop
        driven = abs(linear.B).sum(axis=1) > 0
        kept &= upstream(abs(linear.A).T, driven)
    return OperatingPoint(
        plant=linear.with_states(kept),
        kept=kept,
        outputs=outputs,
        rest=rest,
        y=y,
        method=plant.method,
        exact=plant.exact,
        drifting=drifting,
        timed=experiment.plant.foreign and plant.changes_before(experiment.clock.stop_time),
    )
