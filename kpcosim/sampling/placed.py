"""A controller in its place: on its nodes and their clocks, reading and driving signals."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from kpcosim.base.signals import Layout
from kpcosim.errors import InputError
from kpcosim.laws.links import LINK_HELD, LINK_SENT, SharedExchange
from kpcosim.sampling.clocks import SampleClock
from kpcosim.sampling.design import ControllerDesign
from kpcosim.sampling.hardware import Hardware
from kpcosim.sampling.python import PythonController
from kpcosim.sampling.task import Task
from kpcosim.sampling.view import Tap, View
from kpcosim.tracing.controller import TracedController
from kpcosim.tracing.methods import Array, Arrays

REFERENCES = ("voltage_reference", "input_reference")
"""The signals to which a controller that drives them adds."""

Realize = Callable[[ControllerDesign], TracedController | PythonController]


@dataclass(frozen=True)
class PlacedController:
    name: str
    """That of `[controllers.NAME]`. It is empty for a scenario's only `[controller]`."""

    design: ControllerDesign
    """At the shortest period of its clocks, and in the numbering of its own nodes."""

    nodes: tuple[int, ...]
    """The converter, from 0, behind each of its outputs."""

    clocks: tuple[SampleClock, ...]
    """That of each of its nodes."""

    hardware: Hardware = field(default_factory=Hardware)
    view: View = field(default_factory=View)
    drives: str = "u"

    @property
    def key(self) -> str:
        """Its table in the scenario."""
        return f"controllers.{self.name}" if self.name else "controller"

    @property
    def signal(self) -> str:
        """The one that it writes. What it adds to a reference goes by its own name."""
        return self.name if self.drives in REFERENCES else self.drives

    def memory_signal(self, entry: str) -> str:
        """The name in the rows of an entry of its memory. Brackets there count its elements."""
        return f"{self.name or 'controller'}.{entry}".replace("[", "(").replace("]", ")")

    @cached_property
    def outputs_by_clock(self) -> dict[SampleClock, tuple[int, ...]]:
        found: dict[SampleClock, list[int]] = {}
        for output, clock in enumerate(self.clocks):
            found.setdefault(clock, []).append(output)
        return {clock: tuple(outputs) for clock, outputs in found.items()}

    @property
    def exchanges_between_clocks(self) -> bool:
        has_links = bool(self.design.exchange.links) and self.design.runs_its_law
        return has_links and len(self.outputs_by_clock) > 1

    @property
    def link_signals(self) -> Layout:
        """The signals of the loop through which its tasks exchange values."""
        if not self.exchanges_between_clocks:
            return Layout({})
        return Layout(
            {
                self._carrier(LINK_SENT): len(self.nodes),
                self._carrier(LINK_HELD): len(self.design.exchange.links),
            }
        )

    def seen(self, signals: Arrays) -> dict[str, Array]:
        """The loop's signals as its law has them, with its own output as `u`."""
        seen = self.view.seen(signals)
        if self.drives != "u" and self.signal in signals:
            seen["u"] = signals[self.signal][..., list(self.nodes)]
        return seen

    def reads(self, signals: Layout, *, surely: bool = False) -> list[tuple[str, int]]:
        """The elements of these signals of the loop that its step may read, or `surely` does."""
        if not signals.size:  # asking costs a step of a user's code
            return []
        references, used = self.design.used_references(surely)
        targets, sources = self.view.places(references, signals)
        elements = [(name, i) for name, size in signals.sizes.items() for i in range(size)]
        return [elements[source] for source in sources[used[targets]]]

    def rescaled(self, old: float, new: float) -> "PlacedController":
        """With all periods and offsets changed in the ratio of two periods."""
        scaled = {clock: clock.rescaled(old, new) for clock in self.outputs_by_clock}
        shortest = min(clock.period for clock in scaled.values())
        clocks = tuple(scaled[clock] for clock in self.clocks)
        return replace(self, design=self.design.at_period(shortest), clocks=clocks)

    def tasks(self, realize: Realize) -> list[Task]:
        """One for each of its clocks. `realize` makes a design into what the task calls."""
        found = []
        for clock, outputs in self.outputs_by_clock.items():
            task = Task(
                controller=realize(self.designs[clock]),
                clock=clock,
                target=Tap(self.signal, tuple(self.nodes[i] for i in outputs)),
                own_outputs=outputs,
                view=self.view,
                hardware=self.hardware.for_outputs(outputs),
                cycle=self.design.cycle,
            )
            found.append(self._linked(task) if self.exchanges_between_clocks else task)
        return found

    @cached_property
    def designs(self) -> dict[SampleClock, ControllerDesign]:
        """That of the task on each clock."""
        if len(self.outputs_by_clock) == 1:
            return {self.clocks[0]: self.design}
        return {clock: self._design_on(clock) for clock in self.outputs_by_clock}

    def _design_on(self, clock: SampleClock) -> ControllerDesign:
        design = self.design.for_outputs(self.outputs_by_clock[clock])
        if clock.period != design.wiring.period:
            design = design.at_period(clock.period)
        if design.plain:  # it may keep something in its attributes
            design = replace(design, plain=copy.deepcopy(design.plain))
        if not self.exchanges_between_clocks:
            return design
        own_nodes = np.zeros(len(self.nodes))
        own_nodes[list(self.outputs_by_clock[clock])] = 1.0
        exchange = SharedExchange.around(design.exchange, own_nodes)
        carried = Layout({LINK_SENT: len(self.nodes), LINK_HELD: len(exchange.links)})
        wiring = replace(design.wiring, references=design.wiring.references + carried)
        return replace(design, exchange=exchange, wiring=wiring, traced_like=None)

    def _linked(self, task: Task) -> Task:
        """It publishes the values of its own nodes, and of the links that begin at them."""
        if not isinstance(task.controller, TracedController):
            raise InputError(
                f"{self.key}: a law with links can have a clock for each node only if it can be "
                f"traced, and {self.design.why_not_traced}."
            )
        links = self.design.exchange.links
        sent = self._carrier(LINK_SENT)
        held = self._carrier(LINK_HELD)
        whole = {
            LINK_SENT: (Tap(sent, tuple(range(len(self.nodes)))),),
            LINK_HELD: (Tap(held, tuple(range(len(links)))),),
        }
        view = self.view.extended(whole)
        if LINK_SENT not in task.controller.memory:  # its law reads its neighbours' samples
            return replace(task, view=view)
        own_links = tuple(e for e, (first, _) in enumerate(links) if first - 1 in task.own_outputs)
        published = ((LINK_SENT, Tap(sent, task.own_outputs)), (LINK_HELD, Tap(held, own_links)))
        return replace(task, view=view, published=published)

    def _carrier(self, entry: str) -> str:
        return f"{self.key}.{entry}"
