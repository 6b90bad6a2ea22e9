"""The field bus of `[sampling.links]`: its rate, its delay, and the exchanges that it loses."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kpcosim.base.signals import Vector
from kpcosim.laws.law import Law, Samples
from kpcosim.laws.links import LINK_LOST
from kpcosim.tracing.methods import Array, Arrays

# Park and Miller's generator. Its products are exact in double precision, so a kernel can run it.
_MULTIPLIER = 48271
_MODULUS = 2**31 - 1


@dataclass(frozen=True)
class Links:
    """`every` and `delay` are in periods. Each link draws its losses from a stream of its own."""

    count: int
    every: int = 1
    delay: int = 0
    loss_probability: float = 0.0
    seed: int = 0

    @property
    def first_draws(self) -> NDArray[np.int64]:
        stream = np.random.default_rng([self.seed, zlib.crc32(LINK_LOST.encode())])
        return stream.integers(1, _MODULUS, self.count)

    def lost(self, samples: NDArray[np.int64]) -> NDArray[np.bool_]:
        """A row for each of these samples: whether an exchange at it is lost, as in a run.

        Draw k is the first one times the multiplier's kth power, which repeated squaring gives.
        """
        factors = np.ones(len(samples), dtype=np.int64)
        power = _MULTIPLIER
        exponents = samples
        while exponents.any():
            factors = np.where(exponents % 2, factors * power % _MODULUS, factors)
            power = power * power % _MODULUS
            exponents = exponents // 2
        draws = np.outer(factors, self.first_draws) % _MODULUS
        return draws < self._threshold

    def around(self, realize: Callable[[Law], Any], law: Law) -> "Lossy":
        return Lossy(realize(law), self.first_draws.astype(float), self._threshold)

    @property
    def _threshold(self) -> float:
        """A draw below it is a loss."""
        return self.loss_probability * _MODULUS


@dataclass(frozen=True)
class Lossy:
    """A controller with the draws of its losses, which are the bus's and no part of an export."""

    controller: Any
    first_draws: Vector
    threshold: float

    @property
    def law(self) -> Any:
        return self.controller.law

    def init(self, samples: Samples) -> Arrays:
        return {**self.controller.init(samples), "link_draw": self.first_draws}

    def step(self, memory: Arrays, samples: Samples) -> tuple[Arrays, Array]:
        draws = memory["link_draw"]
        with_losses = Samples(samples, **{LINK_LOST: draws < self.threshold})
        kept, u = self.controller.step(memory, with_losses)
        return {**kept, "link_draw": draws * _MULTIPLIER % _MODULUS}, u
