"""What a plant's response to two small steps tells: where it rests, how fast, in which sense."""

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpcosim.base.signals import Matrix, Vector
from kpcosim.laws.law import Law, Samples
from kpcosim.plants.converters import CONVERTERS, Converter
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from kpcosim.simulation import runs
from kpcosim.simulation.simulation import Trajectory
from kpcosim.tracing.methods import Array

_SAMPLES = 1000  # under each of the three inputs
_SPANS = 10.0 ** np.arange(-5, 6)  # seconds under each
_PATIENCE = 2.0  # seconds of one trial, after which none ten times as long is begun
_DRIFT, _RIPPLE = 0.002, 0.2  # of the response, that a settled signal may have


class _GivenInput(Law):
    def step(self, memory: Any, samples: Samples) -> tuple[Any, Array]:
        return memory, samples["input_reference"]


@dataclass(frozen=True)
class StepTest:
    """The input is `u`, then `u + step`, then `u + 2 step`, each for `span` seconds."""

    run: Trajectory
    u: Vector
    step: Vector
    span: float
    fixed_step: float | None

    def level(self, signal: str, phase: int, tenth: int = 9) -> Vector:
        """The mean over a tenth of the time under one input."""
        return np.asarray(self._tenth(signal, phase, tenth).mean(axis=0))

    def change(self, signal: str) -> Matrix:
        """After the first step, for each unit of it. `times` has the rows' times."""
        values = self.run.signal(signal)
        before = values[np.flatnonzero(self._after)[0] - 1]
        return np.asarray((values[self._after] - before) / self.step.mean())

    @property
    def times(self) -> Vector:
        return np.asarray(self.run.times[self._after] - self.span)

    def settled(self, signals: list[str]) -> bool:
        for signal in signals:
            size = abs(self.change(signal)).max() * abs(self.step.mean())
            for phase in range(3):
                drift = abs(self.level(signal, phase) - self.level(signal, phase, 7)).max()
                ripple = self._tenth(signal, phase, 9).std(axis=0).max()
                if not (drift < _DRIFT * size and ripple < _RIPPLE * size):
                    return False
        return True

    @property
    def _after(self) -> Any:
        return (self.run.times > self.span * (1 + 1e-9)) & (self.run.times < 2 * self.span)

    def _tenth(self, signal: str, phase: int, tenth: int) -> Matrix:
        share = (self.run.times / self.span - phase) * 10 - tenth
        return np.asarray(self.run.signal(signal)[(share >= 0) & (share < 1)])


def step_tests(
    plant: Mapping[str, Any], signals: list[str], u: Vector, step: Vector, fixed_step: float | None
) -> list[StepTest]:
    """Ever longer ones, until the signals settle or the plant gives out."""
    tests: list[StepTest] = []
    spans = _SPANS if fixed_step is None else fixed_step * _SAMPLES * 10.0 ** np.arange(4)
    for span in spans.tolist():
        began = _seconds_spent()
        run = _stepped(plant, u, step, span, fixed_step is None)
        if run.outcome.status != "completed":
            break
        tests.append(StepTest(run, u, step, span, fixed_step))
        if tests[-1].settled(signals) or _seconds_spent() > began + _PATIENCE:
            break
    return tests


def _seconds_spent() -> float:
    """Of the processor, in children too. Where their time is not counted, of the clock."""
    return sum(os.times()[:4]) if os.name == "posix" else time.perf_counter()


def _stepped(
    plant: Mapping[str, Any], u: Vector, step: Vector, span: float, fine: bool
) -> Trajectory:
    period = span / _SAMPLES
    scenario = {
        "plant": plant,
        "controller": {"input_reference": u},
        "sampling": {"period": period},
        "simulation": {"stop_time": 3 * span, "tolerance": 1e-6},
        "events": [{"time": n * span, "input_reference": u + n * step} for n in (1, 2)],
    }
    with assemble(read_scenario(scenario, None, _GivenInput())).opened() as experiment:
        # A response may rise within the first sample, and still ring for long.
        rows = experiment.clock.row_times
        early = span + period * np.geomspace(1e-3, 0.9, 40)
        return runs.sampled(experiment).recording(np.union1d(rows, early) if fine else rows).trial()


def rise(times: Vector, response: Vector) -> tuple[float, float]:
    """Its largest size, signed as it first moves, and the time that it takes to 63% of that."""
    peak = float(abs(response).max())
    moving = int(np.argmax(abs(response) >= 0.2 * peak))
    return peak * np.sign(response[moving]), float(times[np.argmax(abs(response) >= 0.63 * peak)])


def converter_of(test: StepTest) -> Converter | None:
    """By the voltage at rest."""
    V = [float(test.level("V", phase).mean()) for phase in range(3)]
    if V[0] <= 0 or V[1] == V[0]:
        return None
    u = float(test.u.mean())
    step = float(test.step.mean())
    return next((kind for kind in CONVERTERS.values() if kind.resembles(u, step, V)), None)
