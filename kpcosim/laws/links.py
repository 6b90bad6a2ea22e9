"""The exchange between the two ends of each communication link, as a law's memory holds it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kpcosim.plants.graphs import Edges
from kpcosim.tracing.methods import Array, Arrays

ENABLED = "enabled"
"""`converter_on` among a controller's references, since the plant's input has that name."""

LINK_UP = "link_up"
LINK_LOST = "link_lost"
"""Signals with a 0 or 1 for each link. The second says that this sample's exchange fails."""

LINK_SENT = "link_sent"
LINK_HELD = "link_held"
"""Entries of a memory: the value that each node sends, and the difference that each link holds."""


@dataclass(frozen=True)
class Exchange:
    """Each node sends one value to its neighbours. This is the paper's: at each sample, at once."""

    links: Edges = ()

    @property
    def latency(self) -> Array:
        """The most periods that pass until a change is acted on, if nothing is lost."""
        return 1

    def first_memory(self, nodes: int) -> dict[str, Array]:
        return {}

    def carry(self, memory: Arrays, sent: Array, now: Arrays) -> tuple[dict[str, Array], Array]:
        """From each node's value to the new memory, and the difference that each link acts on."""
        return {}, self.differences(sent)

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
        first, second = self._ends()
        both_run = signals[ENABLED][..., first] * signals[ENABLED][..., second]
        return both_run if up is None else both_run * up

    def while_up(self, values: Array, signals: Arrays) -> Array:
        """A value for each link, which is zero while that link is down."""
        live = self.live(signals)
        return values if live is None else live * values

    def _ends(self) -> Array:
        """The links' first nodes and their second nodes, counted from 0."""
        return np.array(self.links, dtype=int).reshape(-1, 2).T - 1


@dataclass(frozen=True, kw_only=True)
class SlowExchange(Exchange):
    """At each `every`th sample, and in effect `whole * every + rest` samples later.

    The memory holds the last few exchanges, the newest as `link_0`. Since an exchange is held
    until the next one takes effect, to lose one is to repeat the one before it.
    """

    every: float
    whole: int
    rest: float | None

    @classmethod
    def of(cls, links: Edges, every: int, delay: int) -> Self:
        whole, rest = divmod(delay, every)
        return cls(links, every=float(every), whole=whole, rest=float(rest) if rest else None)

    @property
    def latency(self) -> Array:
        return (self.whole + 1) * self.every + (0 if self.rest is None else self.rest)

    @property
    def oldest(self) -> int:
        """The age of the exchange that is in effect at a sample with a new one."""
        return self.whole if self.rest is None else self.whole + 1

    def first_memory(self, nodes: int) -> dict[str, Array]:
        queue = {f"link_{age}": np.zeros(len(self.links)) for age in range(self.oldest + 1)}
        return {**queue, "link_phase": np.zeros(1)}

    def carry(self, memory: Arrays, sent: Array, now: Arrays) -> tuple[dict[str, Array], Array]:
        # The samples since the last exchange. As a real number, it is compared to within a half.
        phase = memory["link_phase"]
        queue = [memory[f"link_{age}"] for age in range(self.oldest + 1)]
        due = phase < 0.5
        newest = np.where(now[LINK_LOST], queue[0], self.differences(sent))
        shifted = [newest, *queue[:-1]]
        held = queue[self.whole]
        if self.rest is not None:
            held = np.where(phase < self.rest - 0.5, queue[-1], held)
        kept = {
            f"link_{age}": self.while_up(np.where(due, new, old), now)
            for age, (new, old) in enumerate(zip(shifted, queue, strict=True))
        }
        next_is_due = phase + 1.5 > self.every
        kept["link_phase"] = np.where(next_is_due, 0.0, phase + 1)
        return kept, np.where(due, shifted[-1], held)


@dataclass(frozen=True, kw_only=True)
class SharedExchange(Exchange):
    """For one of several tasks of a law, each on a clock of its own.

    A task publishes what its own nodes send. A link goes by the clock of its first node, whose
    task publishes the difference that both ends act on. The rest it reads among its samples.
    """

    timing: Exchange
    own_nodes: Array
    own_links: Array
    """1 for each that is this task's, and else 0. They are numbers, so all tasks share a trace."""

    @classmethod
    def around(cls, timing: Exchange, own_nodes: Array) -> Self:
        first, _ = timing._ends()
        return cls(timing.links, timing=timing, own_nodes=own_nodes, own_links=own_nodes[first])

    @property
    def latency(self) -> Array:
        return self.timing.latency

    def first_memory(self, nodes: int) -> dict[str, Array]:
        published = {LINK_SENT: np.zeros(nodes), LINK_HELD: np.zeros(len(self.links))}
        return self.timing.first_memory(nodes) | published

    def carry(self, memory: Arrays, sent: Array, now: Arrays) -> tuple[dict[str, Array], Array]:
        latest = np.where(self.own_nodes, sent, now[LINK_SENT])
        kept, own_differences = self.timing.carry(memory, latest, now)
        held = np.where(self.own_links, own_differences, now[LINK_HELD])
        return kept | {LINK_SENT: latest, LINK_HELD: held}, held


@dataclass(frozen=True, kw_only=True)
class WiredExchange(Exchange):
    """For firmware, whose own code takes SENT from the memory and puts each difference in HELD.

    OWED is what a link was to act on at samples that the law could not use.
    """

    SENT = LINK_SENT
    HELD = LINK_HELD
    OWED = "link_owed"

    simulated: Exchange
    """The one that it stands for."""

    @property
    def latency(self) -> Array:
        return self.simulated.latency

    def first_memory(self, nodes: int) -> dict[str, Array]:
        none = np.zeros(len(self.links))
        return {self.SENT: np.zeros(nodes), self.HELD: none, self.OWED: none}

    def carry(self, memory: Arrays, sent: Array, now: Arrays) -> tuple[dict[str, Array], Array]:
        held = memory[self.HELD]
        none = np.zeros(len(self.links))
        return {self.SENT: sent, self.HELD: held, self.OWED: none}, held + memory[self.OWED]
