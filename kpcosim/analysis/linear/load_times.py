"""The distinct sets of loads and references in a scenario, each by the time at which it begins."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from kpcosim.base.signals import Matrix, Vector
from kpcosim.simulation.experiment import Experiment

MOST_LOAD_SETS = 50
_SPREAD = 4  # of too many sets, one part in so many of those allowed is spread among the extremes


def load_times(experiment: Experiment, most: int = MOST_LOAD_SETS) -> list[float]:
    """Of more than `most` sets: the first, the last, the extremes, and those farthest apart."""
    times, values = _distinct(experiment)
    if len(times) <= most:
        return list(times.tolist())
    rows = values.T.copy()  # NumPy reduces a long, narrow table many times faster this way round
    spans = np.ptp(rows, axis=1)
    scaled = rows[spans > 0] / spans[spans > 0, None]
    # The extremes of the sum of all signals, and then those of each.
    courses = np.vstack([scaled.sum(axis=0), scaled])
    extremes = np.column_stack([courses.argmax(axis=1), courses.argmin(axis=1)]).ravel()
    chosen = list(dict.fromkeys([0, len(times) - 1, *extremes.tolist()]))[:most]

    def away_from(i: int) -> Vector:
        return np.asarray(abs(scaled - scaled[:, i, None]).max(axis=0))

    distance = reduce(np.minimum, map(away_from, chosen))
    spread_count = min(most // _SPREAD, most - len(chosen))
    for _ in range(spread_count):
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, away_from(chosen[-1]))
    return list(times[sorted(set(chosen))].tolist())


def most_different(experiment: Experiment, times: Sequence[float], most: int) -> list[float]:
    """At most so many of these times: those that `load_times` would choose, then the earliest."""
    if len(times) <= most:
        return list(times)
    chosen = load_times(experiment, most)
    return sorted(times, key=lambda time: time not in chosen)[:most]


def load_set_count(experiment: Experiment) -> int:
    return len(_distinct(experiment)[0])


def _distinct(experiment: Experiment) -> tuple[Vector, Matrix]:
    """The times, and a row of the signals that move for each."""
    stop = experiment.clock.stop_time
    times, values = experiment.timeline.distinct(stop)
    if not experiment.plant.starts_from_zero:
        return times, values
    working = np.array([not experiment.is_starting_up(time) for time in times])
    if not working.any():
        return np.array([stop]), values[-1:]
    return times[working], values[working]
