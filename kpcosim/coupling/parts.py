"""The parts of a plant, and their variables by the names that a user writes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from kpcosim.errors import InputError, KeyProblem, suggestion
from kpcosim.fmi.binding import Binding, bind, start_values
from kpcosim.fmi.description import Description, Interface
from kpcosim.fmi.variables import Catalogue, Element, Key, Value, Variable
from kpcosim.plants.fmu import FmuPlant, PlantTable


@dataclass(frozen=True)
class FmuPart:
    """Its FMU's signals are in the FMU's own units. A probe takes its continuous inputs for `u`."""

    name: str
    fmu: FmuPlant
    parameters: Mapping[str, Any]
    substeps: int = 1
    """By co-simulation, its own steps in each coupling step."""

    @classmethod
    def load(cls, name: str, table: PlantTable) -> "FmuPart":
        key = f"plant.parts.{name}"
        description, backend = table.load(key)
        interface = table.choose(key, description, "me")
        part = cls.of(name, description, interface, table.parameters or {})
        return replace(part, substeps=table.substeps).changed(
            backend=backend, timeout=table.timeout
        )

    @classmethod
    def of(
        cls,
        name: str,
        description: Description,
        interface: Interface,
        parameters: Mapping[str, Any],
    ) -> "FmuPart":
        # A warning names the FMU by its model, and one FMU may be several parts.
        named = replace(description, model_name=f"{description.model_name} (part {name})")
        binding = _bound(name, named, {}, parameters)
        return cls(name, FmuPlant(binding, interface, backend=None, timeout=None), parameters)

    @property
    def model_name(self) -> str:
        return self.fmu.description.model_name.removesuffix(f" (part {self.name})")

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        """At the sizes that the parameters give them."""
        sizes = {
            setting.variable.reference: int(setting.values[0])
            for setting in self.fmu.binding.settings.values()
            if setting.variable.causality == "structuralParameter"
        }
        return tuple(variable.resized(sizes) for variable in self.fmu.description.variables)

    @cached_property
    def catalogue(self) -> Catalogue:
        return Catalogue(self.variables)

    def start_of(self, element: Element) -> Value:
        value: Value = start_values(element.variable, self.fmu.binding.settings)[element.at]
        return value

    def bound(self, inputs: Sequence[Element], outputs: Sequence[Element]) -> "FmuPart":
        signals = {
            "u": [each for each in inputs if each.variable.is_continuous],
            "switches": [each for each in inputs if not each.variable.is_continuous],
            "outputs": outputs,
        }
        names = {signal: [each.name for each in used] for signal, used in signals.items() if used}
        binding = _bound(self.name, self.fmu.description, names, self.parameters)
        return self.changed(binding=binding, start_inputs=binding.start_inputs)

    def changed(self, **fields: Any) -> "FmuPart":
        """With other values in these fields of its FMU."""
        return replace(self, fmu=replace(self.fmu, **fields))


class Pin(NamedTuple):
    """One number of a part's variable. With no part, of a connector of an SSP system."""

    part: str
    element: Element

    @property
    def name(self) -> str:
        return f"{self.part}.{self.element.name}" if self.part else self.element.name

    @property
    def variable(self) -> Variable:
        return self.element.variable

    @property
    def nominal(self) -> float:
        """Its usual size, in its own unit."""
        return abs(self.variable.nominal or 1.0)

    @property
    def identity(self) -> tuple[str, Key, int]:
        """The same for all aliases."""
        return self.part, self.variable.key, self.element.at

    @property
    def is_input(self) -> bool:
        variable = self.variable
        is_tunable = variable.causality == "parameter" and variable.variability == "tunable"
        return is_tunable or variable.causality == "input"


def split_name(name: str, parts: Mapping[str, object]) -> tuple[str, str]:
    """`battery` and `cell.v` of `battery.cell.v`. A part's own name may hold dots."""
    owners = [part for part in parts if name.startswith(f"{part}.")]
    if owners:
        owner = max(owners, key=len)
        return owner, name.removeprefix(f"{owner}.")
    first, dot, _ = name.partition(".")
    known = f"The parts are {', '.join(parts)}."
    if not dot:
        raise InputError(f"'{name}' names no part. Write PART.VARIABLE. {known}")
    raise InputError(f"'{name}': there is no part '{first}'.{suggestion(first, parts)} {known}")


def find_pins(name: str, parts: Mapping[str, FmuPart]) -> tuple[list[Pin], tuple[int, ...]]:
    """The elements of `PART.VARIABLE`, and their shape. Raises InputError."""
    part, variable = split_name(name, parts)
    try:
        elements, shape = parts[part].catalogue.find(variable)
    except InputError as error:
        raise InputError(f"'{name}': in the part '{part}', {error}") from None
    return [Pin(part, element) for element in elements], shape


def _bound(
    part: str,
    description: Description,
    signals: Mapping[str, Sequence[str]],
    parameters: Mapping[str, Any],
) -> Binding:
    """As `bind`, with the part's keys in all that it may say, now or in a run."""

    def renamed(text: str) -> str:
        return text.replace("plant.parameters.", f"plant.parts.{part}.parameters.")

    try:
        binding = bind(description, signals, parameters, {})
    except KeyProblem as error:
        raise KeyProblem(renamed(error.key), renamed(error.problem)) from None
    settings = {key: each._replace(key=renamed(each.key)) for key, each in binding.settings.items()}
    return replace(binding, settings=settings, warnings=tuple(map(renamed, binding.warnings)))
