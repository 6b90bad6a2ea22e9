"""The design of `[controller]`, checked against the plant that it is for."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kpcosim.errors import KeyProblem
from kpcosim.laws.table import ControllerTable
from kpcosim.plants.grid import LOADS
from kpcosim.plants.model import PlantModel
from kpcosim.protocols import Controller
from kpcosim.sampling.controller import Wiring
from kpcosim.sampling.design import ControllerDesign
from kpcosim.sampling.realization import Predictive, Shifted
from kpcosim.scenario.hardware import limits_of
from kpcosim.scenario.schema import ScenarioFile
from kpcosim.signals import Layout, Vector


def controller_design(
    tables: ScenarioFile,
    plant: PlantModel,
    references: Layout,
    start: Mapping[str, Vector],
    given: Controller | None,
) -> ControllerDesign:
    """`start` holds the first value of each input and reference."""
    table, natural = tables.controller, plant.port.limits
    law = table.law(plant, start)
    limits = limits_of("controller.input_limits", table.input_limits, plant.port.size) or natural
    if limits and natural and (natural.excess(limits.lower) or natural.excess(limits.upper)):
        raise KeyProblem("controller.input_limits", "a duty ratio lies in [0, 1]. Stay inside.")
    # With "shifted" the predictor's keys may stay, so that one file serves both realizations.
    realize = Shifted if table.realization == "shifted" else _predictive(table, plant, start)
    wiring = Wiring(plant.outputs, references, tables.sampling.period, start["u"])
    return ControllerDesign(law, realize, wiring, limits, plant.nominal, plain=given)


def _predictive(
    table: ControllerTable, plant: PlantModel, start: Mapping[str, Vector]
) -> Callable[[Any], Predictive]:
    model, grid = plant.nominal, plant.grid
    if model is None:
        raise KeyProblem(
            "controller.realization",
            '"predictive" needs a model. Add [grid] or [port_hamiltonian], or write "shifted".',
        )
    if grid:
        model = grid = replace(
            grid,
            inductance=grid.inductance * (1 + table.vector("inductance_error", grid.nodes)),
            capacitance=grid.capacitance * (1 + table.vector("capacitance_error", grid.nodes)),
        )
        if table.predictor == "node":
            model, start = grid.without_lines(), dict.fromkeys(LOADS, np.zeros(grid.nodes))
    elif table.predictor == "node" or table.inductance_error or table.capacitance_error:
        raise KeyProblem(
            "controller.predictor",
            '"node", inductance_error and capacitance_error need [grid]. Remove them.',
        )
    for name in model.states:
        advice = ', or write controller.predictor = "node"' * (name == "I_line")
        plant.require([name], model.states, advice)
    return partial(Predictive, model=model, disturbance=model.inputs.without("u").join(start))
