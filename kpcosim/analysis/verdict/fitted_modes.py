"""The slowest mode in a simulated response, by the matrix pencil method."""

import numpy as np

from kpcosim.base.signals import Matrix, Vector

_ROWS = 120  # to which a response is thinned, so that the decompositions stay cheap
_LEAST_ROWS = 24  # with fewer, the Hankel matrix has no room for a few modes
_SIGNALS = 6  # principal components that are kept, however many signals there are
_SOLVER_NOISE = 1e-4  # of the noise that is allowed for: a good solver leaves less
_ABOVE_SOLVER_NOISE = 100  # a response has ended when it is within this factor of that noise,
_ABOVE_RIPPLE = 3  # or within this factor of what is left in its tail
_TAIL = 50  # the tail is one part in so many
_ABOVE_MEDIAN = 10  # most singular values are noise, so a mode stands this far above their median
_ROUND_OFF = 1e-11  # of the largest singular value
_STRICTER = 30  # the second fit's floor, over the first one's
_SAME_RATE = 0.1  # of a rate, by which two fits of one mode may differ
_NO_CHANGE = 1e-4  # the logarithm of a change over the whole fit, below which it is a constant


def slowest_decay(response: Matrix) -> float | None:
    """The decay per row, as a logarithm, of a free response in units of the noise.

    None if no mode stands clear. A constant, a steady drift and a steady ripple are no modes.
    """
    distance = abs(response - response[-1]).max(axis=1)
    ripple = distance[-len(distance) // _TAIL :].max()
    ended = max(_ABOVE_SOLVER_NOISE * _SOLVER_NOISE, _ABOVE_RIPPLE * ripple)
    end = max(np.flatnonzero(distance > ended).max(initial=0), _LEAST_ROWS)
    # Its first quarter is not linear. Thinning folds frequencies, but keeps each mode's decay.
    stride = max(end // _ROWS, 1)
    rows = response[end // 4 : end : stride]

    lag = len(rows) // 8
    without_constant = rows[lag:] - rows[:-lag]
    left, sizes, _ = np.linalg.svd(without_constant, full_matrices=False)
    components = (left * sizes)[:, :_SIGNALS]
    windows = np.lib.stride_tricks.sliding_window_view(components, len(left) // 2, axis=0)
    hankel = windows.reshape(len(windows), -1)
    shapes, sizes, _ = np.linalg.svd(hankel, full_matrices=False)
    floor = max(_SOLVER_NOISE * len(left), _ABOVE_MEDIAN * np.median(sizes), _ROUND_OFF * sizes[0])

    # A mode that is fitted to the noise moves when the fit takes in more of that.
    loose_decays, _ = _modes(shapes, sizes, floor)
    decays, strengths = _modes(shapes, sizes, _STRICTER * floor)
    in_both_fits = (abs(loose_decays[:, None] - decays) < _SAME_RATE * abs(decays)).any(axis=0)
    changes = abs(decays) * len(rows) > np.maximum(_NO_CHANGE, floor / strengths)
    is_mode = in_both_fits & changes
    if not is_mode.any():
        return None
    return float(decays[is_mode].min()) / stride


def _modes(shapes: Matrix, sizes: Vector, floor: float) -> tuple[Vector, Vector]:
    """The decay per row and the size of each, from the singular vectors above a floor.

    The poles are the eigenvalues of the matrix that shifts these vectors by one row.
    """
    shapes = shapes[:, sizes > floor]
    sizes = sizes[sizes > floor]
    shift = np.linalg.lstsq(shapes[:-1], shapes[1:])[0]
    poles, eigenvectors = np.linalg.eig(shift)
    strengths = 1 / np.linalg.norm(eigenvectors / sizes[:, None], axis=0)
    decays = -np.log(np.maximum(abs(poles), 1e-300))
    return decays, strengths
