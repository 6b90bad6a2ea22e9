"""The plant's input u. In a mixed grid it is a duty ratio at some nodes, and volts at others."""

from collections.abc import Sequence
from typing import NamedTuple

from kpcosim.base.signals import Matrix
from kpcosim.plants.converters import CONVERTERS
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.simulation import Trajectory


class InputKind(NamedTuple):
    """The elements of u that belong to one kind of converter."""

    converter: str
    unit: str
    elements: list[int]


def mean_input(run: Trajectory) -> Matrix:
    """The input as the plant feels it: under PWM, its mean over each period."""
    return run.signal("u_mean" if run.names("u_mean") else "u")


def input_kinds(experiment: Experiment) -> dict[str, InputKind]:
    """By a name such as `u[boost]`. Empty unless u has more than one unit."""
    grid = experiment.plant.grid
    return kinds_of([kind.name for kind in grid.converters.kinds]) if grid else {}


def kinds_of(converters: str | Sequence[str]) -> dict[str, InputKind]:
    """As `input_kinds`, from the value of `grid.converter`."""
    if isinstance(converters, str):
        return {}
    kinds: dict[str, InputKind] = {}
    for i, name in enumerate(converters):
        empty = InputKind(name, CONVERTERS[name].input_unit, [])
        kinds.setdefault(f"u[{name}]", empty).elements.append(i)
    return kinds if len({kind.unit for kind in kinds.values()}) > 1 else {}
