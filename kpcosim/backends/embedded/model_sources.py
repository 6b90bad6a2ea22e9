"""The C of one model: its equations, and the tables of `runtime/plant/model.h`."""

import textwrap
from collections.abc import Iterable, Iterator
from pathlib import PurePath

from kpcosim.backends.embedded import functions, lookup
from kpcosim.backends.embedded.layout import InstanceLayout
from kpcosim.backends.embedded.problems import (
    Place,
)
from kpcosim.backends.embedded.series import series_source
from kpcosim.backends.embedded.sorting import AlgebraicLoop
from kpcosim.base.textfiles import printable
from kpcosim.runtime.description import ModelDescription
from kpcosim.runtime.names import c_number, c_string
from kpcosim.solvers.sparsity import plan
from kpcosim.tracing.codegen import QUICK_MATH, CFunction, generate

_HEAD = f'/* Generated from the Modelica model. */\n{QUICK_MATH}\n#include "instance.h"\n'
_UNOPTIMIZED = """\
/* These run seldom, and optimizing them would take most of the build. */
#if defined __clang__
#pragma clang optimize off
#elif defined __GNUC__
#pragma GCC optimize("O0")
#endif
"""
_SELDOM = ("calculate", "guess", "start", "nominals", "local", "verify", "remember")
_LONGEST_MESSAGE = 1500  # bytes, which leaves room in the runtime's buffer for the numbers
_NUMBER = "\x01"  # stands for one in a message
_SMALL_SOURCE = 200_000  # characters. Below this, starting the compiler costs the most
_LINE_WIDTH = 96


def model_sources(layout: InstanceLayout, description: ModelDescription) -> dict[str, str]:
    model = functions.model_functions(layout)
    code = {name: generate(f, name + "_of") for name, f in model.items()}
    series = series_source(layout, model["dynamics"])
    seldom = [name for name in code if name.startswith(_SELDOM)]
    tangents = [name for name in code if name.endswith("tangent")]
    often = [name for name in code if name not in {*seldom, *tangents}]
    tables = _model_struct(layout, description, code, has_series=bool(series))
    files = {
        "model_equations.c": _definitions(code, often),
        "model_tangents.c": _definitions(code, tangents),
        "model_start.c": _UNOPTIMIZED + _definitions(code, seldom) + tables,
    }
    if series:
        files["model_series.c"] = series
    if sum(map(len, files.values())) < _SMALL_SOURCE:
        files = {"model.c": _definitions(code, code) + tables + series}
    head = _HEAD
    if layout.system.variables.ops.constants.values:
        head += lookup.C_DEFINITIONS
    return {name: head + text for name, text in files.items()}


def _definitions(code: dict[str, CFunction], names: Iterable[str]) -> str:
    return "".join(
        f"\n{code[name].source}\n"
        f"void kp_model_{name}(const double *const *in, double *const *out, double *work) {{\n"
        f"    {name}_of(in, out, work);\n}}\n"
        for name in names
    )


def _model_struct(
    layout: InstanceLayout,
    description: ModelDescription,
    code: dict[str, CFunction],
    *,
    has_series: bool,
) -> str:
    """`kp_this_model`, after the arrays that it points to."""
    fields = _fields(layout, description, code)
    text = "\n" + "".join(f"kp_function kp_model_{name};\n" for name in code)
    if has_series:
        text += "extern const kp_series_method kp_model_series;\n"
        fields["series"] = "&kp_model_series"
    for (kind, name), rows in _arrays(layout, description).items():
        body = ",\n".join(rows)
        if not body:  # C has no empty arrays
            continue
        if kind in ("int", "double"):
            body = textwrap.fill(body, _LINE_WIDTH, break_on_hyphens=False)
        text += f"\nstatic const {kind} {name}[] = {{\n{textwrap.indent(body, '    ')}\n}};\n"
        fields[name] = name
    members = "".join(f"    .{name} = {value},\n" for name, value in fields.items())
    return f"{text}\nconst kp_model kp_this_model = {{\n{members}}};\n"


