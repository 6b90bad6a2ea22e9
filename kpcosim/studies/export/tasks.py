"""A task whose law is exported, and where its signals lie in the loop."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kpcosim.base.signals import TIME, Layout, Vector
from kpcosim.sampling.clocks import SampleClock
from kpcosim.sampling.design import ControllerDesign
from kpcosim.sampling.placed import PlacedController
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.timeline import Channel
from kpcosim.tracing.controller import TracedController


@dataclass(frozen=True, eq=False)
class ExportedTask:
    number: int
    """Its place among the tasks of a run."""

    placed: PlacedController
    clock: SampleClock
    controller: TracedController
    """The whole law, of which the task may write some outputs only."""

    @property
    def design(self) -> ControllerDesign:
        return self.placed.designs[self.clock]

    @property
    def outputs(self) -> tuple[int, ...]:
        return self.placed.outputs_by_clock[self.clock]

    def node_number(self, output: int) -> int:
        """The scenario's number, from 1, of the node behind an output of the law."""
        return self.placed.nodes[output] + 1

    def sample_times(self, end: float) -> Vector:
        """Up to this time, in seconds."""
        clock = self.clock
        count = int(np.floor((end - clock.offset) / clock.true_period)) + 1
        return clock.offset + np.arange(max(count, 0)) * clock.true_period

    def sources(self, loop: Layout, signal: str, elements: Sequence[int]) -> list[list[Channel]]:
        """For each of these elements of a law's signal, those of the loop that add up to it."""
        view = self.placed.view
        channels = [(name, i) for name, size in loop.sizes.items() for i in range(size)]
        targets, sources = view.places(view.layout(loop).only([signal]), loop)
        return [[channels[source] for source in sources[targets == i]] for i in elements]


def loop_signals(experiment: Experiment) -> Layout:
    """All that a controller may read."""
    outputs = experiment.plant.outputs
    start = experiment.timeline.start
    others = {name: len(values) for name, values in start.items() if name not in outputs}
    return outputs + Layout(others) + TIME


def stated_table(experiment: Experiment, placed: PlacedController) -> dict[str, object]:
    """The controller's keys in the scenario."""
    scenario = experiment.scenario
    return dict(scenario["controllers"][placed.name] if placed.name else scenario["controller"])
