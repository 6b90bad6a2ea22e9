"""What a run is made of, besides its plant."""

from dataclasses import dataclass

from kpcosim.base.signals import Layout, Limits, Vector
from kpcosim.sampling.actuator import Actuator
from kpcosim.sampling.python import PythonController
from kpcosim.sampling.sensors import Sensors
from kpcosim.simulation.clock import Clock
from kpcosim.simulation.peak_detector import Detection
from kpcosim.simulation.timeline import Timeline
from kpcosim.tracing.controller import TracedController


@dataclass(frozen=True)
class Loop:
    """With no controller, the plant takes no `u` and the timeline alone drives it."""

    clock: Clock
    timeline: Timeline
    """Has a start value for each of the plant's inputs; that of `u` fills the delay line."""

    outputs: Layout
    bounds: Limits
    """The run has diverged when an output is not between these."""

    controller: TracedController | PythonController | None
    sensors: Sensors | None = None
    actuator: Actuator | None = None
    first_references: Vector | None = None
    """With which the controller's memory starts. By default, those of its first step."""

    detection: Detection | None = None
    """Without one, a run gives its rows alone."""

    stated_bounds: frozenset[str] = frozenset()
    """The outputs whose bounds are the user's. To pass one of those is no collapse."""

    @property
    def references(self) -> Layout:
        return self.controller.references if self.controller else Layout({})

    @property
    def size(self) -> int:
        """The number of inputs that the controller sets."""
        return 0 if self.controller is None else len(self.timeline.start["u"])

    @property
    def columns(self) -> list[str]:
        """A recorded row, in the order that both loops write it."""
        columns = ["time", *self.outputs.columns(), *Layout({"u": self.size}).columns()]
        if self.actuator:
            columns += Layout({"u_command": self.size, "u_mean": self.size}).columns()
        if self.sensors:
            sizes = {f"{name}_measured": size for name, size in self.outputs.sizes.items()}
            scalars = [f"{name}_measured" for name in self.outputs.scalars]
            columns += [*Layout(sizes, scalars).columns(), "lost"]
        return columns
