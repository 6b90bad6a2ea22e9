"""A user's controller as an FMU, or as Modelica: its keys, and its signals bound."""

from collections.abc import Mapping
from dataclasses import fields

from pydantic import PrivateAttr

from kpcosim.base.signals import Vector
from kpcosim.base.units import SIGNAL_UNITS
from kpcosim.errors import InputError, KeyProblem, suggestion
from kpcosim.fmi.binding import bind
from kpcosim.fmi.description import Description
from kpcosim.laws.law import Law
from kpcosim.laws.links import LINK_LOST, LINK_UP
from kpcosim.laws.table import OwnControllerTable
from kpcosim.plants.fmu import FmuPlant, FmuTable
from kpcosim.plants.model import PlantModel
from kpcosim.sampling.design import ControllerDesign
from kpcosim.sampling.discretization import WEIGHTS
from kpcosim.sampling.fmu_design import FmuDesign

# To the binding the controller is a plant, whose signals go by these names: its inputs are the
# real plant's outputs.
_READ = "{} sample"
_COMMAND = "u command"
_SOURCE_KEYS = {"fmu", "modelica", "model", "libraries", "backend"}


class ControllerFmuTable(OwnControllerTable, FmuTable):
    # Copies with other parameters share this. Tuning makes hundreds, and a look into the build
    # cache reads all files of the model's libraries.
    _loaded: dict[str, tuple[Description, str | None]] = PrivateAttr(default_factory=dict)

    def law(self, plant: PlantModel, start: Mapping[str, Vector]) -> Law:
        """The bare one, for the start."""
        return Law()

    def completed(
        self, design: ControllerDesign, plant: PlantModel, start: Mapping[str, Vector]
    ) -> FmuDesign:
        self.check_source("controller")
        if self.fmu is None and self.modelica is None:
            raise KeyProblem("controller.fmu", "is missing. Write the FMU, or modelica and model.")
        description, backend = self._load_once(plant)
        references = design.wiring.references.without(LINK_UP, LINK_LOST)
        readable = plant.outputs + references
        signals = self.signals or _of_the_same_name(description, [*readable, "u"])
        unknown = [name for name in signals if name not in readable and name != "u"]
        if unknown:
            name = unknown[0]
            hint = suggestion(name, readable) or f" It can read {', '.join(readable)}."
            raise KeyProblem(f"controller.signals.{name}", f"is no signal of this loop.{hint}")
        if "u" not in signals:
            raise KeyProblem(
                "controller.signals.u", "is missing. Write the FMU's outputs that set the plant."
            )
        read = readable.only(name for name in readable if name in signals)
        bound = {_READ.format(name): name for name in read} | {_COMMAND: "u"}
        units = SIGNAL_UNITS | dict.fromkeys(("u", "input_reference"), plant.port.input_unit or "")
        if self.drives not in (None, "u"):
            units["u"] = units.get(self.drives, "")
        try:
            binding = bind(
                description,
                {alias: signals[name] for alias, name in bound.items()},
                self.parameters or {},
                {alias: units[name] for alias, name in bound.items() if units.get(name)},
            )
        except KeyProblem as error:
            _, table, name = error.key.split(".", 2)
            raise KeyProblem(
                f"controller.{table}.{bound.get(name, name)}", error.problem
            ) from error
        for alias, name in bound.items():
            side, kind = (binding.outputs, "outputs") if name == "u" else (binding.inputs, "inputs")
            size = plant.port.size if name == "u" else read.sizes[name]
            if side.sizes.get(alias) != size:
                raise KeyProblem(
                    f"controller.signals.{name}", f"must name {size} {kind} of the FMU."
                )
        interface = self.choose("controller", description, "me")
        return FmuDesign(
            fmu=FmuPlant(binding, interface, backend, self.timeout),
            measured=read.without(*references),
            references=read.without(*plant.outputs),
            weight=WEIGHTS[self.discretization or "midpoint"],
            **{field.name: getattr(design, field.name) for field in fields(design)},
        )

    def _load_once(self, plant: PlantModel) -> tuple[Description, str | None]:
        """Where OpenModelica is chosen for the plant, `auto` takes it for the controller too."""
        table = self
        if self.backend == "auto" and plant.table.backend == "openmodelica":
            table = self.model_copy(update={"backend": "openmodelica"})
        source = table.model_dump_json(include=_SOURCE_KEYS)
        if source not in self._loaded:
            self._loaded[source] = table.load("controller")
        return self._loaded[source]


def _of_the_same_name(description: Description, names: list[str]) -> dict[str, str]:
    """With no `[controller.signals]`, the FMU's variables that are named as our signals."""
    catalogue = description.catalogue
    found = {}
    for name in names:
        try:
            elements, _ = catalogue.find(name)
        except InputError:
            continue
        if (elements[0].variable.causality == "input") != (name == "u"):
            found[name] = name
    return found
