"""A key's nominal value, in whatever unit it was typed, and seeded random values about it."""

import random
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from kpcosim.base.keys import blaming, shown
from kpcosim.base.quantities import map_texts, split_quantity
from kpcosim.base.signals import Matrix
from kpcosim.errors import InputError, KeyProblem
from kpcosim.fmi.settings import in_declared_unit
from kpcosim.fmi.variables import Element
from kpcosim.plants.model import PlantModel
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.overrides import get, key_parts
from kpcosim.scenario.plant import plant_model
from kpcosim.scenario.reading import Scenario
from kpcosim.scenario.schema import SWITCHES
from kpcosim.studies.sweep.values import FREQUENCY

_SINGLE = "grid.breaker_time"
_COUNTS = {"format", "nodes", "buses", "lines", "links", *SWITCHES}
_COUNTS |= {"every", "substeps", "seed", "bits", "carrier_periods"}


@dataclass(frozen=True)
class Drawn:
    key: str
    share: float
    nominal: Matrix
    """Of any number of dimensions."""

    seed: int

    @property
    def columns(self) -> list[str]:
        """A name for each element, counted from 1."""
        places = np.ndindex(self.nominal.shape)
        return [self.key + "".join(f"[{i + 1}]" for i in place) for place in places]

    def value(self, draw: int) -> Any:
        """Depends on the seed, the key and the draw's number, and on nothing else in the sweep."""
        # Python promises this generator's sequence for good. NumPy does not.
        generator = random.Random(f"{self.seed} {self.key} {draw}")
        nominal = self.nominal
        errors = np.reshape([2 * generator.random() - 1 for _ in nominal.flat], nominal.shape)
        if nominal.ndim == 2 and any(np.array_equal(nominal, s * nominal.T) for s in (1, -1)):
            errors = np.triu(errors) + np.triu(errors, 1).T  # or it would lose its symmetry
        return (nominal * (1 + self.share * errors)).tolist()


def nominal_value(scenario: Scenario, key: str) -> Matrix:
    """What the scenario gives a key. One value of `[grid]` stands for each node or line."""
    parts = key_parts(key)
    grid = scenario.tables.grid
    value = (
        1 / scenario.tables.sampling.period if key == FREQUENCY else _stated_value(scenario, key)
    )
    if parts[:2] == ["plant", "parameters"]:
        elements, shape = _parameter_elements(scenario, key)
        if not all(element.variable.is_real for element in elements):
            raise KeyProblem(
                key, "is no real number, and cannot have a tolerance. List its values."
            )
        own = [element.variable.start_values()[element.at] for element in elements]
        value = np.resize(np.array(own) if value is None else value, shape).tolist()
    if value is None and parts[:2] == ["controller", "parameters"]:
        assemble(scenario.changed({key: 1.0}))  # which says so if the name is misspelt
        value = assemble(scenario).controller.parameters.get(".".join(map(str, parts[2:])))
    if value is None:
        scenario.changed({key: 1.0})  # which says so if the key is misspelt
        raise KeyProblem(key, "has no value in the scenario to draw about. Give it one.")
    try:
        nominal = np.array(value)
    except ValueError:
        nominal = np.array(None)
    counts = parts[1:2] != ["parameters"] and _COUNTS.intersection(parts)
    if nominal.dtype.kind not in "if" or counts:
        raise KeyProblem(key, f"is {shown(value)}, which cannot have a tolerance. List its values.")
    if grid and parts[0] == "grid" and len(parts) == 2 and not nominal.ndim and key != _SINGLE:
        nominal = np.full(grid.entries(str(parts[1])), value)
    if not nominal.any():
        raise KeyProblem(key, "is 0, which no tolerance changes. Give it a value, or a range.")
    return nominal.astype(float)


def in_numbers(scenario: Scenario, key: str, value: Any) -> Any:
    """A value for a key, without its units. Raises InputError for a unit of the wrong kind."""
    if not _has_unit(value):
        return value
    number = _stated_value(scenario.changed({key: value}), key)
    return value if number is None else number


def _stated_value(scenario: Scenario, key: str) -> Any:
    if key == FREQUENCY:
        return scenario.tables.sampling.frequency
    tables = scenario.tables
    if scenario.needs_units:
        tables = scenario.located(_plant(scenario).signal_units)
    value = get(tables.model_dump(mode="json"), key)
    if key_parts(key)[:2] != ["plant", "parameters"] or not _has_unit(value):
        return value
    variable = _parameter_elements(scenario, key)[0][0].variable
    try:
        return map_texts(value, partial(in_declared_unit, variable)) if variable.is_real else value
    except ValueError as error:
        raise KeyProblem(key, str(error)) from None


def _parameter_elements(scenario: Scenario, key: str) -> tuple[list[Element], tuple[int, ...]]:
    """What a key of `[plant.parameters]` sets in the FMU, and its shape."""
    if (fmu := _plant(scenario).loaded) is None:
        raise KeyProblem(key, "needs plant.fmu or plant.modelica. Add one.")
    try:
        return fmu.description.catalogue.find(str(key_parts(key)[2]))
    except InputError as error:
        raise KeyProblem(key, str(error)) from None


def _plant(scenario: Scenario) -> PlantModel:
    with blaming(scenario.origin):
        return plant_model(scenario.located(), scenario.built)[0]


def _has_unit(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_has_unit, value))
    return isinstance(value, str) and split_quantity(value) is not None
