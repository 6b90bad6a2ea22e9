"""Phase, gain and disk margins of the sampled loop, opened at one input with the others closed.

All follow from the sensitivity S = 1/(1 + L) at that input: |L| = 1 where Re S = ½, and L is real
where S is. S has the closed loop's poles, so they tell where the frequencies must lie close.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lstsq, matrix_balance

from kpcosim.analysis.linear.angles import angle_grid, around_resonances, slowest_rate
from kpcosim.analysis.linear.linear_loop import LinearLoop, SingleRateLoop, logarithm, on_circle
from kpcosim.analysis.linear.multirate_loop import MultirateLoop
from kpcosim.analysis.linear.periodic_sensitivity import PeriodicSensitivity
from kpcosim.analysis.linear.state_space import LinearSystem
from kpcosim.base.signals import Flags, Matrix, Vector
from kpcosim.errors import SimulationError

Complex = NDArray[np.complex128]

# A mode within this radius has fallen to round-off after so many cycles.
_FAST = 0.25
_SPANS = 24

# The frequencies at which S is first looked at:
_PER_DECADE = 20
_EVEN_POINTS = 100
_BELOW_SLOWEST = 1e-4  # of the slowest mode's rate: S no longer changes there

_SECANT_STEPS = 8
_PEAK_ROUNDS = 4  # each narrows a peak's bracket to a quarter
_PEAK_POINTS = 9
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


NO_MARGINS = LoopMargins(0.0, 0.0, 0.0, crossover_frequency=None, gain_reduction_margin=1.0)
"""Those of an unstable loop."""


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


class LoopSensitivity(Protocol):
    """S at the inputs that one task sets, against the angle ωδ."""

    def __call__(self, angles: Vector, inputs: NDArray[np.intp] | None = None) -> Complex:
        """A row for each angle. With `inputs`, one for each angle, it is S of those alone."""

    def angles(self) -> Vector:
        """From near 0 to π, and so close that S is smooth between them."""


class OpenedTask(NamedTuple):
    """The loop as it is seen at the inputs that one task sets."""

    inputs: NDArray[np.intp]
    period: float
    sensitivity: LoopSensitivity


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
    margins = [NO_MARGINS] * len(loop.point.rest.u)
    if loop.stable:
        for task in opened or opened_tasks(loop):
            for i, found in zip(task.inputs, task_margins(task), strict=True):
                margins[i] = found
    return margins


def task_margins(
    task: OpenedTask, is_known: Callable[[Vector], Flags] | None = None
) -> list[LoopMargins]:
    """For each of its inputs. `is_known` tells the angles at which a measured L is above its noise.

    The phase margin is the least angle from −1 where |L| = 1. Where L is real, the gain may change
    by −1/L = S/(S − 1). The disk margin is 1 / max |S − ½|.
    """
    S = task.sensitivity
    angles = S.angles()
    inputs = np.arange(len(task.inputs))
    values = S(angles)

    crossovers = _zeros(S, angles, values, lambda s: s.real - 0.5)
    phases = 180 - abs(np.angle(1 / crossovers.values - 1, deg=True))

    # L is real at both ends of the range too.
    on_axis = _zeros(S, angles, values, lambda s: s.imag)
    inputs_on_axis = np.concatenate([on_axis.inputs, inputs, inputs])
    real = np.concatenate([on_axis.values, values[0], values[-1]]).real
    with np.errstate(divide="ignore"):
        gains = real / (real - 1)
    if is_known:
        ends = np.repeat(angles[[0, -1]], len(inputs))
        gains[~is_known(np.append(on_axis.angles, ends))] = math.nan

    peaks = _peaks(S, angles, np.abs(values - 0.5))
    margins = []
    for i in inputs:
        phase = math.inf
        frequency = None
        candidates = np.flatnonzero(crossovers.inputs == i)
        if len(candidates):
            least = candidates[phases[candidates].argmin()]
            phase = float(phases[least])
            frequency = float(crossovers.angles[least] / math.tau / task.period)
        factors = gains[inputs_on_axis == i]
        rises = factors[(factors > 1) & (factors < _NO_LIMIT)]
        falls = factors[(factors < 1) & (factors > 1 / _NO_LIMIT)]
        margins.append(
            LoopMargins(
                phase_margin=phase,
                gain_margin=float(rises.min(initial=math.inf)),
                disk_margin=float(1 / peaks[i]),
                crossover_frequency=frequency,
                gain_reduction_margin=float(falls.max(initial=0.0)),
            )
        )
    return margins


class InputSensitivity:
    """S at each input, against the angle ωδ. Of a periodic loop it is the mean over its phases.

    The first terms of its impulse response are summed, and the rest by the slower modes. Those of
    delays lie at 0, and have too few eigenvectors.
    """

    def __init__(self, loop: SingleRateLoop) -> None:
        self._count = len(loop.closed)
        self._head = (_SPANS + math.ceil(loop.delay / self._count)) * self._count
        """The number of terms that are summed."""

        self._pulses, states = self._first_terms(loop.closed)
        self.poles, self._residues = self._slow_modes(loop, states)

    def _first_terms(self, steps: Sequence[LinearSystem]) -> tuple[Matrix, Matrix]:
        """The impulse response by lag and input, summed over the phases of the pulse.

        Also the states after those terms, by state, phase of the pulse and input.
        """
        count = self._count
        order, size = steps[0].B.shape
        states = np.zeros((order, count, size))
        pulses = np.zeros((self._head, size))
        pulses[0] = count
        for k in range(self._head):
            step = steps[k % count]
            begun = min(k, count)  # so many of the pulses
            lags = k - np.arange(begun)
            pulses[lags] += np.einsum("in,npi->pi", step.C, states[:, :begun])
            states = (step.A @ states.reshape(order, -1)).reshape(states.shape)
            if k < count:
                states[:, k] = step.B
        return pulses, states

    @staticmethod
    def _slow_modes(loop: SingleRateLoop, states: Matrix) -> tuple[Complex, Complex]:
        """The poles that those states still hold, and their residues by lag, pole and input."""
        order, count, size = states.shape
        balanced, (scale, _) = matrix_balance(loop.matrix, permute=False, separate=True)
        poles, shapes = np.linalg.eig(balanced)
        slow = np.argsort(abs(poles - 1))
        slow = slow[abs(poles[slow]) > _FAST]
        shapes = shapes[:, slow].astype(complex)
        later = states.reshape(order, -1) / scale[:, None]
        weights: Any = lstsq(shapes, later, lapack_driver="gelsy", check_finite=False)[0]
        lasting = slice(loop.neutral_modes, None)
        poles = poles[slow][lasting].astype(complex)
        shapes = scale[:, None] * shapes[:, lasting]
        weights = weights.reshape(-1, count, size)[lasting]
        residues = np.zeros((2 * count - 1, len(poles), size), dtype=complex)
        for phase, step in enumerate(loop.closed):
            seen = (step.C @ shapes).T[:, None] * weights
            residues[phase : phase + count] += seen[:, ::-1].swapaxes(0, 1)
            if phase < count - 1:
                shapes = step.A @ shapes
        return poles, residues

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
        rates = logarithm(self.poles) / count
        lowest = _BELOW_SLOWEST * slowest_rate(rates)
        around = around_resonances(rates)
        # A periodic loop shows each resonance on both sides of each multiple of its own frequency.
        images = np.append(around, -around)[:, None] + math.tau / count * np.arange(count)
        even_points = _EVEN_POINTS + 4 * self._head // _SPANS  # a longer cycle turns S more often
        return angle_grid(lowest, _PER_DECADE, even_points, images.ravel())


class _Crossings(NamedTuple):
    angles: Vector
    inputs: NDArray[np.intp]
    values: Complex
    """Of S."""


def _zeros(
    S: LoopSensitivity, angles: Vector, values: Complex, part: Callable[[Complex], Any]
) -> _Crossings:
    """Where a part of S changes its sign, by regula falsi of the Illinois kind on all at once."""
    parts = part(values)
    rows, inputs = np.nonzero(parts[:-1] * parts[1:] < 0)
    a = angles[rows]
    b = angles[rows + 1]
    fa = parts[rows, inputs]
    fb = parts[rows + 1, inputs]
    for _ in range(_SECANT_STEPS):
        c = b - fb * (b - a) / np.where(fb == fa, 1.0, fb - fa)
        found = S(c, inputs)
        fc = part(found)
        crossed = fc * fb < 0
        a = np.where(crossed, b, a)
        fa = np.where(crossed, fb, fa / 2)
        b = c
        fb = fc
    return _Crossings(b, inputs, found)


def _peaks(S: LoopSensitivity, angles: Vector, sizes: Vector) -> Vector:
    """The largest |S − ½| of each input, on ever finer grids around the largest of `sizes`."""
    tops = sizes.argmax(axis=0)
    inputs = np.arange(sizes.shape[1])
    low = angles[(tops - 1).clip(0)]
    high = angles[(tops + 1).clip(max=len(angles) - 1)]
    for _ in range(_PEAK_ROUNDS):
        tried = np.linspace(low, high, _PEAK_POINTS)
        found = abs(S(tried.ravel(), np.tile(inputs, _PEAK_POINTS)) - 0.5).reshape(tried.shape)
        tops = found.argmax(axis=0)
        low = tried[(tops - 1).clip(0), inputs]
        high = tried[(tops + 1).clip(max=_PEAK_POINTS - 1), inputs]
    return np.asarray(np.maximum(found.max(axis=0), sizes.max(axis=0)))
