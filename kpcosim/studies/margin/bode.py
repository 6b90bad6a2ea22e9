"""The loop gain L against the frequency, as the columns of `bode.csv`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg import matrix_balance, rsf2csf, schur

from kpcosim.analysis.linear.linear_loop import LinearLoop, SingleRateLoop, logarithm, on_circle
from kpcosim.analysis.linear.loop_margins import Complex, OpenedTask
from kpcosim.analysis.linear.state_space import LinearSystem
from kpcosim.analysis.measured.loop_gain import MeasuredLoop
from kpcosim.base.signals import Vector
from kpcosim.studies.margin.search import Search

# Angles are in radians a sample.
_POINTS = 400
_MEASURED_POINTS = 1000  # more, since no pole tells where a resonance is
_BELOW_SLOWEST = 0.1  # it begins a decade below the slowest mode,
_LOWEST_ANGLES = (1e-9, 1e-2)  # but within these
_HIGHEST_ANGLE = 0.999 * math.pi  # at π itself L may be zero, and have no phase
_DEADBEAT_RADIUS = 0.01  # a smaller pole is a delay, and has no frequency
_RESONANT_RADIUS = 0.9  # a larger one has a peak that could fall between two points
_HIGHEST_PHASE = 135  # degrees; a phase that begins above this is a lag, as a double integrator's


def computed_bode(search: Search, index: int, opened: Sequence[OpenedTask]) -> dict[str, Vector]:
    """Of one input, sampled and continuous."""
    assert search.scan is not None
    loop = search.scan.base_loop.lossless
    if not np.isfinite(loop.poles).all():
        return {"frequency": np.zeros(0)}
    task = next((each for each in opened if index in each.inputs), None)
    period = task.period if task else loop.period
    angles = _angles(loop, period)
    if task:
        input_of_task = np.full(len(angles), task.inputs.tolist().index(index))
        responses = {"sampled": task.sensitivity(angles, input_of_task)}
    else:
        responses = {"sampled": _unstable_sensitivity(loop, angles, index)}
    if search.continuous is not None:
        responses["continuous"] = _response(search.continuous, 1j * angles / period, index)
    return _columns(angles / math.tau / period, responses)


def measured_bode(loop: MeasuredLoop) -> dict[str, Vector]:
    """Where L stands above the noise."""
    sensitivity = loop.sensitivity
    every = sensitivity.angles()
    angles = np.geomspace(every[1], _HIGHEST_ANGLE, _MEASURED_POINTS)
    period = loop.opening.clock.true_period
    if crossover := loop.margins.crossover_frequency:
        angles = np.union1d(angles, crossover * math.tau * period)
    angles = angles[sensitivity.gives_gain(angles)]
    return _columns(angles / math.tau / period, {"sampled": sensitivity(angles)[:, 0]})


def _columns(frequencies: Vector, responses: Mapping[str, Complex]) -> dict[str, Vector]:
    """L from S. Its gain is a factor, and its phase in degrees."""
    columns = {"frequency": frequencies}
    for name, S in responses.items():
        with np.errstate(all="ignore"):
            L = 1 / S - 1
        phase = np.unwrap(np.nan_to_num(np.angle(L, deg=True)), period=360)
        if len(phase) and phase[0] > _HIGHEST_PHASE:
            phase = phase - 360
        columns[f"{name}_gain"] = np.abs(L)
        columns[f"{name}_phase"] = phase
    return columns


def _angles(loop: LinearLoop, period: float) -> Vector:
    """In radians a sample: evenly spaced on a logarithmic axis, and one at each resonance."""
    poles = loop.poles
    slowest = abs(logarithm(poles[abs(poles) > _DEADBEAT_RADIUS])).min(initial=0.1)
    lowest = float(np.clip(_BELOW_SLOWEST * slowest * period / loop.span, *_LOWEST_ANGLES))
    is_resonant = (abs(poles) > _RESONANT_RADIUS) & (poles.imag > 0)
    resonances = np.angle(poles[is_resonant])[:_POINTS]
    spaced = np.geomspace(lowest, _HIGHEST_ANGLE, _POINTS)
    return np.union1d(spaced, resonances[resonances > lowest])


def _unstable_sensitivity(loop: LinearLoop, angles: Vector, index: int) -> Any:
    if not isinstance(loop, SingleRateLoop) or len(loop.steps) > 1:
        return np.full(len(angles), np.nan)
    return _response(loop.closed[0], on_circle(angles), index)


def _response(closed: LinearSystem, points: Any, index: int) -> Any:
    """c (zI - A)⁻¹ b + d at these points z, from one input to the same output.

    In the complex Schur form of the balanced A, one back substitution solves all points together.
    """
    if not closed.order:
        return np.full(len(points), closed.D[index, index], dtype=complex)
    A, (scale, _) = matrix_balance(closed.A, permute=False, separate=True)
    real_form, basis = schur(A)
    T, Q = rsf2csf(real_form, basis)
    b = Q.conj().T @ (closed.B[:, index] / scale)
    c = (closed.C[index] * scale) @ Q
    x = np.zeros((len(T), len(points)), dtype=complex)
    for i in reversed(range(len(T))):
        x[i] = (b[i] + T[i, i + 1 :] @ x[i + 1 :]) / (points - T[i, i])
    return c @ x + closed.D[index, index]
