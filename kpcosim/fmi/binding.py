"""A scenario's signals and parameters, tied to the variables of one FMU."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from kpcosim.base.signals import Layout, Vector
from kpcosim.base.units import declared_unit
from kpcosim.errors import InputError, KeyProblem
from kpcosim.fmi.description import Description
from kpcosim.fmi.settings import Setting, read_settings
from kpcosim.fmi.variables import TEXT_TYPES, Catalogue, Element, Key, Variable

_INPUTS = ("u", "load_conductance", "load_current", "load_power")
_OUTPUTS = ("y", "I", "V", "I_line")


class Channel(NamedTuple):
    """One element of a signal, whose value is `factor` times the FMU's, plus `offset`."""

    variable: Variable
    at: int
    factor: float
    offset: float


@dataclass(frozen=True)
class Binding:
    description: Description
    inputs: Layout
    outputs: Layout
    start_inputs: Vector
    warnings: tuple[str, ...]
    interpolates_inputs: bool
    """Whether co-simulation follows a ramp within a step."""

    stepwise: frozenset[str]
    """The inputs that the FMU lets jump, but not ramp: discrete ones and tunable parameters."""

    input_channels: tuple[Channel, ...] = field(repr=False)
    output_channels: tuple[Channel, ...] = field(repr=False)
    settings: Mapping[Key, Setting] = field(repr=False)
    states: tuple[tuple[Variable, Variable], ...] = field(repr=False)
    """As in the description's structure, at the sizes that the settings give them."""

    indicator_count: int = field(repr=False)


def bind(
    description: Description,
    signals: Mapping[str, str | Sequence[str]],
    parameters: Mapping[str, Any],
    units: Mapping[str, str],
    supplies: Sequence[float] = (),
) -> Binding:
    """`units` holds the SI unit of each signal that has one. Raises KeyProblem.

    Where u is in volts and the FMU takes a duty ratio, that is u over these source voltages.
    """
    sizes = _structural_sizes(description, parameters)
    catalogue = description.catalogue
    if sizes:
        catalogue = Catalogue(variable.resized(sizes) for variable in description.variables)
    settings = read_settings(catalogue, parameters)

    inputs: dict[str, list[Channel]] = {}
    outputs: dict[str, list[Channel]] = {}
    scalars = []
    warnings = _unit_warnings(settings)
    driven: dict[tuple[Key, int], str] = {}
    for name in sorted(signals, key=lambda name: name != "u"):
        try:
            elements, is_scalar = _elements(catalogue, signals[name])
            is_input = _is_input(name, elements)
            if name == "u" and units.get(name) == "V" and all(map(_is_share, elements)):
                channels = _duty_channels(elements, supplies)
            else:
                channels = [_channel(each, name, units.get(name), warnings) for each in elements]
            if is_input:
                _claim(driven, elements, name)
        except InputError as error:
            raise KeyProblem(f"plant.signals.{name}", str(error)) from None
        if is_input:
            inputs[name] = channels
        else:
            outputs[name] = channels
        if is_scalar and name not in _INPUTS + _OUTPUTS:
            scalars.append(name)

    def layout(signals: Mapping[str, list[Channel]]) -> Layout:
        return Layout({name: len(each) for name, each in signals.items()}, signals.keys() & scalars)

    input_channels = tuple(channel for each in inputs.values() for channel in each)
    output_channels = tuple(channel for each in outputs.values() for channel in each)
    structure = description.structure
    stepping = description.capabilities.get("cs")
    indicators = sum(variable.resized(sizes).size for variable in structure.indicators)
    return Binding(
        description=description,
        inputs=layout(inputs),
        outputs=layout(outputs),
        start_inputs=_start_inputs(input_channels, settings),
        warnings=tuple(dict.fromkeys(warnings)),
        interpolates_inputs=bool(stepping and stepping.interpolates_inputs),
        stepwise=frozenset(
            name for name, each in inputs.items() if not all(c.variable.is_continuous for c in each)
        ),
        input_channels=input_channels,
        output_channels=output_channels,
        settings=settings,
        states=tuple((x.resized(sizes), rate.resized(sizes)) for x, rate in structure.states),
        indicator_count=indicators if structure.indicators else structure.indicator_count,
    )


def start_values(variable: Variable, settings: Mapping[Key, Setting]) -> Sequence[Any]:
    """Each element before the run: as the scenario sets it, else as the description has it."""
    setting = settings.get(variable.key)
    return setting.values if setting else variable.start_values()


def _structural_sizes(description: Description, parameters: Mapping[str, Any]) -> dict[int, int]:
    """The array sizes that the scenario changes, by the value reference of their parameter."""
    sources = {source for variable in description.variables for source in variable.sized_by}
    sizing = [v for v in description.variables if v.reference in sources and v.name in parameters]
    settings = read_settings(Catalogue(sizing), {v.name: parameters[v.name] for v in sizing})
    return {each.variable.reference: int(each.values[0]) for each in settings.values()}