def _arrays(
    layout: InstanceLayout, description: ModelDescription
) -> dict[tuple[str, str], Iterable[str]]:
    """The elements of each, by its C type and its name."""
    system = layout.system
    switches = layout.switches
    variables = system.variables
    running = system.running.loops
    starting = system.starting.loops
    pattern = layout.dependencies(layout.computed["rates"])[:, : len(system.states)]
    return {
        ("kp_variable", "variables"): description.c_variables(),
        ("double", "defaults"): map(c_number, _defaults(layout)),
        ("int", "state_references"): map(str, layout.state_references),
        ("kp_loop", "loops"): _loops("loop", running, layout.spans["unknowns"].first),
        ("kp_loop", "start_loops"): _loops(
            "start_loop", starting, layout.spans["start_unknowns"].first
        ),
        ("kp_check", "checks"): _checks(layout),
        ("char *const", "mode_places"): (c_string(_where(item.place)) for item in switches.all),
        ("char *const", "discrete_names"): (
            c_string(f"{printable(str(item.left))[:_LONGEST_MESSAGE]} at {_where(item.place)}")
            for item in system.discrete
        ),
        ("double", "constants"): map(c_number, variables.ops.constants.values),
        ("int", "plan"): map(str, plan(pattern).tolist()),
    }


def _fields(
    layout: InstanceLayout, description: ModelDescription, code: dict[str, CFunction]
) -> dict[str, str | int]:
    system = layout.system
    checks = system.checks
    switches = layout.switches
    variables = system.variables
    running = system.running.loops
    starting = system.starting.loops
    notices = [check for check in checks if check.effect != "error"]
    remembered = [hash(symbol) for symbol, _ in system.previous]
    return {
        "guid": c_string(description.guid),
        "exchanges": 1,
        "variable_count": len(layout.entries),
        **{name: f"{{{first}, {size}}}" for name, (first, size) in layout.spans.items()},
        **{name: f"kp_model_{name}" for name in code if "loop" not in name},
        "work_size": max(item.work_size for item in code.values()),
        "start_is_plain": int(functions.start_is_plain(layout)),
        "loop_count": len(running),
        "start_loop_count": len(starting),
        "largest_loop": max((loop.unknowns.numel() for loop in [*running, *starting]), default=0),
        "check_count": len(checks),
        "number_count": sum(len(check.numbers) for check in checks),
        "has_notices": int(any(check.moment == "always" for check in notices)),
        "has_event_checks": int(any(check.moment == "event" for check in checks)),
        "iterates": int(not all(loop.linear for loop in running)),
        "constant_count": len(variables.ops.constants.values),
        "has_homotopy": int("homotopy" in system.operators),
        "has_terminal": int("terminal" in system.operators),
        "has_events": int(layout.has_events),
        "watched_count": len(switches.watched),
        "margin_count": len(switches.margins),
        "discrete_previous": sum(key not in variables.ops.varying for key in remembered),
        "wavy": int(switches.are_wavy(layout.delay_sources)),
    }


def _where(place: Place) -> str:
    """Without the folder, so that an FMU is the same wherever it is built."""
    return printable(str(place._replace(file=PurePath(place.file).name)))


def _defaults(layout: InstanceLayout) -> list[float]:
    starts = [layout.system.starts.get(state, 0.0) for state in layout.system.states]
    return [*starts, 0.0, *(item.default for item in [*layout.inputs, *layout.parameters])]


def _loops(name: str, loops: list[AlgebraicLoop], first: int) -> Iterator[str]:
    for i, loop in enumerate(loops):
        size = loop.unknowns.numel()
        function = f"kp_model_{name}_{i}"
        tangent = f"{function}_tangent" if name == "loop" else "0"
        place = c_string(_where(loop.place))
        yield f"{{{function}, {tangent}, {{{first}, {size}}}, {loop.linear:d}, {place}}}"
        first += size


def _checks(layout: InstanceLayout) -> Iterator[str]:
    first = 0
    for check in layout.system.checks:
        words = [printable(part) if isinstance(part, str) else _NUMBER for part in check.message]
        owner = f" in {printable(check.instance)}" if check.instance else ""
        where = f"{_where(check.place)}{owner}"
        message = "".join(words)
        if check.effect == "terminate":
            text = f"{where} ended the run: {message}"
        elif check.is_assert:
            text = f"the assert at {where} failed: {message}"
        else:
            text = f"{message} ({where})."
        text = text.encode()[:_LONGEST_MESSAGE].decode(errors="ignore")
        kind = f"KP_CHECK_{check.effect.upper()}, KP_CHECK_{check.moment.upper()}"
        yield f"{{{c_string(text)}, {first}, {kind}}}"
        first += len(check.numbers)
