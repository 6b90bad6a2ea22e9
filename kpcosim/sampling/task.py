"""A task: a controller on one clock, with its sensors and its actuator."""

from dataclasses import dataclass, field

import numpy as np

from kpcosim.base.signals import Layout, Vector
from kpcosim.sampling.actuator import Actuator
from kpcosim.sampling.clocks import SampleClock
from kpcosim.sampling.discretization import in_memory
from kpcosim.sampling.hardware import Hardware
from kpcosim.sampling.python import PythonController
from kpcosim.sampling.view import Indices, Tap, View
from kpcosim.tracing.controller import TracedController

REHEARSALS = 2
"""Of linked tasks at one instant: the nodes' values go out, and then the links' differences."""


@dataclass(frozen=True, eq=False)
class InjectedSignal:
    """What an analyser adds at each sample of a task. After the last of its `values` it is 0."""

    values: Vector
    on_commands: Vector
    """Its factor on each command of the task, before the actuator."""

    on_sensed: Vector
    """Its factor on each output of the plant, behind the task's sensors. It needs those."""


@dataclass(frozen=True)
class Task:
    """At each sample it reads signals through its `view`, takes a step, and writes its `target`.

    A law whose nodes have several clocks is a task on each. Every one of those computes the whole
    law with a memory of its own, and writes the outputs of its own nodes alone.
    """

    controller: TracedController | PythonController
    clock: SampleClock
    target: Tap
    own_outputs: tuple[int, ...]
    """The outputs of the controller that go to the target."""

    view: View = field(default_factory=View)
    hardware: Hardware = field(default_factory=Hardware)
    cycle: int = 1
    """The number of samples after which its step repeats itself."""

    published: tuple[tuple[str, Tap], ...] = ()
    """Entries of its memory that the law's other tasks read, and the signals that carry them."""

    recorded: tuple[tuple[str, Tap], ...] = ()
    """Entries of its law's state, and the signals that carry them to the rows."""

    injected: InjectedSignal | None = None

    @property
    def drives_plant(self) -> bool:
        return self.target.signal == "u"

    @property
    def actuator(self) -> Actuator | None:
        return self.hardware.actuator

    @property
    def channels(self) -> list[str]:
        """The loop's signals that it reads or writes, besides the plant's outputs."""
        read = self.view.sources(self.controller.references)
        copied = (tap.signal for _, tap in (*self.published, *self.recorded))
        return [*read, self.target.signal, *copied]

    def target_places(self, channels: Layout) -> Indices:
        return channels.indices([self.target.signal])[list(self.target.elements)]

    def memory_places(self, entry: str) -> Indices:
        """Of an entry of its law's state, in the memory of a traced controller."""
        assert isinstance(self.controller, TracedController)
        memory = self.controller.memory
        return memory.indices([in_memory(entry, memory)])

    def recorded_places(self, channels: Layout) -> tuple[Indices, Indices]:
        """As `published_places`. A controller in Python has none, since its memory is no vector."""
        sources: list[int] = []
        targets: list[int] = []
        if isinstance(self.controller, TracedController):
            for entry, tap in self.recorded:
                sources += self.memory_places(entry)[list(tap.elements)].tolist()
                targets += [channels[tap.signal].start + i for i in tap.elements]
        return np.array(sources, dtype=np.intp), np.array(targets, dtype=np.intp)

    def published_places(self, channels: Layout) -> tuple[Indices, Indices]:
        """Positions in its memory, and those among the channels to which they are copied."""
        sources: list[int] = []
        targets: list[int] = []
        for name, tap in self.published:
            assert isinstance(self.controller, TracedController)
            sources += [self.controller.memory[name].start + i for i in tap.elements]
            targets += [channels[tap.signal].start + i for i in tap.elements]
        return np.array(sources, dtype=np.intp), np.array(targets, dtype=np.intp)
