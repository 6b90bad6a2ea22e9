"""A loop of several tasks near an equilibrium: the product of its steps over the clocks' cycle."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from kpcosim.analysis.linear.chance import RandomLoop
from kpcosim.analysis.linear.linear_loop import LinearLoop
from kpcosim.analysis.linear.linear_tasks import LinearTasks
from kpcosim.analysis.linear.linearization import OperatingPoint
from kpcosim.analysis.linear.random_schedule import RandomSchedule
from kpcosim.analysis.linear.random_tasks import RandomTasks
from kpcosim.analysis.linear.readings import behind_filters, filters_of
from kpcosim.analysis.linear.rest import NoDerivatives
from kpcosim.analysis.linear.schedule import (
    MOST_SAMPLES,
    PHASES,
    ClockCycle,
    CycleTooLong,
    Instant,
    Schedule,
    Timing,
    clock_cycle,
)
from kpcosim.analysis.linear.state_space import LinearSystem, held_input
from kpcosim.base.signals import Matrix
from kpcosim.numerics.matrices import AnyMatrix
from kpcosim.numerics.row_updates import RowUpdate, product

_MOST_STATES = 1500  # the matrix over a cycle is dense, and its poles then take seconds
_UNRESOLVED = 1e-12  # beside a neutral mode at 1, a smaller pole is round-off


@dataclass(frozen=True, kw_only=True)
class MultirateLoop(LinearLoop):
    """Its state is the plant's, the filters' and the tasks'. `period` is the shortest one."""

    tasks: LinearTasks
    cycle: ClockCycle
    schedule: Schedule
    losing_tasks: Callable[[], LinearTasks] | None = None
    """Makes the same tasks with their steps for lost exchanges, if any are lost."""

    _updates: dict[Instant, RowUpdate] = field(default_factory=dict)
    """Shared with the same loop under other schedules."""

    @property
    def order(self) -> int:
        return self.plant_order + self.tasks.state.size

    @property
    def span(self) -> float:
        return self.schedule.span * self.period

    @property
    def drifts(self) -> bool:
        return self.cycle.drifts

    @property
    def is_one_clock(self) -> bool:
        return len({task.task.clock for task in self.tasks.tasks}) == 1

    @cached_property
    def plant(self) -> LinearSystem:
        """In continuous time, with the filters, from u to the readings."""
        return behind_filters(self.point.plant, self.readings).dense()

    @cached_property
    def factors(self) -> list[RowUpdate]:
        """Of [state, d]: each kind of instant, and then each of the plant's steps."""
        plant = self.plant
        for kind in self.schedule.kinds:
            if kind not in self._updates:
                self._updates[kind] = self.tasks.update(kind, plant.C, plant.D)
        instants = [self._updates[kind] for kind in self.schedule.kinds]
        return instants + [self._plant_step(each * self.period) for each in self.schedule.durations]

    @cached_property
    def sequence(self) -> list[int]:
        """The places of the `factors`, in the order of time."""
        count = len(self.schedule.kinds)
        return [place for kind, time in self.schedule.instants for place in (kind, count + time)]

    @cached_property
    def matrix(self) -> Matrix:
        with np.errstate(all="ignore"):
            return product(self.factors, self.sequence).dense()[: self.order, : self.order]

    def at_samples_of(self, number: int) -> list[LinearSystem]:
        """From each sample of a task to its next: from d to its command, which has d in it."""
        order = self.order
        first = self.plant_order
        targets = self.tasks.tasks[number].targets
        added = order + targets
        command = first + self.tasks.latest_command(number)
        samples = [number in dict(kind.samples) for kind in self.schedule.kinds]
        starts = [2 * i for i, (kind, _) in enumerate(self.schedule.instants) if samples[kind]]
        ends = [*starts[1:], starts[0] + len(self.sequence)]
        twice = self.sequence * 2
        made: dict[tuple[int, ...], LinearSystem] = {}
        steps = []
        for start, end in zip(starts, ends, strict=True):
            between = tuple(twice[start:end])
            if between not in made:
                sample = self.factors[between[0]].dense()[command]
                whole = product(self.factors, between).dense()[:order]
                made[between] = LinearSystem(
                    whole[:, :order], whole[:, added], sample[:, :order], sample[:, added]
                )
            steps.append(made[between])
        return steps

    @property
    def remarks(self) -> list[str]:
        found = super().remarks
        if self.drifts:
            found.append(
                f"The clocks drift through all phases, so this is the worst of {PHASES} sets of "
                f"offsets, with no period moved by more than {self.cycle.moved_by:.2%} to close "
                "their cycle."
            )
        if self.radius <= (_UNRESOLVED if self.neutral_modes else 1e-300):
            found.append(
                f"Every mode dies out within the clocks' cycle of {self.span:.4g} s, so the true "
                "decay rate may be higher."
            )
        return found

    def _random_loops(self) -> list[RandomLoop]:
        tasks = self.losing_tasks() if self.losing_tasks else self.tasks
        plant = behind_filters(self.point.plant, tasks.readings).dense()
        why_approximate = None
        if self.drifts:
            why_approximate = "the clocks drift, and it is taken at one set of their phases"
        elif not all(task.losses_add_up for task in tasks.tasks):
            why_approximate = "a law treats several losses unlike single ones"
        schedule = RandomSchedule(RandomTasks(tasks, plant), self.schedule, self.period)
        return schedule.loops(why_approximate)

    def _plant_step(self, duration: float) -> RowUpdate:
        plant = self.plant
        Phi, Gamma = held_input(plant.A, plant.B, duration)
        values = np.zeros((plant.order, self.order + self.tasks.size))
        values[:, : plant.order + self.tasks.size] = np.hstack([Phi, Gamma])  # u comes first
        return RowUpdate(np.arange(plant.order), values)

    def _rest_equations(self) -> AnyMatrix:
        """The plant's rates vanish, and the tasks' state repeats while the plant stands still."""
        plant = self.plant
        n = plant.order
        kinds = [kind for kind, _ in self.schedule.instants]
        equations = product(self.factors, kinds).dense()[: self.order, : self.order]
        np.fill_diagonal(equations, self._change(equations.diagonal()))
        equations /= self.span
        equations[:n] = 0.0
        equations[:n, : n + self.tasks.size] = np.hstack([plant.A, plant.B])
        return equations


def multirate_loop(
    point: OperatingPoint, tasks: LinearTasks, period: float, *, exact: bool
) -> MultirateLoop:
    """Of clocks that drift, at their least stable phases. Raises NoDerivatives."""
    order = point.plant.order + len(filters_of(tasks.readings)) + tasks.state.size
    if order > _MOST_STATES:
        raise NoDerivatives(
            f"the loop has {order:,} states, and the clocks' cycle is computed for {_MOST_STATES:,}"
        )
    try:
        cycle = clock_cycle(tuple(Timing.of(task.task, period) for task in tasks.tasks))
    except CycleTooLong:
        raise NoDerivatives(
            f"the clocks do not repeat within {MOST_SAMPLES:,} samples, which is too long a cycle "
            "to compute"
        ) from None
    first = MultirateLoop(
        point=point,
        period=period,
        delay=max(task.task.hardware.delay for task in tasks.tasks),
        readings=tasks.readings,
        exact=exact,
        tasks=tasks,
        cycle=cycle,
        schedule=cycle.schedules[0],
    )
    # The equilibria are the same at any phases, and so are the neutral modes.
    others = [
        replace(first, schedule=schedule, known_neutral=first.neutral_modes)
        for schedule in cycle.schedules[1:]
    ]
    return min([first, *others], key=lambda loop: loop.decay_rate)
