"""A scenario's plant, linearized at the closed loop's equilibrium under one set of loads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kpcosim.analysis.rest import OpenLoop, Rest, coupled_states, find_rest
from kpcosim.errors import SimulationError
from kpcosim.fmi.exchange import ModelExchange
from kpcosim.numerics.equilibrium import NoEquilibrium
from kpcosim.plants.nominal import NominalModel, surrogate
from kpcosim.signals import Layout, Matrix, Vector
from kpcosim.simulation.bounds import output_bounds
from kpcosim.simulation.experiment import Experiment

MOST_LOAD_SETS = 50


@dataclass(frozen=True)
class OperatingPoint:
    """B and D are for u alone. States that only count, such as a meter's, are left out."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    outputs: Layout
    y: Vector
    u: Vector
    law_state: Vector
    references: Vector
    method: str
    timed: bool = False
    """True if the plant also changes by its own clock, which is taken to stand at 0."""


def load_times(experiment: Experiment) -> list[float]:
    """A time for each distinct set of loads and references; see `all_loads_covered`."""
    tracks, stop = experiment.timeline.tracks.values(), experiment.clock.stop_time
    times = _change_times(experiment)
    if len(times) > MOST_LOAD_SETS:
        courses = (np.append(track.times[track.times < stop].clip(0), stop) for track in tracks)
        values = [(t, track.at(t, np.nan)) for t, track in zip(courses, tracks, strict=True)]
        extremes = [
            t[pick(v)] for t, v in values for pick in (np.nanargmin, np.nanargmax) if len(t) > 1
        ]
        times = np.unique([0.0, times[-1], *extremes])
        times = times[np.linspace(0, len(times) - 1, MOST_LOAD_SETS).round().astype(int)]
    distinct: dict[bytes, float] = {}
    for time in times.tolist():
        distinct.setdefault(
            np.hstack(
                [experiment.timeline.course(n, time) for n in experiment.timeline.start]
            ).tobytes(),
            time,
        )
    return list(distinct.values())


def all_loads_covered(experiment: Experiment) -> bool:
    """False where there are so many sets that `load_times` takes only the signals' extremes."""
    return len(_change_times(experiment)) <= MOST_LOAD_SETS


def _change_times(experiment: Experiment) -> Vector:
    tracks, stop = experiment.timeline.tracks.values(), experiment.clock.stop_time
    ramps_at_end = any(t.slopes[t.times < stop][-1:].any() for t in tracks)
    times = np.concatenate(
        [[0.0], [stop] * ramps_at_end, *(t.times[t.times < stop] for t in tracks)]
    )
    return np.unique(times.clip(0))


def operating_point(experiment: Experiment, time: float) -> OperatingPoint:
    """Of the FMU, under the loads and references that hold at `time`."""
    if not experiment.plant.fmu.has_model_exchange:
        raise NoEquilibrium("a co-simulation FMU does not give its derivatives")
    return experiment.plant.fmu.guarded(partial(_fmu_point, experiment, time))


def nominal_point(experiment: Experiment, time: float) -> OperatingPoint:
    """The same of the nominal model."""
    signals = experiment.timeline.at(time)
    assert experiment.plant.nominal is not None
    plant, state = _NominalDynamics(experiment.plant.nominal, signals), experiment.plant.state
    if experiment.plant.grid:
        try:
            state = experiment.controller.rest(signals)
        except NoEquilibrium:
            raise NoEquilibrium("the grid has no equilibrium under these loads") from None
    x = plant.states.join(state)
    return _point(experiment, plant, x, [signals], "the nominal model's equations")


def _fmu_point(experiment: Experiment, time: float) -> OperatingPoint:
    with experiment.plant.fmu.open_system() as system:
        plant = _FmuDynamics(system)
        method = "directional derivatives" if system.exact_jacobians else "finite differences"
        # By way of the first loads, as the run goes: the FMU's start may suit no others.
        stages = [experiment.timeline.at(t) for t in sorted({0.0, time})]
        point = _point(experiment, plant, np.array(system.start_state), stages, method)
        return replace(point, timed=plant.changes_before(experiment.clock.stop_time))


