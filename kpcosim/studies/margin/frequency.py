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

_POINTS = 400
_WILD = 1e6  # past such a growth in one cycle, a response has no digits left
_BELOW_SLOWEST = 0.1  # where the Bode plot begins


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
        loop = search.scan.own
        try:
            opened[search] = opened_tasks(loop) if _has_sensitivity(loop) else []
        except TooLarge:
            return TightestLoop(loop_margins_left_out="The loop is too large for them."), {}
        each = input_margins(loop, opened[search])
        entry.loop_margins = LoopFigures(**_finite(worst(each)))
        margins += [(search, i, one) for i, one in enumerate(each)]
    if not margins:
        return TightestLoop(loop_margins_left_out="They need an equilibrium."), {}

    search, index, _ = min(margins, key=lambda m: (m[2].disk_margin, m[0].decay_rate))
    rows = [{"load_time": s.time, "input": i + 1, **_finite(one)} for s, i, one in margins]
    tables: dict[str, Any] = {
        "loop-margins": rows,
        "bode": _bode(search, index, opened[search]),
        "poles": _poles(search),
    }
    overall = _finite(worst([one for _, _, one in margins]))
    summary = TightestLoop(tightest_time=search.time, tightest_input=index + 1, **overall)
    return summary, {name: frame(table, dtype=float) for name, table in tables.items()}


def _has_sensitivity(loop: LinearLoop) -> bool:
    if isinstance(loop, SingleRateLoop):
        return loop.stable
    return loop.radius < _WILD


def _finite(margins: LoopMargins) -> dict[str, Any]:
    return {name: None if value == math.inf else value for name, value in margins._asdict().items()}


def _poles(search: Search) -> dict[str, Vector]:
    assert search.scan is not None
    poles = search.scan.own.all_poles[search.scan.own.neutral_modes :]
    return {"real": poles.real, "imaginary": poles.imag}


def _bode(search: Search, index: int, opened: Sequence[OpenedTask]) -> dict[str, Vector]:
    """L of one input. Its gain is a factor, and its phase in degrees."""
    assert search.scan is not None
    loop = search.scan.own
    if not np.isfinite(loop.poles).all():
        return {"frequency": np.zeros(0)}
    task = next((each for each in opened if index in each.inputs), None)
    period = task.period if task else loop.period
    slowest = abs(logarithm(loop.poles[abs(loop.poles) > 0.01])).min(initial=0.1)
    lowest = float(np.clip(_BELOW_SLOWEST * slowest * period / loop.span, 1e-9, 1e-2))
    ringing = np.angle(loop.poles[(abs(loop.poles) > 0.9) & (loop.poles.imag > 0)])[:_POINTS]
    angles = np.union1d(np.geomspace(lowest, 0.999 * math.pi, _POINTS), ringing[ringing > lowest])
    if task:
        own = np.full(len(angles), task.inputs.tolist().index(index))
        responses = {"sampled": task.sensitivity(angles, own)}
    else:
        responses = {"sampled": _unstable(loop, angles, index)}
    if search.continuous is not None:
        responses["continuous"] = _response(search.continuous, 1j * angles / period, index)
    columns = {"frequency": angles / math.tau / period}
    for name, S in responses.items():
        with np.errstate(all="ignore"):
            L = 1 / S - 1
        phase = np.unwrap(np.nan_to_num(np.angle(L, deg=True)), period=360)
        columns |= {f"{name}_gain": abs(L), f"{name}_phase": phase - 360 * (phase[0] > 135)}
    return columns


def _unstable(loop: LinearLoop, angles: Vector, index: int) -> Any:
    if not isinstance(loop, SingleRateLoop) or len(loop.steps) > 1:
        return np.full(len(angles), np.nan)
    return _response(loop.closed[0], on_circle(angles), index)


def _response(closed: LinearSystem, points: Any, index: int) -> Any:
    """From one input to the same output. In triangular form all points are solved together."""
    if not closed.order:
        return np.full(len(points), closed.D[index, index], dtype=complex)
    A, (scale, _) = matrix_balance(closed.A, permute=False, separate=True)
    real, turn = schur(A)
    T, Q = rsf2csf(real, turn)
    b = Q.conj().T @ (closed.B[:, index] / scale)
    c = (closed.C[index] * scale) @ Q
    x = np.zeros((len(T), len(points)), dtype=complex)
    for i in reversed(range(len(T))):
        x[i] = (b[i] + T[i, i + 1 :] @ x[i + 1 :]) / (points - T[i, i])
    return c @ x + closed.D[index, index]
