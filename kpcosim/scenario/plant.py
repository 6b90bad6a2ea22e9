"""The plant of `[grid]`, `[port_hamiltonian]` and `[plant]`."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from kpcosim.backends.choice import BuiltFmu
from kpcosim.base import limits
from kpcosim.base.keys import check_definite, matrix, vector
from kpcosim.base.signals import Layout, Matrix, Vector
from kpcosim.coupling.table import PartsTable
from kpcosim.errors import KeyProblem
from kpcosim.plants.converters import CONVERTERS, Converter
from kpcosim.plants.fmu import FmuPlant
from kpcosim.plants.grid import BREAKERS, LOADS, Grid
from kpcosim.plants.model import PlantModel
from kpcosim.plants.nominal import NominalModel
from kpcosim.plants.port_hamiltonian import PortHamiltonian
from kpcosim.plants.ports import Converters, Port
from kpcosim.plants.state_equations import STATE
from kpcosim.scenario.grid import first_inputs, switched_grid
from kpcosim.scenario.schema import PortHamiltonianTable, ScenarioFile

_NOTHING_TO_CONTROL = "maps no output to control. Map y, or I and V, or the whole state x."
_SYMMETRY_TOLERANCE = 1e-12  # of the largest entry: a computed matrix has round-off

Signals = dict[str, Vector]


def plant_model(tables: ScenarioFile, built: BuiltFmu | None) -> tuple[PlantModel, Signals]:
    """With the first value of each input. A grid has all its switches, until it is `fitted`."""
    table = tables.plant
    table.check(has_grid=tables.grid is not None)
    model, stated = _nominal(tables)
    if model:
        _check_converter(tables.plant_controller.converter, model)
    if isinstance(model, Grid) and table.takes_in_grid:
        return _grid_with_parts(tables, model, stated)
    if table.foreign:
        return _foreign_plant(tables, model, stated, built)
    assert model is not None
    plant = PlantModel(table, model.port, model.inputs, model.outputs, model, None, built)
    return plant, _default_inputs(model) | stated


def _grid_with_parts(
    tables: ScenarioFile, grid: Grid, stated: Signals
) -> tuple[PlantModel, Signals]:
    fmu = _coupled(tables.plant, grid.port.input_unit, grid)
    inputs = fmu.binding.inputs
    outputs = fmu.binding.outputs
    start = inputs.split(fmu.binding.start_inputs.copy()) | _default_inputs(grid) | stated
    return PlantModel(tables.plant, grid.port, inputs, outputs, None, fmu, grid_part=grid), start


def _foreign_plant(
    tables: ScenarioFile, model: NominalModel | None, stated: Signals, built: BuiltFmu | None
) -> tuple[PlantModel, Signals]:
    """A user's FMU, Modelica or parts, beside the nominal model if the scenario has one."""
    converter = None
    input_unit = None
    defaults: Signals = {}
    if model:
        input_unit = model.port.input_unit
        defaults = _default_inputs(model)
    elif converter := _assumed_converter(tables):
        input_unit = converter.input_unit
    supplies = _stated_supplies(tables)
    if tables.plant.is_coupled:
        fmu = _coupled(tables.plant, input_unit, None, supplies)
    else:
        fmu = FmuPlant.foreign(tables.plant, input_unit, built, supplies)
    inputs = fmu.binding.inputs
    outputs = fmu.binding.outputs
    if isinstance(model, Grid):
        if _redefines_a_switch(inputs, outputs, model):
            defaults = _without(defaults, model.switches)
            stated = _without(stated, model.switches)
            model = replace(model, switches=())
        if "source_voltage" in inputs:  # the FMU's own start value holds
            stated = _without(stated, ["source_voltage"])
    _check_signals(inputs, outputs, model)
    if not outputs:
        raise KeyProblem("plant.signals", _NOTHING_TO_CONTROL)
    port = model.port if model else _port(tables, converter, inputs.sizes["u"], outputs)
    start = defaults | inputs.split(fmu.binding.start_inputs.copy()) | stated
    return PlantModel(tables.plant, port, inputs, outputs, model, fmu), start


def _stated_supplies(tables: ScenarioFile) -> list[float]:
    """The source voltages that the controller assumes: one for all, one for each, or none."""
    stated = tables.plant_controller.source_voltage
    if stated is None and tables.grid:
        stated = tables.grid.source_voltage
    return [] if stated is None else np.ravel(stated).tolist()


def _coupled(
    table: PartsTable, unit: str | None, grid: Grid | None, supplies: Sequence[float] = ()
) -> FmuPlant:
    from kpcosim.coupling.building import coupled_plant  # which one plant need not wait for

    return coupled_plant(table, unit, grid, supplies)


