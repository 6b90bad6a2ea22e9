"""What a plant's response to small steps tells: where it rests, how fast it is, in which sense.

The tests grow tenfold in length until the response itself shows that they are long enough.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kpcosim.base.signals import Matrix, Vector
from kpcosim.errors import SimulationError
from kpcosim.laws.given_input import GivenInput
from kpcosim.plants.converters import CONVERTERS, Converter
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from kpcosim.simulation import runs
from kpcosim.simulation.simulation import Trajectory

_SAMPLES = 1000  # under each input
_SPANS = 10.0 ** np.arange(-5, 6)  # seconds under each input
_FIXED_STEP_SPANS = 4  # for an FMU with a fixed step, so that no test has over 3e6 of them
_TOLERANCE = 1e-6  # of the solver
_NOISE = 1e-11  # of a signal's size: a change below it is round-off

# What a settled signal may have, as shares of its response.
_DRIFT = 0.002
_RIPPLE = 0.2
_DRIFT_IN_RIPPLE = 0.1  # the drift of a sustained oscillation's mean, as a share of its ripple
_STEADY_CREEP = 0.8  # a mode that keeps this share of its speed is far slower than the test
_MAIN_MODE = 2.0  # a slow mode sets the time scale if it makes the response this much larger

# A response that grows as a power of the time has shown no time constant yet.
_LONG_SPAN = 100.0  # seconds, from which on such a response ends the tests
_SAME_POWER = 1e-3
_OTHER_POWER = 0.25  # a lag or an unstable mode leaves the power by this at half its time constant
_NOTABLE_CHANGE = 0.02  # of y: the time scale of a plant that has no time constant

_RISEN = 0.63  # of the peak, which a lag reaches after its time constant
_MOVING = 0.2  # of the peak: the response has then shown in which sense it moves


@dataclass(frozen=True)
class Excitation:
    """A plant, and the step to try on it."""

    plant: Mapping[str, Any]
    signals: list[str]
    u: Vector
    step: Vector
    fixed_step: float | None

    @property
    def spans(self) -> list[float]:
        if self.fixed_step is None:
            return list(map(float, _SPANS))
        return [self.fixed_step * _SAMPLES * 10.0**k for k in range(_FIXED_STEP_SPANS)]


@dataclass(frozen=True)
class StepResponse:
    """Of one output to a step in all inputs at once."""

    gain: float
    """Its largest size for each unit of the step, signed as it first moves."""

    time_scale: float
    span: float
    """In seconds, for how long it was watched."""


@dataclass(frozen=True)
class StepTest:
    """The input is `u`, then `u + step`, then `u + 2 step`, each for `span` seconds."""

    run: Trajectory
    u: Vector
    step: Vector
    span: float
    feedthrough: frozenset[str]

    def level(self, signal: str, phase: int, tenth: int = 9) -> Vector:
        """The mean over a tenth of the time under one input."""
        return np.asarray(self._tenth(signal, phase, tenth).mean(axis=0))

    def change(self, signal: str) -> Matrix:
        """After the first step, for each unit of it. `times` has the rows' times."""
        values = self.run.signal(signal)
        before = values[np.flatnonzero(self._after)[0] - 1]
        return np.asarray((values[self._after] - before) / self.step.mean())

    def motion(self, signal: str) -> Matrix:
        """The change without the jump of an output that follows u at once."""
        change = self.change(signal)
        return change - change[0] if signal in self.feedthrough else change

    @property
    def times(self) -> Vector:
        return np.asarray(self.run.times[self._after] - self.span)

    def size(self, signal: str) -> float:
        """Of its motion, in its own unit. 0 if that is round-off."""
        size = float(abs(self.motion(signal)).max() * abs(self.step.mean()))
        return size if size > _NOISE * abs(self.run.signal(signal)).max() else 0.0

    def settles(self, signals: list[str]) -> bool:
        moving = [name for name in signals if self.size(name) or name not in self.feedthrough]
        for signal in moving:
            size = self.size(signal)
            for drift, ripple in self._ends(signal):
                if not (drift < _DRIFT * size and ripple < _RIPPLE * size):
                    return False
        return bool(moving)

    def oscillates(self, signals: list[str]) -> bool:
        """Whether the means are at rest, under a ripple that is too large for a settled signal."""
        has_ripple = False
        for signal in signals:
            size = self.size(signal)
            for drift, ripple in self._ends(signal):
                if drift > _DRIFT * size + _DRIFT_IN_RIPPLE * ripple:
                    return False
                has_ripple = has_ripple or ripple > _RIPPLE * size
        return has_ripple

    def creeps(self, signals: list[str]) -> bool:
        """Whether a signal goes on one way at a steady speed, however slowly."""
        for signal in signals:
            levels = np.array([self.level(signal, 1, tenth) for tenth in range(4, 10)])
            moves = np.diff(levels, axis=0)
            is_one_way = (moves * moves[-1] > 0).all(axis=0)
            is_steady = abs(moves[-1]) > _STEADY_CREEP * abs(moves[0])
            is_real = abs(moves[-1]) > _NOISE * abs(levels[-1])
            if (is_one_way & is_steady & is_real).any():
                return True
        return False

    def power(self, signals: list[str]) -> float:
        """Of the time, by which the first signal's response grows at the end of its span."""
        return _power(self.times, strongest(self.motion(signals[0])), float(self.times[-1]))

    def response(self, change: Matrix, motion: Matrix) -> StepResponse:
        """The time scale is the time in which the motion gets to 63% of its peak."""
        column = abs(change).max(axis=0).argmax()
        moved = abs(motion[:, column])
        rise_time = float(self.times[np.argmax(moved >= _RISEN * moved.max())])
        return StepResponse(_gain(change[:, column]), rise_time, self.span)

    def _ends(self, signal: str) -> Iterator[tuple[float, float]]:
        """The drift and the ripple at the end of each input's span."""
        for phase in range(3):
            drift = abs(self.level(signal, phase) - self.level(signal, phase, 7)).max()
            yield drift, self._tenth(signal, phase, 9).std(axis=0).max()

    @property
    def _after(self) -> NDArray[np.bool_]:
        return (self.run.times > self.span * (1 + 1e-9)) & (self.run.times < 2 * self.span)

    def _tenth(self, signal: str, phase: int, tenth: int) -> Matrix:
        share = (self.run.times / self.span - phase) * 10 - tenth
        return np.asarray(self.run.signal(signal)[(share >= 0) & (share < 1)])


