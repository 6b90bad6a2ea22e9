"""A law's implicit step needs the next sample. A realization is one way to do without it.

Each is a controller with `init` and `step`, as a user's own is.
"""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.laws.law import Law, Samples, first_state
from kpcosim.plants.nominal import NominalModel
from kpcosim.sampling.stopping import held_step, is_pair
from kpcosim.tracing.implicit import newton
from kpcosim.tracing.methods import Array, Arrays, stack
from kpcosim.tracing.nests import leaves

# The equations are nearly linear, and the first step is nearly exact; input limits take further
# steps to settle which of them hold.
_FURTHER_STEPS = 2
_FURTHER_STEPS_WITH_LIMITS = 4


def remember(names: Iterable[str], age: int, samples: Arrays) -> dict[str, Array]:
    """Samples `age` periods old go under names such as `V_1`."""
    return {f"{name}_{age}": samples[name] for name in names}


def recall(names: Iterable[str], age: int, memory: Arrays) -> dict[str, Array]:
    return {name: memory[f"{name}_{age}"] for name in names}


def within_limits(law: Law, answer: Any) -> Any:
    """Clipping would spread one value over all inputs, and so hide a wrong shape."""
    if law.limits_itself or not is_pair(answer) or answer[1] is None:
        return answer
    memory, u = answer
    has_right_shape = np.size(u) == law.size == len(np.atleast_1d(u))
    if has_right_shape:
        u = law.limited(u)
    return memory, u


def implicit_step(
    law: Law, memory: Arrays, a: Arrays, b: Arrays, c: Arrays, now: Arrays
) -> tuple[dict[str, Array], Array]:
    """The law's own, within its limits, and held for converters that are stopped."""

    def step(kept: Arrays, samples: Samples) -> Any:
        return law.implicit_step(kept, a, b, c, samples)

    answer = within_limits(law, held_step(law, step, memory, Samples(now)))
    if not (is_pair(answer) and isinstance(answer[0], dict) and np.shape(answer[1]) == (law.size,)):
        raise ValueError(f"It must return a dictionary and {law.size} input values")
    return answer[0], answer[1]


def first_memory(law: Law, samples: Samples) -> dict[str, Array]:
    if not law.implicit_signals:
        raise ValueError('It needs the outputs that it reads, as in implicit_signals = ("I", "V")')
    memory = first_state(law, samples)
    if not isinstance(memory, dict) or leaves(memory).keys() != memory.keys():
        raise ValueError("Its memory must be a dictionary of arrays, and init gives none")
    return memory


@dataclass(frozen=True)
class Shifted:
    """The paper's realization: the law on samples k − 2, k − 1 and k gives u_k."""

    law: Law

    def init(self, samples: Samples) -> Arrays:
        return self._keep(first_memory(self.law, samples), samples, samples)

    def step(self, memory: Arrays, samples: Samples) -> tuple[Arrays, Array]:
        a = recall(self.law.implicit_signals, 2, memory)
        b = recall(self.law.implicit_signals, 1, memory)
        kept, u = implicit_step(self.law, memory, a, b, samples, samples)
        return self._keep(kept, b, samples), u

    def _keep(self, kept: Arrays, older: Arrays, newer: Arrays) -> Arrays:
        names = self.law.implicit_signals
        return {**kept, **remember(names, 1, newer), **remember(names, 2, older)}


