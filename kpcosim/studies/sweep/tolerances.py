"""A key's nominal value, and seeded random values about it."""

import random
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpcosim.base.keys import shown
from kpcosim.base.signals import Matrix
from kpcosim.errors import KeyProblem
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.overrides import key_parts
from kpcosim.scenario.reading import Scenario
from kpcosim.scenario.schema import SWITCHES
from kpcosim.studies.key_values import (
    FREQUENCY,
    is_plant_parameter,
    parameter_elements,
    stated_value,
)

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
    value = stated_value(scenario, key)
    if key == FREQUENCY and scenario.tables.sampling.period:
        value = (1 / np.array(scenario.tables.sampling.period)).tolist()
    if is_plant_parameter(key):
        elements, shape = parameter_elements(scenario, key)
        if not all(element.variable.is_real for element in elements):
            raise KeyProblem(
                key, "is no real number, and cannot have a tolerance. List its values."
            )
        starts = [element.variable.start_values()[element.at] for element in elements]
        value = np.resize(np.array(starts) if value is None else value, shape).tolist()
    table, is_parameter, name = key.partition(".parameters.")
    if value is None and is_parameter and table != "plant":
        assemble(scenario.changed({key: 1.0}))  # which says so if the name is misspelt
        designs = {each.key: each.design for each in assemble(scenario).controller.controllers}
        value = designs[table].parameters.get(name)
    if value is None:
        scenario.changed({key: 1.0})  # which says so if the key is misspelt
        raise KeyProblem(key, "has no value in the scenario to draw about. Give it one.")
    try:
        nominal = np.array(value)
    except ValueError:
        nominal = np.array(None)
    is_count = not is_parameter and _COUNTS.intersection(parts)
    if nominal.dtype.kind not in "if" or is_count:
        raise KeyProblem(key, f"is {shown(value)}, which cannot have a tolerance. List its values.")
    is_of_each_element = parts[0] == "grid" and len(parts) == 2 and key != _SINGLE
    if grid and is_of_each_element and not nominal.ndim:
        nominal = np.full(grid.entries(str(parts[1])), value)
    if not nominal.any():
        raise KeyProblem(key, "is 0, which no tolerance changes. Give it a value, or a range.")
    return nominal.astype(float)
