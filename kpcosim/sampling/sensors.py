"""From the outputs, after any filters, to what the law is told: offset, noise, ADC, losses."""

import zlib
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from kpcosim.base.signals import Layout, Limits, Matrix, limited
from kpcosim.tracing.forms import traced_once
from kpcosim.tracing.kernel import Kernel
from kpcosim.tracing.methods import Array, Arrays, stack, trace


def quantized(value: Array, resolution: Array, origin: Array = 0) -> Array:
    """The nearest of the levels `origin + k * resolution`."""
    return origin + resolution * np.floor((value - origin) / resolution + 0.5)


@dataclass(frozen=True)
class Sensor:
    """The chain of one signal, in this order. A part that is None is off."""

    signal: str
    offset: Array | None = None
    noise: Array | None = None  # standard deviation
    resolution: Array | None = None
    range: Limits | None = None

    def __call__(self, value: Array, normal: Array) -> Array:
        if self.offset is not None:
            value = value + self.offset
        if self.noise is not None:
            value = value + self.noise * normal
        if self.resolution is not None:
            value = quantized(value, self.resolution, self.range.lower if self.range else 0)
        return limited(value, self.range)


class Sensors:
    """The sensors of a plant. A lost sample leaves the controller with the last one that came."""

    def __init__(
        self, outputs: Layout, chains: tuple[Sensor, ...], loss_probability: float, seed: int
    ) -> None:
        self.outputs = outputs
        self.chains = tuple(chain for chain in chains if chain.signal in outputs)
        self.loss_probability = loss_probability
        self.seed = seed
        noisy = outputs.only(chain.signal for chain in self.chains if chain.noise is not None)
        self.draws = Layout({"(lost)": 1}) + noisy

    @cached_property
    def kernel(self) -> Kernel:
        """(last measured, true outputs, draws) -> (measured,)"""

        def definition(
            chains: tuple[Sensor, ...], last: Arrays, true: Arrays, draws: Arrays
        ) -> list[Array]:
            seen = dict(true)
            for chain in chains:
                seen[chain.signal] = chain(true[chain.signal], draws.get(chain.signal))
            fresh = stack(self.outputs, seen)
            return [np.where(draws["(lost)"], stack(self.outputs, last), fresh)]

        tracer = partial(trace, self.chains, definition, self.outputs, self.outputs, self.draws)
        return traced_once((Sensors, repr(self.outputs)), self.chains, tracer)


class Draws:
    """The random numbers of one task, a row a sample: 1 if it is lost, then each sensor's noise.

    Each part of each task has a stream of its own, so that neither the other parts nor the lengths
    of the stretches change what it draws.
    """

    def __init__(self, sensors: Sensors, task: int) -> None:
        self._sensors = sensors
        self._streams = {
            name: np.random.default_rng([sensors.seed, zlib.crc32(name.encode()), task])
            for name in sensors.draws
        }
        self._first = 0
        self._rows = self._drawn(1)
        self._rows[0, 0] = 0.0  # there is no earlier sample to fall back on

    def rows(self, first: int, count: int) -> Matrix:
        """At least `count` of them, from sample `first` on. Earlier ones are forgotten."""
        kept = self._rows[first - self._first :]
        if len(kept) < count:
            kept = np.concatenate([kept, self._drawn(count - len(kept))])
        self._first = first
        self._rows = kept
        return kept

    def _drawn(self, samples: int) -> Matrix:
        layout = self._sensors.draws
        rows = np.empty((samples, layout.size))
        (_, losses), *noises = self._streams.items()
        rows[:, 0] = losses.random(samples) < self._sensors.loss_probability
        for name, stream in noises:
            rows[:, layout[name]] = stream.standard_normal((samples, layout.sizes[name]))
        return rows