@dataclass(frozen=True)
class Predictive:
    """The law on samples k − 1, k and the prediction of k + 1 gives u_k.

    The prediction is the model's midpoint step under u_k and `disturbance` (its inputs after u),
    plus the bias that the last step showed, which cancels constant errors in that disturbance.

    Past a delay of d = `whole_delay + fraction` periods, u_k acts from k + d on. The model is first
    stepped that far under the inputs that are under way, and the law takes k + d − 1, k + d and
    k + d + 1.
    """

    law: Law
    model: NominalModel
    disturbance: Vector
    whole_delay: int = 0
    fraction: float | None = None

    def init(self, samples: Samples) -> Arrays:
        state = self._state(samples)
        seen = Samples({**samples, **self.model.observe(state)})
        kept = first_memory(self.law, seen)
        u = self.law.limited(self.law.output(kept, seen))
        return {**kept, **remember(state, 1, state), **dict.fromkeys(self._commands, u)}

    def step(self, memory: Arrays, samples: Samples) -> tuple[Arrays, Array]:
        delta = self.law.period
        states = self.model.states
        state = self._state(samples)
        x_past = stack(states, recall(states, 1, memory))
        x = stack(states, state)
        sent = [memory[name] for name in self._commands]
        # What the last period's change has shown beyond the model's.
        bias = (x - x_past) / delta - self._slope(x_past, x, self._acted(sent))
        x_past, x = self._past_delay(x_past, x, sent, bias)
        a = self._outputs(x_past)
        b = self._outputs(x)

        def respond(law: Law, x_next: Array) -> tuple[Arrays, Array]:
            """The law's memory and u, if this is the next state."""
            c = self._outputs(x_next)
            now = {**samples, **{name: (b[name] + c[name]) / 2 for name in b}}
            return implicit_step(law, memory, a, b, c, now)

        def solve(law: Law, guess: Array, steps: int) -> Array:
            """The next state to which the law's own response to it leads."""

            def residual(x_next: Array) -> Array:
                _, u = respond(law, x_next)
                return (x_next - x) / delta - self._slope(x, x_next, u) - bias

            return newton(residual, guess, steps)

        # Begun inside the limits' clipping, Newton's method can jump from one limit to the other
        # for ever. The first step therefore ignores them.
        unlimited = copy.copy(self.law)
        unlimited.limits = None
        further = _FURTHER_STEPS_WITH_LIMITS if self.law.limits else _FURTHER_STEPS
        guess = solve(unlimited, x, 1)
        predicted = solve(self.law, guess, further)
        kept, u = respond(self.law, predicted)
        commands = dict(zip(self._commands, [u, *sent], strict=False))
        return {**kept, **remember(states, 1, state), **commands}, u

    @property
    def _commands(self) -> list[str]:
        """Newest first, back to the one that acted at the last sample."""
        oldest = 1 + self.whole_delay
        if self.fraction is not None:
            oldest += 1
        return [f"u_{age}" for age in range(1, oldest + 1)]

    def _acted(self, sent: list[Array]) -> Array:
        """The mean input since the last sample."""
        newer = sent[self.whole_delay]
        return newer if self.fraction is None else newer + self.fraction * (sent[-1] - newer)

    def _past_delay(
        self, x_past: Array, x: Array, sent: list[Array], bias: Array
    ) -> tuple[Array, Array]:
        """The state when u_{k−1} arrives at the plant, and when u_k does."""

        def advanced(start: Array, u: Array, span: Array) -> Array:
            """By one step of the implicit midpoint rule, of `span` seconds."""

            def residual(end: Array) -> Array:
                return end - start - span * (self._slope(start, end, u) + bias)

            return newton(residual, start, 1 + _FURTHER_STEPS)

        if self.fraction is not None:
            span = self.fraction * self.law.period
            x_past = advanced(x_past, sent[-1], span)
            x = advanced(x, sent[-2], span)
        for u in reversed(sent[: self.whole_delay]):
            x_past = x
            x = advanced(x, u, self.law.period)
        return x_past, x

    def _state(self, samples: Arrays) -> Arrays:
        """A model of the converters alone has no entries of V for the buses."""
        return {name: samples[name][:size] for name, size in self.model.states.sizes.items()}

    def _outputs(self, x: Array) -> Arrays:
        return self.model.observe(self.model.states.split(x))

    def _slope(self, before: Array, after: Array, u: Array) -> Array:
        """The model's rate of change between two states, by the midpoint rule."""
        states = self.model.states
        inputs = self.model.inputs.split(np.concatenate([u, self.disturbance]))
        return stack(states, self.model.slope(states.split(before), states.split(after), inputs))
