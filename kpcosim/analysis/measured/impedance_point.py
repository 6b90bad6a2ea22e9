"""The impedance at one frequency, measured on the running loop as a network analyser does.

A sine is added to the node's `load_current`. Half the difference between two runs with opposite
signs is free of ripple, drift and even harmonics. A second pair, with half the amplitude, a
quarter turn of phase and coarser steps, shows whether the answer depends on any of those.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kpcosim.analysis.linear.forced_response import Phasors
from kpcosim.analysis.linear.linear_loop import on_circle
from kpcosim.analysis.measured.bench import Bench
from kpcosim.base.signals import Vector
from kpcosim.errors import InputError
from kpcosim.simulation.timeline import Track

# The sine is a staircase, which any FMU can take. The voltage is read in the middle of each step.
_GOLDEN = (math.sqrt(5) - 1) / 2  # of a period: no clock is in step with it, so no image aliases
_STEPS_IN_CYCLE = 32  # or more: the steps add (π/32)²/6 = 0.16% of the node capacitor's impedance
_FINER = 2  # times as many in the runs that give the answer
_SWING = 0.005  # of the voltage: some twenty counts of a 12-bit ADC, and still nearly linear
_MOST_CURRENT = 0.2  # of the largest current at rest
_PILOT_CURRENT = 1e-3  # A, to find the size of Z where no current flows at rest
_AMPLITUDES = (1, 4, 1 / 4, 1 / 16)  # tried in turn: above the rounding, or below the limits
_GOOD = 0.01  # an error that needs no other amplitude

# A run has three windows. The first lets the response settle, and the others must agree.
_CYCLES = 2  # in a window, at least
_SLOWEST_SAMPLES = 100  # in a window, at least
_WINDOW_LENGTHS = (1, 4, 16)
_STEADY = 0.003
_MOST_ROWS = 500_000  # of a run, which bounds its memory


class MeasuredPoint(NamedTuple):
    impedance: complex
    """In Ω. NaN if no run has completed."""

    error: float
    """As a share of its size: the most by which two windows or two amplitudes differ."""


@dataclass(frozen=True)
class CurrentInjection:
    """At one node, which counts from 0. Raises SimulationError if the loop finds no rest."""

    bench: Bench
    node: int

    def __post_init__(self) -> None:
        experiment = self.bench.scenario
        if experiment.plant.fmu.first_look.fixed_step:
            raise InputError(
                f"{experiment.origin}: the impedance cannot be measured on an FMU that takes only "
                "whole steps, since the voltage between the samples is part of it."
            )
        self.bench.check_settled()

    @cached_property
    def voltage(self) -> float:
        """In V, at rest."""
        return float(self._at_rest("V")[self.node])

    @cached_property
    def most_current(self) -> float:
        """In A, from the largest current of the coils and the loads. Infinite if none flows."""
        signals = self.bench.signals
        currents = [signals["load_current"], self._at_rest("I")]
        voltage = abs(self._at_rest("V")).max()
        if "load_conductance" in signals:
            currents.append(signals["load_conductance"] * voltage)
        if "load_power" in signals and voltage:
            currents.append(signals["load_power"] / voltage)
        return _MOST_CURRENT * float(abs(np.concatenate(currents)).max()) or math.inf

    @property
    def lowest_frequency(self) -> float:
        """In Hz, that of the longest run that is made."""
        return 3 * _CYCLES * _FINER / (_MOST_ROWS * _GOLDEN * self.bench.period)

    @property
    def highest_frequency(self) -> float:
        """In Hz, that at which the shortest run has the most rows."""
        return _MOST_ROWS / (3 * self._shortest_window * _STEPS_IN_CYCLE * _FINER)

    def measure(self, frequency: float, expected: float | None = None) -> MeasuredPoint:
        """At so many Hz. `expected` is about |Z|, and sets the amplitude."""
        if expected is None:
            pilot = self.most_current / 10 if self.most_current < math.inf else _PILOT_CURRENT
            expected = abs(self._steady(frequency, pilot).impedance)
        amplitude = self.most_current
        if expected > 0:
            amplitude = min(amplitude, _SWING * abs(self.voltage) / expected)
        best = MeasuredPoint(complex(math.nan, math.nan), math.inf)
        for factor in _AMPLITUDES:
            full = self._steady(frequency, factor * amplitude, _FINER)
            half = self._steady(frequency, 0.5j * factor * amplitude)
            error = max(full.error, half.error, _apart(full.impedance, half.impedance))
            if error < best.error:
                best = MeasuredPoint(full.impedance, error)
            if best.error <= _GOOD:
                break
        return best

    @property
    def _shortest_window(self) -> float:
        return _SLOWEST_SAMPLES * self.bench.longest_period

    def _at_rest(self, name: str) -> Vector:
        rows = self.bench.settling.run.signal(name)
        return np.asarray(rows[-len(rows) // 4 :].mean(axis=0))

    def _steady(self, frequency: float, current: complex, parts: int = 1) -> MeasuredPoint:
        """Under one phasor of the current, from ever longer runs until two windows agree."""
        step = _GOLDEN * self.bench.period
        step /= parts * math.ceil(step * frequency * _STEPS_IN_CYCLE)
        shortest = math.ceil(max(_CYCLES / frequency, self._shortest_window) / step)
        point = MeasuredPoint(complex(math.nan, math.nan), math.inf)
        if not 0 < abs(current) < math.inf:
            return point
        for length in _WINDOW_LENGTHS:
            rows = length * shortest
            if length > 1 and 3 * rows > _MOST_ROWS:
                break
            middles = (np.arange(3 * rows) + 0.5) * step
            turns = on_circle(2 * np.pi * frequency * middles)
            response = self._response(middles, step, (current * turns).real)
            if response is None:
                break
            drawn = current * np.sinc(frequency * step)  # the staircase's part at this frequency
            windows = (slice(rows, 2 * rows), slice(2 * rows, None))
            before, last = (-_phasor(response[w], turns[w]) / drawn for w in windows)
            point = MeasuredPoint(last, _apart(last, before))
            if point.error <= _STEADY:
                break
        return point

    def _response(self, middles: Vector, step: float, current: Vector) -> Vector | None:
        """The odd part of the voltage's answer to a staircase. None if a run breaks off."""
        times = self.bench.settling.lead * self.bench.period + middles
        voltages = []
        for sign in (1, -1):
            staircase = Track.held(times - step / 2, sign * current)
            run = self.bench.run(times, offsets={("load_current", self.node): staircase})
            if run.outcome.status != "completed":
                return None
            voltages.append(run.signal("V")[-len(times) :, self.node])
        return np.asarray((voltages[0] - voltages[1]) / 2)


def _apart(first: complex, second: complex) -> float:
    """As a share of the first. Infinite if that is zero, or if either is not known."""
    gap = abs(first - second)
    return gap / abs(first) if first and math.isfinite(gap) else math.inf


def _phasor(values: Vector, turns: Phasors) -> complex:
    """P in values ≈ Re(P turns) + a line, by least squares under a Hann window."""
    place = np.linspace(-1, 1, len(values))
    weights = np.cos(np.pi / 2 * place)
    basis = np.column_stack([turns.real, -turns.imag, np.ones(len(place)), place])
    fit = np.linalg.lstsq(weights[:, None] * basis, weights * values)[0]
    return complex(fit[0], fit[1])
