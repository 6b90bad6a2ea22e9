"""What a run is made of, besides its plant."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from kpcosim.base.signals import TIME, Layout, Limits, Vector
from kpcosim.errors import KpcosimError
from kpcosim.sampling.task import Task
from kpcosim.simulation.clock import Clock
from kpcosim.simulation.peaks import Detection
from kpcosim.simulation.timeline import Timeline
from kpcosim.tracing.controller import TracedController


@dataclass(frozen=True)
class Loop:
    """With no tasks, the timeline alone drives the plant."""

    clock: Clock
    timeline: Timeline
    """Has a start value for each of the plant's inputs, and for each signal that a task writes."""

    outputs: Layout
    bounds: Limits
    """The run has diverged when an output is not between these."""

    tasks: tuple[Task, ...] = ()
    """In the order in which they run at one instant."""

    first_references: Mapping[str, Vector] | None = None
    """With which the controllers' memories start. By default, those at time 0."""

    detection: Detection | None = None
    """Without one, a run gives its rows alone."""

    stated_bounds: frozenset[str] = frozenset()
    """The outputs whose bounds are the user's. To pass one of those is no collapse."""

    def channels(self, inputs: Layout) -> Layout:
        """The plant's inputs, and then the other signals that the tasks or the detector use."""
        sizes = {name: len(values) for name, values in self.timeline.start.items()} | TIME.sizes
        used = [name for task in self.tasks for name in task.channels]
        if self.detection and "voltage_reference" in sizes:
            used.append("voltage_reference")
        return inputs + Layout({name: sizes[name] for name in used if name not in inputs})

    def post_mortem(self, end: KpcosimError) -> str | None:
        """The message for a run whose process has died or hung, if it did so in a controller."""
        for task in self.tasks:
            explain = isinstance(task.controller, TracedController) and task.controller.post_mortem
            if explain and (message := explain(end, task.clock.time)):
                return message
        return None

    @property
    def size(self) -> int:
        """The number of inputs that the tasks set."""
        return len(self.timeline.start["u"]) if self.tasks else 0

    @property
    def has_actuator(self) -> bool:
        return any(task.actuator and task.drives_plant for task in self.tasks)

    @property
    def has_sensors(self) -> bool:
        return any(task.hardware.sensors(self.outputs) for task in self.tasks)

    @cached_property
    def between_tasks(self) -> list[tuple[str, int]]:
        """Each element that one controller drives for another, and then each of their memories."""
        targets = (task.target for task in self.tasks if not task.drives_plant)
        memories = (tap for task in self.tasks for _, tap in task.recorded)
        driven = sorted((signal, i) for signal, elements in targets for i in elements)
        return driven + sorted((signal, i) for signal, elements in memories for i in elements)

    @property
    def columns(self) -> list[str]:
        """A recorded row, in the order that both loops write it."""
        columns = ["time", *self.outputs.columns(), *Layout({"u": self.size}).columns()]
        if self.has_actuator:
            columns += Layout({"u_command": self.size, "u_mean": self.size}).columns()
        if self.has_sensors:
            sizes = {f"{name}_measured": size for name, size in self.outputs.sizes.items()}
            scalars = [f"{name}_measured" for name in self.outputs.scalars]
            columns += [*Layout(sizes, scalars).columns(), "lost"]
        return columns + [f"{signal}[{i + 1}]" for signal, i in self.between_tasks]
