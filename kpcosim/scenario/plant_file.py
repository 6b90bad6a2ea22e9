"""The FMU of a scenario: a user's own, or one built from Modelica, with its signals bound."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from kpcosim.errors import InputError, suggestion
from kpcosim.fmi.binding import Binding, bind
from kpcosim.fmi.description import INTERFACE_NAMES, Description, Interface, describe
from kpcosim.plants.grid import Grid
from kpcosim.scenario.nominal import Nominal
from kpcosim.scenario.reading import Scenario
from kpcosim.scenario.schema import PlantTable
from kpcosim.scenario.values import KeyProblem
from kpcosim.signals import Vector
from kpcosim.toolchain import backends
from kpcosim.toolchain.source import ModelicaSource

UNITS = {
    **{"I": "A", "V": "V", "I_line": "A"},
    **{"load_conductance": "S", "load_current": "A", "load_power": "W"},
}
_INPUT_UNITS = {"boost": {"u": "1"}, "buck": {"u": "V"}}
_RESERVED = ("time", "lost", "u_command", "u_mean", "voltage_reference", "input_reference")


@dataclass(frozen=True)
class PlantFile:
    description: Description
    binding: Binding
    interface: Interface
    backend: str | None
    """The back end that built it here, if one did."""

    @property
    def interface_name(self) -> str:
        return INTERFACE_NAMES[self.interface]


def check_plant_table(table: PlantTable) -> None:
    """All that can be said of `[plant]` without its FMU."""
    if table.fmu is not None and table.modelica is not None:
        raise KeyProblem("plant.modelica", "cannot stand beside plant.fmu. Keep one of the two.")
    if table.modelica is not None and table.model is None:
        raise KeyProblem("plant.model", 'is missing. Write the class to run, as in "MyGrid".')
    for key in ("model", "libraries") if table.modelica is None else ():
        if getattr(table, key) is not None:
            raise KeyProblem(f"plant.{key}", "needs plant.modelica. Add that, or remove this.")
    if not table.foreign:
        for key in ("signals", "parameters"):
            if getattr(table, key) is not None:
                raise KeyProblem(f"plant.{key}", "needs plant.fmu or plant.modelica. Add one.")
        return
    signals = table.signals or {}
    if "u" not in signals:
        raise KeyProblem(
            "plant.signals.u",
            "is missing. Write the FMU's inputs that the controller sets, in [plant.signals].",
        )
    for name in signals:
        if name in _RESERVED or name.endswith("_measured") or not name or "[" in name:
            raise KeyProblem(f"plant.signals.{name}", "cannot name a signal. Choose another name.")
        if name not in UNITS and name not in ("u", "y") and name.lower() in map(str.lower, UNITS):
            problem = f"differs from a known signal in case alone.{suggestion(name, UNITS)}"
            raise KeyProblem(f"plant.signals.{name}", problem)


def foreign_plant(scenario: Scenario, converter: str | None) -> PlantFile:
    """The plant of `[plant] fmu` or `[plant] modelica`."""
    table = scenario.tables.plant
    key, backend = "plant.fmu" if table.fmu is not None else "plant.modelica", None
    try:
        path = scenario.path(table.fmu or table.modelica or "")
        if table.model is not None:
            libraries = tuple(scenario.path(library) for library in table.libraries or ())
            built = scenario.built or backends.build_model(
                ModelicaSource(path, table.model, libraries), table.backend
            )
            path, backend = built.path, built.backend
        description = describe(path, validate=backend != "embedded")
        if obstacle := description.obstacle():
            raise InputError(obstacle)
    except InputError as error:
        raise KeyProblem(key, str(error)) from error
    units = UNITS | _INPUT_UNITS.get(converter or "", {})
    binding = bind(description, table.signals or {}, table.parameters or {}, units)
    return PlantFile(description, binding, _interface(table, description, backend), backend)


def nominal_plant(scenario: Scenario, model: Nominal, state: Mapping[str, Vector]) -> PlantFile:
    """The FMU of the nominal model, set to its values and to start from `state`."""
    table, built = scenario.tables.plant, scenario.built
    if isinstance(model, Grid):
        built = built or backends.build_grid(
            model.converter, model.nodes, model.lines, table.backend
        )
        own = "source_voltage" if model.converter == "boost" else "resistance"
        names = ("inductance", "capacitance", own, "line_resistance", "line_inductance")
    else:
        states, ports = model.B.shape
        built = built or backends.build_port_hamiltonian(states, ports, table.backend)
        names = ("J", "R", "H", "B")  # type: ignore[assignment]
    equations = model.equations()
    values = {name: getattr(model, name) for name in names}
    values |= {f"{name}_start": state[name] for name in equations.states}
    sizes = (equations.inputs + equations.outputs).sizes
    description = describe(Path(built.path), validate=False)
    binding = bind(
        description,
        {name: name for name, size in sizes.items() if size},
        {name: value.tolist() for name, value in values.items() if value.size},
        UNITS,
    )
    interface = _interface(table, description, built.backend)
    return PlantFile(description, binding, interface, built.backend)


def _interface(table: PlantTable, description: Description, backend: str | None) -> Interface:
    """Model exchange puts the solver in our hands. Only our own FMUs' is known to be good."""
    order: tuple[Interface, ...] = ("cs", "me") if backend == "embedded" else ("me", "cs")
    offered = [interface for interface in order if interface in description.interfaces]
    if table.interface == "auto":
        return offered[0]
    if table.interface not in offered:
        raise KeyProblem(
            "plant.interface",
            f'the FMU has no {INTERFACE_NAMES[table.interface]}. Write "{offered[0]}" or "auto".',
        )
    return table.interface
