"""Several controllers as one: in continuous time, and sampled together to find where they rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from kpcosim.base.signals import TIME, Layout, Vector
from kpcosim.sampling.driven import DrivenSignals
from kpcosim.sampling.python import NumericLaw
from kpcosim.sampling.view import View
from kpcosim.solvers.closed_loop import ContinuousLaw
from kpcosim.tracing.controller import TracedController
from kpcosim.tracing.differences import NumericKernel
from kpcosim.tracing.joining import Call, joined
from kpcosim.tracing.kernel import Kernel
from kpcosim.tracing.methods import Array, Arrays, stack

_OUTPUT = "(output)"  # brackets keep it apart from every entry of a law's own memory


@dataclass(frozen=True)
class Interconnection:
    """How controllers are joined to the plant and to each other."""

    views: tuple[View, ...]
    driven: DrivenSignals
    outputs: Layout
    references: Layout
    """Those of the scenario."""

    def read_by(self, laws: Sequence[TracedController | ContinuousLaw]) -> tuple[Layout, Layout]:
        """The outputs and the references that any of them reads.

        The references end with the first values of the signals between the controllers.
        """
        names: set[str] = set()
        for view, law in zip(self.views, laws, strict=True):
            names.update(view.sources([*law.measured, *law.references]))
        timed = self.references + TIME
        measured = self.outputs.only(name for name in self.outputs if name in names)
        references = timed.only(name for name in timed if name in names)
        return measured, references + self.driven.between_controllers

    def purpose(self, *more: object) -> tuple[object, ...]:
        """All that a joined kernel depends on, besides its parts."""
        return self.views, self.driven, repr(self.outputs), repr(self.references), *more

    def first_outputs(self, signals: Arrays) -> list[Array]:
        """Of each controller. No controller reads u, so any value serves for it."""
        return self.driven.outputs({**signals, "u": np.zeros(self.driven.size)})

    def arguments(self, number: int, law: Any, signals: Arrays) -> tuple[Array, Array]:
        """The measured signals and the references of one controller."""
        seen = self.views[number].seen(signals)
        return stack(law.measured, seen), stack(law.references, seen)


def memory_name(number: int, entry: str = _OUTPUT) -> str:
    """In the memory of `in_lockstep`, of an entry of one controller's, or of its last output."""
    return f"{number}:{entry}"


def in_lockstep(
    connections: Interconnection, controllers: Sequence[TracedController]
) -> TracedController:
    """All take one step, in their order and with no delay.

    No loop runs like that. But where a loop rests depends on no clock, and this finds it.
    """
    measured, references = connections.read_by(controllers)
    driven = connections.driven
    sizes: dict[str, int] = {}
    for number, controller in enumerate(controllers):
        sizes |= {memory_name(number, n): size for n, size in controller.memory.sizes.items()}
        sizes[memory_name(number)] = controller.size
    memory = Layout(sizes)

    def start(m: Vector, r: Vector) -> list[Vector]:
        signals = measured.split(m) | references.split(r)
        outputs = connections.first_outputs(signals)
        parts = []
        for number, controller in enumerate(controllers):
            parts += controller.start(*connections.arguments(number, controller, signals))
            parts.append(outputs[number])
        return [np.concatenate(parts)]

    def step(calls: Sequence[Call], vector: Array, m: Array, r: Array) -> list[Array]:
        signals = measured.split(m) | references.split(r)
        kept = memory.split(vector)
        outputs = [kept[memory_name(number)] for number in range(len(controllers))]
        parts = []
        for number, controller in enumerate(controllers):
            signals |= driven.assembled(outputs)
            entries = {name: kept[memory_name(number, name)] for name in controller.memory}
            arguments = connections.arguments(number, controller, signals)
            later, outputs[number] = calls[number](stack(controller.memory, entries), *arguments)
            parts += [later, outputs[number]]
        return [np.concatenate(parts), driven.assembled(outputs)["u"]]

    seen_sizes = [measured.size, references.size]
    return TracedController(
        measured=measured,
        references=references,
        memory=memory,
        size=driven.size,
        start=NumericKernel(start, seen_sizes, [memory.size]),
        step=joined(
            connections.purpose(in_lockstep),
            [controller.step for controller in controllers],
            step,
            [memory.size, *seen_sizes],
            [memory.size, driven.size],
        ),
    )


