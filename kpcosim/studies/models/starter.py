"""The commented scenario that `kpcosim init` writes for an FMU."""

import json
import re
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from kpcosim.base.signals import Role, Vector, signal_with
from kpcosim.base.textfiles import printable
from kpcosim.base.units import SIGNAL_UNITS
from kpcosim.errors import KpcosimError
from kpcosim.fmi.archive import unpacked
from kpcosim.fmi.binding import bind
from kpcosim.fmi.description import Description
from kpcosim.plants.fmu import FmuPlant, PlantTable
from kpcosim.plants.state_equations import STATE
from kpcosim.scenario.kinds import KINDS
from kpcosim.scenario.schema import FORMAT
from kpcosim.studies.models.first_design import FirstDesign, first_design
from kpcosim.studies.models.guessing import (
    Guess,
    for_whole_state,
    guess,
    is_circuit,
    real_elements,
    state_elements,
)
from kpcosim.studies.models.metric_design import metric_design, metric_offer

_MOST_LISTED = 12
_DUTY = re.compile(r"duty|pwm|^d(?![a-z])", re.IGNORECASE)
_NOTES = {
    "u": "what the controller sets",
    "y": "what it measures: one for each u",
    STATE: "the whole state, in the order of the metric",
    "I": "each converter's current",
    "V": "each node's voltage",
    "I_line": "recorded, and measured by the grid predictor",
    "kind": "the manual lists the others",
    "input_reference": "u*, the input to come to rest at",
    "voltage_reference": "V",
    "period": "s; 'kpcosim margin' finds its limit",
    "stop_time": "s",
    "record_detail": "s of every sample after each event",
}


def starter(
    description: Description, source: Mapping[str, str], written: Mapping[str, str]
) -> tuple[str, str | None]:
    """The text, and why it is not known to work, if it is not.

    `source` has the keys that name the plant from here, and `written` from the new file's folder.
    """
    design, found = _design(description, source)
    tables = design.scenario
    maker = f", from {description.tool}" if description.tool else ""
    trial = f"WARNING: {design.problem}" if design.problem else "The gains were tried, and work."
    opening = [
        f"A first scenario for {description.model_name}{maker}.",
        "The signals are a guess from names and units. Check them.",
        *design.findings,
        trial,
    ]
    lines = [
        *(_comment(line) for text in opening for line in textwrap.wrap(text, 96)),
        _entry("format", FORMAT),
        _entry("title", description.model_name),
        "\n[plant]",
        *(_entry(key, value) for key, value in written.items()),
        _entry("interface", "auto", 'or "me", "cs"'),
        "\n[plant.signals]  # our name = a list of the FMU's variables, or the name of an array",
        *_entries(tables["plant"]["signals"], "events drive it"),
        *_spare(found),
        "\n[plant.parameters]  # in the FMU's units; 'kpcosim inspect' lists them all",
        *_parameters(description),
    ]
    notes = {**_NOTES, **KINDS[tables["controller"]["kind"]].key_notes}
    for name in ("controller", "sampling", "simulation"):
        lines += [f"\n[{name}]", *_entries(tables[name], notes=notes)]
        if name == "sampling" and "period" not in tables[name]:
            lines.append(_comment(f"{'period =':<38}  # s; none was found, so write your own"))
    if "initial" in tables:
        lines.append("\n[initial]  # at rest. Remove this to start from the model's own values")
        lines += _entries(tables["initial"], notes={})
    lines += ["\n[[events]]  # a step, to have something to see", *_entries(tables["events"][0])]
    return "\n".join(lines) + "\n", design.problem


def _design(description: Description, source: Mapping[str, str]) -> tuple[FirstDesign, Guess]:
    """A law that measures less is preferred, where it is known to suit the plant."""
    found = guess(description)
    plant = {**source, "signals": found.written(description)}
    start, fixed_step = _first_look(description, plant["signals"], len(found.signals["u"]))
    u = found.signals["u"][0]
    is_ratio = u.variable.unit in (None, "", "1") and ((start["u"] >= 0) & (start["u"] < 1)).all()
    has_voltage = signal_with(Role.VOLTAGE, found.signals) is not None
    looks_like_duty = _DUTY.search(u.name) or u.variable.max == 1 or has_voltage
    duty = bool(is_ratio and looks_like_duty)
    usual = cache(partial(first_design, plant, start, duty, fixed_step))

    states = [element.name for element in state_elements(description)]
    of_grid = sum(len(found.signals.get(name, ())) for name in ("I", "V", "I_line"))
    may_be_grid = of_grid >= len(states)
    if may_be_grid and usual().problem is None and "converter" in usual().scenario["controller"]:
        return usual(), found
    if "me" not in description.interfaces:
        return usual(), found

    whole = for_whole_state(found)
    outputs = [element.name for element in real_elements(description, "output")]
    is_converter = duty or is_circuit(description)
    driven = {**source, "signals": whole.written(description)}
    offer = metric_offer(driven, outputs, states, bool(is_ratio and is_converter))
    if offer is None:
        return usual(), found
    is_needed = is_converter or usual().problem or usual().is_weak
    if is_needed and (design := metric_design(offer)):
        mapped = offer.plant["signals"][STATE]
        return design, replace(whole, spare=[e for e in whole.spare if e.name not in mapped])
    return replace(usual(), findings=[*usual().findings, offer.note]), found


def _first_look(
    description: Description, signals: Any, size: int
) -> tuple[dict[str, Vector], float | None]:
    """The FMU's own inputs, and the step that it keeps to, if it has one."""
    start = {"u": np.zeros(size)}
    step = None
    with suppress(KpcosimError):  # the trials will say what is wrong
        binding = bind(description, signals, {}, SIGNAL_UNITS)
        start = binding.inputs.split(binding.start_inputs)
        if "me" not in description.interfaces:
            with unpacked(description) as folder:
                fmu = FmuPlant(
                    binding,
                    "cs",
                    backend=None,
                    timeout=PlantTable().timeout,
                    folder=folder,
                    start_inputs=binding.start_inputs,
                    stop_time=1.0,
                    tolerance=1e-8,
                )
                step = fmu.probed(description.default_step or 1e-4).first_look.fixed_step
    return start, step


def _entries(
    table: Mapping[str, Any], note: str = "", notes: Mapping[str, str] = _NOTES
) -> list[str]:
    return [_entry(key, value, notes.get(key, note)) for key, value in table.items()]


def _spare(found: Guess) -> Iterator[str]:
    if found.spare:
        yield "# Under a name of your own, an output is recorded and an input can be driven:"
    for element in found.spare[:_MOST_LISTED]:
        name = re.sub(r"\W+", "_", element.name, flags=re.ASCII).strip("_")
        yield _comment(_entry(f"my_{name}", element.name, element.variable.causality))


def _parameters(description: Description) -> Iterator[str]:
    parameters = [v for v in description.variables if v.causality == "parameter" and v.size == 1]
    for variable in parameters[:_MOST_LISTED]:
        note = ", ".join(filter(None, (variable.unit, variable.description)))
        yield _comment(_entry(_toml(variable.name), variable.start_values()[0], note[:60]))


def _entry(key: str, value: Any, note: str = "") -> str:
    text = f"{key} = {_toml(value)}"
    return f"{text:<40}  {_comment(note)}" if note else text


def _comment(text: str) -> str:
    return "# " + printable(text).replace("\n", " ")


def _toml(value: Any) -> str:
    if isinstance(value, np.ndarray):
        rounded = [float(f"{x:.12g}") for x in value]
        value = rounded[0] if len(set(rounded)) == 1 else rounded
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
