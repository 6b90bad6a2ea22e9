"""The sensitivity S = 1/(1 + L) at one opening, measured with all frequencies at once.

The test signal repeats, and is a sum of sines at every multiple of its own frequency, with the same
power in each octave. The loop stays closed, so the plant may be unstable by itself. S is the
opened signal over the test signal, in the second of two repetitions. See Pintelon and Schoukens,
System Identification: A Frequency Domain Approach (2012), chapters 2 to 5.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kpcosim.analysis.linear.loop_margins import Complex
from kpcosim.analysis.measured.amplitude import amplitude, most_linear
from kpcosim.analysis.measured.bench import Bench, Stimulus
from kpcosim.analysis.measured.openings import Opening
from kpcosim.base.signals import Matrix, Vector
from kpcosim.errors import SimulationError

_PILOT_SAMPLES = 1009  # of the short runs that choose the amplitude
_GOOD = 2e-3  # a distortion that needs no other amplitude: it moves the phase by 0.1°
_MOST_DISTORTION = 0.3  # beyond which the loop has no gain to speak of
_NO_ANSWER = 1e-9  # of the test signal: its own round-off
_FLAT_LINES = 4  # the lowest have one size, or they would take most of the power
_RMS = 0.5  # of the amplitude, so that the peaks stay near it


class Sensitivities(NamedTuple):
    """S at the multiples of the test signal's frequency, from 0 to half the sampling frequency."""

    larger: Complex
    smaller: Complex
    """With other phases and half the amplitude, so it differs by noise and distortion."""

    amplitude: float
    """The root mean square of the larger test signal, in the unit of the opened signal."""


@dataclass(frozen=True)
class Multisine:
    bench: Bench
    opening: Opening

    def measure(self, samples: int) -> Sensitivities:
        """With so many, an odd number, in a repetition. Raises SimulationError."""
        pilot = _test_signal(_PILOT_SAMPLES, seed=0)
        pair = most_linear(lambda size: self._answer(pilot, size, 1), _distortion, _GOOD)
        if pair.distortion > _MOST_DISTORTION:
            raise SimulationError(
                f"no amplitude of a test signal at {self.opening.name} gives a linear answer"
            )
        size = amplitude(pair.step)
        larger = self._sensitivity(_test_signal(samples, seed=1), size)
        smaller = self._sensitivity(_test_signal(samples, seed=2), size / 2)
        return Sensitivities(larger, smaller, _RMS * size * self.bench.size(self.opening))

    def _sensitivity(self, signal: Vector, size: float) -> Complex:
        answer = self._answer(signal, size, 2)[:, 0]
        if len(answer) <= len(signal):
            raise SimulationError(f"a run with a test signal at {self.opening.name} broke off")
        # What is left of a slow mode's transient is a ramp, which one more sample shows.
        ramp = (answer[-1] - answer[0]) * np.linspace(-0.5, 0.5, len(answer))
        return np.asarray(1 + np.fft.rfft((answer - ramp)[:-1]) / np.fft.rfft(signal))

    def _answer(self, signal: Vector, size: float, repetitions: int) -> Matrix:
        """What the loop adds to the test signal, through its last repetition and one more sample.

        It is half the difference between runs with opposite signs, and empty if one broke off.
        """
        opening = self.opening
        clock = opening.clock
        lead_time = self.bench.settling.lead * self.bench.period
        first = max(math.ceil((lead_time - clock.offset) / clock.true_period), 0) + 1
        values = np.concatenate([np.zeros(first), np.tile(signal, repetitions), signal[:1]])
        read = np.arange(len(values) - len(signal) - 1, len(values))
        times = clock.offset + (read + opening.lag) * clock.true_period
        height = size * self.bench.size(opening)

        seen = []
        for sign in (1, -1):
            run = self.bench.run(times, Stimulus(lambda _: values, {opening: sign * height}))
            if run.outcome.status != "completed":
                return np.zeros((0, 1))
            seen.append(run.rows[1:, run.columns.index(opening.column)])
        return np.asarray((seen[0] - seen[1]) / (2 * height) - values[read])[:, None]


def _test_signal(samples: int, seed: int) -> Vector:
    """One repetition. Its phases are drawn, and are the same in every call."""
    lines = np.arange(samples // 2 + 1)
    phases = np.random.default_rng(seed).uniform(0, math.tau, len(lines))
    phases[0] = math.pi * (seed % 2)  # a constant has only a sign
    turns = np.cos(phases) + 1j * np.sin(phases)
    signal = np.fft.irfft(turns / np.sqrt(np.maximum(lines, _FLAT_LINES)), samples)
    return np.asarray(signal * _RMS / np.sqrt(np.mean(signal**2)))


def _distortion(larger: Matrix, smaller: Matrix) -> float:
    """An answer of nothing at all may be that of a signal under one count."""
    if not (len(larger) and len(smaller)):
        return math.inf
    size = min(np.linalg.norm(larger), np.linalg.norm(smaller))
    is_answer = size > _NO_ANSWER * math.sqrt(len(larger))
    return float(np.linalg.norm(larger - smaller) / size) if is_answer else math.inf
