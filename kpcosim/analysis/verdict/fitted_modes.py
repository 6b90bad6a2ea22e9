"""The slowest mode in a simulated response, by the matrix pencil method."""

import numpy as np

from kpcosim.base.signals import Matrix, Vector

_ROWS, _LEAST_ROWS, _SIGNALS = 120, 24, 6  # to which a response is thinned
_FLOOR = 1e-4  # of the noise that is allowed for: a good solver leaves less
_ALIKE = 0.1  # of a rate, by which two fits may differ
_STILL = 1e-4  # the logarithm of a change over the whole fit that is no change


def slowest_decay(response: Matrix) -> float | None:
    """In each row, of a free response in units of the noise. None if no mode stands clear.

    A constant, a steady drift and a steady ripple are no modes.
    """
    away = abs(response - response[-1]).max(axis=1)
    quiet = max(100 * _FLOOR, 3 * away[-len(away) // 50 :].max())
    end = max(np.flatnonzero(away > quiet).max(initial=0), _LEAST_ROWS)
    # Its beginning is not linear. Thinning folds frequencies, but keeps each mode's decay.
    stride = max(end // _ROWS, 1)
    rows = response[end // 4 : end : stride]
    lag = len(rows) // 8
    left, sizes, _ = np.linalg.svd(rows[lag:] - rows[:-lag], full_matrices=False)
    windows = np.lib.stride_tricks.sliding_window_view(
        (left * sizes)[:, :_SIGNALS], len(left) // 2, axis=0
    )
    shapes, sizes, _ = np.linalg.svd(windows.reshape(len(windows), -1), full_matrices=False)
    floor = max(_FLOOR * len(left), 10 * np.median(sizes), 1e-11 * sizes[0])
    # A mode that is fitted to the noise moves when the fit takes in more of that.
    bold, _ = _modes(shapes, sizes, floor)
    wary, strengths = _modes(shapes, sizes, 30 * floor)
    repeats = (abs(bold[:, None] - wary) < _ALIKE * abs(wary)).any(axis=0)
    changes = abs(wary) * len(rows) > np.maximum(_STILL, floor / strengths)
    return float(wary[repeats & changes].min()) / stride if (repeats & changes).any() else None


def _modes(shapes: Matrix, sizes: Vector, floor: float) -> tuple[Vector, Vector]:
    """The decay and the size of each, from the singular vectors above a floor."""
    shapes = shapes[:, sizes > floor]
    sizes = sizes[sizes > floor]
    poles, mixes = np.linalg.eig(np.linalg.lstsq(shapes[:-1], shapes[1:])[0])
    strengths = 1 / np.linalg.norm(mixes / sizes[:, None], axis=0)
    return -np.log(np.maximum(abs(poles), 1e-300)), strengths
