"""`controller.metric`: the plant's ∂f/∂u is read from its FMU, and the metric is tried on it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kpcosim.base.keys import check_definite, matrix
from kpcosim.base.signals import Layout, Matrix, Vector
from kpcosim.errors import InputError, KeyProblem, SimulationError
from kpcosim.fmi.binding import start_values
from kpcosim.fmi.ranges import input_ranges
from kpcosim.plants.metric import StatedMetric, worst_misfit
from kpcosim.plants.model import PlantModel
from kpcosim.plants.ports import Converters
from kpcosim.plants.state_equations import STATE, STATE_KEY, StateEquations, with_equations
from kpcosim.plants.state_model import (
    METRIC_KEY,
    InputAffine,
    StateModel,
    check_affine,
    input_mismatch,
    read_rates,
    state_port,
)
from kpcosim.scenario.control import ControlPlan
from kpcosim.simulation.plant_points import Visit, rest_times, visited
from kpcosim.simulation.program import Program
from kpcosim.simulation.timeline import Timeline

MOST_STATES = 200
"""Reading ∂f/∂u takes a call of the FMU for each pair of a state and an input."""

MISFIT = "does not fit the plant"

_SYMMETRY = 1e-9  # of the root of two diagonal entries: a computed matrix has round-off
_NOTABLE_CHANGE = 0.01  # of ∂f/∂u under other loads: less changes the gains by as little


def with_state_model(
    plan: ControlPlan, plant: PlantModel, timeline: Timeline
) -> tuple[PlantModel, list[str]]:
    """The plant as a controller with a metric knows it, and the warnings on that metric."""
    for place in plan.places:
        stated = place.table.stated_metric()
        if stated is None:
            continue
        with place.named_in_errors():
            if len(place.nodes) < plant.port.size or place.drives != "u":
                raise KeyProblem(
                    METRIC_KEY,
                    "is of the whole plant, so its controller must set all of u. Remove nodes "
                    "and drives.",
                )
            states = _states(plant)
            metric = _metric(_in_numbers(stated, plant), states)
            try:
                model, warnings = _read(plan, plant, timeline, states, metric)
            except SimulationError as error:
                raise KeyProblem(
                    METRIC_KEY, f"needs the plant's ∂f/∂u, which could not be read: {error}"
                ) from error
        port = plant.port
        if not (plant.nominal or isinstance(port, Converters)):
            port = replace(model.state_port, y=port.y)
        warnings = [text.replace("controller.", f"{place.key}.") for text in warnings]
        return replace(plant, port=port, state_model=model), warnings
    return plant, []


def _states(plant: PlantModel) -> Layout:
    """The signals that are x: that of this name, or else the states of the nominal model."""
    if plant.loaded and not plant.fmu.has_model_exchange:
        raise KeyProblem(
            METRIC_KEY,
            "needs the plant's derivatives, and an FMU with co-simulation alone does not give "
            "them. Export it with model exchange, or name its Modelica in plant.modelica.",
        )
    if STATE in plant.inputs:
        raise KeyProblem(STATE_KEY, "must name the plant's states, not its inputs. Write those.")
    if STATE in plant.outputs:
        states = plant.outputs.only([STATE])
    elif plant.nominal and all(name in plant.outputs for name in plant.nominal.states):
        states = plant.nominal.states
    else:
        raise KeyProblem(
            STATE_KEY,
            'is missing, and the metric is of that state. Map the states, as in x = ["iL", "vC"].',
        )
    if states.size > MOST_STATES:
        raise KeyProblem(
            METRIC_KEY, f"is for at most {MOST_STATES} states, and the plant has {states.size}."
        )
    return states


def _in_numbers(stated: StatedMetric, plant: PlantModel) -> Any:
    """With the value of each parameter that it names, so that it follows a sweep over those."""
    if isinstance(stated, str):
        values = _parameter(stated, plant)
        return values[0] if len(values) == 1 else values
    if not isinstance(stated, list):
        return stated
    numbers = []
    for item in stated:
        if isinstance(item, str):
            numbers += _parameter(item, plant)
        else:
            numbers.append(_in_numbers(item, plant))
    if len({np.shape(row) for row in numbers}) > 1:
        raise KeyProblem(METRIC_KEY, "has rows of different lengths. Write each row in full.")
    return numbers


def _parameter(name: str, plant: PlantModel) -> list[float]:
    """Each element's value, in SI units."""
    remedy = "Write a number with no unit, or the name of a parameter of the plant's FMU."
    if not plant.foreign or plant.fmu.is_coupled:
        raise KeyProblem(METRIC_KEY, f"has {name!r}, and the plant is not one FMU. Write numbers.")
    try:
        elements, _ = plant.fmu.description.catalogue.find(name)
    except InputError as error:
        raise KeyProblem(METRIC_KEY, f"{error} {remedy}") from None
    values = []
    for element in elements:
        variable = element.variable
        if variable.causality != "parameter" or not variable.is_real:
            raise KeyProblem(METRIC_KEY, f"{name!r} is no parameter that can be set. {remedy}")
        value = float(start_values(variable, plant.fmu.binding.settings)[element.at])
        values.append(value * variable.scale.factor if variable.scale else value)
    return values


