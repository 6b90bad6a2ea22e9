"""The steady response of the closed, sampled loop to a sine that acts on the plant."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import matrix_balance, schur

from kpcosim.analysis.linear.linear_loop import LinearLoop, SingleRateLoop, on_circle
from kpcosim.analysis.linear.multirate_loop import MultirateLoop
from kpcosim.analysis.linear.readings import behind_filters
from kpcosim.analysis.linear.rest import NoDerivatives
from kpcosim.analysis.linear.state_space import LinearSystem
from kpcosim.base.signals import Matrix, Vector

Phasors = NDArray[np.complex128]

_MOST_STATES = 2500  # whose Schur form takes about a minute
_MOST_INSTANTS = 20_000  # in the clocks' cycle, which is walked twice for each set of frequencies
_CHUNK = 2000  # frequencies at a time, which bounds the memory
# The method divides by zero at an undamped pole of the open plant, and at the aliases of a neutral
# mode. A frequency is moved by this share to get away from them, which leaves six digits.
_ASIDE = 1e-5


class _Resolvent:
    """Solves (s − A) x = b for many s, by one Schur form (after Laub, 1981)."""

    def __init__(self, A: Matrix) -> None:
        balanced, (self._scales, _) = matrix_balance(A, permute=False, separate=True)
        self._triangle, self._basis = schur(balanced, output="complex")
        self.poles: Phasors = self._triangle.diagonal()

    def solve(self, s: Phasors, b: Phasors) -> Phasors:
        """`b` and the answer have a column for each s."""
        x = self._basis.conj().T @ (b / self._scales[:, None])
        for i in reversed(range(len(x))):
            x[i] = (x[i] + self._triangle[i, i + 1 :] @ x[i + 1 :]) / (s - self.poles[i])
        return np.asarray(self._scales[:, None] * (self._basis @ x))


@dataclass(frozen=True)
class _Interval:
    """From one instant of the clocks' cycle to the next. Times are in seconds."""

    step: LinearSystem
    """From an addition to the readings at `start`, to the u that is then held for `duration`."""

    start: float
    duration: float
    delay: float = 0.0
    """After which that hold begins."""


