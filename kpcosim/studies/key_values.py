"""The value of a scenario's key as a number, in whatever unit it was typed."""

from functools import partial
from typing import Any

from kpcosim.base.keys import blaming
from kpcosim.base.quantities import map_texts, split_quantity
from kpcosim.coupling.parts import find_pins
from kpcosim.coupling.plant import CoupledPlant
from kpcosim.errors import InputError, KeyProblem
from kpcosim.fmi.settings import in_declared_unit
from kpcosim.fmi.variables import Element
from kpcosim.plants.model import PlantModel
from kpcosim.scenario.overrides import get, key_parts
from kpcosim.scenario.plant import plant_model
from kpcosim.scenario.reading import Scenario

PERIOD = "sampling.period"
FREQUENCY = "sampling.frequency"


def in_numbers(scenario: Scenario, key: str, value: Any) -> Any:
    """A value for a key, without its units. Raises InputError for a unit of the wrong kind."""
    if not _has_unit(value):
        return value
    number = stated_value(scenario.changed({key: value}), key)
    return value if number is None else number


def stated_value(scenario: Scenario, key: str) -> Any:
    if key == FREQUENCY:
        return scenario.tables.sampling.frequency
    tables = scenario.tables
    if scenario.needs_units:
        tables = scenario.located(_plant(scenario).signal_units)
    value = get(tables.model_dump(mode="json"), key)
    if not is_plant_parameter(key) or not _has_unit(value):
        return value
    variable = parameter_elements(scenario, key)[0][0].variable
    try:
        return map_texts(value, partial(in_declared_unit, variable)) if variable.is_real else value
    except ValueError as error:
        raise KeyProblem(key, str(error)) from None


def is_plant_parameter(key: str) -> bool:
    """Whether it sets a variable of the plant's FMU, or of a part's."""
    match key_parts(key):
        case ["plant", "parameters", _] | ["plant", "parts", _, "parameters", _]:
            return True
    return False


def parameter_elements(scenario: Scenario, key: str) -> tuple[list[Element], tuple[int, ...]]:
    """What a key of `[plant.parameters]` sets in the FMU, and its shape."""
    if (fmu := _plant(scenario).loaded) is None:
        raise KeyProblem(key, "needs plant.fmu or plant.modelica. Add one.")
    parts = key_parts(key)
    try:
        if not isinstance(fmu, CoupledPlant):
            return fmu.description.catalogue.find(str(parts[-1]))
        name = f"{parts[2]}.{parts[-1]}" if parts[1] == "parts" else str(parts[-1])
        pins, shape = find_pins(name, fmu.parts)
        return [pin.element for pin in pins], shape
    except InputError as error:
        raise KeyProblem(key, str(error)) from None


def _plant(scenario: Scenario) -> PlantModel:
    with blaming(scenario.origin):
        return plant_model(scenario.located(), scenario.built)[0]


def _has_unit(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_has_unit, value))
    return isinstance(value, str) and split_quantity(value) is not None
