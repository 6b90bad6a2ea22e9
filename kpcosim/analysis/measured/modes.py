"""The modes in a free response, by the matrix pencil method (Hua and Sarkar, 1990).

There are two records of the response, made at different amplitudes. Their difference is the noise,
so a mode counts only if it stands above that, and is believed only if both records show it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kpcosim.base.signals import Matrix, Vector

_ROWS = 160  # to which a record is thinned, so that the decompositions stay cheap
LEAST_ROWS = 24
"""With fewer, the Hankel matrix has no room for a few modes."""

_SIGNALS = 8  # principal components that are kept, however many signals there are
_ROUND_OFF = 1e-10  # of a signal's range, below which two records agree by chance
_ABOVE_NOISE = 2  # the floor of one fit, over the largest singular value of the noise
_STRICTER = 3  # the other fit's floor over that
_MOST_ORDER = 0.4  # of the Hankel matrix's rows: so many modes would fit any record
_BLOCKS = 8  # of an envelope, each long enough to average over a ringing
_SAME_RATE = 0.1  # of a rate, by which two fits of one mode may differ


class Mode(NamedTuple):
    decay: float
    """The logarithm of its fall from one row to the next. It is negative where it grows."""

    oscillates: bool
    is_confirmed: bool
    """Whether both records give it the same decay."""

    last_size: float
    """At the end of the record, over the noise."""


def fitted_modes(larger: Matrix, smaller: Matrix) -> list[Mode]:
    """The slowest comes first. A constant is no mode. There are none if they are too many."""
    if len(larger) < LEAST_ROWS:
        return []
    stride = (len(larger) // _ROWS) | 1
    first = _changes(larger, stride)
    second = _changes(smaller, stride)
    noise = np.maximum((first - second).std(axis=0), _ROUND_OFF * abs(first).max(axis=0))
    weights = 1 / np.where(noise > 0, noise, np.inf)
    directions = np.linalg.svd(first * weights, full_matrices=False)[2][:_SIGNALS].T
    components = first * weights @ directions
    first_hankel = _hankel(components)
    second_hankel = _hankel(second * weights @ directions)

    # By Weyl's inequality, noise moves no singular value by more than its own largest.
    floor = max(np.linalg.norm(first_hankel - second_hankel, 2), np.sqrt(len(first)))
    # The second fit has another floor and a later start, which moves a mode that is none.
    poles = _poles(first_hankel, _STRICTER * _ABOVE_NOISE * floor)
    others = _poles(second_hankel[len(second_hankel) // 5 :], _ABOVE_NOISE * floor)
    if len(poles) > _MOST_ORDER * len(first_hankel):
        return []
    modes = []
    for pole, size in zip(poles, _last_sizes(components, poles), strict=True):
        decay = _decay(pole)
        other = _decay(others[abs(others - pole).argmin()]) if len(others) else np.inf
        is_confirmed = bool(abs(other - decay) < _SAME_RATE * abs(decay))
        oscillates = bool(abs(np.angle(pole)) * len(first) > np.pi)  # by half a turn or more
        modes.append(Mode(decay / stride, oscillates, is_confirmed, float(size)))
    return sorted(modes)


def growth_rate(modes: list[Mode]) -> float | None:
    """Of the strongest mode that grows. A curved law adds weak ones at multiples of its rate."""
    growing = [mode for mode in modes if mode.is_confirmed and mode.decay < 0]
    return -max(growing, key=lambda mode: mode.last_size).decay if growing else None


def envelope_decay(larger: Matrix, smaller: Matrix) -> float | None:
    """The decay per row of the response's size, where that falls along a straight line.

    It serves where the modes are too many to fit, as in a large loop, or one that has a cycle.
    """
    if len(larger) < _BLOCKS * LEAST_ROWS:
        return None
    lag = len(larger) // 8 | 1
    changes = larger[lag:] - larger[:-lag]
    noise = np.maximum((larger - smaller).std(axis=0), _ROUND_OFF * abs(changes).max(axis=0))
    sizes = np.linalg.norm(changes[:, noise > 0] / noise[noise > 0], axis=1)
    blocks = np.array_split(sizes, _BLOCKS)
    levels = np.log([max(np.sqrt(np.mean(block**2)), 1e-300) for block in blocks])
    places = np.arange(_BLOCKS) * len(sizes) / _BLOCKS
    slope, first = np.polyfit(places, levels, 1)
    is_straight = abs(first + slope * places - levels).max() < _SAME_RATE * np.ptp(levels)
    return -float(slope) if is_straight else None


def _changes(record: Matrix, stride: int) -> Matrix:
    """Each stride's last row and its mean, less those of some strides before, and so of a constant.

    Thinning folds frequencies, but keeps each mode's decay. The means have less noise, and the
    single rows keep a fast ringing.
    """
    blocks = record[len(record) % stride :].reshape(-1, stride, record.shape[1])
    rows = np.hstack([blocks[:, -1], blocks.mean(axis=1)]) if stride > 1 else record
    lag = len(rows) // 8 | 1
    return np.asarray(rows[lag:] - rows[:-lag])


def _hankel(rows: Matrix) -> Matrix:
    windows = np.lib.stride_tricks.sliding_window_view(rows, len(rows) // 3, axis=0)
    return windows.reshape(len(windows), -1)


def _poles(hankel: Matrix, floor: float) -> NDArray[np.complex128]:
    """The eigenvalues of the matrix that shifts the singular vectors above a floor by one row."""
    shapes, sizes, _ = np.linalg.svd(hankel, full_matrices=False)
    shapes = shapes[:, sizes > floor]
    shift = np.linalg.lstsq(shapes[:-1], shapes[1:])[0]
    return np.linalg.eigvals(shift).astype(complex)


def _last_sizes(rows: Matrix, poles: NDArray[np.complex128]) -> Vector:
    """Of each mode in the last row, by least squares. Each is scaled to a peak of 1."""
    steps = np.arange(len(rows))[:, None]
    exponents = -steps * np.array([_decay(pole) for pole in poles])
    angles = steps * np.angle(poles)
    shapes = np.exp(exponents - exponents.max(axis=0)) * (np.cos(angles) + 1j * np.sin(angles))
    weights = np.linalg.lstsq(shapes, rows.astype(complex))[0]
    return np.asarray(np.linalg.norm(weights, axis=1) * abs(shapes[-1]))


def _decay(pole: complex) -> float:
    return -float(np.log(max(abs(pole), 1e-300)))
