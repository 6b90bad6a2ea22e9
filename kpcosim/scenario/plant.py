"""The plant of `[grid]`, `[port_hamiltonian]` and `[plant]`."""

from dataclasses import replace

import numpy as np

from kpcosim.backends.choice import BuiltFmu
from kpcosim.base import limits
from kpcosim.base.keys import check_definite, matrix, vector
from kpcosim.base.signals import Layout, Vector
from kpcosim.errors import KeyProblem
from kpcosim.plants.converters import CONVERTERS, Converter
from kpcosim.plants.fmu import FmuPlant
from kpcosim.plants.grid import BREAKERS, LOADS, Grid
from kpcosim.plants.model import PlantModel
from kpcosim.plants.nominal import NominalModel
from kpcosim.plants.port_hamiltonian import PortHamiltonian
from kpcosim.plants.ports import Converters, Port
from kpcosim.scenario.grid import first_inputs, switched_grid
from kpcosim.scenario.schema import PortHamiltonianTable, ScenarioFile


def plant_model(
    tables: ScenarioFile, built: BuiltFmu | None
) -> tuple[PlantModel, dict[str, Vector]]:
    """With the first value of each input. A grid has all its switches, until it is `fitted`."""
    table = tables.plant
    table.check()
    model, stated = _nominal(tables)
    stated_kind = tables.controller.converter
    kinds = {kind.name for kind in model.converters.kinds} if isinstance(model, Grid) else set()
    if model and stated_kind and kinds != {stated_kind}:
        raise KeyProblem("controller.converter", "contradicts the nominal model. Remove it.")
    start = model.inputs.split(np.zeros(model.inputs.size)) if model else {}
    if isinstance(model, Grid):
        start |= {name: np.ones(len(start[name])) for name in BREAKERS if name in start}
    if model and not table.foreign:
        plant = PlantModel(table, model.port, model.inputs, model.outputs, model, None, built)
        return plant, start | stated

    kind = None if model else _assumed_converter(tables)
    unit = model.port.input_unit if model else kind.input_unit if kind else None
    fmu = FmuPlant.foreign(table, unit, built)
    inputs = fmu.binding.inputs
    outputs = fmu.binding.outputs
    if isinstance(model, Grid):
        if any(inputs.sizes.get(n, len(start[n])) != len(start[n]) for n in model.switches) or (
            outputs.keys() & model.switches
        ):  # the FMU means something else by that name
            start = {name: x for name, x in start.items() if name not in model.switches}
            stated = {name: x for name, x in stated.items() if name not in model.switches}
            model = replace(model, switches=())
        if "source_voltage" in inputs:  # the FMU's own start value holds
            stated.pop("source_voltage", None)
    _check_signals(inputs, outputs, model)
    size = inputs.sizes["u"]
    if not outputs:
        raise KeyProblem("plant.signals", "maps no output to control. Map y, or I and V.")
    watched = next(name for name in ("y", "V", *outputs) if name in outputs)
    port = model.port if model else Port(size, y=watched)
    if kind:
        sources = tables.controller.vector("source_voltage", size, np.nan)
        port = Converters(size, (kind,) * size, sources, np.zeros(size))
    start |= inputs.split(fmu.binding.start_inputs.copy())
    return PlantModel(table, port, inputs, outputs, model, fmu), start | stated


def _assumed_converter(tables: ScenarioFile) -> Converter | None:
    """Of a plant with no nominal model. None is a plant with `y`."""
    table = tables.controller
    signals = tables.plant.signals or {}
    if table.converter or "y" in signals or not table.knows_its_signals:
        return CONVERTERS.get(table.converter or "")
    if "I" not in signals:
        raise KeyProblem("plant.signals", "maps no output to control. Map y, or I and V.")
    return CONVERTERS.get(table.assumed_converter or "")


def _check_signals(inputs: Layout, outputs: Layout, model: NominalModel | None) -> None:
    nominal_inputs, nominal_outputs = (model.inputs, model.outputs) if model else (Layout({}),) * 2
    for names, wrong, kind in (
        ((*LOADS, *nominal_inputs), outputs, "inputs"),
        (("I", "V", "I_line", "y", *nominal_outputs), inputs, "outputs"),
    ):
        for name in wrong.keys() & set(names):
            raise KeyProblem(f"plant.signals.{name}", f"must name {kind} of the FMU. Write those.")
    expected = (nominal_inputs + nominal_outputs).sizes
    for name, size in (inputs + outputs).sizes.items():
        if expected.get(name, size) != size:
            raise KeyProblem(
                f"plant.signals.{name}",
                f"has {size} variables, and the nominal model has {expected[name]}. "
                "Make them agree.",
            )


def _nominal(tables: ScenarioFile) -> tuple[NominalModel | None, dict[str, Vector]]:
    """With the first loads, or the first disturbance, as far as the file states them."""
    grid = tables.grid
    linear = tables.port_hamiltonian
    if grid and linear:
        raise KeyProblem("port_hamiltonian", "cannot stand beside [grid]. Keep one of the two.")
    if grid:
        return switched_grid(tables), first_inputs(tables)
    if linear:
        model = _port_hamiltonian(linear)
        d = linear.d
        size = len(model.J)
        return model, {} if d is None else {"d": vector("port_hamiltonian.d", d, size, "state")}
    if not tables.plant.foreign:
        raise KeyProblem(
            "grid",
            "is missing. Add a [grid] or [port_hamiltonian] table, or a [plant] table with "
            "fmu or modelica.",
        )
    return None, {}


def _port_hamiltonian(table: PortHamiltonianTable) -> PortHamiltonian:
    B = np.array(table.B, dtype=float)
    if B.ndim != 2 or not B.size or max(B.shape) > limits.NODES:
        raise KeyProblem(
            "port_hamiltonian.B",
            f"must be a matrix of at most {limits.NODES:,} rows and columns. Write a row for each "
            "state, with a value for each input, as in [[1.0], [0.0]].",
        )
    J, R, H = (
        matrix(f"port_hamiltonian.{name}", getattr(table, name), len(B), "row of B")
        for name in "JRH"
    )
    for name, value, sign in (("J", J, -1), ("R", R, 1), ("H", H, 1)):
        if abs(value - sign * value.T).max() > 1e-12 * abs(value).max():
            wanted = "equal to its transpose" if sign > 0 else "equal to minus its transpose"
            raise KeyProblem(f"port_hamiltonian.{name}", f"must be {wanted}. Write it so.")
        if sign > 0:
            check_definite(f"port_hamiltonian.{name}", value, strictly=False)
    return PortHamiltonian(
        J, R, H, B, vector("port_hamiltonian.start", table.start, len(B), "state")
    )