def in_continuous_time(
    connections: Interconnection, laws: Sequence[ContinuousLaw]
) -> ContinuousLaw | None:
    """None where outputs follow each other at once in a circle, which only a delay breaks."""
    try:
        order = list(TopologicalSorter(_direct_drivers(connections, laws)).static_order())
    except CycleError:
        return None
    measured, references = connections.read_by(laws)
    driven = connections.driven
    states = Layout({str(number): len(law.nominals) for number, law in enumerate(laws)})

    def loop_signals(calls: Sequence[Call], c: Array, m: Array, r: Array) -> Arrays:
        signals = measured.split(m) | references.split(r)
        outputs = connections.first_outputs(signals)
        for number in order:
            arguments = connections.arguments(number, laws[number], signals)
            (outputs[number],) = calls[number](c[states[str(number)]], *arguments)
            signals |= driven.assembled(outputs)
        return signals

    def start(calls: Sequence[Call], m: Array, r: Array) -> list[Array]:
        signals = measured.split(m) | references.split(r)
        parts: list[Array] = []
        for number, law in enumerate(laws):
            parts += calls[number](*connections.arguments(number, law, signals))
        return [np.concatenate(parts)]

    def output(calls: Sequence[Call], c: Array, m: Array, r: Array) -> list[Array]:
        return [loop_signals(calls, c, m, r)["u"]]

    def rates(calls: Sequence[Call], c: Array, m: Array, dm: Array, r: Array) -> list[Array]:
        signals = loop_signals(calls, c, m, r)
        parts: list[Array] = []
        for number, law in enumerate(laws):
            own_m, own_r = connections.arguments(number, law, signals)
            own_dm = stack(law.measured, connections.views[number].seen(measured.split(dm)))
            parts += calls[len(laws) + number](c[states[str(number)]], own_m, own_dm, own_r)
        return [np.concatenate(parts)]

    def project(calls: Sequence[Call], c: Array) -> list[Array]:
        parts = [call(c[where])[0] for call, where in zip(calls, states.values(), strict=True)]
        return [np.concatenate(parts)]

    def kernel(definition: Any, parts: list[Kernel], inputs: list[int], size: int) -> Kernel:
        return joined(connections.purpose(definition.__name__), parts, definition, inputs, [size])

    n = states.size
    m = measured.size
    r = references.size
    of_outputs = [law.output for law in laws]
    is_numeric = any(isinstance(each, NumericKernel) for each in of_outputs)
    kind = NumericLaw if is_numeric else ContinuousLaw
    return kind(
        measured=measured,
        references=references,
        start=kernel(start, [law.start for law in laws], [m, r], n),
        output=kernel(output, of_outputs, [n, m, r], driven.size),
        rates=kernel(rates, of_outputs + [law.rates for law in laws], [n, m, m, r], n),
        project=kernel(project, [law.project for law in laws], [n], n),
        nominals=np.concatenate([law.nominals for law in laws]),
    )


def _direct_drivers(
    connections: Interconnection, laws: Sequence[ContinuousLaw]
) -> dict[int, set[int]]:
    """For each law, those whose outputs its own output follows at once."""
    driven = connections.driven
    numbers = [np.full(len(tap.elements), n + 1.0) for n, tap in enumerate(driven.targets)]
    between = driven.between_controllers
    driver_at = between.join(driven.assembled(numbers)).astype(int) - 1
    found = {}
    for number, (view, law) in enumerate(zip(connections.views, laws, strict=True)):
        followed = np.asarray(law.output.pattern(0, 2).sum(axis=0)).ravel() > 0
        targets, sources = view.places(law.references, between)
        found[number] = set(driver_at[sources[followed[targets]]].tolist()) - {-1}
    return found
