"""Tells a collapse from a fault.

Under a power load a voltage can fall to nothing between two samples. No bound is then seen to be
passed: the load's assert fails, or the surrogate's step has no solution.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kpcosim.base.failures import Failure, FailureKind
from kpcosim.base.signals import Role, Vector, role_of, signal_of, signal_with
from kpcosim.plants.grid import Grid

_NO_VOLTAGE = 0.02  # V: twice that at which the library's load stops
# V²/P, in Ω. Under a large power, a solver's clock runs out of digits before the load stops.
_SHORT_CIRCUIT = 1e-6
_NO_RETURN = 0.01  # of the last voltage read: a power load then draws a hundred times its current
_REPLAYED_PERIODS = 2  # the outputs were read up to one period before the step, which takes one


def as_collapse(failure: Failure) -> Failure:
    """The collapse that a failure stands for, or else the failure itself."""
    is_of_voltage = role_of(signal_of(failure.signal or "")) is Role.VOLTAGE
    if failure.kind is FailureKind.NO_SOLUTION and is_of_voltage:
        return replace(failure, kind=FailureKind.COLLAPSE_IN_STEP)

    name = signal_with(Role.VOLTAGE, failure.last_values)
    powers = failure.last_values.get("load_power", ())
    if name is None or len(failure.last_values[name]) != len(powers):
        return failure
    for node, (V, P) in enumerate(zip(failure.last_values[name], powers, strict=True), 1):
        if P != 0 and (abs(V) <= _NO_VOLTAGE or V * V <= _SHORT_CIRCUIT * P):
            signal = f"{name}[{node}]"
            return Failure(FailureKind.COLLAPSE, value=V, time=failure.time, signal=signal)
    return failure


def replayed_collapse(
    grid: Grid, period: float, failure: Failure, signals: Mapping[str, Vector]
) -> Failure:
    """As `as_collapse`, for a co-simulation FMU that tells nothing once its step has failed.

    The step is taken again on the grid's own equations, by Radau's method, from the last outputs
    and under the last inputs. Behind a minimum load voltage no load can collapse so.
    """
    from scipy.integrate import solve_ivp

    states = grid.states
    first = states.join(signals)
    loaded = np.flatnonzero(signals["load_power"] > 0)
    is_known = np.isfinite(first).all() and np.isfinite(grid.inputs.join(signals)).all()
    if grid.minimum_load_voltage is not None or not (len(loaded) and is_known):
        return failure

    def rates(time: float, x: Vector) -> Vector:
        return states.join(grid.slope(states.split(x), states.split(x), signals))

    def margins(x: Vector) -> Vector:
        return np.asarray((x[states["V"]] - _NO_RETURN * signals["V"])[loaded])

    def least_margin(time: float, x: Vector) -> float:
        return float(margins(x).min())

    least_margin.terminal = True  # type: ignore[attr-defined]
    span = (0.0, _REPLAYED_PERIODS * period)
    with np.errstate(all="ignore"):
        replay = solve_ivp(rates, span, first, "Radau", events=least_margin, rtol=1e-6)
    has_collapsed = replay.status == 1  # the event has ended it
    if not has_collapsed:
        return failure
    node = loaded[margins(replay.y[:, -1]).argmin()]
    time = (failure.time or 0.0) + float(replay.t[-1])
    return Failure(FailureKind.COLLAPSE, value=0.0, time=time, signal=f"V[{node + 1}]")
