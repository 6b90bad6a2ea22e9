"""The sensitivity at the inputs of one task, in a loop that repeats only after many samples."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import matrix_balance, rsf2csf, schur

from kpcosim.analysis.linear.angles import angle_grid, around_resonances, slowest_rate
from kpcosim.analysis.linear.linear_loop import Poles, logarithm, on_circle
from kpcosim.analysis.linear.state_space import LinearSystem
from kpcosim.base.signals import Vector

Complex = NDArray[np.complex128]

# The frequencies at which S is first looked at:
_PER_DECADE = 40
_EVEN_POINTS = 200
_BELOW_SLOWEST = 1e-3  # of the slowest mode's rate: S no longer changes there
_MOST_IMAGES = 20  # of a resonance, at multiples of the cycle's own frequency

_BESIDE = 1e-7  # the relative distance from a frequency at which a neutral mode is 0/0


class PeriodicSensitivity:
    """S against the angle ωδ: the part of the answer to e^(jωt) that has the same frequency.

    That is what a network analyser sees. With x_k = w_k z^k, w repeats with the loop, so one pass
    through the cycle gives its start by a linear solve, and a second pass gives the mean output.
    """

    def __init__(self, steps: Sequence[LinearSystem], poles: Poles) -> None:
        """`poles` are those of a whole cycle, without the neutral ones."""
        self._steps = steps
        self._poles = poles
        cycle = np.eye(steps[0].order)
        for step in steps:
            cycle = step.A @ cycle
        balanced, (self._scale, _) = matrix_balance(cycle, permute=False, separate=True)
        self._triangle, self._turn = rsf2csf(*schur(balanced))

    def __call__(self, angles: Vector, inputs: NDArray[np.intp] | None = None) -> Complex:
        """A row for each angle. With `inputs`, one for each angle, it is S of those alone."""
        if inputs is None:
            size = self._steps[0].B.shape[1]
            every = self(np.repeat(angles, size), np.tile(np.arange(size), len(angles)))
            return every.reshape(len(angles), size)
        angles = angles * (1 - _BESIDE)
        back = on_circle(-angles)
        w = np.zeros((self._steps[0].order, len(angles)), dtype=complex)
        for step in self._steps:
            w = (step.A @ w + step.B[:, inputs]) * back
        w = self._repeating(w, on_circle(-len(self._steps) * angles))
        total = np.zeros(len(angles), dtype=complex)
        for step in self._steps:
            total += np.einsum("an,na->a", step.C[inputs], w) + step.D[inputs, inputs]
            w = (step.A @ w + step.B[:, inputs]) * back
        return np.asarray(total / len(self._steps))

    def _repeating(self, forced: Complex, back: Complex) -> Complex:
        """Solves w = back M w + forced for each column, with M in triangular form."""
        T = self._triangle
        w = self._turn.conj().T @ (forced / self._scale[:, None])
        for i in reversed(range(len(T))):
            w[i] = (w[i] + back * (T[i, i + 1 :] @ w[i + 1 :])) / (1 - back * T[i, i])
        return np.asarray(self._scale[:, None] * (self._turn @ w))

    def angles(self) -> Vector:
        """From far below the slowest mode to half the sampling frequency, and close at resonances.

        Over a long cycle the fast modes are gone, so those of the most usual step are added.
        """
        count = len(self._steps)
        slow = logarithm(self._poles[abs(self._poles) > 0]) / count
        usual = Counter(map(id, self._steps)).most_common(1)[0][0]
        fast = np.linalg.eigvals(next(step.A for step in self._steps if id(step) == usual))
        images = math.tau / count * np.arange(min(count, _MOST_IMAGES))
        around = [around_resonances(logarithm(fast[abs(fast) > 0].astype(complex)))]
        for side in (1, -1):
            around.append((side * around_resonances(slow)[:, None] + images).ravel())
        lowest = _BELOW_SLOWEST * slowest_rate(slow)
        return angle_grid(lowest, _PER_DECADE, _EVEN_POINTS, np.concatenate(around))
