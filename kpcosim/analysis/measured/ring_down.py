"""How the loop answers a long pulse, and how it rings down after that.

The pulse is on every input of the plant, every reference and every load current. It is long, since
a slow mode takes next to nothing from a short one. Half the difference between two runs with
opposite pulses is free of the start-up, of ripple and drift, and of even harmonics.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kpcosim.analysis.measured.amplitude import (
    LOWEST_STEP,
    Pair,
    amplitude,
    highest_step,
    most_linear,
)
from kpcosim.analysis.measured.bench import LEAST_SCALE, Bench, Stimulus, unequal
from kpcosim.analysis.measured.modes import (
    LEAST_ROWS,
    Mode,
    envelope_decay,
    fitted_modes,
    growth_rate,
)
from kpcosim.analysis.measured.openings import input_openings
from kpcosim.base.signals import Flags, Matrix, Vector
from kpcosim.simulation.simulation import Trajectory
from kpcosim.simulation.timeline import Track

_PULSE = 0.25  # of the record
_PULSED = ("voltage_reference", "input_reference", "load_current")

LINEAR = 0.2
"""The most distortion of a response that is read: that of a pulse of some ten counts."""

_CLEAN = 1e-4  # a distortion that needs no other amplitude
_AS_GOOD = 2  # times a shorter record's distortion: a longer one has higher peaks of noise
_NEAR = 0.03  # of the regulated output: farther from its rest, the loop has other poles
_ABOVE_NOISE = 3  # a response within this factor of the late noise has died out
_STALLED = 1e-6  # of a response's peak: round-off can stop a slow integrator so far from its rest
_ERASED = 1e-4  # of a response's peak: a free oscillation keeps far more, as a shift of its phase
_ROUND_OFF = 1e-9  # of a response's peak: the least noise that is reckoned with


@dataclass(frozen=True)
class FreeResponse:
    """What follows the pulse."""

    modes: list[Mode]
    """Their decay is in 1/s."""

    envelope_rate: float | None
    """In 1/s, at which its size falls, if it does so evenly."""

    lifetime: float
    """In s, until it is lost in the noise, or else until the record ends."""

    has_died_out: bool
    fall: float
    """Its motion in the last quarter, over that in the second."""

    has_offset: bool
    """True if it ends farther from 0 than it has moved in its second half."""

    is_rough: bool
    """True if what is left at its end does not scale with the pulse, as rounding does not."""

    is_erased: bool
    """True if next to nothing is left. A swing that stays has then kept its phase."""


@dataclass(frozen=True)
class RingDown:
    bench: Bench
    samples: int
    shorter: Pair[Matrix] | None = None
    """The most linear one of a shorter record."""

    runs: dict[float, Trajectory] = field(default_factory=dict)
    """By the height of the pulse, which has either sign."""

    @cached_property
    def pair(self) -> Pair[Matrix]:
        """The most linear one."""
        if self.kept_pair:
            return self.kept_pair
        at_zero = self.bench.are_at_zero(input_openings(self.bench.experiment))
        larger = self.response(amplitude(0))
        smaller = self.response(amplitude(-1))
        if self.is_open:
            self.response(amplitude(highest_step(at_zero)))  # which may yet move the controller
        if self.is_open:
            return Pair(0, larger, smaller, self._unlikeness(larger, smaller))
        return most_linear(self.response, self._distortion, _CLEAN, at_zero=at_zero)

    @cached_property
    def kept_pair(self) -> Pair[Matrix] | None:
        """At the amplitudes of the shorter record, if they are as good here. That saves runs."""
        shorter = self.shorter
        if shorter is None or shorter.distortion > LINEAR:
            return None
        larger = self.response(amplitude(shorter.step))
        smaller = self.response(amplitude(shorter.step - 1))
        compare = self._unlikeness if self.is_open else self._distortion
        distortion = compare(larger, smaller)
        if distortion > min(max(_AS_GOOD * shorter.distortion, _CLEAN), LINEAR):
            return None
        return Pair(shorter.step, larger, smaller, distortion)

    @property
    def usual_distortion(self) -> float:
        return self._distortion(self.response(amplitude(0)), self.response(amplitude(-1)))

    @property
    def is_open(self) -> bool:
        """Whether no pulse so far has moved the controller's output."""
        responses = (self.response(size) for size in list(self.runs) if size > 0)
        return all(self._is_whole(each) and not self._moves_u(each) for each in responses)

    def response(self, height: float) -> Matrix:
        """Of the outputs and u, for a height of 1. It ends where a run broke off."""
        up = self._signals(self.run(height))
        down = self._signals(self.run(-height))
        rows = min(len(up), len(down))
        return (up[:rows] - down[:rows]) / (2 * height)

    def run(self, height: float) -> Trajectory:
        if height not in self.runs:
            self.runs[height] = self._pulsed_run(height)
        return self.runs[height]

    def free_response(self) -> FreeResponse:
        larger = self.pair.larger[self._free_row :]
        smaller = self.pair.smaller[self._free_row :]
        late = slice(len(larger) // 2, None)
        final = larger[-len(larger) // 20 :].mean(axis=0)
        distance = abs(larger - final)
        noise = np.ptp((larger - smaller)[late], axis=0) + _ROUND_OFF * abs(larger).max(axis=0)
        is_alive = (distance > _ABOVE_NOISE * noise).any(axis=1)
        end = int(np.flatnonzero(is_alive).max(initial=0)) + 1
        fitted = slice(end // 4, max(end, end // 4 + LEAST_ROWS))  # the fast modes are gone there
        envelope = envelope_decay(larger[fitted], smaller[fitted])
        late_spread = (distance + abs(larger - smaller))[late].max(axis=0)
        least_offset = _ABOVE_NOISE * (noise + late_spread) + _STALLED * abs(larger).max(axis=0)
        left = np.ptp(smaller[-len(smaller) // 3 :], axis=0)
        _, second, _, last = np.array_split(larger / np.where(noise > 0, noise, np.inf), 4)
        return FreeResponse(
            modes=self._per_second(fitted_modes(larger[fitted], smaller[fitted])),
            envelope_rate=None if envelope is None else envelope / self._spacing,
            lifetime=end * self._spacing,
            has_died_out=end < late.start,
            fall=float(last.std(axis=0).max() / max(second.std(axis=0).max(), _ROUND_OFF)),
            has_offset=bool((abs(final) > least_offset).any()),
            is_rough=bool((left < _ABOVE_NOISE * noise).all()),
            is_erased=bool((left <= _ERASED * abs(smaller).max(axis=0)).all()),
        )

    def creeps_away(self, samples: int) -> bool:
        """Whether the regulated output ends off its rest, after a pulse in a record so long.

        Rounding hides a slow mode that a zero nearly cancels, as that of an integrator with the
        wrong sign. Given time, it shows.
        """
        height = amplitude(self.pair.step)
        name = self.bench.regulated
        long_run = RingDown(self.bench, samples).run(height)
        if long_run.outcome.status != "completed":
            return True
        early = last_quarter(self.run(height).signal(name))
        late = np.array_split(long_run.signal(name), 10)[-1]
        noise = np.ptp(early, axis=0) + self.bench.count(name)
        return bool((abs(late.mean(axis=0) - early.mean(axis=0)) > _ABOVE_NOISE * noise).any())

    def growth(self) -> float | None:
        """In 1/s, of a mode that doubles while the loop is linear under the smallest pulses."""
        larger = self.response(amplitude(LOWEST_STEP))
        smaller = self.response(amplitude(LOWEST_STEP - 1))
        rows = min(len(larger), len(smaller))
        sizes = np.maximum.accumulate(abs(larger[:rows]))
        has_parted = (abs(larger[:rows] - smaller[:rows]) > LINEAR * sizes).all(axis=1)
        end = int(np.append(has_parted | self._has_left(rows), True).argmax())
        start = self._free_row if end > 2 * self._free_row else 0  # with no edge of the pulse
        end = end if start else min(end, self._free_row - 1)
        u = commands(self.run(amplitude(LOWEST_STEP - 1)))[1:][start + 1 : end]
        if not (np.diff(u, axis=0).any() or self.is_open):
            return None  # under one count, or inside a dead band, that is the plant's own mode
        modes = self._per_second(fitted_modes(larger[start:end], smaller[start:end]))
        duration = (end - start) * self._spacing
        rate = growth_rate(modes)
        return rate if rate and rate * duration > math.log(2) else None

    @cached_property
    def _times(self) -> Vector:
        return self.bench.row_times(self.bench.settling.lead, self.samples)

    @property
    def _spacing(self) -> float:
        return float(self._times[1] - self._times[0])

    @cached_property
    def _edges(self) -> Vector:
        """Of the pulse, in s. Each is just before a sample, so that no rounding moves it."""
        first = self.bench.settling.lead + 1 - 1e-3
        last = first + math.floor(_PULSE * self.samples)
        return np.array([first * self.bench.period, last * self.bench.period])

    @property
    def _free_row(self) -> int:
        return int(self._times.searchsorted(self._edges[1]))

    def _pulsed_run(self, height: float) -> Trajectory:
        bench = self.bench
        start, end = self._edges
        openings = input_openings(bench.experiment)
        factors = {
            opening: height * weight * bench.size(opening)
            for opening, weight in zip(openings, unequal(len(openings))[::-1], strict=True)
        }
        stimulus = Stimulus(lambda times: 1.0 * ((start <= times) & (times < end)), factors)
        # On the samples before the edges, since an FMU with a fixed step cannot stop between two.
        steps = np.floor(self._edges / bench.period) * bench.period
        offsets = {}
        for name in bench.signals.keys() & _PULSED:
            values = bench.signals[name]
            sizes = height * np.maximum(abs(values), LEAST_SCALE) * unequal(len(values))
            for i, size in enumerate(sizes):
                offsets[name, i] = Track(steps, np.array([size, 0.0]), np.zeros(2))
        return bench.run(self._times, stimulus, offsets)

    def _signals(self, run: Trajectory) -> Matrix:
        """The loop's own outputs, of which a meter's reading is none, and then the commands."""
        plant = self.bench.experiment.plant
        names = dict.fromkeys([self.bench.regulated, *plant.port.measured])
        columns = [run.signal(name) for name in names if name in plant.outputs]
        return np.hstack([*columns, commands(run)])[1:]

    def _has_left(self, rows: int) -> Flags:
        """At which of so many rows the loop is no longer near where the pulse found it."""
        output = self.run(amplitude(LOWEST_STEP - 1)).signal(self.bench.regulated)[1 : rows + 1]
        size = max(abs(output[:1]).max(initial=0.0), LEAST_SCALE)
        return np.asarray(abs(output - output[:1]).max(axis=1) > _NEAR * size)

    def _is_whole(self, response: Matrix) -> bool:
        return len(response) == len(self._times)

    def _moves_u(self, response: Matrix) -> bool:
        after_pulse = self._free_row + math.ceil(self.bench.longest_period / self._spacing)
        return bool(response[after_pulse:, -self.bench.experiment.plant.port.size :].any())

    def _distortion(self, larger: Matrix, smaller: Matrix) -> float:
        """Under one count, or inside a dead band, the plant alone would pass for a linear loop."""
        is_closed = all(self._is_whole(each) and self._moves_u(each) for each in (larger, smaller))
        return self._unlikeness(larger, smaller) if is_closed else math.inf

    def _unlikeness(self, larger: Matrix, smaller: Matrix) -> float:
        """The regulated output must be linear too: behind a clamp, an inner loop alone is."""
        regulated = slice(self.bench.experiment.plant.outputs.sizes[self.bench.regulated])
        of_regulated = _distortion(larger[:, regulated], smaller[:, regulated])
        return max(_distortion(larger, smaller), of_regulated)

    def _per_second(self, modes: list[Mode]) -> list[Mode]:
        return [mode._replace(decay=mode.decay / self._spacing) for mode in modes]


def command_signal(run: Trajectory) -> str:
    """The name of u as the controllers give it, before any delay and PWM."""
    return "u_command" if run.names("u_command") else "u"


def commands(run: Trajectory) -> Matrix:
    return run.signal(command_signal(run))


def last_quarter(signals: Matrix) -> Matrix:
    return np.array_split(signals, 4)[-1]


def _distortion(larger: Matrix, smaller: Matrix) -> float:
    """The largest difference over the largest value, of the middle one among the signals.

    A signal that hardly responds has only its noise, and must not decide.
    """
    peaks = abs(larger).max(axis=0)
    shares = abs(larger - smaller).max(axis=0)[peaks > 0] / peaks[peaks > 0]
    return float(np.median(shares)) if len(shares) else math.inf