def _metric(stated: float | list[float] | list[list[float]], states: Layout) -> Matrix:
    metric = matrix(METRIC_KEY, stated, states.size, f"state in {', '.join(states)}")
    check_definite(METRIC_KEY, metric, strictly=True)
    sizes = np.sqrt(metric.diagonal())
    if (abs(metric - metric.T) > _SYMMETRY * np.outer(sizes, sizes)).any():
        raise KeyProblem(METRIC_KEY, "must be equal to its transpose. Write it so.")
    return (metric + metric.T) / 2


def _read(
    plan: ControlPlan, plant: PlantModel, timeline: Timeline, states: Layout, metric: Matrix
) -> tuple[StateModel, list[str]]:
    settings = plan.tables.simulation
    period = plan.tables.shortest_period

    def inputs(signals: Mapping[str, Vector]) -> Vector:
        return plant.inputs.join({**signals, "u": _rest_input(plant, signals)})

    times = rest_times(timeline, settings.stop_time)
    rests = [Visit(time, inputs(timeline.at(time))) for time in times]
    first = inputs(timeline.start)
    if plant.nominal and not plant.foreign:
        plant = plant.starting(plant.nominal.guess(timeline.start)).with_fmu()
    ranges = input_ranges(plant.fmu.binding)
    u = plant.inputs["u"]
    is_duty = bool((ranges.lower[u] == 0).all() and (ranges.upper[u] == 1).all())
    with Program() as program:
        folder = program.folder_of(plant.fmu)
        start = plant.inputs.split(first)
        plant, _ = plant.tried(folder, start, settings.stop_time, period, settings.tolerance)
        job = partial(_read_and_try, first=first, rests=rests, metric=metric, period=period)
        rates, warnings = with_equations(plant.fmu, states, job)
    return StateModel(state_port(states, metric, rates, is_duty), metric, rates), warnings


def _rest_input(plant: PlantModel, signals: Mapping[str, Vector]) -> Vector:
    """u*, or as near to it as is known before there is a law."""
    if "input_reference" in signals:
        return signals["input_reference"]
    if plant.grid:
        return plant.grid.guess(signals)["u"]
    return signals["u"]


def _read_and_try(
    plant: StateEquations, first: Vector, rests: Sequence[Visit], metric: Matrix, period: float
) -> tuple[InputAffine, list[str]]:
    """At the first equilibrium, since a plant may start far from where it works."""
    rest = plant.rest(0.0, plant.start, first, period)
    x = plant.start if rest is None else rest
    rates = read_rates(plant, x, first)
    check_affine(plant, first, rates)

    warnings = []
    points = visited(plant, [Visit(0.0, first, plant.start), *rests], period)
    misfit = worst_misfit(metric, [point for point in points if point.is_rest])
    misfit = misfit or worst_misfit(metric, points)
    if misfit:
        warnings.append(
            f"{METRIC_KEY} {MISFIT}: {misfit}. So the paper's proof of stability "
            "does not hold. 'kpcosim check' searches for a metric that fits."
        )
    latest = rests[-1].time
    for time, v, _ in rests:
        if where := input_mismatch(plant, latest, x, v, rates, _NOTABLE_CHANGE):
            warnings.append(
                f"Under the inputs from {time:g} s on, {where} differs from that at the start. "
                f"The law of {METRIC_KEY} keeps the first, so its z is then not exactly passive."
            )
            break
    return rates, warnings
