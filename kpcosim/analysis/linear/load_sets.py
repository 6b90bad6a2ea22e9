"""The linear loops of an opened experiment: under each set of loads, and for any controller."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from kpcosim.analysis.linear.linear_loop import LinearLoop, SingleRateLoop
from kpcosim.analysis.linear.linear_tasks import linear_tasks
from kpcosim.analysis.linear.linearization import (
    OperatingPoint,
    fmu_point,
    operating_point,
    stated_point,
)
from kpcosim.analysis.linear.load_times import load_times
from kpcosim.analysis.linear.losses import Losses
from kpcosim.analysis.linear.multirate_loop import multirate_loop
from kpcosim.analysis.linear.open_loops import NominalDynamics
from kpcosim.analysis.linear.readings import gathered, readings_of
from kpcosim.analysis.linear.rest import Cycle, NoDerivatives, Rest, read_outputs
from kpcosim.analysis.linear.state_space import LinearSystem, reaching_output
from kpcosim.base.signals import Limits, Vector
from kpcosim.errors import InputError, SimulationError
from kpcosim.laws.faults import described
from kpcosim.numerics.equilibrium import NoEquilibrium
from kpcosim.plants.nominal import surrogate
from kpcosim.plants.verification import is_nominal
from kpcosim.sampling.system import ControlSystem
from kpcosim.simulation.experiment import Experiment

# The scans of the plant and of the surrogate share periods, so small loops are kept.
_KEPT_ORDER = 60
_KEPT_LOOPS = 200

_MOST_OUTPUTS_BY_FMU = 150  # of a grid of ours that is linearized by its FMU, which is not sparse

_ON_LIMIT = 1e-9  # of an input's size: an equilibrium is not found more exactly than that


class Saturated(NoEquilibrium):
    """It lies beyond the limits of the input."""


def load_sets(
    experiment: Experiment, times: Sequence[float] | None = None, *, nominal: bool = False
) -> list["LoadSet"]:
    """At `times`, or else at `load_times`. With `nominal` the plant is the nominal model."""
    source = _SharedEquations(experiment, nominal)
    sets = list[LoadSet]()
    for time in load_times(experiment) if times is None else times:
        # A law that reads the time is taken as it is at the end, when its start-up is over.
        signals = experiment.timeline.at(time) | {"time": np.array([experiment.clock.stop_time])}
        earlier = sets[-1] if sets else None
        sets.append(LoadSet(experiment, time, signals, source, earlier))
    return sets


def fmu_warnings(sets: Sequence["LoadSet"]) -> list[str]:
    """The first alone, since an FMU would say much the same under each set of loads."""
    return [f"Near an equilibrium: {text}" for loads in sets for text in loads.warnings][:1]


@dataclass(eq=False)
class LoadSet:
    """One set of loads and references. Nothing is computed until it is asked for, or twice."""

    experiment: Experiment
    time: float
    signals: dict[str, Vector]
    _source: "_SharedEquations"
    _earlier: "LoadSet | None"
    _point: OperatingPoint | None = None
    _memory: Vector = field(default_factory=lambda: np.zeros(0))
    """With which this controller rests at that point."""

    _on_limit: bool = False
    _at_periods: dict[float, LinearLoop] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    """What the FMU has warned of so far."""

    def loop(self) -> LinearLoop:
        """Raises NoEquilibrium, or SimulationError if the FMU fails."""
        if isinstance(self._found, SimulationError):
            raise self._found
        return self._found

    def under(self, variant: Experiment) -> "LoadSet":
        """With other gains or another period. The plant stays as it is if it can still rest."""
        self.find()  # so that no answer depends on which was asked for first
        return replace(self, experiment=variant, _at_periods={}, warnings=[])

    def at_period(self, period: float) -> LinearLoop:
        loop = self._at_periods.get(period)
        if loop is None:
            loop = self.under(self.experiment.at_period(period)).loop()
            if loop.order <= _KEPT_ORDER and len(self._at_periods) < _KEPT_LOOPS:
                self._at_periods[period] = loop
        return loop

    @property
    def is_nominal(self) -> bool:
        """Whether its plant is the nominal model."""
        return self._source.nominal

    @property
    def has_loop(self) -> bool:
        return isinstance(self._found, LinearLoop)

    def find(self) -> SimulationError | None:
        """Seek the loop. Returns why there is none, if so."""
        return self._found if isinstance(self._found, SimulationError) else None

    @property
    def free_control(self) -> ControlSystem:
        """The controllers, without their limits on u if it rests just on one."""
        control = self.experiment.controller
        return control.without_input_limits() if self._on_limit else control

    def cycle(self) -> Cycle:
        return self._cycle(self.free_control)

    @cached_property
    def _found(self) -> LinearLoop | SimulationError:
        try:
            return self._loop()
        except SimulationError as error:
            return error
        except Exception as error:
            if not self.experiment.controller.has_users_code:
                raise
            cause = error if isinstance(error, InputError) else described(error)
            return NoDerivatives(f"the controller fails when it is linearized: {cause}")

    def _loop(self) -> LinearLoop:
        cycle = self.cycle()
        point = self._point
        held = None
        if point and len(self._memory) == cycle.controller.memory.size:
            held = self._held(cycle, point)
        if point is None or held is None:
            point, cycle = self._seek()
            held = point.rest.memory, cycle.linearized(point.rest.memory, point.measured(cycle))
        self._memory, steps = held
        exact = point.exact and cycle.exact
        control = self.free_control
        has_one_steady_clock = len(control.clocks) == 1 and not control.clocks[0].drift
        if not (control.is_one_law and has_one_steady_clock):
            # One more step brings up to date what the search for the rest has left alone.
            memory, _ = cycle.advance(self._memory, point.measured(cycle))
            tasks = partial(linear_tasks, control, point, self.signals, memory)
            several = multirate_loop(point, tasks(), control.period, exact=exact)
            if not control.random_effects:
                return several
            _, of_exchanges = control.loss_probabilities
            losing = partial(tasks, losing=True) if of_exchanges else None
            return replace(several, random_effects=control.random_effects, losing_tasks=losing)
        live = reaching_output(steps)
        steps = [step.with_states(live) for step in steps]
        if not all(step.finite for step in steps):
            raise NoEquilibrium("the controller has no finite derivatives at the equilibrium")
        measured = cycle.controller.measured
        hardware = control.controllers[0].hardware
        wanted = []
        if hardware.filters:  # with none, each output is read as it is
            is_read = [read_outputs(point.outputs, measured, step) for step in steps]
            wanted = readings_of(hardware, point.outputs, np.flatnonzero(np.any(is_read, axis=0)))
        loop = SingleRateLoop(
            point=point,
            period=cycle.period,
            delay=control.hardware.delay,
            readings=gathered(wanted, point.outputs),
            exact=exact,
            steps=steps,
            live=live,
            measured=measured,
        )
        if not control.random_effects:
            return loop
        at_rest = point.measured(cycle)
        memory, _ = cycle.advance(self._memory, at_rest)  # which fills the links' queues
        law = Losses(*control.loss_probabilities, cycle, memory, at_rest)
        return replace(
            loop, random_effects=control.random_effects, random_law=law, jitter=control.jitter
        )

    def _held(
        self, cycle: Cycle, point: OperatingPoint
    ) -> tuple[Vector, list[LinearSystem]] | None:
        """As `Cycle.holding`. Far from its rest u is clipped, so the way there ignores limits."""
        control = self.experiment.controller
        measured = point.measured(cycle)
        u = point.rest.u
        held = cycle.holding(self._memory, measured, u)
        if held or self._on_limit or control.limits is None:
            return held
        free = self._cycle(control.without_input_limits()).holding(self._memory, measured, u)
        if free is None:
            return None
        free_memory, _ = free
        return cycle.holding(free_memory, measured, u)

    def _seek(self) -> tuple[OperatingPoint, Cycle]:
        """Without the law's limits, if they are in the way, to tell what input it would need."""
        control = self.experiment.controller
        near = self._near()
        cycle = self._cycle(control)
        try:
            point = self._source.stated_point(cycle, self.time) or self._source.point(cycle, near)
            trouble = None
        except NoEquilibrium as error:
            if control.limits is None or isinstance(error, NoDerivatives):
                raise
            point = None
            trouble = error
        on_limit = point is None or _touches(control.limits, point.rest.u)
        if point is None or on_limit:
            cycle = self._cycle(control.without_input_limits())
            try:
                point = self._source.point(cycle, near)
            except NoEquilibrium:
                raise trouble or Saturated("the input saturates") from None
        self.warnings += point.warnings
        excesses = list(self.experiment.beyond_limits(point.rest.u, self.signals).values())
        if excesses:
            raise Saturated(f"the input saturates: the equilibrium needs {excesses[0]}")
        self._point = point
        self._on_limit = on_limit
        return point, cycle

    def _near(self) -> Rest | None:
        """The last equilibrium before this one, as the run goes."""
        loads: LoadSet | None = self
        while loads is not None and loads._point is None:
            loads = loads._earlier
        return loads._point.rest if loads and loads._point else None

    def _cycle(self, control: ControlSystem) -> Cycle:
        if control.vectorized is None:
            raise NoDerivatives("the controller does not give its derivatives")
        return Cycle(control.vectorized, self.signals, control.period, control.cycle)