class ForcedResponse:
    """From w = e^(jωt) to the part of one output at that frequency, between the samples too.

    The plant's state is split into the open plant's steady response to w, and a remainder. The
    remainder obeys the unforced loop, whose readings have the first part added. It repeats after
    each cycle of the clocks but for the factor e^(jω span), which gives its start. The held u
    that follows has one Fourier coefficient at ω, and the plant's answer to that and to w is exact.
    """

    def __init__(self, loop: LinearLoop, B: Matrix, D: Matrix, output: int) -> None:
        """`B` and `D` are the plant's column for w. Raises NoDerivatives if it is too large."""
        if loop.order > _MOST_STATES:
            raise NoDerivatives(
                f"the loop has {loop.order:,} states, and its response is computed for "
                f"{_MOST_STATES:,}"
            )
        plant = loop.point.plant.dense()
        forced = replace(plant, B=np.hstack([plant.B, B]), D=np.hstack([plant.D, D]))
        self._loop = loop
        self._filtered = behind_filters(forced, loop.readings).dense()
        self._by_state = plant.C[output]
        self._by_inputs = forced.D[output]
        if isinstance(loop, MultirateLoop):
            self._intervals = _multirate_intervals(loop)
        else:
            assert isinstance(loop, SingleRateLoop)
            self._intervals = _single_rate_intervals(loop)
        self._plant = _Resolvent(self._filtered.A)
        self._cycle = _Resolvent(loop.matrix)

    @property
    def plant_poles(self) -> Phasors:
        """In 1/s, of the open plant and the filters."""
        return self._plant.poles

    def __call__(self, frequencies: Vector) -> Phasors:
        """At frequencies above zero, in Hz."""
        chunks = np.split(frequencies, range(_CHUNK, len(frequencies), _CHUNK))
        return np.concatenate([self._at(self._regular(2 * np.pi * chunk)) for chunk in chunks])

    def _regular(self, omega: Vector) -> Vector:
        to_pole = abs(1j * omega - self._plant.poles[:, None]).min(axis=0, initial=np.inf)
        is_singular = to_pole < _ASIDE * omega / 2
        if self._loop.neutral_modes:
            is_singular |= abs(on_circle(omega * self._loop.span) - 1) < _ASIDE
        return np.where(is_singular, omega * (1 + _ASIDE), omega)

    def _at(self, omega: Vector) -> Phasors:
        plant = self._filtered
        s = np.asarray(1j * omega, dtype=complex)
        w = np.ones((1, len(omega)), dtype=complex)
        open_state = self._plant.solve(s, plant.B[:, -1:] @ w)
        readings = plant.C @ open_state + plant.D[:, -1:] @ w

        zero = np.zeros((self._loop.order, len(omega)), dtype=complex)
        from_zero, _ = self._walk(zero, readings, omega)
        start = self._cycle.solve(on_circle(omega * self._loop.span), from_zero)
        _, u = self._walk(start, readings, omega)

        inputs = np.vstack([u, w])
        state = self._plant.solve(s, plant.B @ inputs)
        return np.asarray(self._by_state @ state[: len(self._by_state)] + self._by_inputs @ inputs)

    def _walk(self, state: Phasors, readings: Phasors, omega: Vector) -> tuple[Phasors, Phasors]:
        """The state after one cycle, and the Fourier coefficient of u over it."""
        integral = np.zeros((len(self._loop.point.rest.u), len(omega)), dtype=complex)
        for interval in self._intervals:
            step = interval.step
            added = readings * on_circle(omega * interval.start)
            u = step.C @ state + step.D @ added
            state = step.A @ state + step.B @ added
            middle = interval.start + interval.delay + interval.duration / 2
            hold = interval.duration * np.sinc(omega * interval.duration / (2 * np.pi))
            integral += u * (hold * on_circle(-omega * middle))
        return state, np.asarray(integral / self._loop.span, dtype=complex)


def _single_rate_intervals(loop: SingleRateLoop) -> list[_Interval]:
    measured = np.eye(len(loop.readings))[loop.point.outputs.indices(loop.measured)]
    by_command = loop.plant.dense().B
    intervals = []
    for k, (closed, step) in enumerate(zip(loop.closed, loop.steps, strict=True)):
        law = step.dense()
        B = np.vstack([by_command @ law.D, law.B]) @ measured
        forced = LinearSystem(closed.A, B, closed.C, law.D @ measured)
        intervals.append(_Interval(forced, k * loop.period, loop.period, loop.delay * loop.period))
    return intervals


def _multirate_intervals(loop: MultirateLoop) -> list[_Interval]:
    schedule = loop.schedule
    if len(schedule.instants) > _MOST_INSTANTS:
        raise NoDerivatives(
            f"the clocks repeat after {len(schedule.instants):,} instants, and the response is "
            f"computed for {_MOST_INSTANTS:,}"
        )
    plant = loop.plant
    order = loop.order
    count = len(loop.readings)
    # The additions to the readings enter an update as further states of the plant.
    C = np.hstack([plant.C, np.eye(count)])
    added = plant.order + np.arange(count)
    states = np.delete(np.arange(order + count), added)
    u = slice(plant.order, plant.order + loop.tasks.size)
    updates = [loop.tasks.update(kind, C, plant.D).dense()[states] for kind in schedule.kinds]

    steps = {}
    for kind, duration in set(schedule.instants):
        update = updates[kind]
        whole = loop.factors[len(updates) + duration].dense()[:order, :order] @ update
        held = update[u]
        steps[kind, duration] = LinearSystem(
            whole[:, states], whole[:, added], held[:, states], held[:, added]
        )
    durations = loop.period * np.array([schedule.durations[i] for _, i in schedule.instants])
    starts = np.cumsum(durations) - durations
    return [
        _Interval(steps[instant], start, duration)
        for instant, start, duration in zip(schedule.instants, starts, durations, strict=True)
    ]
