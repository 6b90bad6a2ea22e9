"""Figures of merit and gaps, over the recorded rows. `docs/results.md` defines each."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from kpcosim.laws.law import Samples
from kpcosim.numerics.equilibrium import NoEquilibrium
from kpcosim.signals import Matrix, Vector
from kpcosim.simulation.experiment import Experiment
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


def merits(experiment: Experiment, run: Trajectory) -> Merits:
    """What needs the end of the run is None if the run did not get there."""
    if not len(run.rows):
        return {}
    times, u, V, port = run.times, mean_input(run), run.signal("V"), experiment.plant.port
    outputs = {name: run.signal(name) for name in experiment.plant.outputs if run.names(name)}
    final: Merits = {}
    if V.shape[1] == u.shape[1] and "voltage_reference" in experiment.references:
        error = V - experiment.timeline.course("voltage_reference", times, experiment.clock.slack)
        final["regulation_error"] = float(abs(error[-1]).max())
    else:
        watched = next(run.signal(name) for name in port.watched if run.names(name))
        error = watched - watched[-1]
    last = {name: values[-1] for name, values in (outputs | {"u": u}).items()}
    final |= experiment.controller.law.errors(Samples(experiment.timeline.at(times[-1]) | last))
    final["settling_time"], peak = _settling_time(experiment, run), abs(error).max()
    if run.outcome.status != "completed":
        final = dict.fromkeys(final)

    extremes = {"lowest_voltage": V.min(), "highest_voltage": V.max()} if V.size else {}
    if "regulation_error" in final:
        extremes["overshoot"] = max(error.max(), 0.0)
    if run.names("I"):
        extremes["peak_current"] = abs(run.signal("I")).max()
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


def inside_event_steps(experiment: Experiment) -> Rows:
    """The rows between two samples that have an event between them.

    The surrogate spreads that event over its whole step, so its rows there mean nothing.
    """
    clock = experiment.clock

    def steps(times: Vector) -> Vector:
        between = abs(times - np.round(times / clock.period) * clock.period) > clock.slack
        return np.where(between, np.floor(times / clock.period), np.nan)

    return np.isin(steps(clock.row_times), steps(np.array(experiment.timeline.event_times)))


def _settling_time(experiment: Experiment, run: Trajectory) -> float | None:
    """From the last change of a load or reference until the outputs stay near their end."""
    end = run.times[-1]
    changes = [t.times[t.times < end].max(initial=0.0) for t in experiment.timeline.tracks.values()]
    since = float(max(changes, default=0.0))
    after = run.times >= since - experiment.clock.slack
    times = run.times[after]
    target = _equilibrium(experiment, since)

    settled = since
    for name in experiment.plant.port.watched:
        values = run.signal(name)[after]
        if not values.size:
            continue
        deviation = abs(values - (target[name] if target else values[-1])).max(axis=1)
        band = max(_BAND * deviation.max(), _QUIET * abs(values).max(), 1e-12)
        if (outside := np.flatnonzero(deviation > band)).size:
            settled = max(settled, times[min(outside[-1] + 1, len(times) - 1)])
    calm = _CALM_ABOUT_EQUILIBRIUM if target else _CALM_ABOUT_LAST_VALUE
    return round(float(settled - since), 12) if end - settled >= calm * (end - since) else None


def _equilibrium(experiment: Experiment, time: float) -> Mapping[str, Vector] | None:
    """Where the run is bound, if the nominal model can tell."""
    if (
        experiment.plant.foreign
        or not (experiment.hardware.ideal and experiment.plant.grid)
        or experiment.controller.plain
    ):
        return None
    try:
        return experiment.controller.rest(experiment.timeline.at(time))
    except NoEquilibrium:
        return None
