"""The commented scenario that `kpcosim init` writes for an FMU."""

import json
import re
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from kpcosim.errors import InputError, KpcosimError
from kpcosim.fmi.archive import unpacked
from kpcosim.fmi.binding import Binding, bind
from kpcosim.fmi.description import Description
from kpcosim.fmi.probe import probe
from kpcosim.numerics.isolation import isolated
from kpcosim.scenario.schema import FORMAT
from kpcosim.signals import Vector
from kpcosim.studies.models.guessing import Guess, guess
from kpcosim.textfiles import printable
from kpcosim.units import SIGNAL_UNITS

_MOST_LISTED = 12
_PROBE_SECONDS = 10.0
_MEANINGS = {
    "u": "what the controller sets",
    "y": "what it measures: one for each u",
    "I": "each converter's current",
    "V": "each node's voltage",
    "I_line": "recorded, and measured by the grid predictor",
}


def starter(description: Description, written_path: str) -> str:
    found = guess(description)
    signals = found.written(description)
    try:
        start = _start_values(description, bind(description, signals, {}, SIGNAL_UNITS))
    except InputError:  # the guess is wrong, and the first run will say how
        start = {"u": np.zeros(len(found.signals["u"]))}
    maker = f", from {description.tool}" if description.tool else ""
    lines = [
        _comment(f"A first scenario for {description.model_name}{maker}."),
        "# The signals are a guess from names and units, and the gains are a start. Check both.",
        _entry("format", FORMAT),
        _entry("title", description.model_name),
        "\n[plant]",
        _entry("fmu", written_path),
        _entry("interface", "auto", 'or "me", "cs"'),
        "\n[plant.signals]  # our name = a list of the FMU's variables, or the name of an array",
        *(_entry(n, v, _MEANINGS.get(n, "events drive it")) for n, v in signals.items()),
        *_spare(found),
        "\n[plant.parameters]  # in the FMU's units; 'kpcosim inspect' lists them all",
        *_parameters(description),
        "\n[controller]",
        *_controller(description, found, start),
        "\n[sampling]",
        _entry("period", 1e-4 if found.converter else 1e-2, "s; 'kpcosim margin' finds its limit"),
        "\n[simulation]",
        _entry("stop_time", 3.0 if found.converter else 20.0, "s"),
        _entry("record_interval", 1e-3 if found.converter else 1e-2, "s"),
        _entry("record_detail", 0.05, "s of every sample after each event"),
        "\n[[events]]  # a step, to have something to see",
        _entry("time", 1.0),
        _event(found, start),
    ]
    return "\n".join(lines) + "\n"


def _start_values(description: Description, binding: Binding) -> dict[str, Vector]:
    """Of the inputs, and of the outputs if the FMU starts here."""
    start: dict[str, Vector] = binding.inputs.split(binding.start_inputs)
    if description.obstacle():
        return start
    try:
        with unpacked(description) as folder:
            arguments = (binding, folder, description.interfaces[-1], binding.start_inputs)
            first = isolated(
                partial(probe, *arguments, stop_time=1.0, tolerance=1e-8), _PROBE_SECONDS
            )
    except KpcosimError:
        return start
    return start | binding.outputs.split(first.outputs)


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


def _controller(
    description: Description, found: Guess, start: Mapping[str, Vector]
) -> Iterator[str]:
    size = len(start["u"])
    if found.converter == "buck":
        yield _entry("kind", "consensus", 'or "stabilizing", with K1, K2 and input_reference')
        yield _entry("converter", "buck", "u is a voltage")
        yield _entry("voltage_reference", _voltage(start), "V")
        yield _entry("links", [[i, i + 1] for i in range(1, size)], "who talks to whom")
        yield _entry("M", 10.0, "the weights of the currents")
        yield _entry("K", 0.5)
        resistance = _parameter(description, "resistance", size)
        yield _entry("resistance", resistance, "ohm; the filters', for the feed-forward")
        return
    yield _entry("kind", "stabilizing", 'or "consensus", with links, M and K')
    if found.converter is None:
        yield _entry("input_reference", start["u"], "u*, the input to come to rest at")
        yield _comment(_entry("input_limits", [-10.0, 10.0]))
        yield _entry("K1", 1.0, "K1 du/dt = -K2 (u - u*) - dy/dt")
        yield _entry("K2", 1.0)
        return
    yield _entry("converter", "boost", "u is a duty ratio")
    yield _entry("input_reference", _duty(start), "u* = 1 - source / voltage")
    yield "# Or state the voltages, and leave u* to kpcosim:"
    yield _comment(_entry("voltage_reference", _voltage(start), "V"))
    yield _comment(_entry("source_voltage", _voltage(start) * (1 - _duty(start)), "V"))
    yield _entry("K1", 1e6, "the paper's gains, for 380 V and about 50 A")
    yield _entry("K2", 4e7)


def _event(found: Guess, start: Mapping[str, Vector]) -> str:
    for name in ("load_current", "load_power", "load_conductance"):
        if name in start and start[name].any():
            return _entry(name, 1.2 * start[name])
    if found.converter == "buck":
        return _entry("voltage_reference", 1.01 * _voltage(start))
    if found.converter == "boost":
        return _entry("input_reference", _duty(start) + 0.01 * (1 - _duty(start)))
    return _entry("input_reference", start["u"] + np.maximum(0.1 * abs(start["u"]), 1.0))


def _duty(start: Mapping[str, Vector]) -> Vector:
    u = start["u"]
    return u if ((u > 0) & (u < 1)).all() else np.full(len(u), 0.25)


def _voltage(start: Mapping[str, Vector]) -> float:
    levels = (float(start[name].mean()) for name in ("V", "u") if name in start)
    return next((float(f"{level:.6g}") for level in levels if 1 < level < np.inf), 380.0)


def _parameter(description: Description, name: str, size: int) -> Vector:
    named = (v for v in description.variables if v.name.partition("[")[0] == name and v.is_real)
    values = np.array([value for variable in named for value in variable.start_values()], float)
    return values if len(values) == size else np.zeros(size)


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
