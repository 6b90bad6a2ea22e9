"""Seeded random values about a key's nominal value."""

import random
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpcosim.errors import KeyProblem
from kpcosim.keys import shown
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.overrides import key_parts
from kpcosim.scenario.reading import Scenario
from kpcosim.signals import Matrix
from kpcosim.studies.sweep.stated import FREQUENCY, parameter_elements, stated_value

_SINGLE = "grid.breaker_time"
_COUNTS = {
    "nodes",
    "buses",
    "every",
    "line_closed",
    "converter_on",
    "link_up",
    "lines",
    "links",
    "substeps",
    "seed",
    "bits",
    "carrier_periods",
    "format",
}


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
        generator, nominal = random.Random(f"{self.seed} {self.key} {draw}"), self.nominal
        errors = np.reshape([2 * generator.random() - 1 for _ in nominal.flat], nominal.shape)
        if nominal.ndim == 2 and any(np.array_equal(nominal, s * nominal.T) for s in (1, -1)):
            errors = np.triu(errors) + np.triu(errors, 1).T  # or it would lose its symmetry
        return (nominal * (1 + self.share * errors)).tolist()


def nominal_value(scenario: Scenario, key: str) -> Matrix:
    """What the scenario gives a key. One value of `[grid]` stands for each node or line."""
    parts, grid = key_parts(key), scenario.tables.grid
    value = 1 / scenario.tables.sampling.period if key == FREQUENCY else stated_value(scenario, key)
    if parts[:2] == ["plant", "parameters"]:
        elements, shape = parameter_elements(scenario, key)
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
