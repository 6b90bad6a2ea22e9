"""Whether an experiment meets its `[requirements]`. `docs/requirements.md` defines each."""

import math
from collections.abc import Iterable, Mapping

from kpcosim.analysis.merits import merits
from kpcosim.records import Real, Record
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.simulation import Trajectory

OF_THE_RUN = (
    "peak_deviation",
    "overshoot",
    "peak_current",
    "settling_time",
    "regulation_error",
    "sharing_error",
)
"""Each is at most its limit. The others belong to the linear loop, and are at least theirs."""


class Requirement(Record):
    name: str
    limit: float
    value: Real | None
    """None if it cannot be evaluated, and infinite for a margin that has no end."""

    met: bool
    note: str = ""
    """Why there is no value, or what kind of value it is."""

    @property
    def shortfall(self) -> float:
        """By what share of its limit it is missed: negative with room to spare, inf if no value."""
        if self.value is None or not math.isfinite(self.value):
            return -math.inf if self.met else math.inf
        beyond = self.value - self.limit if self.name in OF_THE_RUN else self.limit - self.value
        return beyond / (self.limit or 1.0)


def all_met(requirements: Iterable[Requirement]) -> bool | None:
    """None if there are none."""
    met = [requirement.met for requirement in requirements]
    return all(met) if met else None


def stated_limits(experiment: Experiment) -> dict[str, float]:
    return dict(experiment.scenario.get("requirements", {}))


def judge(
    experiment: Experiment, run: Trajectory | None, limits: Mapping[str, float] | None = None
) -> list[Requirement]:
    """The scenario's requirements, or `limits`, for an opened experiment and its sampled run.

    Only what they ask for is computed. `run` may be None if none of `OF_THE_RUN` is asked.
    """
    limits = stated_limits(experiment) if limits is None else limits
    figures = merits(experiment, run) if run and limits.keys() & set(OF_THE_RUN) else {}
    return [
        _judged(name, limit, *_of_the_run(name, run, figures))
        if name in OF_THE_RUN
        else _judged(name, limit, None, "The loop has not been linearized.")
        for name, limit in limits.items()
    ]


def _judged(name: str, limit: float, value: float | None, note: str) -> Requirement:
    met = value is not None and (value <= limit if name in OF_THE_RUN else value >= limit)
    return Requirement(name=name, limit=limit, value=value, met=met, note=note)


def _of_the_run(
    name: str, run: Trajectory | None, figures: Mapping[str, float | None]
) -> tuple[float | None, str]:
    if run is None:
        return None, "There is no sampled run."
    if run.outcome.status != "completed":
        return None, f"The sampled run {run.outcome.status}."
    if name not in figures:
        return None, "This plant and controller have no such figure."
    return figures[name], "The run has not settled." * (figures[name] is None)
