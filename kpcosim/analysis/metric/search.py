"""A metric that fits a plant's points, or the proof that there is none.

The first guess is the metric under which the states act on each other equally in both directions.
For a circuit that is its energy, diag(L, C), to round-off. For any other plant it gives the
coordinates in which the semidefinite program is well scaled. The program gets the points that the
last answer misses by most, a few at a time, and each answer is then tried on all of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from kpcosim.analysis.metric import semidefinite
from kpcosim.analysis.metric.survey import Survey
from kpcosim.base.keys import is_definite
from kpcosim.base.signals import Flags, Matrix, Vector
from kpcosim.plants.metric import (
    TOLERANCE,
    PlantPoint,
    excesses,
    in_coordinates_of,
    square_root,
    unstable_rates,
    worst_misfit,
)

# The program's work grows with the sixth power of the states, and takes seconds at these.
_MOST_FOR_DIAGONAL = 30
_MOST_FOR_MATRIX = 20

_MOST_ROUNDS = 10
_ADDED_POINTS = 2  # in a round
_SINGULAR = 1e-9  # an eigenvalue of an answer that the solver cannot tell from zero
_WITNESS_SHARE = 1e-3  # a point with less of a certificate is not worth naming
_SMALL_ENTRY = 0.05  # of the root of its two diagonal entries
_DIGITS = (4, 6, 8, 10, 12)


@dataclass(frozen=True)
class SearchResult:
    outcome: Literal["found", "none exists", "none found"]
    metric: Matrix | None = None
    reason: str = ""
    """Why there is no metric."""

    witnesses: Sequence[PlantPoint] = ()
    """The points that no metric fits together."""


def find_metric(survey: Survey, like: Matrix | None = None) -> SearchResult:
    """A diagonal metric is preferred, and then the one that fits the widest range of u.

    It has the scale of `like`, or else the one at which a circuit's is in henries and farads.
    """
    points = survey.points
    guess = _balancing_metric(survey)
    growths = unstable_rates(in_coordinates_of(guess, _jacobians(points)))
    if growths.any():
        first = int(np.flatnonzero(growths)[0])  # an equilibrium, if one is among them
        point = points[first]
        reason = f"{point}, the plant has a mode that grows at {growths[first]:.4g} 1/s"
        return SearchResult("none exists", reason=reason, witnesses=[point])

    diagonal = np.eye(len(guess), dtype=bool)
    for pattern in (diagonal, np.ones_like(diagonal)):
        for others in (*survey.other_inputs, []):
            tried = [*points, *others]
            finding = _search(guess, tried, pattern)
            if finding.metric is not None:
                metric = _sparser(finding.metric, tried)
                scaled = _scale(metric, survey, like) * metric
                return SearchResult("found", _rounded(scaled, tried))
    return finding


def _search(guess: Matrix, points: Sequence[PlantPoint], pattern: Flags) -> SearchResult:
    """Among the matrices with this pattern, of which alone a proof that none exists may be."""
    if worst_misfit(guess, points) is None:
        return SearchResult("found", guess)
    is_diagonal = pattern.sum() == len(pattern)
    if len(guess) > (_MOST_FOR_DIAGONAL if is_diagonal else _MOST_FOR_MATRIX):
        reason = (
            f"the search for a full matrix takes at most {_MOST_FOR_MATRIX} states, and that for "
            f"any diagonal one {_MOST_FOR_DIAGONAL}"
        )
        return SearchResult("none found", reason=reason)

    jacobians = _jacobians(points)
    frame = guess
    metric = guess
    active: list[int] = []
    for _ in range(_MOST_ROUNDS):
        misses = excesses(in_coordinates_of(metric, jacobians))
        worst = np.argsort(-misses)[:_ADDED_POINTS].tolist()
        new = [k for k in worst if k not in active]
        active += new
        if not new:  # the last answer lacks digits, which its own coordinates will give
            frame = metric
        scaled = in_coordinates_of(frame, jacobians[active])
        solution = semidefinite.solve(scaled, pattern)
        if solution is None:
            return SearchResult(
                "none found", reason="the solver of the semidefinite program failed"
            )
        if solution.least_excess > TOLERANCE:
            shares = zip(active, solution.shares, strict=True)
            witnesses = [points[k] for k, share in sorted(shares) if share > _WITNESS_SHARE]
            return SearchResult("none exists", reason=_conflict(witnesses), witnesses=witnesses)
        if np.linalg.eigvalsh(solution.metric)[0] < _SINGULAR:
            reason = "only a singular matrix comes near the condition, and a metric must be regular"
            return SearchResult("none found", reason=reason)
        root = square_root(frame)
        metric = root.T @ solution.metric @ root
        if worst_misfit(metric, points) is None:
            return SearchResult("found", metric)
    return SearchResult("none found", reason="the search ended with neither a metric nor a proof")


def _sparser(metric: Matrix, points: Sequence[PlantPoint]) -> Matrix:
    """Without its small entries if that fits too, so that coupled coils add just their own."""
    sizes = np.sqrt(metric.diagonal())
    pattern = abs(metric) > _SMALL_ENTRY * np.outer(sizes, sizes)
    if np.count_nonzero(metric) == pattern.sum():
        return metric
    sparser = _search(np.diag(metric.diagonal()), points, pattern).metric
    return metric if sparser is None else sparser


def _conflict(witnesses: Sequence[PlantPoint]) -> str:
    places = "; ".join(map(str, witnesses))
    return f"the dual of the semidefinite program proves that no matrix fits all of these: {places}"


def _jacobians(points: Sequence[PlantPoint]) -> Matrix:
    return np.array([point.A for point in points])


def _balancing_metric(survey: Survey) -> Matrix:
    """The diagonal with q_i |A_ij| = q_j |A_ji|, by least squares in the logarithms.

    States that no such pair joins get equal storage at their usual sizes.
    """
    points = [*survey.points, *survey.other_inputs[-1]]
    couplings = abs(_jacobians(points)).mean(axis=0)
    sizes = survey.nominals + np.abs([point.x for point in points]).max(axis=0)
    logarithms = -2 * np.log(sizes)
    i, j = np.nonzero(np.triu(couplings * couplings.T, 1))
    if len(i):
        rates = np.sqrt(couplings[i, j] * couplings[j, i])
        differences = np.eye(len(sizes))[i] - np.eye(len(sizes))[j]
        wanted = np.log(couplings[j, i] / couplings[i, j]) - differences @ logarithms
        logarithms += np.linalg.lstsq(rates[:, None] * differences, rates * wanted)[0]
    return np.diag(np.exp(logarithms))


def _scale(metric: Matrix, survey: Survey, like: Matrix | None) -> float:
    """Q ∂f/∂x of a circuit has ±1 where a coil meets a capacitor, or ±u behind a switch."""
    if like is not None:  # the middle ratio, so that one wrong entry leaves the others as they are
        ratios = np.sort(like.diagonal() / metric.diagonal())
        return float(ratios[len(ratios) // 2])
    products = metric @ np.array([survey.points[0].A, *survey.switched])
    connection = abs(products - products.swapaxes(1, 2)).max() / 2
    if connection > TOLERANCE * abs(products).max():
        return float(1 / connection)
    return float(1 / metric.diagonal().max())


def _rounded(metric: Matrix, points: Sequence[PlantPoint]) -> Matrix:
    """With the fewest digits that still fit, so that what is printed is what was tried."""
    metric = (metric + metric.T) / 2
    sizes: Vector = np.sqrt(metric.diagonal())
    for digits in _DIGITS:
        is_zero = abs(metric) < 10.0**-digits * np.outer(sizes, sizes)
        entries = [float(f"{entry:.{digits}g}") for entry in np.where(is_zero, 0.0, metric).flat]
        short = np.reshape(entries, metric.shape)
        if is_definite(short, strictly=True) and worst_misfit(short, points) is None:
            return short
    return metric
