"""Phase, gain and disk margins of the sampled loop, opened at one input with the others closed.

All follow from the sensitivity S = 1/(1 + L) at that input: |L| = 1 where Re S = ½, and L is real
where S is. S has the closed loop's poles, so they tell where the frequencies must lie close.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lstsq, matrix_balance

from kpcosim.analysis.linear.linear_loop import LinearLoop, SingleRateLoop, logarithm, on_circle
from kpcosim.analysis.linear.multirate_loop import MultirateLoop
from kpcosim.analysis.linear.periodic_sensitivity import PeriodicSensitivity
from kpcosim.base.signals import Vector
from kpcosim.errors import SimulationError

Complex = NDArray[np.complex128]

_FAST, _SPANS = 0.25, 24  # a mode within this radius is gone after so many steps
_PER_DECADE = 20
_EVEN_POINTS = 100
_AROUND_POLE = np.array([-4, -2, -1, -0.5, 0, 0.5, 1, 2, 4])  # in widths of its resonance
_REFINEMENTS = 4
_NO_LIMIT = 1e6  # a larger gain margin is the round-off of a zero of L
_MOST_WORK = 4e10  # multiplications: some tens of seconds
_FREQUENCIES = 1000  # about so many are tried for each input


class TooLarge(SimulationError):
    pass


class LoopMargins(NamedTuple):
    """Infinite where there is no limit, and 0 for a loop that is unstable."""

    phase_margin: float
    """In degrees."""

    gain_margin: float
    """The factor by which the gain may rise."""

    disk_margin: float
    crossover_frequency: float | None
    """In Hz: where the phase margin is taken."""

    gain_reduction_margin: float
    """The factor to which the gain may fall."""


_UNSTABLE = LoopMargins(0.0, 0.0, 0.0, crossover_frequency=None, gain_reduction_margin=1.0)


def loop_margins(loops: Iterable[LinearLoop]) -> LoopMargins:
    """The worst over these loops and all their inputs."""
    return worst([each for loop in loops for each in input_margins(loop)])


def worst(margins: list[LoopMargins]) -> LoopMargins:
    tightest = min(margins, key=lambda each: each.phase_margin)
    return LoopMargins(
        phase_margin=tightest.phase_margin,
        gain_margin=min(each.gain_margin for each in margins),
        disk_margin=min(each.disk_margin for each in margins),
        crossover_frequency=tightest.crossover_frequency,
        gain_reduction_margin=max(each.gain_reduction_margin for each in margins),
    )


class OpenedTask(NamedTuple):
    """The loop as it is seen at the inputs that one task sets."""

    inputs: NDArray[np.intp]
    period: float
    sensitivity: "Sensitivity"


def opened_tasks(loop: LinearLoop) -> list[OpenedTask]:
    """Of a stable loop, or of any with several tasks. Raises TooLarge."""
    if _work(loop) > _MOST_WORK:
        raise TooLarge("The loop is too large for loop margins.")
    if isinstance(loop, SingleRateLoop):
        return [OpenedTask(np.arange(len(loop.point.rest.u)), loop.period, InputSensitivity(loop))]
    assert isinstance(loop, MultirateLoop)
    found = []
    for number, task in enumerate(loop.tasks.tasks):
        if task.task.drives_plant:
            steps = loop.at_samples_of(number)
            sensitivity = PeriodicSensitivity(steps, loop.poles)
            found.append(OpenedTask(task.targets, loop.span / len(steps), sensitivity))
    return found


def _work(loop: LinearLoop) -> float:
    """About how many multiplications its margins take."""
    size = len(loop.point.rest.u)
    samples = loop.span / loop.period
    if isinstance(loop, SingleRateLoop):  # a pulse at each phase and input, through one cycle
        return (samples * loop.order) ** 2 * size
    return _FREQUENCIES * samples * loop.order**2 * size


def approximation(loop: LinearLoop) -> str | None:
    """Why its loop margins are not exact, if they are not."""
    if not isinstance(loop, MultirateLoop) or loop.is_one_clock:
        return None
    note = (
        "With several clocks the loop margins are approximate: they leave out what a signal "
        "causes at other frequencies than its own."
    )
    if loop.drifts:
        note += " They are taken at the least stable of the clocks' phases that were tried."
    return note


def input_margins(loop: LinearLoop, opened: Sequence[OpenedTask] = ()) -> list[LoopMargins]:
    """For each input of the plant."""
    margins = [_UNSTABLE] * len(loop.point.rest.u)
    if loop.stable:
        for task in opened or opened_tasks(loop):
            for i, found in zip(task.inputs, _margins(task), strict=True):
                margins[i] = found
    return margins


def _margins(task: OpenedTask) -> list[LoopMargins]:
    S = task.sensitivity
    size = len(task.inputs)
    angles = S.angles()
    inputs = np.arange(size)
    values = S(angles)
    crossovers, at, unit = _zeros(S, angles, values, lambda s: s.real - 0.5)
    phases = 180 - abs(np.angle(1 / unit - 1, deg=True))
    _, where, real = _zeros(S, angles, values, lambda s: s.imag)
    where = np.r_[where, inputs, inputs]
    real = np.r_[real, values[0], values[-1]].real
    with np.errstate(divide="ignore"):
        gains = real / (real - 1)
    peaks = _peaks(S, angles, np.abs(values - 0.5))
    margins = []
    for i in inputs:
        own = np.flatnonzero(at == i)
        factors = gains[where == i]
        rise = factors[(factors > 1) & (factors < _NO_LIMIT)]
        fall = factors[(factors < 1) & (factors > 1 / _NO_LIMIT)]
        phase = math.inf
        frequency = None
        if len(own):
            least = own[phases[own].argmin()]
            phase = float(phases[least])
            frequency = float(crossovers[least] / math.tau / task.period)
        most = float(rise.min(initial=math.inf))
        fewest = float(fall.max(initial=0.0))
        margins.append(LoopMargins(phase, most, float(1 / peaks[i]), frequency, fewest))
    return margins


class InputSensitivity:
    """S at each input, against the angle ωδ. Of a periodic loop it is the mean over its phases.

    The first terms of its impulse response are summed, and the rest by the slower modes. Those of
    delays lie at 0, and have too few eigenvectors.
    """

    def __init__(self, loop: SingleRateLoop) -> None:
        steps = loop.closed
        size = len(loop.point.rest.u)
        count = len(steps)
        order = steps[0].order
        self._count = count
        self._head = (_SPANS + math.ceil(loop.delay / count)) * count
        # The states after a pulse at each phase and input.
        states = np.zeros((order, count, size))
        self._pulses = np.zeros((self._head, size))
        self._pulses[0] = count
        for k in range(self._head):
            step = steps[k % count]
            begun = min(k, count)
            self._pulses[k - np.arange(begun)] += np.einsum("in,npi->pi", step.C, states[:, :begun])
            states = (step.A @ states.reshape(order, -1)).reshape(states.shape)
            if k < count:
                states[:, k] = step.B

        balanced, (scale, _) = matrix_balance(loop.matrix, permute=False, separate=True)
        poles, shapes = np.linalg.eig(balanced)
        slow = np.argsort(abs(poles - 1))
        slow = slow[abs(poles[slow]) > _FAST]
        shapes = shapes[:, slow].astype(complex)
        later = states.reshape(order, -1) / scale[:, None]
        weights: Any = lstsq(shapes, later, lapack_driver="gelsy", check_finite=False)[0]
        lasting = slice(loop.neutral_modes, None)
        self.poles: Complex = poles[slow][lasting].astype(complex)
        shapes = scale[:, None] * shapes[:, lasting]
        weights = weights.reshape(-1, count, size)[lasting]
        self._residues = np.zeros((2 * count - 1, len(self.poles), size), dtype=complex)
        for phase, step in enumerate(steps):
            seen = (step.C @ shapes).T[:, None] * weights
            self._residues[phase : phase + count] += seen[:, ::-1].swapaxes(0, 1)
            shapes = step.A @ shapes if phase < count - 1 else shapes

    def __call__(self, angles: Vector, inputs: NDArray[np.intp] | None = None) -> Complex:
        """A row for each angle. With `inputs`, one for each angle, it is S of those alone."""
        count = self._count
        modes = 1 / (1 - self.poles * on_circle(-count * angles)[:, None])
        early = on_circle(-np.outer(angles, np.arange(self._head)))
        lags = on_circle(-np.outer(angles, self._head + np.arange(1 - count, count)))
        if inputs is None:
            tail = np.einsum("al,lai->ai", lags, modes @ self._residues)
            return np.asarray((early @ self._pulses + tail) / count)
        tail = np.einsum("al,am,lma->a", lags, modes, self._residues[:, :, inputs])
        return np.asarray((np.einsum("ak,ka->a", early, self._pulses[:, inputs]) + tail) / count)

    def angles(self) -> Vector:
        """From far below the slowest mode to half the sampling frequency."""
        count = self._count
        rates = logarithm(self.poles) / self._count
        lowest = 1e-4 * max(abs(rates).min(initial=1.0), 1e-12)
        sharp = rates[(rates.imag > 0) & (abs(rates.real) < 0.3 * rates.imag)]
        around = (sharp.imag[:, None] + sharp.real[:, None] * _AROUND_POLE).ravel()
        images = (np.r_[around, -around][:, None] + math.tau / count * np.arange(count)).ravel()
        points = round(_PER_DECADE * math.log10(math.pi / lowest))
        even = np.linspace(0, math.pi, _EVEN_POINTS + 4 * self._head // _SPANS)
        angles = np.r_[np.geomspace(lowest, math.pi, points), even, images]
        return np.append(np.unique(angles[(angles >= lowest) & (angles < 3.1415)]), math.pi)


Sensitivity = InputSensitivity | PeriodicSensitivity


def _zeros(
    S: Sensitivity, angles: Vector, values: Complex, part: Callable[[Complex], Any]
) -> tuple[Vector, NDArray[np.intp], Complex]:
    """Each angle and input at which a part of S changes its sign, and S there."""
    parts = part(values)
    rows, inputs = np.nonzero(parts[:-1] * parts[1:] < 0)
    a = angles[rows]
    b = angles[rows + 1]
    fa = parts[rows, inputs]
    fb = parts[rows + 1, inputs]
    for _ in range(2 * _REFINEMENTS):  # the Illinois method
        c = b - fb * (b - a) / np.where(fb == fa, 1.0, fb - fa)
        found = S(c, inputs)
        fc = part(found)
        crossed = fc * fb < 0
        a = np.where(crossed, b, a)
        fa = np.where(crossed, fb, fa / 2)
        b = c
        fb = fc
    return b, inputs, found


def _peaks(S: Sensitivity, angles: Vector, sizes: Vector) -> Vector:
    """The largest |S − ½| of each input."""
    tops = sizes.argmax(axis=0)
    inputs = np.arange(sizes.shape[1])
    low = angles[(tops - 1).clip(0)]
    high = angles[(tops + 1).clip(max=len(angles) - 1)]
    for _ in range(_REFINEMENTS):
        tried = np.linspace(low, high, 9)
        found = abs(S(tried.ravel(), np.tile(inputs, 9)) - 0.5).reshape(tried.shape)
        tops = found.argmax(axis=0)
        low = tried[(tops - 1).clip(0), inputs]
        high = tried[(tops + 1).clip(max=8), inputs]
    return np.asarray(np.maximum(found.max(axis=0), sizes.max(axis=0)))