def settled_test(excitation: Excitation) -> tuple[StepTest | None, float]:
    """The test in which the plant comes to rest, if it does, and the longest span that was tried.

    A fast mode may settle while a slow one has only begun. Longer tests then show which is the
    main one.
    """
    signals = excitation.signals
    settled = None
    last = None
    for span in excitation.spans:
        test = _step_test(excitation, span)
        if test is None:
            break
        if test.settles(signals):
            if settled is None or test.size(signals[0]) > _MAIN_MODE * settled.size(signals[0]):
                settled = test
            if not test.creeps(signals):
                break
        elif last and _shows_nothing_new(last, test, signals):
            break
        last = test
    return settled, span


def departures(excitation: Excitation, longest_span: float) -> tuple[dict[str, StepResponse], bool]:
    """Of a plant that does not come to rest: each signal's response to a step at time 0.

    It is the difference of two runs, and begins as a power of the time. The time scale is where it
    leaves that power, which the flag tells. An integrator's never does, and gets the time in which
    the step changes it by 2%.
    """
    powers: dict[str, int] = {}
    notable: dict[str, StepResponse] = {}
    for span in excitation.spans:
        if span > longest_span:
            break
        times, responses, sizes = _response_from_start(excitation, span)
        found = {}
        for name, response in responses.items():
            per_step = response / excitation.step.mean()
            time = _leaves_power(times, response, sizes[name], powers, name)
            if time is not None:
                found[name] = StepResponse(_gain(per_step[times <= time]), time, span)
            is_notable = abs(response - response[0]) > _NOTABLE_CHANGE * max(sizes[name], 1.0)
            if is_notable.any() and name not in notable:
                time = float(times[is_notable.argmax()])
                notable[name] = StepResponse(_gain(per_step[times <= time]), time, span)
        if found:
            return found, True
    return notable, False


def converter_of(test: StepTest) -> Converter | None:
    """By the voltage at rest."""
    V = [float(test.level("V", phase).mean()) for phase in range(3)]
    if V[0] <= 0 or V[1] == V[0]:
        return None
    u = float(test.u.mean())
    step = float(test.step.mean())
    return next((kind for kind in CONVERTERS.values() if kind.resembles(u, step, V)), None)