def _point(
    experiment: Experiment,
    plant: "_FmuDynamics | _NominalDynamics",
    x: Vector,
    stages: Sequence[Mapping[str, Vector]],
    method: str,
) -> OperatingPoint:
    u = experiment.timeline.start["u"]
    design = replace(experiment.controller, limits=None)
    law, rest = design.continuous, None
    for signals in stages:
        references = law.references.join(signals)
        x = plant.load(signals, x if rest is None else rest.x, u if rest is None else rest.u)
        if rest is None:
            first = plant.evaluate(x, u)[1][plant.outputs.indices(law.measured)]
            [law_state] = law.start(first, references)
            rest = Rest(x, law_state, u)
        try:
            rest = find_rest(plant, law, references, replace(rest, x=x))
        except NoEquilibrium:
            if signals is stages[-1]:
                raise
    assert rest is not None
    y = plant.evaluate(rest.x, rest.u)[1].copy()
    _check_reachable(experiment, plant, y, rest.u)
    A, B, C, D = plant.jacobians(rest.x, rest.u)
    if not all(np.isfinite(matrix).all() for matrix in (A, B, C, D)):
        raise NoEquilibrium("the plant has no finite derivatives at its equilibrium")
    measured = experiment.controller.traced.measured
    kept = coupled_states(A, C[plant.outputs.indices(measured)])
    A, B, C = A[np.ix_(kept, kept)], B[kept], C[:, kept]
    return OperatingPoint(A, B, C, D, plant.outputs, y, rest.u, rest.c, references, method)


def _check_reachable(experiment: Experiment, plant: OpenLoop, y: Vector, u: Vector) -> None:
    outputs = plant.outputs
    bounds = output_bounds(
        experiment, outputs, outputs.split(y) | dict(experiment.plant.first_outputs)
    )
    for i in np.flatnonzero(~((bounds.lower <= y) & (y <= bounds.upper))):
        raise NoEquilibrium(
            f"the only equilibrium found has {outputs.columns()[i]} = {y[i]:.6g}, out of bounds"
        )
    for found in experiment.beyond_limits(u).values():
        raise NoEquilibrium(f"the input saturates: the equilibrium needs {found}")


class _FmuDynamics:
    def __init__(self, system: ModelExchange) -> None:
        self.system, self.outputs, self.nominals = system, system.outputs, system.nominals
        self._u = system.inputs["u"]
        self._v, self._x = np.array(system.start_inputs), np.array(system.start_state)
        self._next_event = np.inf

    def load(self, signals: Mapping[str, Vector], x: Vector, u: Vector) -> Vector:
        return self._update(x, self.system.inputs.join({**signals, "u": u}))

    def accept(self, x: Vector, u: Vector) -> Vector:
        self.system.derivatives(0.0, x, self._with(u))
        self.system.complete_step(0.0, x, self._with(u))
        self._v = self._with(u)
        return self._update(x, self._v)

    def evaluate(self, x: Vector, u: Vector) -> tuple[Vector, Vector]:
        v = self._with(u)
        return self.system.derivatives(0.0, x, v).copy(), self.system.observe(0.0, x, v)

    def jacobians(self, x: Vector, u: Vector) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        A, B, C, D = self.system.jacobians(0.0, x, self._with(u))
        return A, B[:, self._u], C, D[:, self._u]

    def changes_before(self, stop: float) -> bool:
        if self._next_event < stop:
            return True
        system, x, v = self.system, self._x, self._v

        def seen(time: float) -> Vector:
            sides = system.indicators(time, x, v) > 0 if system.indicator_count else x[:0] > 0
            return np.concatenate([system.derivatives(time, x, v), sides])

        try:
            first = seen(0.0)
            return any(not np.allclose(seen(t * stop), first, 1e-6, 1e-6) for t in (0.382, 1.0))
        except SimulationError:
            return True

    def _update(self, x: Vector, v: Vector) -> Vector:
        after, self._next_event = self.system.update(0.0, x, self._v, v)
        self._x, self._v = np.array(after), v
        return self._x

    def _with(self, u: Vector) -> Vector:
        v = self._v.copy()
        v[self._u] = u
        return v


class _NominalDynamics:
    def __init__(self, model: NominalModel, signals: Mapping[str, Vector]) -> None:
        self.states, self._inputs = model.states, model.inputs
        self.outputs = model.outputs
        self.nominals = np.ones(self.states.size)
        self._model, self._signals = surrogate(model, self.nominals), signals

    def load(self, signals: Mapping[str, Vector], x: Vector, u: Vector) -> Vector:
        self._signals = signals
        return x

    def accept(self, x: Vector, u: Vector) -> Vector:
        return x

    def evaluate(self, x: Vector, u: Vector) -> tuple[Vector, Vector]:
        return self._model.slope(x, x, self._with(u))[0], self._model.observe(x)[0]

    def jacobians(self, x: Vector, u: Vector) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        slope = self._model.slope.jacobian(x, x, self._with(u))
        before, after, inputs = np.hsplit(slope, [len(x), 2 * len(x)])
        C = self._model.observe.jacobian(x)
        return before + after, inputs[:, self._inputs["u"]], C, np.zeros((len(C), len(u)))

    def _with(self, u: Vector) -> Vector:
        return self._inputs.join({**self._signals, "u": u})