class _SharedEquations:
    """What all sets of loads share: the plant's equations."""

    def __init__(self, experiment: Experiment, nominal: bool) -> None:
        plant = experiment.plant
        # Our own FMU has been compared with the nominal model, which is cheaper and sparse.
        self.experiment = experiment
        self.nominal = nominal
        if not (nominal or plant.foreign):
            is_large = plant.outputs.size > _MOST_OUTPUTS_BY_FMU
            self.nominal = plant.loaded is None or is_large or is_nominal(plant.fmu)

    def stated_point(self, cycle: Cycle, time: float) -> OperatingPoint | None:
        """The rests at the start and after each event are known since the scenario was read."""
        experiment = self.experiment
        control = self.experiment.controller
        ours = (
            self.nominal
            and experiment.plant.grid
            and control.runs_its_law
            and not control.has_users_code
        )
        if ours and time in (0.0, *experiment.timeline.event_times):
            return stated_point(experiment, self._model, cycle)
        return None

    def point(self, cycle: Cycle, near: Rest | None) -> OperatingPoint:
        experiment = self.experiment
        if self.nominal:
            return operating_point(experiment, self._model, cycle, near)
        if not experiment.plant.fmu.has_model_exchange:
            raise NoDerivatives("a co-simulation FMU does not give its derivatives")
        return experiment.plant.fmu.guarded(partial(fmu_point, experiment, cycle, near))

    @cached_property
    def _model(self) -> NominalDynamics:
        plant = self.experiment.plant
        assert plant.nominal is not None
        state = plant.nominal.states.join(plant.state)
        return NominalDynamics(surrogate(plant.nominal, np.ones(len(state))), state)


def _touches(limits: Limits | None, u: Vector) -> bool:
    if limits is None:
        return False
    near = _ON_LIMIT * (1 + abs(u))
    touches = (u - limits.lower < near) | (limits.upper - u < near)
    return bool(touches.any())
