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
from kpcosim.native.codegen import CFunction, Real, generate
from kpcosim.native.kernel import Kernel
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
_SINGLE = re.compile(r"(?<![\w.])\d+(?:\.\d*)?(?:e[-+]?\d+)?f\b")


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
    return {
        definition.name + suffix: render(f"controller{suffix}", definition, **parts)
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
        base, _, age = signal.rpartition("_") if signal[-1].isdigit() else (signal, "", "")
        name, meaning = _MEMBERS.get(base, base), MEANINGS.get(base, base)
        if age:
            name, meaning = f"{name}_{age}", f"{meaning}, {age} period{'s' * (age != '1')} ago"
        members.append(Member(signal, name, size, meaning, definition.units.get(base, "")))
    return members


def _function(
    name: str, kernel: Kernel, arguments: list[Layout], results: list[Layout], real: Real
) -> CFunction:
    """The kernel with its numbers put in, and with an argument for each signal."""
    symbols = [[ca.SX.sym(n, size) for n, size in layout.sizes.items()] for layout in arguments]
    values = kernel.symbolic(*(ca.vertcat(*signals) for signals in symbols))
    outputs = [
        ca.densify(signal)
        for layout, value in zip(results, values, strict=True)
        for signal in layout.split(value).values()
    ]
    inputs = [signal for signals in symbols for signal in signals]
    code = generate(ca.Function(name, inputs, outputs), name, real)
    if real == "double":
        return code
    # A compiler warns of a constant that it has to round to zero or to infinity.
    source = _SINGLE.sub(lambda found: _literal(float(found[0][:-1]), real), code.source)
    return CFunction(source, code.work_size)


def _literal(value: float, real: Real) -> str:
    if real == "double":
        return repr(float(value))
    with np.errstate(over="ignore"):
        single = np.float32(value)
    return f"{single!s}f" if np.isfinite(single) else "-" * (value < 0) + "INFINITY"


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
