"""The dissipation identity of a plant that has a metric, and no nominal model.

S and z come from the model that was read for the law. W comes from the FMU's own rates, so it is
right for a power load too:

    W_k = −Δσx_kᵀ Q (f(σx_{k+1}, u_{k+1}) − f(σx_k, u_{k+1})) / δ

Under the implicit midpoint rule, ΔS_k = −W_k + Δu_kᵀ z_k then holds for any f that is affine in u.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kpcosim.analysis.dissipation.balance import Balance, balance
from kpcosim.analysis.figures.inputs import mean_input
from kpcosim.analysis.metric.survey import input_rows
from kpcosim.base.signals import Matrix, Vector
from kpcosim.plants.nominal import dot
from kpcosim.plants.state_equations import StateEquations, with_equations
from kpcosim.plants.state_model import StateModel, read_load_gain, tried_states
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.plant_points import Visit, rest_times
from kpcosim.simulation.simulation import Trajectory
from kpcosim.simulation.starting import at_initial_state

LEAST_COLUMNS = 500
"""A row costs as much as one of so many values, since each window asks the FMU twice from Python.
That leaves room for 10,000 samples."""

_MOST_EXACT_STATES = 40  # each load that moves costs a reading of the whole model
_SAME_RATE = 1e-8  # of a rate's terms: more would show in the residual of the exact run


def is_audited(experiment: Experiment) -> bool:
    return experiment.plant.state_model is not None and experiment.plant.nominal is None


def audited_balance(experiment: Experiment, run: Trajectory) -> Balance:
    model = experiment.plant.state_model
    assert model is not None
    found = balance(_with_nominal(experiment, model), run)
    k = found.rows
    if not len(k):
        return found
    x = np.hstack([run.signal(name) for name in model.states])
    before = (x[k] + x[k + 1]) / 2
    after = (x[k + 1] + x[k + 2]) / 2
    inputs = input_rows(experiment, run.times[k], mean_input(run)[k + 1])
    job = partial(_rate_changes, times=run.times[k], before=before, after=after, inputs=inputs)
    changes, next_events = with_equations(experiment.plant.fmu, model.states, job)
    slope = (x[k + 2] - x[k]) / (2 * found.period)
    W = -dot(slope @ model.metric, changes) / found.period
    residual = found.columns["storage_rate"] + W - found.columns["supply"]
    columns = {**found.columns, "dissipation": W, "residual": residual}

    # The FMU's own events end a window, as the scenario's do.
    steady = next_events > run.times[k + 2]
    return replace(
        found,
        rows=k[steady],
        columns={name: values[steady] for name, values in columns.items()},
        round_off=found.round_off[steady],
        left_out=found.left_out + int((~steady).sum()),
    )


def for_exact_run(experiment: Experiment) -> Experiment | str:
    """With a model that is the plant under all its loads, or else why there is none."""
    model = experiment.plant.state_model
    assert model is not None
    if model.states.size > _MOST_EXACT_STATES:
        return f"The implicit loop takes at most {_MOST_EXACT_STATES} states of an FMU."
    inputs = experiment.plant.inputs
    timeline = experiment.timeline
    stop = experiment.clock.stop_time
    loads = inputs.only(name for name in inputs.without("u") if name in timeline.moved)
    model = replace(model, loads=loads, first_loads=loads.join(timeline.start))
    u = {"u": model.first.origin}
    times = [*rest_times(timeline, stop), stop]
    visits = [Visit(time, inputs.join(timeline.at(time) | u)) for time in times]
    first = inputs.join({**timeline.start, **u})
    job = partial(_with_loads, model=model, first=first, visits=visits)
    whole = with_equations(experiment.plant.fmu, model.states, job)
    if whole is None:
        return "The implicit loop needs rates that are linear in x and in each load, at all times."
    return _with_nominal(experiment, whole)


def _with_nominal(experiment: Experiment, model: StateModel) -> Experiment:
    plant = experiment.plant
    first_outputs = at_initial_state(experiment).plant.first_outputs
    state = {name: first_outputs[name] for name in model.states}
    return replace(experiment, plant=replace(plant, nominal=model, state=state))


def _rate_changes(
    plant: StateEquations, times: Vector, before: Matrix, after: Matrix, inputs: Matrix
) -> tuple[Matrix, Vector]:
    """Also gives the time of the FMU's next event, from each of the times."""
    changes = np.empty_like(before)
    next_events = np.empty(len(times))
    for k, time in enumerate(times):
        v = inputs[k]
        changes[k] = plant.rates(time, after[k], v) - plant.rates(time, before[k], v)
        next_events[k] = plant.next_event
    return changes, next_events


def _with_loads(
    plant: StateEquations, model: StateModel, first: Vector, visits: Sequence[Visit]
) -> StateModel | None:
    x = model.first.state
    changes = np.array([visit.v - first for visit in visits])
    gains = []
    for place in plant.inputs.indices(model.loads):
        farthest = changes[abs(changes[:, place]).argmax(), place]
        step = farthest or plant.input_steps(first)[place]
        gains.append(read_load_gain(plant, first, model.first, int(place), step))
    model = replace(model, by_load=tuple(gains))

    drift = model.first.drift
    for time, v, _ in visits:
        for tried in tried_states(plant, x):
            state = model.states.split(tried)
            expected = model.states.join(model.slope(state, state, plant.inputs.split(v)))
            terms = abs(drift.slope) @ abs(tried) + abs(drift.offset) + abs(expected)
            if (abs(plant.rates(time, tried, v) - expected) > _SAME_RATE * terms).any():
                return None
    return model
