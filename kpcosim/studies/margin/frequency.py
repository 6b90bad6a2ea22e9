"""The loop margins under each set of loads, and the tables of the tightest loop's figures."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import matrix_balance, rsf2csf, schur

from kpcosim.analysis.linear.linear_loop import LinearLoop, SingleRateLoop, logarithm, on_circle
from kpcosim.analysis.linear.loop_margins import (
    LoopMargins,
    OpenedTask,
    TooLarge,
    input_margins,
    opened_tasks,
    worst,
)
from kpcosim.analysis.linear.state_space import LinearSystem
from kpcosim.base.protocols import Progress
from kpcosim.base.signals import Vector
from kpcosim.report.result import Tables, frame
from kpcosim.studies.margin.search import Search
from kpcosim.studies.margin.summary import LoopFigures, SamplingMargin, TightestLoop

_MOST_GROWTH = 1e6  # past such a growth in one cycle, a response has no digits left

# The Bode plot. Its angles are in radians a sample.
_POINTS = 400
_BELOW_SLOWEST = 0.1  # it begins a decade below the slowest mode,
_LOWEST_ANGLES = (1e-9, 1e-2)  # but within these
_HIGHEST_ANGLE = 0.999 * math.pi  # at π itself L may be zero, and have no phase
_DEADBEAT_RADIUS = 0.01  # a smaller pole is a delay, and has no frequency
_RESONANT_RADIUS = 0.9  # a larger one has a peak that could fall between two points
_HIGHEST_PHASE = 135  # degrees; a phase that begins above this is a lag, as a double integrator's


def frequency_margins(
    found: Sequence[Search], sampling: SamplingMargin, progress: Progress
) -> tuple[TightestLoop, Tables]:
    """Also enters each set's own margins in `sampling`."""
    margins: list[tuple[Search, int, LoopMargins]] = []
    opened: dict[Search, list[OpenedTask]] = {}
    if any(search.trials for search in found):
        return TightestLoop(loop_margins_left_out="They need a linear model of the loop."), {}
    for done, (search, entry) in enumerate(zip(found, sampling.load_sets, strict=True)):
        progress("loop margins", done / len(found))
        if search.scan is None:
            continue
        loop = search.scan.base_loop.lossless
        try:
            opened[search] = opened_tasks(loop) if _has_sensitivity(loop) else []
        except TooLarge:
            return TightestLoop(loop_margins_left_out="The loop is too large for them."), {}
        each = input_margins(loop, opened[search])
        entry.loop_margins = LoopFigures(**_finite(worst(each)))
        margins += [(search, i, one) for i, one in enumerate(each)]
    if not margins:
        return TightestLoop(loop_margins_left_out="They need an equilibrium."), {}

    search, index, _ = min(margins, key=_tightness)
    rows = [{"load_time": s.time, "input": i + 1, **_finite(one)} for s, i, one in margins]
    tables: dict[str, Any] = {
        "loop-margins": rows,
        "bode": _bode(search, index, opened[search]),
        "poles": _poles(search),
    }
    overall = _finite(worst([one for _, _, one in margins]))
    summary = TightestLoop(tightest_time=search.time, tightest_input=index + 1, **overall)
    return summary, {name: frame(table, dtype=float) for name, table in tables.items()}


def _tightness(entry: tuple[Search, int, LoopMargins]) -> tuple[float, float | None]:
    search, _, margins = entry
    return margins.disk_margin, search.decay_rate


def _has_sensitivity(loop: LinearLoop) -> bool:
    if isinstance(loop, SingleRateLoop):
        return loop.stable
    return loop.radius < _MOST_GROWTH


def _finite(margins: LoopMargins) -> dict[str, Any]:
    return {name: None if value == math.inf else value for name, value in margins._asdict().items()}


def _poles(search: Search) -> dict[str, Vector]:
    assert search.scan is not None
    loop = search.scan.base_loop.lossless
    poles = loop.all_poles[loop.neutral_modes :]
    return {"real": poles.real, "imaginary": poles.imag}


def _bode(search: Search, index: int, opened: Sequence[OpenedTask]) -> dict[str, Vector]:
    """L of one input. Its gain is a factor, and its phase in degrees."""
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
    columns = {"frequency": angles / math.tau / period}
    for name, S in responses.items():
        with np.errstate(all="ignore"):
            L = 1 / S - 1
        phase = np.unwrap(np.nan_to_num(np.angle(L, deg=True)), period=360)
        if phase[0] > _HIGHEST_PHASE:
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