def _elements(catalogue: Catalogue, names: str | Sequence[str]) -> tuple[list[Element], bool]:
    """The elements that a signal names, and whether it names one scalar, not in a list."""
    if isinstance(names, str):
        elements, shape = catalogue.find(names)
        is_scalar = not shape
    else:
        elements = [element for name in names for element in catalogue.find(name)[0]]
        is_scalar = False
    if not elements:
        raise InputError("names no variable. Write at least one, or remove the key.")
    return elements, is_scalar


def _is_input(signal: str, elements: list[Element]) -> bool:
    first = elements[0].variable
    drives = signal in _INPUTS or (signal not in _OUTPUTS and _can_be_driven(first))
    for element in elements:
        variable = element.variable
        name = f"'{element.name}'"
        if variable.type in (*TEXT_TYPES, "Clock"):
            raise InputError(f"{name} is a {variable.type}. A signal is made of numbers.")
        if variable.causality == "calculatedParameter":
            raise InputError(
                f"{name} is a calculated parameter, which cannot be set and is no signal. Map an "
                "input or an output."
            )
        if variable.causality.lower().endswith("parameter") and not _can_be_driven(variable):
            raise InputError(
                f"{name} is a fixed parameter, which cannot change during a run. Give it a value "
                "in [plant.parameters], or export it as an input."
            )
        if drives and not _can_be_driven(variable):
            raise InputError(
                f"{name} is no input of the FMU (its causality is {variable.causality}), so it "
                "cannot be set. Map an input."
            )
        if not drives and _can_be_driven(variable):
            raise InputError(
                f"{name} is an input or parameter of the FMU, and {signal} is measured. Map an "
                "output or a local variable."
            )
        if signal == "u" and not variable.is_real:
            raise InputError(
                f"{name} is of type {variable.type}. The controller sets real numbers."
            )
    return drives


def _can_be_driven(variable: Variable) -> bool:
    tunable = variable.causality == "parameter" and variable.variability == "tunable"
    return tunable or variable.causality == "input"


def _claim(driven: dict[tuple[Key, int], str], elements: list[Element], signal: str) -> None:
    for element in elements:
        place = element.variable.key, element.at
        if place in driven:
            raise InputError(
                f"'{element.name}' is already set by {driven[place]}. Map each input once."
            )
        driven[place] = signal


def _channel(element: Element, signal: str, unit: str | None, warnings: list[str]) -> Channel:
    variable = element.variable
    wanted = declared_unit(unit or "")
    if wanted is None or variable.unit is None:
        return Channel(*element, 1.0, 0.0)
    if variable.scale is None:
        warnings.append(
            f"The FMU gives {signal} in '{variable.unit}', and does not say what that is. The "
            f"values are taken to be in {unit}."
        )
        return Channel(*element, 1.0, 0.0)
    if variable.scale.dimension != wanted.dimension:
        kind = "is a plain ratio" if unit == "1" else f"is in {unit}"
        raise InputError(
            f"'{element.name}' is in {variable.unit}, and {signal} {kind}. Map another variable."
        )
    if not 0 < abs(variable.scale.factor) < np.inf:
        raise InputError(f"the FMU defines {variable.unit} by a factor of {variable.scale.factor}.")
    return Channel(*element, variable.scale.factor, variable.scale.offset)


def _is_share(element: Element) -> bool:
    """Whether it is declared in a unit such as 1 or %."""
    scale = element.variable.scale
    ratio = declared_unit("1")
    return bool(element.variable.unit and scale and ratio and scale.dimension == ratio.dimension)


def _duty_channels(elements: Sequence[Element], supplies: Sequence[float]) -> list[Channel]:
    if not supplies:
        raise InputError(
            f"'{elements[0].name}' is a duty ratio, and u is in V. Write "
            "controller.source_voltage, and the FMU is given u divided by that."
        )
    channels = []
    for element, supply in zip(elements, cycle(supplies)):
        share = _channel(element, "u", "1", [])
        channels.append(share._replace(factor=supply * share.factor, offset=supply * share.offset))
    return channels


def _unit_warnings(settings: Mapping[Key, Setting]) -> list[str]:
    warnings = []
    for setting in settings.values():
        unit = setting.variable.unit
        scale = setting.variable.scale
        if scale and (scale.factor, scale.offset) != (1, 0):
            warnings.append(
                f"{setting.key} is taken in the FMU's unit, {unit}, which is not the SI unit."
            )
    return warnings


def _start_inputs(channels: Sequence[Channel], settings: Mapping[Key, Setting]) -> Vector:
    variables = {channel.variable.key: channel.variable for channel in channels}
    starts = {key: start_values(variable, settings) for key, variable in variables.items()}
    return np.array(
        [c.factor * float(starts[c.variable.key][c.at]) + c.offset for c in channels], dtype=float
    )
