"""The metric of a user's plant: that of the scenario is tried, and if need be another is sought."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from kpcosim.analysis.linear.load_sets import LoadSet
from kpcosim.analysis.metric.search import find_metric
from kpcosim.analysis.metric.survey import Survey, survey_rests, with_run
from kpcosim.base.keys import counted
from kpcosim.errors import KeyProblem, SimulationError
from kpcosim.plants.metric import PlantPoint, listed, worst_misfit, written
from kpcosim.plants.state_equations import STATE
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.plant_points import Visit
from kpcosim.simulation.simulation import Trajectory
from kpcosim.studies.passivity.audit import is_audited
from kpcosim.studies.passivity.summary import MetricPoint, MetricSearch


def survey_plant(
    experiment: Experiment, sets: Sequence[LoadSet], mismatch: str | None
) -> Survey | str:
    """Or else why that cannot be done, such as a `mismatch` of the FMU with its derivatives.

    Where `signals.x` is no state, the FMU's own states are taken.
    """
    plant = experiment.plant
    if not plant.fmu.has_model_exchange:
        return "a co-simulation FMU does not give its derivatives"
    if mismatch:
        return mismatch
    rests = []
    for loads in sets:
        u = loads.signals.get("input_reference", loads.signals["u"])
        if loads.find() is None:
            u = loads.loop().point.rest.u
        rests.append(Visit(loads.time, plant.inputs.join({**loads.signals, "u": u})))
    try:
        if plant.state_model:
            return survey_rests(experiment, plant.state_model.states, rests)
        if STATE in plant.outputs:
            with suppress(KeyProblem):
                return survey_rests(experiment, plant.outputs.only([STATE]), rests)
        if plant.fmu.is_coupled:
            return "the states of the coupled parts are not mapped"
        return survey_rests(experiment, None, rests)
    except SimulationError as error:
        return str(error).rstrip(".")


def along_run(
    experiment: Experiment, survey: Survey, run: Trajectory, signals: Iterable[str]
) -> tuple[Survey, str]:
    """With the states that these signals of a run hold, and a note if those cannot be had.

    A run that diverges goes where no design should, and says nothing of the plant.
    """
    if run.outcome.status != "completed":
        return survey, f" (the run has {run.outcome.status}, so its states are left out)"
    try:
        x = np.hstack([run.signal(name) for name in signals])
        return with_run(survey, experiment, run, x), ""
    except SimulationError as error:
        return survey, f" (the FMU fails on the states of the run: {str(error).rstrip('.')})"


def judge_metric(experiment: Experiment, survey: Survey | str, note: str = "") -> MetricSearch:
    """`note` says what the survey lacks."""
    if isinstance(survey, str):
        return MetricSearch(outcome="not searched", reason=survey)
    search = MetricSearch(
        outcome="stated",
        states=survey.names,
        states_are_mapped=survey.states is not None,
        is_audited=is_audited(experiment),
        points=len(survey.points),
        evidence=_evidence(survey, note),
        obstacle=survey.obstacle,
    )
    model = experiment.plant.state_model
    stated = model.metric if model else None
    if stated is not None:
        misfit = worst_misfit(stated, survey.points)
        if misfit is None:
            search.metric = written(stated)
            return search
        search.misfit = str(misfit)
        search.misfit_point = _point(misfit.point)

    finding = find_metric(survey, stated)
    search.outcome = finding.outcome
    search.reason = finding.reason
    search.witnesses = [_point(point) for point in finding.witnesses]
    if finding.metric is not None:
        search.metric = written(finding.metric)
    elif 0 < len(survey.rests) < len(survey.points):
        at_rest = find_metric(replace(survey, points=survey.rests), stated).metric
        search.metric_at_rest = None if at_rest is None else written(at_rest)
    return search


def _point(point: PlantPoint) -> MetricPoint:
    return MetricPoint(
        time=point.time, at_rest=point.is_rest, x=point.x.tolist(), u=point.u.tolist()
    )


def _evidence(survey: Survey, note: str) -> str:
    rests = counted(len(survey.rests), "equilibrium", "equilibria")
    others = len(survey.points) - len(survey.rests)
    of_run = "the start" if others == 1 else f"{others} states of the run"
    u = np.array([point.u for point in survey.points])
    lowest = listed(u.min(axis=0))
    highest = listed(u.max(axis=0))
    span = f"u = {lowest}" if lowest == highest else f"u from {lowest} to {highest}"
    return f"{rests} and {of_run}, with {span}{note}"
