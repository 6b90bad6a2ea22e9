"""The exchange between the two ends of each communication link, as a law's memory holds it."""

import copy
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from kpcosim.laws.law import ENABLED, Law
from kpcosim.numerics.tracing import Array, Arrays
from kpcosim.plants.graphs import Edges

LINK_UP, LINK_LOST = "link_up", "link_lost"
"""Signals with a 0 or 1 for each link. The second says that this sample's exchange fails."""


class Exchange(Protocol):
    @property
    def latency(self) -> Array:
        """The most periods that pass until a change is acted on, if nothing is lost."""

    def first_memory(self, law: "LinkedLaw") -> dict[str, Array]: ...

    def carry(
        self, law: "LinkedLaw", memory: Arrays, sent: Array, now: Arrays
    ) -> tuple[dict[str, Array], Array]:
        """From each node's value to the new memory, and the difference that each link acts on."""


@dataclass(frozen=True)
class InstantExchange:
    """The paper's: at every sample, with no delay."""

    latency = 1

    def first_memory(self, law: "LinkedLaw") -> dict[str, Array]:
        return {}

    def carry(
        self, law: "LinkedLaw", memory: Arrays, sent: Array, now: Arrays
    ) -> tuple[dict[str, Array], Array]:
        return {}, law.differences(sent)


@dataclass(frozen=True)
class SlowExchange:
    """At each `every`th sample, and in effect `whole * every + rest` samples later.

    The memory holds the last few exchanges, the newest as `link_0`. Since an exchange is held
    until the next one takes effect, to lose one is to repeat the one before it.
    """

    every: float
    whole: int
    rest: float | None

    @classmethod
    def of(cls, every: int, delay: int) -> "SlowExchange":
        return cls(float(every), delay // every, float(delay % every) or None)

    @property
    def latency(self) -> Array:
        return (self.whole + 1) * self.every + (0 if self.rest is None else self.rest)

    @property
    def oldest(self) -> int:
        """The age of the exchange that is in effect at a sample with a new one."""
        return self.whole + (self.rest is not None)

    def first_memory(self, law: "LinkedLaw") -> dict[str, Array]:
        queue = {f"link_{age}": np.zeros(len(law.links)) for age in range(self.oldest + 1)}
        return {**queue, "link_phase": np.zeros(1)}

    def carry(
        self, law: "LinkedLaw", memory: Arrays, sent: Array, now: Arrays
    ) -> tuple[dict[str, Array], Array]:
        phase, queue = memory["link_phase"], [memory[f"link_{a}"] for a in range(self.oldest + 1)]
        due, newest = phase < 0.5, np.where(now[LINK_LOST], queue[0], law.differences(sent))
        shifted = [newest, *queue[:-1]]
        held = queue[self.whole]
        if self.rest is not None:
            held = np.where(phase < self.rest - 0.5, queue[-1], held)
        kept = {
            f"link_{age}": law.while_up(np.where(due, new, old), now)
            for age, (new, old) in enumerate(zip(shifted, queue, strict=True))
        }
        kept["link_phase"] = np.where(phase + 1.5 > self.every, 0.0, phase + 1)
        return kept, np.where(due, shifted[-1], held)


@dataclass(frozen=True)
class WiredExchange:
    """For firmware, whose own code takes SENT from the memory and puts each difference in HELD.

    OWED is what a link was to act on at samples that the law could not use.
    """

    SENT, HELD, OWED = "link_sent", "link_held", "link_owed"

    latency: float

    def first_memory(self, law: "LinkedLaw") -> dict[str, Array]:
        none = np.zeros(len(law.links))
        return {self.SENT: np.zeros(law.size), self.HELD: none, self.OWED: none}

    def carry(
        self, law: "LinkedLaw", memory: Arrays, sent: Array, now: Arrays
    ) -> tuple[dict[str, Array], Array]:
        held, none = memory[self.HELD], np.zeros(len(law.links))
        return {self.SENT: sent, self.HELD: held, self.OWED: none}, held + memory[self.OWED]


class LinkedLaw(Law):
    """A law whose nodes each send one value to their neighbours."""

    links: Edges
    exchange: Exchange = InstantExchange()
    cycle: int = 1
    """The number of samples after which its step repeats itself."""

    def over(self, exchange: Exchange, cycle: int = 1) -> Self:
        """The same law with another exchange."""
        twin = copy.copy(self)
        twin.exchange, twin.cycle = exchange, cycle
        return twin

    def differences(self, sent: Array) -> Array:
        """Eᵀ sent: for each link, its second node's value less its first's."""
        first, second = self._ends()
        return sent[..., second] - sent[..., first]

    def live(self, signals: Arrays) -> Array | None:
        """1 for each link that is up between two converters that run. None if all always are.

        A stopped converter carries no current, and its neighbours must not try to share that.
        """
        up = signals.get(LINK_UP)
        if ENABLED not in signals:
            return up
        first, second = (signals[ENABLED][..., end] for end in self._ends())
        return first * second if up is None else first * second * up

    def while_up(self, values: Array, signals: Arrays) -> Array:
        """A value for each link, which is zero while that link is down."""
        live = self.live(signals)
        return values if live is None else live * values

    def _ends(self) -> Array:
        return np.array(self.links, dtype=int).reshape(-1, 2).T - 1
