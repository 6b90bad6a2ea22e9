"""Where a linear plant G(s) = C (sI − A)⁻¹ B + D is not passive.

That is where G(jω) + G(jω)ᴴ has a negative eigenvalue, and at some poles. Frequencies are in rad/s.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag, eig, eigvals, matrix_balance

from kpcosim.analysis.linear.linear_loop import Poles
from kpcosim.analysis.linear.state_space import LinearSystem
from kpcosim.base.signals import Vector, stretches

_MOST_EXACT = 300  # states and inputs together, up to which crossings come from eigenvalues
_GRID = 240
_COARSE_GRID = 60
_BEYOND = 100.0  # how far the grid reaches past the slowest and the fastest mode
_EPSILON = float(np.finfo(float).eps)
_TINY = 1e-300  # stands for zero in a divisor
_INTEGRATOR = 1e-13  # of the fastest mode: a slower one is at zero, but for round-off
_FAR_OFF_GRID = 1e6  # a crossing further out is a zero at 0 or infinity, moved by round-off
_SAME_CROSSING = 1e-9  # relative: the two of a conjugate pair
_OFF_POLE = 1e-7  # relative: far enough for the resolvent to exist
_EIGENVALUE_ERROR = 8 * _EPSILON  # of the matrix's norm: the backward error of LAPACK
# A mode shows in the output only if it is this far above each of the two errors that could fake it.
_ABOVE_INACCURACY = 100
_ABOVE_ROUND_OFF = 1e4


@dataclass(frozen=True)
class LinearPlant(LinearSystem):
    accuracy: float
    """The relative error that an entry of its matrices may have."""

    @cached_property
    def poles(self) -> Poles:
        return np.linalg.eigvals(self.A).astype(np.complex128)

    def balanced(self) -> "LinearPlant":
        """The same plant in states of like size."""
        if not len(self.A):
            return self
        B = abs(self.B).max(axis=1)[:, None]
        C = abs(self.C).max(axis=0)[None]
        bordered = np.block([[self.A, B], [C, np.zeros((1, 1))]])
        _, (scale, _) = matrix_balance(bordered, permute=False, separate=True)
        s = scale[:-1] / scale[-1]
        A = self.A * s / s[:, None]
        return LinearPlant(A, self.B / s[:, None], self.C * s, self.D, self.accuracy)


@dataclass(frozen=True)
class FrequencyPoint:
    frequency: float
    gain: float
    """The largest singular value of G."""

    real_part: float
    """The least eigenvalue of (G + Gᴴ)/2."""

    evidence: Vector
    """That matrix's eigenvalues, scaled so that the plant's inaccuracy moves each by at most 1."""


@dataclass(frozen=True)
class Response:
    probes: list[FrequencyPoint]
    bands: list[tuple[float, float]]
    """Where the plant is not passive. A band may begin at 0 and end at infinity."""

    exact: bool
    """False if only a grid was searched, which can miss a narrow band."""


def response(plant: LinearPlant, progress: Callable[[float], None] = lambda _: None) -> Response:
    """G on a logarithmic grid, and between any two frequencies at which passivity can change."""
    exact = sum(plant.B.shape) <= _MOST_EXACT
    grid = _grid(plant, _GRID if exact else _COARSE_GRID)
    frequencies = grid.tolist()
    if exact:
        frequencies = np.union1d(grid, _between_crossings(plant, grid)).tolist()
    probes = []
    for i, frequency in enumerate(frequencies):
        probes.append(_probe(plant, frequency))
        progress((i + 1) / len(frequencies))
    bands = _bands(plant, probes)
    edges = [edge for band in bands for edge in band if 0 < edge < math.inf]
    low = min([grid[0], *edges])
    high = max([grid[-1], *edges])
    return Response([p for p in probes if low / 2 <= p.frequency <= 2 * high], bands, exact)


def _grid(plant: LinearPlant, count: int) -> Vector:
    modes = abs(plant.poles)
    modes = modes[modes > _INTEGRATOR * modes.max(initial=0.0)]
    slowest, fastest = (modes.min(), modes.max()) if modes.size else (1.0, 1.0)
    # The odd factor keeps the grid off a pole on the axis at a round frequency.
    return np.geomspace(0.9871 * slowest / _BEYOND, fastest * _BEYOND, count)


def _between_crossings(plant: LinearPlant, grid: Vector) -> Vector:
    """A frequency between any two at which the sign can change, so that no band is missed."""
    edges = np.unique(abs(np.concatenate([_spectral_zeros(plant), plant.poles]).imag))
    edges = edges[(edges > grid[0] / _FAR_OFF_GRID) & (edges < _FAR_OFF_GRID * grid[-1])]
    edges = edges[np.diff(edges, prepend=0.0) > _SAME_CROSSING * edges]
    return np.concatenate([edges[:1] / 2, np.sqrt(edges[:-1] * edges[1:]), edges[-1:] * 2])


def _spectral_zeros(plant: LinearPlant) -> Poles:
    """The zeros of G(s) + G(−s)ᵀ. Those on the imaginary axis are the crossings."""
    A, B, C, D = plant.matrices
    none = np.zeros_like(A)
    pencil = np.block([[A, none, B], [none, -A.T, -C.T], [C, B.T, D + D.T]])
    with np.errstate(all="ignore"):
        zeros = eigvals(pencil, block_diag(np.eye(2 * len(A)), np.zeros_like(D)))
    return np.asarray(zeros[np.isfinite(zeros)])


def _probe(plant: LinearPlant, frequency: float) -> FrequencyPoint:
    A, B, C, D = plant.matrices
    try:
        resolvent = np.linalg.inv(1j * frequency * np.eye(len(A)) - A)
    except np.linalg.LinAlgError:  # exactly on a pole
        return _probe(plant, frequency * (1 + _OFF_POLE))
    right = resolvent @ B
    left = C @ resolvent
    G = C @ right + D
    real_part = (G + G.conj().T) / 2
    # To first order, what an error in each entry of A, B, C and D can do to each entry of G.
    sensitivity = abs(left) @ (abs(A) @ abs(right) + abs(B)) + abs(C) @ abs(right) + abs(D)
    error = plant.accuracy * (sensitivity + sensitivity.T) / 2
    scale = 1 / np.sqrt(np.maximum(error.sum(axis=1), _TINY))
    evidence = np.linalg.eigvalsh(scale[:, None] * real_part * scale)
    least = np.linalg.eigvalsh(real_part)[0]
    return FrequencyPoint(frequency, float(np.linalg.norm(G, 2)), float(least), evidence)


def _bands(plant: LinearPlant, probes: list[FrequencyPoint]) -> list[tuple[float, float]]:
    """Each edge is found by Brent's method, between the nearest probes whose sign is certain."""
    from scipy.optimize import brentq

    # A channel without loss has an eigenvalue that is zero at every frequency, and tells nothing.
    lossless = min(int((abs(probe.evidence) <= 1).sum()) for probe in probes)

    def least(probe: FrequencyPoint) -> float:
        return float(min(sorted(probe.evidence, key=abs)[lossless:], default=0.0))

    def crossing(before: FrequencyPoint, after: FrequencyPoint) -> float:
        ends = (before.frequency, after.frequency)
        return float(brentq(lambda f: least(_probe(plant, f)), *ends, xtol=_TINY, rtol=1e-10))

    decided = [probe for probe in probes if abs(least(probe)) > 1]
    fails = np.array([least(probe) < 0 for probe in decided], dtype=bool)
    bands = []
    for first, after in stretches(fails):
        low = crossing(decided[first - 1], decided[first]) if first else 0.0
        high = crossing(decided[after - 1], decided[after]) if after < len(decided) else math.inf
        bands.append((low, high))
    return bands


