"""The design of `[controller]`, checked against the plant that it is for."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from kpcosim.base.protocols import Controller
from kpcosim.base.signals import Layout, Vector
from kpcosim.errors import KeyProblem
from kpcosim.laws.law import Law, defines
from kpcosim.laws.python import checked, with_parameters
from kpcosim.laws.table import ControllerTable
from kpcosim.plants.grid import LOADS
from kpcosim.plants.model import PlantModel
from kpcosim.sampling.controller import Wiring
from kpcosim.sampling.design import ControllerDesign
from kpcosim.sampling.discretization import Direct, Discretized
from kpcosim.sampling.realization import Predictive, Shifted
from kpcosim.scenario.hardware import limits_of
from kpcosim.scenario.links import with_links
from kpcosim.scenario.schema import ScenarioFile

_LONGEST_PREDICTED = 10  # periods of delay; the controller's code grows with each


def controller_design(
    tables: ScenarioFile,
    plant: PlantModel,
    references: Layout,
    start: Mapping[str, Vector],
    given: Law | Controller | None,
) -> ControllerDesign:
    """`start` holds the first value of each input and reference."""
    table = tables.controller
    natural = plant.port.limits
    if table.replaced_by and given is None:
        raise KeyProblem(
            "controller.replaced_by",
            f"the controller is missing: this ran under a {table.replaced_by} from Python. "
            "Pass that as controller= again, or remove this key to run the scenario's own law.",
        )
    if given is not None:
        chosen = checked(with_parameters(given, table.parameters or {}))
    elif table.parameters and table.knows_its_signals:
        raise KeyProblem("controller.parameters", 'is for kind = "python" or "fmu". Remove it.')
    else:
        chosen = table.law(plant, start)
    law, plain = (chosen, None) if isinstance(chosen, Law) else (Law(), chosen)
    if plain and table.knows_its_signals:  # as released, the scenario's own law sets the start
        law = cast(Law, table.law(plant, start))
    limits = limits_of("controller.input_limits", table.input_limits, plant.port.size) or natural
    if limits and natural and (natural.excess(limits.lower) or natural.excess(limits.upper)):
        i = natural.first_outside(limits.lower)
        i = natural.first_outside(limits.upper) or 0 if i is None else i
        raise KeyProblem(
            "controller.input_limits",
            f"u[{i + 1}] lies in {natural.of(i)}, as a duty ratio or by its source. Stay inside.",
        )
    replaced = given is not None
    predicts = table.realization == "predictive" and defines(law, "implicit_step")
    delay = tables.sampling.delay_periods if predicts and table.compensate_delay else 0.0
    if predicts:
        realize: Callable[[Any], Any] = _predictive(table, plant, start, delay)
    else:
        realize = _realization(table, law, replaced)
    design = ControllerDesign(
        written=law,
        realize=realize,
        compensated_delay=delay,
        wiring=Wiring(plant.outputs, references, tables.sampling.period, start["u"]),
        limits=limits,
        model=plant.nominal,
        plain=plain,
        own=replaced or not table.knows_its_signals,
    )
    design = with_links(tables, design, replaced)
    if not replaced:
        design = table.completed(design, plant, start)
        if table.discretization and not design.is_discretized:
            raise KeyProblem(
                "controller.discretization",
                "is for a law that has only a continuous form. Remove it.",
            )
    return design


def _realization(table: ControllerTable, law: Law, replaced: bool) -> Callable[[Any], Any]:
    """A controller that has `replaced` the scenario's pays no heed to keys that it cannot use."""
    if defines(law, "implicit_step"):
        return Shifted  # the predictor's keys may stay, so that one file serves both realizations
    if (table.realization != "shifted" or table.compensate_delay) and not replaced:
        key = "compensate_delay" if table.realization == "shifted" else "realization"
        raise KeyProblem(
            f"controller.{key}",
            "is for the paper's two laws, and others with implicit_step. Remove it.",
        )
    if defines(law, "step") or not defines(law, "output"):
        return Direct
    return partial(Discretized, rule=table.discretization or "midpoint")


def _predictive(
    table: ControllerTable, plant: PlantModel, start: Mapping[str, Vector], delay: float
) -> Callable[[Any], Predictive]:
    if delay > _LONGEST_PREDICTED:
        raise KeyProblem(
            "controller.compensate_delay",
            f"steps the model once for each period of delay, up to {_LONGEST_PREDICTED}, and "
            f"sampling.delay_periods is {delay:g}. Remove it, or write a longer period.",
        )
    model = plant.nominal
    grid = plant.grid
    if model is None:
        raise KeyProblem(
            "controller.realization",
            '"predictive" needs a model. Add [grid] or [port_hamiltonian], or write "shifted".',
        )
    if grid:
        model = grid = replace(
            grid,
            switches=(),  # it knows the first loads, with every breaker closed
            inductance=grid.inductance * (1 + table.vector("inductance_error", grid.nodes)),
            capacitance=grid.capacitance * (1 + table.vector("capacitance_error", grid.nodes)),
        )
        if table.predictor == "node":
            model = grid.converters_alone()
            start = dict.fromkeys(LOADS, np.zeros(grid.nodes))
    elif table.predictor == "node" or table.inductance_error or table.capacitance_error:
        raise KeyProblem(
            "controller.predictor",
            '"node", inductance_error and capacitance_error need [grid]. Remove them.',
        )
    for name in model.states:
        advice = ', or write controller.predictor = "node"' * (name == "I_line")
        plant.require([name], None if grid else model.states, advice)
    whole, fraction = divmod(float(delay), 1.0)
    return partial(
        Predictive,
        model=model,
        disturbance=model.inputs.without("u").join(start),
        whole_delay=int(whole),
        fraction=fraction or None,
    )
