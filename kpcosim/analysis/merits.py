"""Figures of merit and gaps, over the recorded rows. `docs/results.md` defines each."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from kpcosim.plants.equilibria import NoEquilibriumError
from kpcosim.plants.grid import Grid
from kpcosim.scenario.design import ConsensusGains
from kpcosim.scenario.setup import Setup
from kpcosim.signals import Matrix, Vector
from kpcosim.simulation.simulation import Trajectory

Merits = dict[str, float | None]
Rows = NDArray[np.bool_]

_BAND = 0.02
_QUIET = 1e-7  # a deviation this small, relative to the signal, is the solver's
# The share of the time that must lie inside the band, at the end, for a run to count as settled.
# Measured from its own last value, a run that is still drifting would else pass for settled.
_CALM_ABOUT_EQUILIBRIUM, _CALM_ABOUT_LAST_VALUE = 0.05, 0.25


def mean_input(run: Trajectory) -> Matrix:
    """The input as the plant feels it: under PWM, its mean over each period."""
    return run.signal("u_mean" if run.names("u_mean") else "u")


def merits(setup: Setup, run: Trajectory, *, own_controller: bool = False) -> Merits:
    """What needs the end of the run is None if the run did not get there."""
    if not len(run.rows):
        return {}
    times, u, gains = run.times, mean_input(run), setup.design.gains
    V, y = run.signal("V"), run.signal(setup.design.y)
    weights = None
    if isinstance(gains, ConsensusGains):
        weights = np.linalg.solve(gains.M, np.ones(len(gains.M)))

    final: Merits = {}
    if V.shape[1] == u.shape[1] and "voltage_reference" in setup.references:
        error = V - setup.timeline.course("voltage_reference", times, setup.clock.slack)
        last = error[-1] if weights is None else weights @ error[-1] / abs(weights).sum()
        final["regulation_error"], peak = float(abs(last).max()), abs(error).max()
    else:
        watched = V if setup.design.converter and V.size else y
        peak = abs(watched - watched[-1]).max()
        if weights is None:
            u_star = setup.design.u_star(setup.timeline.at(times[-1]))
            final["input_error"] = float(abs(u[-1] - u_star).max())
    if weights is not None:
        share = weights * (np.sign(weights) @ y[-1]) / abs(weights).sum()
        final["sharing_error"] = float(abs(y[-1] - share).max())
    final["settling_time"] = _settling_time(setup, run, own_controller)
    if run.outcome.status != "completed":
        final = dict.fromkeys(final)

    extremes = {"lowest_voltage": V.min(), "highest_voltage": V.max()} if V.size else {}
    extremes |= {"peak_deviation": peak, "lowest_input": u.min(), "highest_input": u.max()}
    return final | {name: float(value) for name, value in extremes.items()}


def gaps(
    first: Trajectory, second: Trajectory, signals: list[str], skipped: Rows | None = None
) -> dict[str, float]:
    """The largest difference in each signal that both runs have, over the rows that both have."""
    rows, found = min(len(first.rows), len(second.rows)), {}
    for name in signals if rows else ():
        a, b = (mean_input(run) if name == "u" else run.signal(name) for run in (first, second))
        if a.size and a.shape[1] == b.shape[1]:
            gap = abs(a[:rows] - b[:rows]).max(axis=1)
            found[name] = float((gap if skipped is None else gap[~skipped[:rows]]).max())
    return found


def inside_event_steps(setup: Setup) -> Rows:
    """The rows between two samples that have an event between them.

    The surrogate spreads that event over its whole step, so its rows there mean nothing.
    """
    clock = setup.clock

    def steps(times: Vector) -> Vector:
        between = abs(times - np.round(times / clock.period) * clock.period) > clock.slack
        return np.where(between, np.floor(times / clock.period), np.nan)

    return np.isin(steps(clock.row_times), steps(np.array(setup.timeline.event_times)))


def _settling_time(setup: Setup, run: Trajectory, own_controller: bool) -> float | None:
    """From the last change of a load or reference until the outputs stay near their end."""
    end = run.times[-1]
    changes = [t.times[t.times < end].max(initial=0.0) for t in setup.timeline.tracks.values()]
    since = float(max(changes, default=0.0))
    after = run.times >= since - setup.clock.slack
    times = run.times[after]
    target = None if own_controller else _equilibrium(setup, since)

    settled = since
    for name in ("V", "I") if setup.design.converter else ("y",):
        values = run.signal(name)[after]
        if not values.size:
            continue
        deviation = abs(values - (target[name] if target else values[-1])).max(axis=1)
        band = max(_BAND * deviation.max(), _QUIET * abs(values).max(), 1e-12)
        if (outside := np.flatnonzero(deviation > band)).size:
            settled = max(settled, times[min(outside[-1] + 1, len(times) - 1)])
    calm = _CALM_ABOUT_EQUILIBRIUM if target else _CALM_ABOUT_LAST_VALUE
    return round(float(settled - since), 12) if end - settled >= calm * (end - since) else None


def _equilibrium(setup: Setup, time: float) -> Mapping[str, Vector] | None:
    """Where the run is bound, if the nominal model can tell."""
    if setup.foreign or not setup.ideal or not isinstance(setup.model, Grid):
        return None
    try:
        return setup.design.rest(setup.model, setup.timeline.at(time))
    except NoEquilibriumError:
        return None