def strongest(changes: Matrix) -> Vector:
    return changes[:, abs(changes).max(axis=0).argmax()]


def is_stall(message: str) -> bool:
    """Whether a run was stopped for its time, which says nothing of the plant's dynamics."""
    return "made no progress" in message


def _shows_nothing_new(last: StepTest, test: StepTest, signals: list[str]) -> bool:
    """Whether both show a sustained oscillation, or the same unbounded growth."""
    if last.oscillates(signals) and test.oscillates(signals):
        return True
    if test.span < _LONG_SPAN:
        return False
    if not any(test.size(name) for name in signals):
        return True
    power = test.power(signals)
    return power > 1 - _SAME_POWER and abs(power - last.power(signals)) < _SAME_POWER


def _gain(response: Vector) -> float:
    peak = float(abs(response).max())
    first_move = response[np.argmax(abs(response) >= _MOVING * peak)]
    return float(np.copysign(peak, first_move))


def _power(times: Vector, response: Vector, time: float) -> float:
    """p, if the response is a + b t^p from time/4 to time. NaN if it turns round."""
    early, middle, late = np.interp([time / 4, time / 2, time], times, response)
    with np.errstate(all="ignore"):
        return float(np.log2((late - middle) / (middle - early)))


def _leaves_power(
    times: Vector, response: Vector, size: float, powers: dict[str, int], name: str
) -> float | None:
    """When, within the last decade of `times`. `powers` keeps the one that it began with."""
    for time in np.geomspace(times[-1] / 10, times[-1], 11):
        early, middle = np.interp([time / 4, time / 2], times, response)
        if name not in powers and abs(middle - early) <= _NOISE * size:
            continue
        power = _power(times, response, time)
        if not np.isfinite(power):
            return float(time)
        if abs(power - powers.setdefault(name, max(round(power), 1))) > _OTHER_POWER:
            return float(time)
    return None


def _step_test(excitation: Excitation, span: float) -> StepTest | None:
    """None if the plant fails in it."""
    inputs = [excitation.u + phase * excitation.step for phase in range(3)]
    run, feedthrough = _run(excitation, inputs, span)
    if run.outcome.status != "completed":
        return None
    return StepTest(run, excitation.u, excitation.step, span, feedthrough)


def _response_from_start(
    excitation: Excitation, span: float
) -> tuple[Vector, dict[str, Vector], dict[str, float]]:
    """The times, and each signal's response and size at the start, for as long as the runs last."""
    plain, _ = _run(excitation, [excitation.u], span)
    stepped, _ = _run(excitation, [excitation.u + excitation.step], span)
    count = min(len(plain.times), len(stepped.times))
    if count < _SAMPLES / 10:  # the test before has seen that much
        return plain.times, {}, {}
    responses = {}
    sizes = {}
    for name in excitation.signals:
        responses[name] = strongest(stepped.signal(name)[1:count] - plain.signal(name)[1:count])
        sizes[name] = float(abs(plain.signal(name)[:2]).max())
    return plain.times[1:count], responses, sizes


def _run(
    excitation: Excitation, inputs: list[Vector], span: float
) -> tuple[Trajectory, frozenset[str]]:
    """Under each input for `span` seconds. Also gives the outputs that follow u at once."""
    period = span / _SAMPLES
    scenario = {
        "plant": excitation.plant,
        "controller": {"input_reference": inputs[0]},
        "sampling": {"period": period},
        "simulation": {"stop_time": len(inputs) * span, "tolerance": _TOLERANCE},
        "events": [{"time": n * span, "input_reference": inputs[n]} for n in range(1, len(inputs))],
    }
    with assemble(read_scenario(scenario, None, GivenInput())).opened() as experiment:
        rows = experiment.clock.row_times
        if len(inputs) > 1 and excitation.fixed_step is None:
            # A response may rise within the first sample, and still ring for long.
            rows = np.union1d(rows, span + period * np.geomspace(1e-3, 0.9, 40))
        run = runs.sampled(experiment).recording(rows).trial()
        if is_stall(run.outcome.message):
            raise SimulationError(run.outcome.message)
        return run, experiment.plant.fmu.feedthrough
