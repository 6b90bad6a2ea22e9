"""The values of `[plant.parameters]`, checked against the variables that they set."""

import math
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kpcosim.base.quantities import convert, split_quantity
from kpcosim.base.units import parse_unit
from kpcosim.errors import InputError, KeyProblem, suggestion
from kpcosim.fmi.variables import Catalogue, Element, Key, Value, Variable

_LARGEST_FLOAT32 = float(np.finfo("float32").max)


class Setting(NamedTuple):
    """All elements of a variable, as they are set before the run."""

    key: str
    variable: Variable
    values: tuple[Value, ...]
    given: frozenset[int]
    """The elements that the scenario gives. The others keep their start values."""


def read_settings(catalogue: Catalogue, parameters: Mapping[str, Any]) -> dict[Key, Setting]:
    found: dict[Key, tuple[str, Variable, dict[int, Value]]] = {}
    for name, given in parameters.items():
        key = f"plant.parameters.{name}"
        try:
            elements, shape = catalogue.find(name)
            for element, value in zip(elements, _spread(given, shape), strict=True):
                variable = element.variable
                _check_settable(variable)
                first, _, values = found.setdefault(variable.key, (key, variable, {}))
                if element.at in values:
                    raise InputError(
                        f"'{element.name}' is set by {first} too. Keep one of the two."
                    )
                values[element.at] = _converted(element, value)
        except InputError as error:
            raise KeyProblem(key, str(error)) from None
    return {
        identity: Setting(
            key,
            variable,
            tuple(values.get(i, start) for i, start in enumerate(variable.start_values())),
            frozenset(values),
        )
        for identity, (key, variable, values) in found.items()
    }


def _spread(given: Any, shape: tuple[int, ...]) -> list[Any]:
    """One value stands for all. A matrix is a list of rows, or all of its elements row by row."""
    array = np.array(given, dtype=object)
    size = math.prod(shape)
    if not array.shape:
        return [array.item()] * size
    if array.shape not in (shape, (size,)) or (array.size and np.ndim(array.flat[0])):
        wanted = "one value"
        if shape:
            wanted = f"{' by '.join(map(str, shape))} values, or one for all"
        raise InputError(f"has {' by '.join(map(str, array.shape))} values. Write {wanted}.")
    return list(array.flat)


def _check_settable(variable: Variable) -> None:
    name = f"'{variable.name}'"
    if variable.type == "Clock":
        raise InputError(f"{name} is a clock, which takes no value. Remove it.")
    if variable.variability == "constant":
        raise InputError(f"{name} is a constant of the FMU. Export it as a parameter to set it.")
    if variable.causality == "independent":
        raise InputError(f"{name} is the FMU's time, which starts at 0. Remove it.")
    if variable.causality != "input" and variable.initial not in ("exact", "approx"):
        raise InputError(
            f"the FMU calculates {name} itself, so setting it would change nothing. Set the "
            "parameters that it is calculated from."
        )


def _converted(element: Element, value: Any) -> Value:
    variable = element.variable
    if isinstance(value, np.generic):
        value = value.item()

    def refusal(wanted: str) -> InputError:
        return InputError(f"'{element.name}' takes {wanted}, not {value!r:.60}.")

    if variable.type == "Boolean":
        if not isinstance(value, bool):
            raise refusal("true or false")
        return value
    if variable.type == "String":
        if not isinstance(value, str) or "\0" in value:
            raise refusal("a text in quotes")
        return value
    if variable.type == "Binary":
        try:
            return bytes.fromhex(value).hex()
        except (TypeError, ValueError):
            raise refusal('bytes in hexadecimal, as in "00ff"') from None
    if items := dict(variable.items):
        if isinstance(value, str) and value in items:
            return items[value]
        if isinstance(value, bool) or value not in list(items.values()):
            choices = ", ".join(f'"{name}" ({number})' for name, number in items.items())
            raise InputError(f"{refusal(f'one of {choices}')}{suggestion(str(value), items)}")
    if isinstance(value, str) and variable.is_real:
        value = in_declared_unit(variable, value)
    if isinstance(value, bool) or not isinstance(value, int | float) or value != value:
        raise refusal("a number")
    lowest, highest = value_range(variable)
    if not lowest <= value <= highest:
        raise refusal(f"a value from {lowest:g} to {highest:g}")
    if not variable.is_real and value != int(value):
        raise refusal("a whole number")
    return float(value) if variable.is_real else int(value)


def in_declared_unit(variable: Variable, text: str) -> float:
    """The number that a text such as "1.12 mH" is for this variable."""
    name = f"'{variable.name}'"
    if variable.scale is None or not 0 < abs(variable.scale.factor) < math.inf:
        raise InputError(f"{name} takes a number, not {text!r:.60}: it declares no known unit.")
    wanted = variable.scale
    quantity = split_quantity(text)
    typed = parse_unit(quantity[1]) if quantity else None
    if variable.is_difference and typed:
        wanted = wanted._replace(offset=typed.offset)  # so that the two offsets cancel
    try:
        return convert(text, wanted, variable.unit or "")
    except ValueError as error:
        raise InputError(
            f"{name} takes a number in {variable.unit}, not {text!r:.60}. {error}"
        ) from None


def value_range(variable: Variable) -> tuple[float, float]:
    """What both the type and the declared bounds allow."""
    lowest: float
    highest: float
    if variable.is_real:
        highest = _LARGEST_FLOAT32 if variable.type == "Float32" else sys.float_info.max
        lowest = -highest
    elif variable.type == "Boolean":
        lowest = 0
        highest = 1
    else:
        limits = np.iinfo({"Integer": "int32"}.get(variable.key[0], variable.type.lower()))
        lowest = limits.min
        highest = limits.max
    if variable.min is not None:
        lowest = max(lowest, variable.min)
    if variable.max is not None:
        highest = min(highest, variable.max)
    return lowest, highest
