"""A law of the user's own form as a controller with `init` and `step`."""

from collections.abc import Container
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from kpcosim.laws.law import Law, Samples, WatchedSamples, first_state
from kpcosim.laws.stated_state import StatedEntry, with_entries
from kpcosim.sampling.realization import remember, within_limits
from kpcosim.sampling.stopping import held_step
from kpcosim.tracing.implicit import newton
from kpcosim.tracing.methods import Array, Arrays
from kpcosim.tracing.nests import Nest
from kpcosim.tracing.traced import Traced

WEIGHTS = {"midpoint": 0.5, "backward": 1.0, "forward": 0.0}  # of the new sample
_NEWTON_STEPS = 4  # where the rates are not linear in the state


def in_memory(entry: str, memory: Container[str]) -> str:
    """The name that an entry of a law's state has in a memory, which may hold it under `state`."""
    return f"state_{entry}" if f"state_{entry}" in memory else entry


@dataclass(frozen=True)
class Plain:
    """A user's object with `init` and `step`. Its u is not limited."""

    law: Any
    stated_entries: tuple[StatedEntry, ...] = ()

    def init(self, samples: Samples) -> Any:
        return with_entries(self.law.init(samples), self.stated_entries)

    def step(self, memory: Any, samples: Samples) -> Any:
        return held_step(self.law, self.law.step, memory, samples)


class Direct(Plain):
    """A law that is discrete as it is written."""

    def init(self, samples: Samples) -> Any:
        return first_state(self.law, samples)

    def step(self, memory: Any, samples: Samples) -> Any:
        return within_limits(self.law, super().step(memory, samples))


@dataclass(frozen=True)
class Discretized:
    """x_k = x_{k−1} + δ f(x, y) and u_k = g(x_k, y_k), with x_0 the law's start.

    The rule says where f is taken: midway between samples k − 1 and k, at k, or at k − 1.
    """

    law: Law
    rule: Literal["midpoint", "backward", "forward"]

    def init(self, samples: Samples) -> Arrays:
        state = first_state(self.law, samples)
        watched = WatchedSamples({name: value for name, value in samples.items() if name != "u"})
        watched.slopes = watched
        nest = Nest(state).widened(self.law.rates(state, watched))
        # In Python a branch may read another signal later on.
        needed = watched.read if isinstance(samples["time"], Traced) else watched
        names = [name for name in watched if name in needed and name not in ("time", "period")]
        past = remember(names, 1, samples)
        return {"state": nest.unflatten(nest.flatten(state)), **past, "started": 0.0}

    def step(self, memory: Arrays, samples: Samples) -> tuple[Arrays, Array]:
        """The last sample is renewed while a converter is stopped, lest its return be a jump."""
        last = {name: memory[f"{name}_1"] for name in samples if f"{name}_1" in memory}
        elapsed = memory["started"] * self.law.period  # none before the first sample
        advance = partial(self._advance, last, elapsed)
        answer = held_step(self.law, advance, memory["state"], samples)
        state, u = within_limits(self.law, answer)
        return {"state": state, **remember(last, 1, samples), "started": 1.0}, u

    def _advance(
        self, last: Arrays, delta: Array, state: Any, samples: Samples
    ) -> tuple[Any, Array]:
        """The state `delta` seconds on, by Newton's method on its change, and the u of it."""
        law = self.law
        weight = WEIGHTS[self.rule]
        nest = Nest(state)
        slopes = {name: (samples[name] - value) / law.period for name, value in last.items()}
        between = {
            name: (1 - weight) * value + weight * samples[name] for name, value in last.items()
        }
        between["time"] = samples["time"] - (1 - weight) * law.period
        before = nest.flatten(state)

        def residual(change: Array) -> Array:
            seen = Samples({**samples, **between})
            seen.slopes = slopes
            rates = law.rates(nest.unflatten(before + weight * change), seen)
            samples.asked_converter_on |= seen.asked_converter_on
            return change - delta * nest.flatten(rates)

        change = newton(residual, np.zeros_like(before), _NEWTON_STEPS)
        state = law.project(nest.unflatten(before + change))
        return state, law.output(state, samples)
