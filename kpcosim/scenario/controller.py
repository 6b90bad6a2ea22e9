"""The design of `[controller]`, checked against the plant that it is for."""

from collections.abc import Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from kpcosim.errors import KeyProblem
from kpcosim.keys import check_definite, check_edges, matrix, vector
from kpcosim.laws.set_points import BoostDuty, BuckVoltage, GivenInput, SetPoint
from kpcosim.numerics.kernel import sparse
from kpcosim.plants.graphs import unreached
from kpcosim.plants.grid import LOADS, Converter, Grid
from kpcosim.scenario.design import ConsensusGains, Design, Predictor, StabilizingGains
from kpcosim.scenario.hardware import limits_of
from kpcosim.scenario.nominal import Nominal
from kpcosim.scenario.schema import ControllerTable
from kpcosim.signals import Layout, Matrix, Vector

_TRACKING_TIME = 0.01
_ONLY_FOR = {
    "stabilizing": ("K1", "K2", "source_voltage"),
    "consensus": ("links", "M", "K", "resistance", "tracking_time"),
}


def converter_of(
    table: ControllerTable, model: Nominal | None, outputs: Layout
) -> Converter | None:
    """Which converter the law is for. None is a plant with `y`."""
    known = model.converter if isinstance(model, Grid) else None
    if model and table.converter not in (None, known):
        raise KeyProblem("controller.converter", "contradicts the nominal model. Remove it.")
    if model or table.converter or "y" in outputs:
        return known or table.converter
    if "I" not in outputs:
        raise KeyProblem("plant.signals", "maps no output to control. Map y, or I and V.")
    return "boost" if table.kind == "stabilizing" else "buck"


def references(table: ControllerTable, converter: Converter | None, size: int) -> dict[str, Vector]:
    """The first value of each reference that the scenario has."""
    stated = {
        "voltage_reference": table.voltage_reference,
        "input_reference": table.input_reference,
    }
    if converter is None:
        if table.voltage_reference is not None:
            raise KeyProblem(
                "controller.voltage_reference",
                "is for converters, and this plant has y. Write input_reference.",
            )
        if table.input_reference is None and table.kind == "stabilizing":
            raise KeyProblem(
                "controller.input_reference", "is missing. Write the input u* to hold."
            )
        stated["input_reference"] = table.input_reference or 0.0
    elif table.kind == "consensus" and table.input_reference is not None:
        raise KeyProblem(
            "controller.input_reference",
            "does nothing in the consensus of buck converters. Write voltage_reference alone.",
        )
    elif table.voltage_reference is None and table.input_reference is None:
        raise KeyProblem("controller.voltage_reference", "is missing. Write the voltage V*, in V.")
    return {n: vector(f"controller.{n}", v, size) for n, v in stated.items() if v is not None}


def design(
    table: ControllerTable,
    converter: Converter | None,
    model: Nominal | None,
    start: Mapping[str, Vector],
) -> Design:
    """`start` holds the first value of each input and reference."""
    for kind, keys in _ONLY_FOR.items():
        for key in keys if kind != table.kind else ():
            if getattr(table, key) is not None:
                raise KeyProblem(f"controller.{key}", f'is for kind = "{kind}". Remove it.')
    size = len(start["u"])
    grid = model if isinstance(model, Grid) else None
    gains: StabilizingGains | ConsensusGains
    if table.kind == "stabilizing":
        K1, K2 = (_gain(table, name, size, strictly=True) for name in ("K1", "K2"))
        gains = StabilizingGains(K1, K2, _set_point(table, converter, grid, start))
    else:
        gains = _consensus(table, converter, grid, size)

    stated = table.input_limits or ((0.0, 1.0) if converter == "boost" else None)
    if converter == "boost" and stated and (np.min(stated[0]) < 0 or np.max(stated[1]) > 1):
        raise KeyProblem("controller.input_limits", "a duty ratio lies in [0, 1]. Stay inside.")
    limits = limits_of("controller.input_limits", stated, size)
    return Design(converter, gains, limits, _predictor(table, model, start))


