"""The distinct sets of loads and references in a scenario, each by the time at which it begins."""

import numpy as np

from kpcosim.signals import Matrix, Vector
from kpcosim.simulation.experiment import Experiment

MOST_LOAD_SETS = 50
_SPREAD = 4  # of too many sets, one part in so many of those allowed is spread among the extremes


def load_times(experiment: Experiment, most: int = MOST_LOAD_SETS) -> list[float]:
    """Of more than `most` sets: the first, the last, the extremes, and those farthest apart."""
    times, values = _distinct(experiment)
    if len(times) <= most:
        return list(times.tolist())
    spans = np.ptp(values, axis=0)
    scaled = values / np.where(spans > 0, spans, 1.0)
    courses = np.column_stack([scaled.sum(axis=1), scaled])
    extremes = np.column_stack([courses.argmax(axis=0), courses.argmin(axis=0)]).ravel()
    chosen = list(dict.fromkeys([0, len(times) - 1, *extremes.tolist()]))[:most]
    distance = np.min([abs(scaled - scaled[i]).max(axis=1) for i in chosen], axis=0)
    for _ in range(min(most // _SPREAD, most - len(chosen))):
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, abs(scaled - scaled[chosen[-1]]).max(axis=1))
    return list(times[sorted(set(chosen))].tolist())


def load_set_count(experiment: Experiment) -> int:
    return len(_distinct(experiment)[0])


def _distinct(experiment: Experiment) -> tuple[Vector, Matrix]:
    """The times, and a row of the signals that move for each."""
    stop = experiment.clock.stop_time
    times, values = experiment.timeline.distinct(stop)
    if not experiment.plant.starts_from_zero:
        return times, values
    working = np.array([not experiment.is_starting_up(time) for time in times])
    return (times[working], values[working]) if working.any() else (np.array([stop]), values[-1:])
