"""A controller as the loops call it: from vectors to vectors, traced or in Python."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np

from kpcosim.base.signals import TIME, Layout, Vector
from kpcosim.laws.law import Law, Samples, first_state
from kpcosim.sampling.stopping import held_rates
from kpcosim.solvers.closed_loop import ContinuousLaw
from kpcosim.tracing.controller import TracedController
from kpcosim.tracing.forms import traced_once
from kpcosim.tracing.methods import Array, Arrays, Tracer, stack, symbols
from kpcosim.tracing.nests import Nest
from kpcosim.tracing.traced import Traced


@dataclass(frozen=True)
class Wiring:
    """All that a controller may read."""

    outputs: Layout
    references: Layout
    period: float
    start_input: Vector

    def samples(self, signals: Arrays, **more: Array) -> Samples:
        """Copies, since a controller may keep or change what it is given."""
        samples = Samples({name: value.copy() for name, value in {**signals, **more}.items()})
        return Samples(samples, time=samples["time"][0], period=self.period)

    def first_samples(self, signals: Arrays) -> Samples:
        return self.samples(signals, u=self.start_input)

    @cached_property
    def timed(self) -> Layout:
        """The references, and then the time."""
        return self.references + TIME

    def split(self, measured: Vector, timed: Vector) -> Arrays:
        return self.outputs.split(measured) | self.timed.split(timed)


def trace_sampled(controller: Any, wiring: Wiring, *, constant: bool = False) -> TracedController:
    """Its `init` and `step` as kernels. With `constant`, its numbers become part of their code."""
    tracer = partial(_sampled, controller, wiring, constant)
    return tracer() if constant else traced_once(_sampled, (controller, wiring), tracer)


def trace_continuous(
    law: Law, wiring: Wiring, *, constant: bool = False
) -> tuple[ContinuousLaw, Nest]:
    """With the form of its state."""
    tracer = partial(_continuous, law, wiring, constant)
    return tracer() if constant else traced_once(_continuous, (law, wiring), tracer)


def _sampled(controller: Any, wiring: Wiring, constant: bool) -> TracedController:
    tracing = Tracer((controller, wiring), constant=constant)
    owner, traced_wiring = tracing.owner
    signals = symbols(wiring.outputs + wiring.timed)
    first = owner.init(traced_wiring.first_samples(signals))

    def evaluate(memory: Any) -> Any:
        return owner.step(memory, traced_wiring.samples(signals))

    nest, memory, (later, u) = _at_full_size(first, evaluate)
    tracing.check_unchanged()
    start = nest.flatten(first)
    results = [nest.flatten(later), _input(u, wiring)]
    measured, references = _used(wiring, [signals], [start, *results])
    seen = [stack(measured, signals), stack(references, signals)]
    return TracedController(
        measured=measured,
        references=references,
        memory=nest.layout,
        size=len(wiring.start_input),
        start=tracing.kernel(seen, [start]),
        step=tracing.kernel([memory, *seen], results),
        nest=nest,
    )


def _continuous(law: Law, wiring: Wiring, constant: bool) -> tuple[ContinuousLaw, Nest]:
    tracing = Tracer((law, wiring), constant=constant)
    owner, traced_wiring = tracing.owner
    signals = symbols(wiring.outputs + wiring.timed)
    slopes = symbols(wiring.outputs)

    def evaluate(state: Any) -> tuple[Any, Any, Array]:
        with_slopes = traced_wiring.samples(signals)
        with_slopes.slopes = slopes
        u = owner.output(state, traced_wiring.samples(signals))
        return held_rates(owner, state, with_slopes), owner.project(state), u

    first = first_state(owner, traced_wiring.first_samples(signals))
    nest, state, (nested_rates, projected, u) = _at_full_size(first, evaluate)
    u = owner.limited(_input(u, wiring))  # only now has a state of one number its full size
    tracing.check_unchanged()
    start = nest.flatten(first)
    rates = nest.flatten(nested_rates)
    u = Traced.of(u)
    measured, references = _used(wiring, [signals, slopes], [start, rates, u])
    m = stack(measured, signals)
    r = stack(references, signals)
    traced = ContinuousLaw(
        measured=measured,
        references=references,
        start=tracing.kernel([m, r], [start]),
        output=tracing.kernel([state, m, r], [u]),
        rates=tracing.kernel([state, m, stack(measured, slopes), r], [rates]),
        project=tracing.kernel([state], [nest.flatten(projected)]),
        nominals=np.ones(nest.layout.size),
        state=nest.layout,
    )
    return traced, nest


def _at_full_size(first: Any, evaluate: Callable[[Any], Any]) -> tuple[Nest, Array, Any]:
    """The state's form, its symbols, and their answer, which begins with a nest of that form.

    A state may start as one value that stands for all nodes, and show its size only later.
    """
    nest = Nest(first)
    while True:
        state = Traced.of(stack(nest.layout, symbols(nest.layout)))
        answer = evaluate(nest.unflatten(state))
        wider = nest.widened(answer[0])
        if wider.shapes == nest.shapes:
            return nest, state, answer
        nest = wider


def _input(u: Array, wiring: Wiring) -> Array:
    if np.ndim(u) > 1 or np.size(u) != len(wiring.start_input):
        raise ValueError(f"u has the shape {np.shape(u)}, not {wiring.start_input.shape}")
    return u


def _used(wiring: Wiring, given: Iterable[Arrays], results: list[Array]) -> tuple[Layout, Layout]:
    """The outputs and the references that the results depend on."""
    outputs = ca.vertcat(*(Traced.of(result).column for result in results))
    used = {
        name
        for signals in given
        for name, signal in signals.items()
        if ca.depends_on(outputs, signal.value)
    }
    measured = wiring.outputs.only(name for name in wiring.outputs if name in used)
    references = wiring.timed.only(name for name in wiring.timed if name in used)
    return measured, references
