"""The header, the source and the replay program, from the kernels that the simulation calls."""

import re
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import casadi as ca
import jinja2
import numpy as np

from kpcosim import __version__
from kpcosim.base.signals import Layout, Vector
from kpcosim.exporter.definition import RECEIVED, SENT, TIME, Definition, Module
from kpcosim.runtime.names import c_number
from kpcosim.tracing.codegen import CFunction, Real, generate
from kpcosim.tracing.kernel import Kernel

REPLAY = "replay.c"
VECTORS = "vectors.csv"

_ARGUMENT = re.compile(r"\b(in|out)\[(\d+)\]")
_CONSTANT = re.compile(r"(?<![\w.])(\d+\.\d*(?:e[-+]?\d+)?|\d+e[-+]?\d+)f?")


def controller_sources(definition: Definition) -> dict[str, str]:
    """`NAME.h` and `NAME.c`."""
    name = definition.name
    controller = definition.controller
    given = ["measured", "references"]
    start = _function(definition, "start_memory", controller.start, given)
    step = _function(definition, "apply_law", controller.step, ["memory", *given])
    return {
        f"{name}.h": render("controller.h", definition),
        f"{name}.c": render("controller.c", definition, start=start, step=step),
    }


def replay_files(definition: Definition) -> tuple[str, str]:
    """The names of its replay program and of its test vectors. No identifier has a hyphen."""
    if definition.system is None:
        return REPLAY, VECTORS
    return f"{definition.name}-{REPLAY}", f"{definition.name}-{VECTORS}"


def replay_source(
    whole: Definition,
    samples: int,
    tolerance: float | Vector,
    modules: Sequence[Module] = (),
    signals: Layout | None = None,
) -> str:
    """For the whole controller, or for its `modules` on test vectors of these `signals`.

    `tolerance` is one for all outputs, or one for each.
    """
    program, vectors = replay_files(whole)
    return render(
        REPLAY,
        whole,
        modules=modules or [Module(whole, {})],
        signals=signals or whole.signals,
        sample_count=samples,
        tolerances=map(c_number, np.full(whole.outputs.size, tolerance).tolist()),
        program=program,
        vectors=vectors,
    )


def render(template: str, definition: Definition, **values: Any) -> str:
    """The time comes with each sample in C, and the other references stay in the state."""
    references = definition.members_of("references")
    time = [member for member in references if member.signal == TIME]
    return _template(template).render(
        definition=definition,
        bus=definition.bus,
        system=definition.system,
        name=definition.name,
        NAME=definition.name.upper(),
        version=__version__,
        memory=definition.members_of("memory"),
        samples=definition.members_of("measured") + time,
        references=[member for member in references if member.signal != TIME],
        TIME=TIME,
        RECEIVED=RECEIVED,
        SENT=SENT,
        literal=partial(_literal, real=definition.real),
        **values,
    )


def _function(definition: Definition, name: str, kernel: Kernel, vectors: list[str]) -> CFunction:
    """The kernel with its numbers put in, and with each member an argument that goes by name."""
    given = [member for member in definition.members if member.vector in vectors]
    symbols = {member: ca.SX.sym(member.name, member.size) for member in given}
    empty = ca.SX(0, 1)
    arguments = []
    for vector in vectors:
        parts = [symbols[member] for member in definition.members_of(vector)]
        arguments.append(ca.vertcat(empty, *parts))
    memory, *u = kernel.symbolic(*arguments)
    kept = definition.members_of("memory")
    new_memory = [memory[member.first : member.first + member.size] for member in kept]
    outputs = [*new_memory, *u]
    function = ca.Function(name, list(symbols.values()), [ca.densify(ca.SX(y)) for y in outputs])
    code = generate(function, name, definition.real)
    places = {
        "in": [f"AT_{member.name.upper()}" for member in given],
        "out": [*(f"AT_{member.name.upper()}" for member in kept), "U"],
    }

    def by_name(argument: re.Match[str]) -> str:
        array, index = argument.groups()
        return f"{array}[{places[array][int(index)]}]"

    source = _ARGUMENT.sub(by_name, code.source)
    # Each constant as its type holds it: a compiler warns of one that it rounds to 0 or infinity.
    source = _CONSTANT.sub(lambda found: _literal(float(found[1]), definition.real), source)
    return CFunction(source, code.work_size)


def _literal(value: float, real: Real) -> str:
    """A constant of C, with the fewest digits that give the nearest number of that type."""
    if real == "double":
        return c_number(value)
    with np.errstate(over="ignore"):
        single = float(str(np.float32(value)))
    if not np.isfinite(single):  # a macro, which takes no suffix
        return c_number(single)
    return f"{c_number(single)}f"


def _comment(text: str) -> str:
    """Text that cannot end a comment, begin one, or form a trigraph."""
    line = "".join(c if c.isprintable() else " " for c in text)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", line).rstrip("\\ ")


@cache
def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["comment"] = _comment
    return environment.get_template(f"{name}.jinja")
