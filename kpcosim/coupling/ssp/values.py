"""Units, transformations and parameter sets of SSP."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from kpcosim.base.units import BASE_UNITS, Unit, declared_unit
from kpcosim.coupling.ssp.archive import Archive, Xml, children, not_covered, tag_of
from kpcosim.errors import InputError

Units = Mapping[str, Unit]

_REAL_TYPES = ("Real", "Float64", "Float32")


class NamedUnit(NamedTuple):
    name: str
    scale: Unit | None
    """None where nothing says what the name means."""


class Affine(NamedTuple):
    factor: float = 1.0
    offset: float = 0.0

    def then(self, later: "Affine") -> "Affine":
        return Affine(later.factor * self.factor, later.factor * self.offset + later.offset)

    def of(self, value: Any) -> Any:
        """Of a number or a list. The identity keeps a value of any type."""
        if self == (1, 0):
            return value
        return (self.factor * np.array(value, dtype=float) + self.offset).tolist()


class Transfer(NamedTuple):
    """What a connection or a mapping does to a value: first its unit, and then `linear`."""

    linear: Affine = Affine()
    converts_units: bool = True

    def between(
        self, start: NamedUnit | None, end: NamedUnit | None, what: str, warnings: list[str]
    ) -> Affine:
        if not (self.converts_units and start and end) or start == end:
            return self.linear
        if not (start.scale and end.scale):
            unknown = end.name if start.scale else start.name
            warnings.append(
                f"The archive does not say what the unit '{unknown}' is, so numbers in it are "
                "passed with no conversion."
            )
            return self.linear
        if start.scale.dimension != end.scale.dimension:
            raise InputError(
                f"{what} goes from {start.name} to {end.name}, which has another dimension. "
                "Connect other variables, or set suppressUnitConversion."
            )
        factor = float(start.scale.ratio / end.scale.ratio)
        offset = (start.scale.offset - end.scale.offset) / end.scale.factor
        return Affine(factor, offset).then(self.linear)


class ParameterValue(NamedTuple):
    value: Any
    unit: NamedUnit | None
    transfer: Transfer

    def in_unit(self, unit: NamedUnit | None, name: str, warnings: list[str]) -> Any:
        what = f"the value of '{name}'"
        return self.transfer.between(self.unit, unit, what, warnings).of(self.value)


def units_of(root: Xml) -> dict[str, Unit]:
    units = {}
    for base in children(root, "Units", "Unit", "BaseUnit"):
        name = base.getparent().get("name")
        dimension = tuple(int(base.get(symbol, 0)) for symbol in BASE_UNITS)
        unit = Unit(dimension, _finite(base, "factor", 1.0), _finite(base, "offset", 0.0))
        if not unit.factor:
            raise InputError(f"the unit {name} has the factor 0.")
        units[name] = unit
    return units


def unit_named(name: str | None, units: Units) -> NamedUnit | None:
    return NamedUnit(name, declared_unit(name, units.get(name))) if name else None


def transfer_of(element: Xml, what: str) -> Transfer:
    """Of a connection, or of an entry of a parameter mapping."""
    linear = Affine()
    for child in element:
        kind = tag_of(child)
        if kind == "LinearTransformation":
            linear = Affine(_finite(child, "factor", 1.0), _finite(child, "offset", 0.0))
        elif kind.endswith("Transformation"):
            raise not_covered(f"{what} has a {kind}", "Only linear transformations are.")
    return Transfer(linear, element.get("suppressUnitConversion") not in ("true", "1"))


def bound_values(
    archive: Archive, element: Xml, units: Units
) -> Iterator[tuple[str, ParameterValue]]:
    """Those of an element's bindings, by their names within it. A later one counts for more."""
    for binding in children(element, "ParameterBindings", "ParameterBinding"):
        values = {}
        for root in _content(archive, binding, "set", "ParameterValues", "ParameterSet"):
            known = {**units, **units_of(root)}
            for parameter in children(root, "Parameters", "Parameter"):
                name = binding.get("prefix", "") + parameter.get("name", "")
                values[name] = _value(parameter, known)
        mappings = children(binding, "ParameterMapping")
        if not mappings:
            yield from values.items()
            continue
        for root in _content(archive, mappings[0], "mapping", "ParameterMapping"):
            for entry in children(root, "MappingEntry"):
                source = entry.get("source")
                if source in values:
                    transfer = transfer_of(entry, f"the mapping of '{source}'")
                    yield entry.get("target", ""), values[source]._replace(transfer=transfer)


def _content(archive: Archive, element: Xml, kind: str, *inline: str) -> list[Xml]:
    """A parameter set or mapping: the file that the element names, or what it holds itself."""
    expected = f"application/x-ssp-parameter-{kind}"
    remedy = "Give it as a file of SSP's own format, in resources/."
    if element.get("type", expected) != expected:
        raise not_covered(f"a parameter {kind} has the type {element.get('type')}", remedy)
    if element.get("sourceBase") == "component":
        raise not_covered(f'a parameter {kind} has sourceBase="component"', remedy)
    source = element.get("source")
    return [archive.xml(source)] if source else children(element, *inline)


def _value(parameter: Xml, units: Units) -> ParameterValue:
    typed = next(iter(parameter), None)
    if typed is None:
        raise InputError(f"the parameter '{parameter.get('name')}' has no value.")
    kind = tag_of(typed)
    text = typed.get("value", "")
    values: list[Any]
    if kind in _REAL_TYPES:
        values = [float(word) for word in text.split()]
    elif "Int" in kind:
        values = [int(word) for word in text.split()]
    elif kind == "Boolean":
        values = [word in ("true", "1") for word in text.split()]
    else:
        values = [each.get("value") for each in children(typed, "Value")] or [text]
    value = values[0] if len(values) == 1 else values
    return ParameterValue(value, unit_named(typed.get("unit"), units), Transfer())


def _finite(element: Xml, attribute: str, default: float) -> float:
    value = float(element.get(attribute, default))
    if not math.isfinite(value):
        raise InputError(f"a {tag_of(element)} has the {attribute} {value}.")
    return value
