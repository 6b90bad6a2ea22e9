"""Loop margins from a measured sensitivity, and how well they are known."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kpcosim.analysis.linear.loop_margins import Complex, LoopMargins, OpenedTask, task_margins
from kpcosim.analysis.measured.bench import Bench
from kpcosim.analysis.measured.multisine import Multisine, Sensitivities
from kpcosim.analysis.measured.openings import Opening
from kpcosim.base.signals import Vector

LEAST_SAMPLES = 8000
"""In a repetition of the test signal: so many average out the rounding near the crossover."""

_TIME_CONSTANTS = 5  # of the slowest mode in a repetition, which leave under 1% of its transient
_BETWEEN_LINES = 6  # points at least, which draw the narrowest resonance that is left to 0.5%
_NOISE = 2e-3  # of L, down to which neighbouring frequencies are averaged
_WIDEST = 0.08  # of the frequency, to each side: over that a first-order lag bends by 0.2%
_SIGNIFICANT = 10  # times its noise, below which S or 1 − S, and so L, is not known


class Accuracy(NamedTuple):
    """By how much the margins differ between two measurements, or between two ways to average."""

    phase: float
    """In degrees."""

    share: float
    """The largest, of the crossover frequency, the gain margin and the disk margin."""

    def __str__(self) -> str:
        """Rounded up, and never finer than the points between which S is drawn."""
        phase = max(math.ceil(10 * self.phase), 1) / 10
        percent = max(math.ceil(1000 * self.share), 1) / 10
        return f"{phase:g}° and {percent:g}%"


@dataclass(frozen=True)
class MeasuredLoop:
    opening: Opening
    sensitivity: "MeasuredSensitivity"
    margins: LoopMargins
    accuracy: Accuracy
    amplitude: float
    """Of the test signal: its root mean square, in the unit of the opened signal."""

    lowest_frequency: float
    """In Hz. It is 0 where the record is long enough for every mode that was seen."""


def wanted_samples(opening: Opening, decay_rate: float | None, lifetime: float) -> int:
    """In a repetition, for a loop with this decay rate in 1/s, or else this lifetime in s."""
    duration = _TIME_CONSTANTS / decay_rate if decay_rate else lifetime
    return max(LEAST_SAMPLES, math.ceil(duration / opening.clock.true_period))


def measure_loop(bench: Bench, opening: Opening, wanted: int, most: int) -> MeasuredLoop:
    """Of a stable loop. Raises SimulationError where it has no linear answer."""
    samples = _prime_from(min(wanted, most))
    lines = Multisine(bench, opening).measure(samples)
    is_resolved = wanted <= most
    period = opening.clock.true_period

    def margins_of(sensitivity: MeasuredSensitivity) -> LoopMargins:
        task = OpenedTask(np.zeros(1, dtype=np.intp), period, sensitivity)
        return task_margins(task, sensitivity.gives_gain)[0]

    best, *others = _sensitivities(lines, samples, is_resolved)
    margins = margins_of(best)
    gaps = [_apart(margins, margins_of(other)) for other in others]
    accuracy = Accuracy(max(gap.phase for gap in gaps), max(gap.share for gap in gaps))
    lowest = 0.0 if is_resolved else 1 / (samples * period)
    return MeasuredLoop(opening, best, margins, accuracy, lines.amplitude, lowest)


class MeasuredSensitivity:
    """S against the angle ωδ, along straight lines between its points."""

    def __init__(self, angles: Vector, values: Complex, noise: Vector) -> None:
        self._angles = angles
        self._values = values
        self._noise = noise

    def __call__(self, angles: Vector, inputs: NDArray[np.intp] | None = None) -> Complex:
        """A row for each angle, or with `inputs` a value."""
        values = np.interp(angles, self._angles, self._values)
        return np.asarray(values[:, None] if inputs is None else values)

    def angles(self) -> Vector:
        return self._angles

    def gives_gain(self, angles: Vector) -> NDArray[np.bool_]:
        """Whether L is known there. Where it is very large or very small, only noise is left."""
        S = np.interp(angles, self._angles, self._values)
        noise = np.interp(angles, self._angles, self._noise)
        is_measured = (angles > self._angles[0]) | (angles == 0)  # another end is no real L
        return np.asarray(is_measured & (np.minimum(abs(S), abs(1 - S)) > _SIGNIFICANT * noise))


def _sensitivities(
    lines: Sensitivities, samples: int, is_resolved: bool
) -> list[MeasuredSensitivity]:
    """The best one, and then those that show its error.

    Where the impulse response ends within a repetition, it gives S between the lines too.
    Each point is the mean over as many neighbours as its noise asks for.
    """
    length = 2 ** math.ceil(math.log2(_BETWEEN_LINES * samples))
    angles = np.linspace(0, math.pi, length // 2 + 1)
    per_line = length / samples
    larger, smaller = (_between(each, samples, angles, is_resolved) for each in lines[:2])
    places = np.arange(len(angles))
    widest = (_WIDEST * places).astype(int)
    nearby = widest + math.ceil(2 * per_line)
    # The smaller has twice the noise. So the best mean is this, with 0.4 of their difference's.
    both = (4 * larger + smaller) / 5
    noise = 0.4 * np.sqrt(abs(_means(abs(larger - smaller) ** 2, nearby)))
    smooth = _means(both, widest)
    allowed = _NOISE * abs(smooth * (1 - smooth))
    lines_needed = (noise / np.maximum(allowed, 1e-300)).clip(max=samples) ** 2
    reach = np.minimum(per_line * lines_needed / 2, widest).astype(int)
    left = noise / np.sqrt(np.maximum(2 * reach / per_line, 1))
    kept = slice(0 if is_resolved else math.ceil(per_line), None)
    versions = [(both, reach), (larger, reach), (smaller, reach), (both, reach // 2)]
    return [
        MeasuredSensitivity(angles[kept], _means(values, width)[kept], left[kept])
        for values, width in versions
    ]


def _between(lines: Complex, samples: int, angles: Vector, is_resolved: bool) -> Complex:
    if is_resolved:
        return np.fft.rfft(np.fft.irfft(lines, samples), 2 * (len(angles) - 1))
    return np.asarray(np.interp(angles, math.tau * np.arange(len(lines)) / samples, lines))


def _means(values: NDArray[Any], reach: NDArray[np.intp]) -> Complex:
    """Over so many neighbours to each side. Past the angle π, S is its own mirror image."""
    if not reach.any():
        return np.asarray(values, dtype=complex)
    count = len(values)
    mirrored = np.concatenate([values, np.conj(values[-2::-1])])
    sums = np.append(0, np.cumsum(mirrored))
    places = np.arange(count)
    first = np.maximum(places - reach, 0)
    after = places + reach + 1
    means = (sums[after] - sums[first]) / (after - first)
    return np.asarray(np.where(reach > 0, means, values))


def _apart(first: LoopMargins, second: LoopMargins) -> Accuracy:
    """A limit that only one of them has is as far off as can be."""
    shares = [
        _gap(1 / first.gain_margin, 1 / second.gain_margin),
        _gap(first.disk_margin, second.disk_margin),
        _gap(first.crossover_frequency or 0.0, second.crossover_frequency or 0.0),
    ]
    phases = np.minimum([first.phase_margin, second.phase_margin], 180)
    return Accuracy(float(np.ptp(phases)), max(shares))


def _gap(first: float, second: float) -> float:
    return abs(first - second) / max(first, second) if first != second else 0.0


def _prime_from(least: int) -> int:
    """No counter's cycle divides it, so that the images of one line fall on no other."""
    candidate = least | 1
    while any(candidate % divisor == 0 for divisor in range(3, math.isqrt(candidate) + 1, 2)):
        candidate += 2
    return candidate
