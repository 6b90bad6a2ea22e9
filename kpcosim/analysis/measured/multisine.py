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
from kpcosim.analysis.measured.amplitude import ADVICE, amplitude, most_linear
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


class _OppositeRuns(NamedTuple):
    """From two runs, with the test signal and with its opposite."""

    height: float
    added: Vector
    """What the loop adds to the test signal, for a height of 1."""

    odd: Matrix
    """The part of the regulated output that changes its sign with the test signal."""

    even: Matrix
    """The rest of it, which in a linear loop does not depend on the height."""


@dataclass(frozen=True)
class Multisine:
    bench: Bench
    opening: Opening

    def measure(self, samples: int) -> Sensitivities:
        """With so many, an odd number, in a repetition. Raises SimulationError."""
        pilot = _test_signal(_PILOT_SAMPLES, seed=0)
        at_zero = self.bench.are_at_zero([self.opening])
        pair = most_linear(
            lambda size: self._answer(pilot, size, 1), _distortion, _GOOD, at_zero=at_zero
        )
        if pair.distortion > _MOST_DISTORTION:
            raise SimulationError(
                f"no amplitude of a test signal at {self.opening.name} gives a linear answer. "
                f"{ADVICE}, or name another signal with --at"
            )
        size = amplitude(pair.step)
        larger = self._sensitivity(_test_signal(samples, seed=1), size)
        smaller = self._sensitivity(_test_signal(samples, seed=2), size / 2)
        return Sensitivities(larger, smaller, _RMS * size * self.bench.size(self.opening))

    def _sensitivity(self, signal: Vector, size: float) -> Complex:
        answer = self._answer(signal, size, 2)
        if answer is None:
            raise SimulationError(f"a run with a test signal at {self.opening.name} broke off")
        added = answer.added
        # What is left of a slow mode's transient is a ramp, which one more sample shows.
        ramp = (added[-1] - added[0]) * np.linspace(-0.5, 0.5, len(added))
        return np.asarray(1 + np.fft.rfft((added - ramp)[:-1]) / np.fft.rfft(signal))

    def _answer(self, signal: Vector, size: float, repetitions: int) -> _OppositeRuns | None:
        """Through the signal's last repetition and one more sample. None if a run broke off."""
        opening = self.opening
        clock = opening.clock
        lead_time = self.bench.settling.lead * self.bench.period
        first = max(math.ceil((lead_time - clock.offset) / clock.true_period), 0) + 1
        values = np.concatenate([np.zeros(first), np.tile(signal, repetitions), signal[:1]])
        read = np.arange(len(values) - len(signal) - 1, len(values))
        times = clock.offset + (read + opening.lag) * clock.true_period
        height = size * self.bench.size(opening)

        seen = []
        regulated = []
        for sign in (1, -1):
            run = self.bench.run(times, Stimulus(lambda _: values, {opening: sign * height}))
            if run.outcome.status != "completed":
                return None
            seen.append(run.rows[1:, run.columns.index(opening.column)])
            regulated.append(run.signal(self.bench.regulated)[1:])
        added = (seen[0] - seen[1]) / (2 * height) - values[read]
        up, down = regulated
        return _OppositeRuns(height, added, (up - down) / 2, (up + down) / 2)


def _test_signal(samples: int, seed: int) -> Vector:
    """One repetition. Its phases are drawn, and are the same in every call."""
    lines = np.arange(samples // 2 + 1)
    phases = np.random.default_rng(seed).uniform(0, math.tau, len(lines))
    phases[0] = math.pi * (seed % 2)  # a constant has only a sign
    turns = np.cos(phases) + 1j * np.sin(phases)
    signal = np.fft.irfft(turns / np.sqrt(np.maximum(lines, _FLAT_LINES)), samples)
    return np.asarray(signal * _RMS / np.sqrt(np.mean(signal**2)))


def _distortion(larger: _OppositeRuns | None, smaller: _OppositeRuns | None) -> float:
    """An answer of nothing at all may be that of a signal under one count.

    A clamp on an outer loop hardly shows in the opened signal, and does in the regulated output.
    A clamp on one side cuts the same share off every large amplitude, but differs with the sign.
    """
    if larger is None or smaller is None:
        return math.inf
    size = min(np.linalg.norm(larger.added), np.linalg.norm(smaller.added))
    if size <= _NO_ANSWER * math.sqrt(len(larger.added)):
        return math.inf
    shares = [np.linalg.norm(larger.added - smaller.added) / size]
    response = np.linalg.norm(larger.odd)
    if response > _NO_ANSWER * np.linalg.norm(larger.even):
        scaled = smaller.odd * larger.height / smaller.height
        shares.append(np.linalg.norm(larger.odd - scaled) / response)
        shares.append(np.linalg.norm(larger.even - smaller.even) / response)
    return float(max(shares))