def unstable_poles(plant: LinearPlant) -> tuple[Poles, Poles]:
    """The poles right of the imaginary axis: those that the output shows, and those it hides."""
    A = plant.A
    if not len(A):
        return plant.poles, plant.poles
    spectrum: Any = eig(A, left=True, right=True)
    poles, left, right = spectrum
    size = np.linalg.norm(A, 1)

    # To first order, an error in A moves a pole by the perturbation over the vectors' alignment.
    perturbation = plant.accuracy * (abs(left) * (abs(A) @ abs(right))).sum(axis=0)
    perturbation += _EIGENVALUE_ERROR * size
    alignment = np.maximum(abs((left.conj() * right).sum(axis=0)), 1e-100)
    # That bound is infinite at a repeated pole, which an error moves by its square root.
    if_repeated = np.sqrt(plant.accuracy) * abs(poles) + np.sqrt(_EIGENVALUE_ERROR) * size
    unstable = poles.real > np.minimum(perturbation / alignment, if_repeated)

    cancelled = _ABOVE_INACCURACY * plant.accuracy * (abs(plant.C) @ abs(right))
    noise = _ABOVE_ROUND_OFF * _EPSILON * abs(plant.C).max(axis=1, keepdims=True)
    shown = (abs(plant.C @ right) > cancelled + noise).any(axis=0)
    return poles[unstable & shown], poles[unstable & ~shown]


def has_active_marginal_pole(plant: LinearPlant, response: Response) -> bool:
    """Whether a pole on the axis is repeated, or has a residue that is not positive semidefinite.

    A passive plant stays stable under every feedback u = −k y with k > 0. For a plant that passes
    the other two tests the converse holds at any one k, so no residue need be computed. Several k
    are tried only so that one of them moves the pole by more than its error.
    """
    gains = [probe.gain for probe in response.probes if probe.gain > 0]
    if not gains:
        return False
    for gain in np.percentile(gains, (10, 50, 90)):
        feedback = np.linalg.solve(gain * np.eye(len(plant.D)) + plant.D, plant.C)
        shown, _ = unstable_poles(replace(plant, A=plant.A - plant.B @ feedback))
        if shown.size:
            return True
    return False