def _gain(table: ControllerTable, name: str, size: int, *, strictly: bool | None) -> Matrix:
    key, value = f"controller.{name}", getattr(table, name)
    if value is None:
        raise KeyProblem(key, "is missing. Write one value, one for each node, or a matrix.")
    gain = matrix(key, value, size)
    if strictly is not None:
        check_definite(key, gain, strictly=strictly)
    return gain


def _set_point(
    table: ControllerTable,
    converter: Converter | None,
    grid: Grid | None,
    start: Mapping[str, Vector],
) -> SetPoint:
    key = "controller.source_voltage"
    if table.source_voltage is not None:
        if converter != "boost" or table.input_reference is not None:
            raise KeyProblem(key, "only serves to find a boost converter's u*. Remove it.")
        return BoostDuty(ca.DM(vector(key, table.source_voltage, len(start["u"]))))
    if table.input_reference is not None:
        return GivenInput()
    if grid is None:
        other = ", or source_voltage" if converter == "boost" else ""
        raise KeyProblem(
            "controller.input_reference",
            f"is missing, and there is no [grid] to find it from. Write the input u*{other}.",
        )
    if converter == "boost":
        return BoostDuty(ca.DM(grid.source_voltage))
    loads = (ca.DM(start[name]) for name in LOADS)
    return BuckVoltage(ca.DM(grid.resistance), sparse(grid.admittance), *loads)


def _consensus(
    table: ControllerTable, converter: Converter | None, grid: Grid | None, size: int
) -> ConsensusGains:
    if converter == "boost":
        raise KeyProblem(
            "controller.kind",
            'the consensus law needs buck converters, or a plant with y. Write "stabilizing".',
        )
    links = table.links or []
    check_edges("controller.links", links, size)
    if apart := unreached(size, links):
        raise KeyProblem(
            "controller.links",
            f"the link graph is not connected: node {apart[0]} cannot reach node 1. Add a link "
            f"such as [1, {apart[0]}].",
        )
    M = _gain(table, "M", size, strictly=None)
    if np.ndim(table.M or 0) < 2:
        check_definite("controller.M", M, strictly=True)
    elif np.linalg.matrix_rank(M) < size:
        raise KeyProblem("controller.M", "is singular. Write an invertible matrix of weights.")
    R = grid.resistance if grid else np.zeros(size)
    if table.resistance is not None:
        R = vector("controller.resistance", table.resistance, size)
    K = _gain(table, "K", size, strictly=False)
    return ConsensusGains(links, M, K, R, table.tracking_time or _TRACKING_TIME)


def _predictor(
    table: ControllerTable, model: Nominal | None, start: Mapping[str, Vector]
) -> Predictor | None:
    if table.realization == "shifted":
        return None  # its keys may stay, so that one file serves both realizations
    if model is None:
        raise KeyProblem(
            "controller.realization",
            '"predictive" needs a model. Add [grid] or [port_hamiltonian], or write "shifted".',
        )
    errors = {"inductance": table.inductance_error, "capacitance": table.capacitance_error}
    if isinstance(model, Grid):
        grid = model
        believed = {
            name: getattr(grid, name)
            * (1 + vector(f"controller.{name}_error", e or 0.0, grid.nodes))
            for name, e in errors.items()
        }
        model = replace(
            grid, inductance=believed["inductance"], capacitance=believed["capacitance"]
        )
        if table.predictor == "node":
            none = np.zeros(0)
            model = replace(model, lines=(), line_resistance=none, line_inductance=none)
            start = dict.fromkeys(LOADS, np.zeros(grid.nodes))
    elif table.predictor == "node" or any(errors.values()):
        raise KeyProblem(
            "controller.predictor",
            '"node", inductance_error and capacitance_error need [grid]. Remove them.',
        )
    equations = model.equations()
    return Predictor(equations, ca.DM(equations.inputs.without("u").join(start)))
