"""The header, the source and the replay program, from the kernels that the simulation calls."""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import casadi as ca
import jinja2
import numpy as np

from kpcosim import __version__
from kpcosim.numerics.codegen import CFunction, Real, generate
from kpcosim.numerics.kernel import Kernel
from kpcosim.signals import Layout
from kpcosim.toolchain.controller.definition import Definition

REPLAY, VECTORS = "replay.c", "vectors.csv"

# Not I and V: <complex.h> makes I a macro.
_MEMBERS = {"I": "current", "V": "voltage", "I_line": "line_current"}
MEANINGS = {
    "I": "converter current",
    "V": "node voltage",
    "I_line": "line current",
    "y": "plant output",
    "x": "plant state",
    "u": "plant input",
    "voltage_reference": "voltage reference V*",
    "input_reference": "input reference u*",
    "w": "input last computed",
    "xi": "integral of the disagreement on each link",
    "rho": "filtered output",
    "excess": "what the limits cut off the last input",
}
_ARGUMENT = re.compile(r"\b(in|out)\[(\d+)\]")
_CONSTANT = re.compile(r"(?<![\w.])(\d+\.\d*(?:e[-+]?\d+)?|\d+e[-+]?\d+)f?")


@dataclass(frozen=True)
class Member:
    """A signal as an array in a struct."""

    signal: str
    name: str
    size: int
    meaning: str
    unit: str


def controller_sources(definition: Definition) -> dict[str, str]:
    """`NAME.h` and `NAME.c`."""
    controller, real = definition.controller, definition.real
    memory = controller.memory.only(name for name, size in controller.memory.sizes.items() if size)
    given = [controller.measured, controller.references]
    start = _function("start_memory", controller.start, given, [memory], real)
    u = Layout({"u": controller.size})
    step = _function("apply_law", controller.step, [memory, *given], [memory, u], real)
    parts = {"memory": _members(definition, memory), "start": start, "step": step}
    stated = [_literal(value, real) for value in definition.start[definition.reference]]
    return {
        definition.name + suffix: render(f"controller{suffix}", definition, stated=stated, **parts)
        for suffix in (".h", ".c")
    }


def replay_source(definition: Definition, samples: int, tolerance: float) -> str:
    return render(REPLAY, definition, sample_count=samples, tolerance=tolerance, vectors=VECTORS)


def render(template: str, definition: Definition, **values: Any) -> str:
    (reference,) = _members(definition, definition.controller.references)
    return (
        _templates()
        .get_template(f"{template}.jinja")
        .render(
            definition=definition,
            name=definition.name,
            NAME=definition.name.upper(),
            version=__version__,
            samples=_members(definition, definition.controller.measured),
            reference=reference,
            literal=lambda value: _literal(value, definition.real),
            **values,
        )
    )


def _members(definition: Definition, layout: Layout) -> list[Member]:
    members = []
    for signal, size in layout.sizes.items():
        base, age = _aged(signal)
        meaning = MEANINGS.get(base, base) + f", {age} period{'s' * (age > 1)} ago" * bool(age)
        unit = definition.units.get(base, "")
        members.append(Member(signal, _c_name(signal), size, meaning, unit))
    return members


def _aged(signal: str) -> tuple[str, int]:
    """`V_2` is V, two periods old."""
    base, _, age = signal.rpartition("_")
    return (base, int(age)) if age.isdigit() else (signal, 0)


def _c_name(signal: str) -> str:
    base, age = _aged(signal)
    return _MEMBERS.get(base, base) + f"_{age}" * bool(age)


def _function(
    name: str, kernel: Kernel, arguments: list[Layout], results: list[Layout], real: Real
) -> CFunction:
    """The kernel with its numbers put in, and with each signal an argument that goes by name."""
    symbols = [[ca.SX.sym(n, size) for n, size in layout.sizes.items()] for layout in arguments]
    values = kernel.symbolic(*(ca.vertcat(*signals) for signals in symbols))
    outputs = [
        ca.densify(signal)
        for layout, value in zip(results, values, strict=True)
        for signal in layout.split(value).values()
    ]
    inputs = [signal for signals in symbols for signal in signals]
    code = generate(ca.Function(name, inputs, outputs), name, real)
    signals = {
        "in": [n for part in arguments for n in part],
        "out": [n for p in results for n in p],
    }
    source = _ARGUMENT.sub(
        lambda found: f"{found[1]}[{_c_name(signals[found[1]][int(found[2])]).upper()}]",
        code.source,
    )
    # Each constant as its type holds it: a compiler warns of one that it rounds to 0 or infinity.
    source = _CONSTANT.sub(lambda found: _literal(float(found[1]), real), source)
    return CFunction(source, code.work_size)


def _literal(value: float, real: Real) -> str:
    if real == "double":
        return repr(float(value))
    with np.errstate(over="ignore"):
        single = np.float32(value)
    return f"{float(str(single))!r}f" if np.isfinite(single) else "-" * (value < 0) + "INFINITY"


def _comment(text: str) -> str:
    """Text that cannot end a comment, begin one, or form a trigraph."""
    line = "".join(c if c.isprintable() else " " for c in text)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", line).rstrip("\\ ")


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["comment"] = _comment
    return environment
