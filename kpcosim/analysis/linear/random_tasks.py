"""What several tasks do at one instant, where their samples and exchanges may be lost."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kpcosim.analysis.linear.linear_tasks import LinearTasks
from kpcosim.analysis.linear.losses import deviation
from kpcosim.analysis.linear.schedule import Instant
from kpcosim.analysis.linear.state_space import LinearSystem, held_input
from kpcosim.base.signals import Indices, Matrix, Vector
from kpcosim.numerics.random_steps import RandomStep
from kpcosim.numerics.row_updates import RowUpdate


class RandomUpdate(NamedTuple):
    mean: RowUpdate
    changes: list[Matrix]
    """What one standard deviation of each of its draws adds to the mean's values."""

    def at(self, draws: Vector) -> RowUpdate:
        return RowUpdate(self.mean.rows, self.mean.values + np.tensordot(draws, self.changes, 1))

    def as_step(self) -> RandomStep:
        changes = np.array(self.changes)
        draws, changed = np.nonzero(changes.any(axis=2))
        B = np.eye(self.mean.width)[:, self.mean.rows[changed]]
        return RandomStep(self.mean.dense(), B, changes[draws, changed], draws)


@dataclass(frozen=True)
class RandomTasks:
    """The state is the plant's, the last good sample of each task that loses some, and theirs."""

    tasks: LinearTasks
    """With their steps for lost exchanges."""

    plant: LinearSystem
    """In continuous time, from u to the readings."""

    _updates: dict[Instant, list[RandomUpdate]] = field(default_factory=dict)
    _motions: dict[float, RowUpdate] = field(default_factory=dict)

    @cached_property
    def order(self) -> int:
        return self._first + self.tasks.state.size

    def updates(self, instant: Instant) -> list[RandomUpdate]:
        """The samples are taken, and then the tasks run."""
        if instant not in self._updates:
            sampling = [self._sampling(task) for task, _ in instant.samples if task in self._held]
            self._updates[instant] = [*sampling, self._running(instant)]
        return self._updates[instant]

    def motion(self, seconds: float) -> RowUpdate:
        if seconds not in self._motions:
            Phi, Gamma = held_input(self.plant.A, self.plant.B, seconds)
            rows = np.arange(self.plant.order)
            self._motions[seconds] = RowUpdate(rows, self._of_x_and_u(Phi, Gamma))
        return self._motions[seconds]

    def _sampling(self, number: int) -> RandomUpdate:
        """One draw decides for all signals of a task."""
        read, places = self._held[number]
        p = self.tasks.tasks[number].task.hardware.loss_probability
        fresh = self._of_x_and_u(self.plant.C[read], self.plant.D[read])
        change = np.eye(self.order)[places] - fresh
        return RandomUpdate(RowUpdate(places, fresh + p * change), [deviation(p) * change])

    def _running(self, instant: Instant) -> RandomUpdate:
        intact = self._update(instant)
        mean = intact.values
        changes = []
        for place, (number, phase) in enumerate(instant.samples):
            task = self.tasks.tasks[number]
            for step in task.losing.get(phase, ()):
                samples = list(instant.samples)
                samples[place] = (number, step)
                lost = self._update(instant._replace(samples=tuple(samples)))
                change = lost.values - intact.values
                mean = mean + task.exchange_loss * change
                changes.append(deviation(task.exchange_loss) * change)
        return RandomUpdate(RowUpdate(intact.rows, mean), changes)

    def _update(self, instant: Instant) -> RowUpdate:
        """The held samples are further readings, which follow the plant's."""
        n = self.plant.order
        readings = len(self.plant.C)
        C = np.zeros((readings + self._first - n, self._first))
        C[:readings, :n] = self.plant.C
        C[readings:, n:] = np.eye(self._first - n)
        D = np.pad(self.plant.D, [(0, self._first - n), (0, 0)])
        update = self._reading_held.update(instant, C, D)
        return RowUpdate(update.rows, update.values[:, : self.order])

    def _of_x_and_u(self, of_x: Matrix, of_u: Matrix) -> Matrix:
        values = np.zeros((len(of_x), self.order))
        values[:, : self.plant.order] = of_x
        values[:, self._first : self._first + self.tasks.size] = of_u
        return values

    @cached_property
    def _held(self) -> dict[int, tuple[Indices, Indices]]:
        """For each task that loses samples, its readings, and where in the state it holds them."""
        held = {}
        end = self.plant.order
        for number, task in enumerate(self.tasks.tasks):
            if task.task.hardware.loss_probability:
                is_used = np.any([step.used_inputs for step in task.steps], axis=0)
                read = np.flatnonzero(is_used[: len(self.plant.C)])
                held[number] = read, end + np.arange(len(read))
                end += len(read)
        return held

    @cached_property
    def _first(self) -> int:
        """The place at which the tasks' own state begins."""
        return self.plant.order + sum(len(read) for read, _ in self._held.values())

    @cached_property
    def _reading_held(self) -> LinearTasks:
        if not self._held:
            return self.tasks
        readings = len(self.plant.C)
        added = self._first - self.plant.order
        inputs = readings + self.tasks.board.size
        moved = []
        for number, task in enumerate(self.tasks.tasks):
            columns = np.append(np.arange(readings), np.arange(readings, inputs) + added)
            if number in self._held:
                read, places = self._held[number]
                columns[read] = readings + places - self.plant.order
            wiring = np.eye(inputs + added)[columns]
            steps = [replace(step, B=step.B @ wiring, D=step.D @ wiring) for step in task.steps]
            moved.append(replace(task, steps=steps))
        return replace(self.tasks, tasks=moved)
