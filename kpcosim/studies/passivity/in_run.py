"""The part of `kpcosim check` that is cheap enough for every report of `kpcosim run`."""

from collections.abc import Mapping, Sequence

import numpy as np

from kpcosim.analysis.dissipation.samples import first_change, sample_count
from kpcosim.analysis.linear.load_sets import LoadSet, load_sets
from kpcosim.base.protocols import no_progress
from kpcosim.report.result import Tables
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.runs import why_python
from kpcosim.simulation.simulation import Trajectory
from kpcosim.studies.passivity import loads as passivity_loads
from kpcosim.studies.passivity.evidence import Evidence
from kpcosim.studies.passivity.linear import derivative_mismatch, linear_passivity
from kpcosim.studies.passivity.metric import along_run, judge_metric, survey_plant
from kpcosim.studies.passivity.summary import MetricSearch, PassivityInRun

_WATCHED = 2000  # samples after the plant begins to move
_LEAST_WATCHED = 200  # with fewer, a run shows too little to be worth making
_LEAST_COLUMNS = 16  # a narrower row costs as much
_MOST_VALUES = 600_000  # recorded, by the compiled loop around our own FMU
_SLOWER = 20  # how much longer a sample takes in Python, or of a third-party FMU
_MOST_STATES = 40
_MOST_LOAD_SETS = 3


def for_run(
    experiment: Experiment, samples: int, watched: Mapping[str, tuple[Trajectory, str]]
) -> tuple[PassivityInRun | None, Tables]:
    """`watched` has each run's first so many samples, and its method. None if nothing applies."""
    evidence = Evidence(experiment, np.arange(samples))
    sets = []
    if experiment.plant.foreign and experiment.plant.fmu.has_model_exchange:
        sets = load_sets(experiment)
        if len(sets) <= _MOST_LOAD_SETS:
            evidence.add_linearization(*linear_passivity(sets, no_progress, _MOST_STATES))
    for name in ("sampled", "surrogate"):
        if name in watched:
            evidence.add_rows(name, *watched[name])
    if not evidence.columns:
        return None, {}
    linear = evidence.linearization
    if sets and (experiment.plant.state_model or (linear and linear.passive is False)):
        evidence.metric_search = _metric(evidence, sets[:_MOST_LOAD_SETS])
    evidence.columns.pop("load-condition", None)  # no figure of this report draws it
    until = float(evidence.row_times[-1]) if evidence.runs else None
    return PassivityInRun(until=until, **dict(evidence.summary())), evidence.tables()


def _metric(evidence: Evidence, sets: Sequence[LoadSet]) -> MetricSearch:
    """At the equilibria, and along the watched samples if those have the states."""
    experiment = evidence.experiment
    linear = evidence.linearization
    survey = survey_plant(experiment, sets, derivative_mismatch(sets, linear) if linear else None)
    if isinstance(survey, str) or not (survey.states and evidence.sampled):
        return judge_metric(experiment, survey)
    return judge_metric(experiment, *along_run(experiment, survey, evidence.sampled, survey.states))


def watched_samples(experiment: Experiment) -> int:
    """From time 0 until some way past the first motion, if that is within reach."""
    clock = experiment.clock
    plant = experiment.plant
    control = experiment.controller
    has_storage = plant.nominal or plant.state_model
    if not (has_storage and control.keeps_step and control.continuous):
        return 0
    columns = 1 + plant.outputs.size + plant.port.size
    if not experiment.hardware.ideal:  # which records the measurements and the commands too
        columns *= 2
    affordable = _MOST_VALUES // max(columns, _LEAST_COLUMNS)
    if plant.foreign or why_python(experiment):
        affordable //= _SLOWER

    change = first_change(experiment.timeline)
    before_motion = round(change / clock.period) if change < clock.stop_time else 0
    is_ideal_grid = plant.grid is not None and not plant.foreign and experiment.hardware.ideal
    starts_at_rest = is_ideal_grid and not plant.starts_from_zero
    if not starts_at_rest and before_motion + _LEAST_WATCHED > affordable:
        before_motion = 0  # the event is out of reach, but the start has motion too
    wanted = min(before_motion + _WATCHED, sample_count(clock))
    if min(wanted, before_motion + _LEAST_WATCHED) <= affordable:
        return min(wanted, affordable)
    return (
        min(3, sample_count(clock)) if passivity_loads.applies(experiment) else 0
    )  # the equilibria can still be tried
