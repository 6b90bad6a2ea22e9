"""Telling the swing that a controller's rounding keeps up from an unstable loop.

Under one count such a loop is open, so it never comes to rest. It is stable above the rounding if
a disturbance of many counts dies down to that swing.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kpcosim.base.signals import Flags, Matrix, Vector

_ONE_STEP = 2  # counts: the widest swing of a value that only passes from one count to the next
_FEW_COUNTS = 16  # one count of a coarse signal moves a finer one by several, through the gains
_MANY_COUNTS = 8  # from here on rounding changes a sine's gain by a few percent at most
_DRIFT = 0.5  # counts, from the mean of one quarter of a run to that of the next
_DIED_DOWN = (
    0.25  # of a disturbance's peak, which a swing that the loop itself keeps up stays above
)
_LASTING = 0.8  # of one quarter's motion in the next: that of rounding scatters widely about 1
_LARGEST_STEP = 0.05  # of a reference: a larger one may trip a protection


def step_share(least: float, count: float, reference: float) -> float:
    """The share of a reference by which a step moves the output of that resolution far enough."""
    wanted = 2 * _MANY_COUNTS * count / reference if reference > 0 else 0.0
    return max(least, min(wanted, _LARGEST_STEP))


@dataclass(frozen=True)
class RoundingSwing:
    is_stable: bool
    """False where the runs cannot tell. They never show such a loop to be unstable."""

    reason: str


@dataclass(frozen=True)
class RoundedSignals:
    """The columns of a trial's runs: the plant's outputs, and then its inputs."""

    names: list[str]
    counts: Vector
    """What one count of each is worth, or 0 if it is not known to be rounded."""

    noise: Vector
    """The motion of each that is only the solver's."""

    inputs: int

    def swing(
        self, excited: Matrix, undisturbed: Matrix, stepped: Callable[[], Matrix], kept: float
    ) -> RoundingSwing | None:
        """None if rounding does not explain how these runs end.

        `stepped` makes a run with a lasting step, which excites slow modes more than a pulse does.
        `kept` is the share of the disturbance's motion that lasts from one quarter to the next.
        """
        disturbance = excited - undisturbed
        if not self._is_small(_span_about_trend(excited)):
            if kept >= _LASTING and self._has_died_down(disturbance, excited):
                reason = "a disturbance dies down to a small swing, which may come from rounding"
                return RoundingSwing(False, f"{reason} or from a mode that hardly decays")
            return None
        unclear = RoundingSwing(
            False,
            "a simulation ends in a swing of a few counts at most, which rounding may keep up, "
            "and does not show what the loop does above that",
        )
        step = stepped()
        if len(step) != len(excited):
            return unclear
        excursions = np.maximum(abs(disturbance), abs(step - undisturbed)).max(axis=0)
        spans = np.maximum(_span(excited), _span(step))
        has_returned = self._is_small(abs(_last_quarter(disturbance)).max(axis=0))
        is_steady = self._is_small(spans) and not (self._drifts(excited) or self._drifts(step))
        has_responded = excursions[-self.inputs :].any()  # which one that has tripped does not
        stays_close = np.flatnonzero(self._is_rounded & (spans <= _ONE_STEP * self.counts))
        was_disturbed = has_responded and self._is_far(excursions)
        if not (was_disturbed and has_returned and is_steady and len(stays_close)):
            return unclear
        first = stays_close[0]
        return RoundingSwing(
            True,
            "a disturbance dies down to the controller's rounding, which hides the decay rate and "
            f"leaves {self.names[first]} a swing of {spans[first] / self.counts[first]:.2f} counts",
        )

    @property
    def _is_rounded(self) -> Flags:
        return self.counts > self.noise

    def _is_far(self, excursions: Vector) -> bool:
        """Whether a rounded output, or with none of those an input, has moved by many counts."""
        chosen = self._is_rounded
        if chosen[: -self.inputs].any():
            chosen[-self.inputs :] = False
        return bool((excursions >= _MANY_COUNTS * self.counts)[chosen].any())

    def _has_died_down(self, disturbance: Matrix, excited: Matrix) -> bool:
        left = np.maximum(abs(_last_quarter(disturbance)).max(axis=0), _span(excited))
        allowed = np.maximum(_DIED_DOWN * abs(disturbance).max(axis=0), self.noise)
        return bool((left <= allowed).all())

    def _drifts(self, signals: Matrix) -> bool:
        """Whether a rounded output's mean still moves, as under a slow mode that may grow."""
        *_, third, last = np.array_split(signals, 4)
        moves = abs(last.mean(axis=0) - third.mean(axis=0)) > _DRIFT * self.counts
        return bool((moves & self._is_rounded)[: -self.inputs].any())

    def _is_small(self, spans: Vector) -> bool:
        """Whether the rounded outputs stay within a few counts, or the inputs within one step."""
        is_input = np.arange(len(spans)) >= len(spans) - self.inputs
        for group, most in ((~is_input, _FEW_COUNTS), (is_input, _ONE_STEP)):
            chosen = group & self._is_rounded
            if chosen.any() and (spans <= most * self.counts + self.noise)[chosen].all():
                return True
        return False


def _last_quarter(signals: Matrix) -> Matrix:
    return np.array_split(signals, 4)[-1]


def _span(signals: Matrix) -> Vector:
    """From the lowest to the highest value of each, in the last quarter."""
    span: Vector = np.ptp(_last_quarter(signals), axis=0)
    return span


def _span_about_trend(signals: Matrix) -> Vector:
    """The same about the least-squares line, if that is less. So a slow drift is no swing."""
    last = _last_quarter(signals)
    line = np.linspace(-1, 1, len(last))[:, None]
    trend = line * (line * last).sum(axis=0) / (line**2).sum()
    span: Vector = np.minimum(np.ptp(last - trend, axis=0), _span(signals))
    return span