def _check_converter(stated: str | None, model: NominalModel) -> None:
    if not stated:
        return
    if isinstance(model, Grid) and {kind.name for kind in model.converters.kinds} == {stated}:
        return
    raise KeyProblem("controller.converter", "contradicts the nominal model. Remove it.")


def _default_inputs(model: NominalModel) -> Signals:
    """Zero, but for the breakers, which are closed."""
    inputs = model.inputs.split(np.zeros(model.inputs.size))
    if isinstance(model, Grid):
        for name in inputs.keys() & BREAKERS:
            inputs[name] = np.ones(len(inputs[name]))
    return inputs


def _redefines_a_switch(inputs: Layout, outputs: Layout, grid: Grid) -> bool:
    """Whether the FMU means something else by a switch's name: an output, or another size."""
    for name in grid.switches:
        if name in outputs:
            return True
        if name in inputs and inputs.sizes[name] != grid.inputs.sizes[name]:
            return True
    return False


def _without(signals: Signals, names: Collection[str]) -> Signals:
    return {name: values for name, values in signals.items() if name not in names}


def _port(tables: ScenarioFile, converter: Converter | None, size: int, outputs: Layout) -> Port:
    """Of a plant with `size` inputs u and no nominal model."""
    if converter:
        sources = tables.plant_controller.vector("source_voltage", size, np.nan)
        return Converters(size, (converter,) * size, sources, np.zeros(size))
    controlled = next(name for name in ("y", "V", STATE, *outputs) if name in outputs)
    return Port(size, y=controlled)


def _assumed_converter(tables: ScenarioFile) -> Converter | None:
    """Of a plant with no nominal model. None is a plant with `y`."""
    table = tables.plant_controller
    signals = tables.plant.all_signals
    if table.converter or "y" in signals or not table.knows_its_signals:
        return CONVERTERS.get(table.converter or "")
    if table.stated_metric() is not None:
        return None
    if "I" not in signals:
        if table.takes_metric and STATE in signals:
            return None
        raise KeyProblem("plant.signals", _NOTHING_TO_CONTROL)
    return CONVERTERS.get(table.assumed_converter or "")


def _check_signals(inputs: Layout, outputs: Layout, model: NominalModel | None) -> None:
    nominal_inputs = model.inputs if model else Layout({})
    nominal_outputs = model.outputs if model else Layout({})
    for name in (*LOADS, *nominal_inputs):
        if name in outputs:
            raise KeyProblem(f"plant.signals.{name}", "must name inputs of the FMU. Write those.")
    for name in ("I", "V", "I_line", "y", *nominal_outputs):
        if name in inputs:
            raise KeyProblem(f"plant.signals.{name}", "must name outputs of the FMU. Write those.")
    expected = (nominal_inputs + nominal_outputs).sizes
    for name, size in (inputs + outputs).sizes.items():
        if expected.get(name, size) != size:
            raise KeyProblem(
                f"plant.signals.{name}",
                f"has {size} variables, and the nominal model has {expected[name]}. "
                "Make them agree.",
            )


def _nominal(tables: ScenarioFile) -> tuple[NominalModel | None, Signals]:
    """With the first loads, or the first disturbance, as far as the file states them."""
    grid = tables.grid
    linear = tables.port_hamiltonian
    if grid and linear:
        raise KeyProblem("port_hamiltonian", "cannot stand beside [grid]. Keep one of the two.")
    if grid:
        return switched_grid(tables), first_inputs(tables)
    if linear:
        model = _port_hamiltonian(linear)
        if linear.d is None:
            return model, {}
        return model, {"d": vector("port_hamiltonian.d", linear.d, len(model.J), "state")}
    if not tables.plant.foreign:
        raise KeyProblem(
            "grid",
            "is missing. Add a [grid] or [port_hamiltonian] table, or a [plant] table with "
            "fmu, modelica or parts.",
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
    _check_symmetry("J", J, -J.T, "minus its transpose")
    for name, value in (("R", R), ("H", H)):
        _check_symmetry(name, value, value.T, "its transpose")
        check_definite(f"port_hamiltonian.{name}", value, strictly=False)
    start = vector("port_hamiltonian.start", table.start, len(B), "state")
    return PortHamiltonian(J, R, H, B, start)


def _check_symmetry(name: str, value: Matrix, mirrored: Matrix, wanted: str) -> None:
    if abs(value - mirrored).max() > _SYMMETRY_TOLERANCE * abs(value).max():
        raise KeyProblem(f"port_hamiltonian.{name}", f"must be equal to {wanted}. Write it so.")
