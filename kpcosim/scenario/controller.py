"""The design of one controller, checked against the plant that it is for."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from kpcosim.base.protocols import Controller
from kpcosim.base.signals import Layout, Limits, Vector
from kpcosim.errors import KeyProblem
from kpcosim.laws.law import Law, defines
from kpcosim.laws.python import checked, with_parameters
from kpcosim.laws.sampling_keys import SamplingTable
from kpcosim.laws.table import ControllerTable
from kpcosim.plants.grid import LOADS
from kpcosim.plants.model import PlantModel
from kpcosim.plants.ports import Port
from kpcosim.plants.subsets import GridSubset
from kpcosim.sampling.controller import Wiring
from kpcosim.sampling.design import ControllerDesign
from kpcosim.sampling.discretization import Direct, Discretized
from kpcosim.sampling.realization import Predictive, Shifted
from kpcosim.scenario.hardware import limits_of
from kpcosim.scenario.links import with_links

_LONGEST_PREDICTED = 10  # periods of delay; the controller's code grows with each


def controller_design(
    table: ControllerTable,
    sampling: SamplingTable,
    plant: PlantModel,
    references: Layout,
    start: Mapping[str, Vector],
    given: Law | Controller | None,
) -> ControllerDesign:
    """All is as this controller sees it. `start` has the first value of each signal."""
    if table.replaced_by and given is None:
        raise KeyProblem(
            "controller.replaced_by",
            f"the controller is missing: this ran under a {table.replaced_by} from Python. "
            "Pass that as controller= again, or remove this key to run the scenario's own law.",
        )
    if given is not None:
        chosen = checked(with_parameters(given, table.parameters or {}))
    elif table.parameters and not table.is_users_code:
        raise KeyProblem(
            "controller.parameters", 'is for kind = "python", "fmu" or "c". Remove it.'
        )
    else:
        chosen = table.law(plant, start)
    law, plain = (chosen, None) if isinstance(chosen, Law) else (Law(), chosen)
    if plain and not table.is_users_code:  # the scenario's own law sets the start
        law = cast(Law, table.law(plant, start))
    replaced = given is not None
    predicts = table.realization == "predictive" and defines(law, "implicit_step")
    delay = sampling.delay_periods if predicts and table.compensate_delay else 0.0
    if predicts:
        realize: Callable[[Any], Any] = _predictive(table, plant, start, delay)
    else:
        realize = _realization(table, law, replaced)
    period = float(np.min(sampling.period or ()))
    design = ControllerDesign(
        written=law,
        realize=realize,
        compensated_delay=delay,
        wiring=Wiring(plant.outputs, references, period, start["u"]),
        limits=_limits(table, plant.port),
        model=plant.design_model,
        plain=plain,
        is_users_code=replaced or table.is_users_code,
    )
    design = with_links(sampling, design, replaced)
    if not replaced:
        design = table.completed(design, plant, start)
        if table.discretization and not design.is_discretized:
            raise KeyProblem(
                "controller.discretization",
                "is for a law that has only a continuous form. Remove it.",
            )
    return design


def _limits(table: ControllerTable, port: Port) -> Limits | None:
    """Those that the table states, or else those that u has by its nature."""
    stated = limits_of("controller.input_limits", table.input_limits, port.size)
    natural = port.limits if table.drives in (None, "u") else None
    if stated is None or natural is None:
        return stated or natural
    for end in (stated.lower, stated.upper):
        i = natural.first_outside(end)
        if i is not None:
            node = table.nodes[i] if table.nodes else i + 1
            raise KeyProblem(
                "controller.input_limits",
                f"u[{node}] lies in {natural.of(i)}, as a duty ratio or by its source. "
                "Stay inside.",
            )
    return stated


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
    model = plant.design_model
    grid = plant.grid
    if model is None:
        raise KeyProblem(
            "controller.realization",
            '"predictive" needs a model. Add [grid] or [port_hamiltonian], or write "shifted".',
        )
    if isinstance(grid, GridSubset) and table.predictor != "node":
        raise KeyProblem(
            "controller.predictor",
            "to predict the whole grid, a controller must set the input of every converter. Write "
            'predictor = "node".',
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
        advice = ', or write controller.predictor = "node"' if name == "I_line" else ""
        plant.require([name], None if grid else model.states, advice)
    whole, fraction = divmod(float(delay), 1.0)
    return partial(
        Predictive,
        model=model,
        disturbance=model.inputs.without("u").join(start),
        whole_delay=int(whole),
        fraction=fraction or None,
    )
