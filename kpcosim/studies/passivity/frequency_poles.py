"""What the frequency response cannot show: poles that keep a linear plant from being passive."""

from dataclasses import replace
from typing import Any

import numpy as np

from kpcosim.studies.passivity.frequency import LinearPlant, Poles, Response

_EPSILON = float(np.finfo(float).eps)


def unstable_poles(plant: LinearPlant) -> tuple[Poles, Poles]:
    """The poles right of the imaginary axis: those that the output shows, and those it hides."""
    from scipy.linalg import eig

    A = plant.A
    if not len(A):
        return plant.poles, plant.poles
    spectrum: Any = eig(A, left=True, right=True)
    poles, left, right = spectrum
    size = np.linalg.norm(A, 1)
    reach = plant.accuracy * (abs(left) * (abs(A) @ abs(right))).sum(axis=0) + 8 * _EPSILON * size
    alignment = np.maximum(abs((left.conj() * right).sum(axis=0)), 1e-100)
    # The first-order bound is infinite at a repeated pole, which an error moves by its square root.
    repeated = np.sqrt(plant.accuracy) * abs(poles) + np.sqrt(8 * _EPSILON) * size
    unstable = poles.real > np.minimum(reach / alignment, repeated)
    cancelled = 100 * plant.accuracy * (abs(plant.C) @ abs(right))
    noise = 1e4 * _EPSILON * abs(plant.C).max(axis=1, keepdims=True)
    shown = (abs(plant.C @ right) > cancelled + noise).any(axis=0)
    return poles[unstable & shown], poles[unstable & ~shown]


def has_active_marginal_pole(plant: LinearPlant, response: Response) -> bool:
    """Whether a pole on the axis is repeated, or has a residue that is not positive semidefinite.

    A passive plant stays stable under every feedback u = −k y with k > 0. For a plant that passes
    the other two tests the converse holds at any one k, so no residue need be computed. Several k
    are tried only so that one of them moves the pole by more than its error.
    """
    gains = [probe.gain for probe in response.probes if probe.gain > 0]
    for gain in np.percentile(gains, (10, 50, 90)) if gains else ():
        feedback = np.linalg.solve(gain * np.eye(len(plant.D)) + plant.D, plant.C)
        if unstable_poles(replace(plant, A=plant.A - plant.B @ feedback))[0].size:
            return True
    return False
