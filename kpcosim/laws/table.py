"""The keys of `[controller]` that all laws share. Each law's file adds its own."""

from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, PlainSerializer, ValidationInfo

from kpcosim.base.keys import (
    Interval,
    OneOrList,
    PositiveValues,
    RelativeErrors,
    Table,
    Values,
    check_definite,
    dotted,
    matrix,
    shown,
    vector,
)
from kpcosim.base.quantities import in_unit_of_signal, unit, unit_of
from kpcosim.base.signals import Matrix, Vector
from kpcosim.errors import KeyProblem
from kpcosim.laws.sampling_keys import SamplingTable
from kpcosim.plants.converters import Converter, ConverterName
from kpcosim.plants.metric import StatedMetric
from kpcosim.plants.model import PlantModel
from kpcosim.plants.ports import Converters, Port


@dataclass(frozen=True)
class IdentifiedPlant:
    """What steps of u have shown of an unknown plant, and the gains that it asks for."""

    u: Vector
    damping: float = 1.0
    """The gain to put from the passive output to u."""

    washout_time: float = 1.0
    """After which that gain may fade, in seconds."""

    converter: Converter | None = None
    rest: Mapping[str, Vector] = field(default_factory=dict)
    """The I and V of converters under u."""

    metric: Matrix | None = None
    """Of the whole state x, for a law that is to measure that."""

    sensitivity: float | Vector = 1.0
    """By which that gain is divided at each input."""


def rounded(value: float, digits: int = 2) -> float:
    return float(f"{value:.{digits}g}")


def _nodes(value: Any) -> Any:
    nodes = value if isinstance(value, list) else [value]
    if not all(type(node) is int for node in nodes):
        raise ValueError(f"is {shown(value)}. Write the numbers of its nodes, as in [1, 2].")
    return nodes


def _in_unit_of_output(value: Any, info: ValidationInfo) -> Any:
    return in_unit_of_signal(value, info.data.get("drives") or "u", info)


class ControllerTable(Table):
    assumed_converter: ClassVar[str | None] = None
    """For a plant with I and V of which nothing else is known."""

    knows_its_signals: ClassVar[bool] = True
    """False for a controller that may read any output of its plant."""

    is_users_code: ClassVar[bool] = False

    takes_metric: ClassVar[bool] = False
    """True for a law that can work on the whole state x of any plant, under a metric."""

    symmetric_gains: ClassVar[tuple[str, ...]] = ()
    """The matrices that the theory takes to be symmetric."""

    key_notes: ClassVar[Mapping[str, str]] = {}
    """The comments that `init` writes beside the law's own keys."""

    kind: str
    nodes: Annotated[list[int], BeforeValidator(_nodes)] | None = None
    drives: str | None = None
    sampling: Annotated[SamplingTable, PlainSerializer(SamplingTable.stated)] | None = None
    realization: Literal["shifted", "predictive"] = "shifted"
    converter: ConverterName | None = None
    voltage_reference: Annotated[PositiveValues, unit("V")] | None = None
    input_reference: Annotated[Values, unit_of("u")] | None = None
    input_limits: Annotated[Interval, BeforeValidator(_in_unit_of_output)] | None = None
    source_voltage: Annotated[PositiveValues, unit("V")] | None = None
    predictor: Literal["grid", "node"] | None = None
    compensate_delay: bool | None = None
    inductance_error: Annotated[RelativeErrors, unit("1")] | None = None
    capacitance_error: Annotated[RelativeErrors, unit("1")] | None = None
    discretization: Literal["midpoint", "backward", "forward"] | None = None
    parameters: Annotated[dict[str, Any], BeforeValidator(dotted)] | None = None
    replaced_by: str | None = None
    """The class of the controller that was passed in, in the scenario that a result keeps."""

    @classmethod
    def first_keys(cls, plant: IdentifiedPlant) -> dict[str, Any] | None:
        """A reference and gains for `init` to try. None if the law offers none for this plant."""
        return None

    def law(self, plant: PlantModel, start: Mapping[str, Vector]) -> Any:
        """A `Law` or a plain controller. `start` has each first input and reference."""
        raise NotImplementedError

    def completed(self, design: Any, plant: PlantModel, start: Mapping[str, Vector]) -> Any:
        """The design of its `law`, or that of what is to run in the law's place."""
        return design

    def references(self, port: Port) -> dict[str, Vector]:
        """The first value of each reference that the scenario has."""
        stated: dict[str, Any] = {
            "voltage_reference": self.voltage_reference,
            "input_reference": self.input_reference,
        }
        if not isinstance(port, Converters):
            if self.voltage_reference is not None and port.y != "y":
                raise KeyProblem(
                    "controller.converter",
                    'is missing. Write "boost" or "buck", or for a mix of them add a [grid].',
                )
            if self.voltage_reference is not None:
                raise KeyProblem(
                    "controller.voltage_reference",
                    "is for converters, and this plant has y. Write input_reference.",
                )
            stated["input_reference"] = self.input_reference or 0.0
        elif self.voltage_reference is None and self.input_reference is None:
            raise KeyProblem(
                "controller.voltage_reference", "is missing. Write the voltage V*, in V."
            )
        return {
            name: self.vector(name, port.size, value)
            for name, value in stated.items()
            if value is not None
        }

    def stated_metric(self) -> StatedMetric | None:
        return None

    def fixed_reference(self, output: str) -> tuple[OneOrList, bool] | None:
        """A number that it holds this output at in place of V*, and whether at its own nodes."""
        return None

    def on_nodes(self, nodes: tuple[int, ...]) -> Self:
        """With any node numbers in its keys changed to places among these nodes, from 0."""
        return self

    def link_count(self) -> int:
        """How many communication links its law has."""
        return 0

    def gains(self) -> dict[str, Any]:
        """The keys that `tune` may move, with their values."""
        return {}

    def warnings(self) -> Iterator[str]:
        """What is allowed, but likely not meant."""
        for name in self.symmetric_gains:
            gain = np.array(getattr(self, name))
            if gain.ndim == 2 and not np.allclose(gain, gain.T, rtol=1e-9, atol=0):
                yield (
                    f"controller.{name} is not symmetric, so the paper's theorems do not cover it."
                )
        if self.compensate_delay and self.realization == "shifted":
            yield 'controller.compensate_delay does nothing without realization = "predictive".'

    def likely_mistakes(self, driven: Container[str]) -> Iterator[KeyProblem]:
        """In how it reads the signals that other controllers drive."""
        return iter(())

    def vector(self, name: str, size: int, default: float | list[float] = 0.0) -> Vector:
        value = getattr(self, name)
        return vector(f"controller.{name}", default if value is None else value, size)

    def gain(self, name: str, size: int, *, strictly: bool | None = None) -> Matrix:
        """A matrix: with `strictly` True positive definite, with False semidefinite, else any."""
        gain = matrix(f"controller.{name}", getattr(self, name), size)
        if strictly is not None:
            check_definite(f"controller.{name}", gain, strictly=strictly)
        return gain


class OpenControllerTable(ControllerTable):
    """For a controller that may read any signal, and has whatever references the table states."""

    knows_its_signals = False

    def references(self, port: Port) -> dict[str, Vector]:
        names = ("voltage_reference", "input_reference")
        stated = [name for name in names if getattr(self, name) is not None]
        return {name: self.vector(name, port.size) for name in stated}


class OwnControllerTable(OpenControllerTable):
    """For a user's code."""

    is_users_code = True
