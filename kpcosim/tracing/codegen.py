"""CasADi's C for a function, in blocks that a compiler gets through in linear time."""

import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import casadi as ca

from kpcosim.tracing.blocks import ArrayElement, Block, CStatement, blocks, imports

Real = Literal["double", "float"]

QUICK_MATH = """\
#include <math.h>

/* A call of the library costs more than the rest of a converter's equations. */
#undef fmax
#undef fmin
#define fmax(a, b) ((a) < (b) || (b) != (b) ? (b) : (a))
#define fmin(a, b) ((a) > (b) || (b) != (b) ? (b) : (a))
"""

_REGISTER = re.compile(r"\ba\d+\b")
_CALL = re.compile(r"\b([a-z_][a-z_0-9]*)\(")
_NUMBER = re.compile(r"-?(\d+\.\d*(e[-+]?\d+)?|\d+e[-+]?\d+)")
_LOAD = re.compile(r"arg\[(\d+)\]\? arg\[\d+\]\[(\d+)\] : 0")
_STORE = re.compile(r"if \(res\[(\d+)\]!=0\) res\[\d+\]\[(\d+)\]=(a\d+);")
_ASSIGN = re.compile(r"(a\d+)=(.*);")
_BRANCH = re.compile(r"\(\{\}\?(.+):0\)")
_SPECIAL = {"casadi_inf": "INFINITY", "-casadi_inf": "(-INFINITY)", "casadi_nan": "NAN"}
_INLINE = {
    re.compile(r"casadi_sq\((\w+)\)"): r"(\1*\1)",
    re.compile(r"casadi_sign\((\w+)\)"): r"(\1<0?-1:\1>0?1:\1)",
}


@dataclass(frozen=True)
class CFunction:
    """Static C99 that needs `math.h` alone, and defines

    `void NAME(const real *const *in, real *const *out, real *work)`.

    `in` and `out` point to the nonzeros of each argument, and must not overlap.
    """

    source: str
    work_size: int


def generate(function: ca.Function, name: str, real: Real = "double") -> CFunction:
    """C for an SX function."""
    statements = list(_single_assignments(function, real))
    statements = _needed(_with_choices(statements))
    found = blocks(statements)
    rounds = [numbers for block in found for numbers in block]
    # A value that one round takes from another passes through a slot of `work`.
    passed = set().union(*(imports(statements, numbers) for numbers in rounds))
    in_order = (n for numbers in rounds for n in numbers if n in passed)
    slots = {n: ArrayElement("work", slot) for slot, n in enumerate(in_order)}

    def define(title: str, body: list[str], attribute: str = "") -> str:
        head = f"{name}{title}(const {real} *const *in, {real} *const *out, {real} *work)"
        lines = ["(void)in; (void)out; (void)work;", *body]
        return f"static {attribute}void {head} {{\n    " + "\n    ".join(lines) + "\n}\n"

    bodies = [_body(statements, block, slots, real) for block in found]
    if len(bodies) == 1:
        return CFunction(define("", bodies[0]), 1)
    apart = f"{name.upper()}_APART"
    parts = [
        f"#ifdef __GNUC__\n#define {apart} __attribute__((noinline))\n"
        f"#else\n#define {apart}\n#endif\n",
        *(define(f"_{p}", body, apart + " ") for p, body in enumerate(bodies)),
        define("", [f"{name}_{p}(in, out, work);" for p in range(len(bodies))]),
    ]
    return CFunction("\n".join(parts), max(len(slots), 1))


def _body(
    statements: Sequence[CStatement], block: Block, slots: Mapping[int, ArrayElement], real: Real
) -> list[str]:
    """The lines of C for one block: a loop over i, if it has several rounds."""
    tables: dict[tuple[int, ...], str] = {}

    def element(by_round: Sequence[int | ArrayElement]) -> str:
        """C for what is these elements or values in turn: by a stride, or else by a table."""
        elements = [slots[x] if isinstance(x, int) else x for x in by_round]
        array, first = elements[0]
        offsets = tuple(each.place - first for each in elements)
        stride = offsets[1] if len(offsets) > 1 else 0
        if any(offset != stride * i for i, offset in enumerate(offsets)):
            table = tables.setdefault(offsets, f"at{len(tables)}")
            return f"{array}[{first}+{table}[i]]"
        if stride:
            return f"{array}[{first}{stride:+}*i]"
        return f"{array}[{first}]"

    local = set(block[0])
    lines = []
    stores = []
    for numbers in zip(*block, strict=True):  # the same statement in each round
        n = numbers[0]
        alike = [statements[number] for number in numbers]
        operands = zip(*(statement.operands for statement in alike), strict=True)
        names = [f"v{x[0]}" if x[0] in local else element(x) for x in operands]
        text = alike[0].text.format(*names)
        if alike[0].target:
            targets = [statement.target for statement in alike if statement.target]
            stores.append(f"{element(targets)} = {text};")
        else:
            lines.append(f"const {real} v{n} = {text};")
            if n in slots:
                stores.append(f"{element(numbers)} = v{n};")
    lines += stores  # last, so that none makes the compiler load an input again
    if len(block) == 1:
        return lines
    declarations = []
    for offsets, table in tables.items():
        listed = ", ".join(map(str, offsets))
        declarations += textwrap.wrap(f"static const int {table}[] = {{{listed}}};", 96)
    return [
        *declarations,
        f"for (int i = 0; i < {len(block)}; i++) {{",
        *(f"    {line}" for line in lines),
        "}",
    ]


def _with_choices(statements: list[CStatement]) -> list[CStatement]:
    """CasADi writes `c ? a : b` as `(c ? a : 0) + (!c ? b : 0)`, and no compiler undoes that."""
    # Each `c ? a : 0`, as its c and its a.
    branches: dict[int | ArrayElement, tuple[int | ArrayElement, CStatement]] = {}
    for n, (text, operands, _) in enumerate(statements):
        if found := _BRANCH.fullmatch(text):
            branches[n] = (operands[0], CStatement(found[1], operands[1:]))
        elif text == "({}+{})" and all(x in branches for x in operands):
            c, a = branches[operands[0]]
            other, b = branches[operands[1]]
            if isinstance(other, int) and statements[other] == CStatement("(!{})", (c,)):
                statements[n] = CStatement(
                    f"({{}}?{a.text}:{b.text})", (c, *a.operands, *b.operands)
                )
    return statements


def _needed(statements: list[CStatement]) -> list[CStatement]:
    """Those on which an output depends, numbered anew."""
    needed = {n for n, statement in enumerate(statements) if statement.target}
    for n in reversed(range(len(statements))):
        if n in needed:
            needed.update(x for x in statements[n].operands if isinstance(x, int))
    numbers: dict[int | ArrayElement, int] = {n: i for i, n in enumerate(sorted(needed))}
    renumbered = []
    for n in sorted(needed):
        text, operands, target = statements[n]
        renumbered.append(CStatement(text, tuple(numbers.get(x, x) for x in operands), target))
    return renumbered


def _casadi_statements(function: ca.Function) -> list[str]:
    generator = ca.CodeGenerator("generated")
    generator.add(function)
    after_head = generator.dump().split("static int casadi_f0(", 1)[1]
    lines = after_head.split("\n  return 0;", 1)[0].splitlines()[1:]
    return [line.strip() for line in lines if not line.lstrip().startswith("casadi_real ")]


def _single_assignments(function: ca.Function, real: Real) -> Iterator[CStatement]:
    """CasADi's statements, which use registers again, with a number for each value instead."""
    suffix = "f" if real == "float" else ""
    held: dict[str, str | int | ArrayElement] = {}
    """What each of CasADi's registers holds. Text is a constant."""

    def statement(text: str, target: ArrayElement | None = None) -> CStatement:
        used = [held[register] for register in _REGISTER.findall(text)]
        fillings = [x if isinstance(x, str) else "{}" for x in used]
        operands = tuple(x for x in used if not isinstance(x, str))
        return CStatement(_REGISTER.sub("{}", text).format(*fillings), operands, target)

    def library_call(call: re.Match[str]) -> str:
        return f"{call[1].removeprefix('casadi_')}{suffix}("

    count = 0
    for line in _casadi_statements(function):
        if store := _STORE.fullmatch(line):
            yield statement(store[3], ArrayElement(f"out[{store[1]}]", int(store[2])))
            count += 1
            continue
        assignment = _ASSIGN.fullmatch(line)
        if assignment is None:
            raise NotImplementedError(f"CasADi {ca.__version__} wrote unexpected C: {line}")
        register, text = assignment.groups()
        if load := _LOAD.fullmatch(text):
            held[register] = ArrayElement(f"in[{load[1]}]", int(load[2]))
        elif _NUMBER.fullmatch(text):
            literal = f"{float(text)!r}{suffix}"
            held[register] = f"({literal})" if text[0] == "-" else literal
        elif text in _SPECIAL:
            held[register] = _SPECIAL[text]
        else:
            for pattern, replacement in _INLINE.items():
                text = pattern.sub(replacement, text)
            yield statement(_CALL.sub(library_call, text))
            held[register] = count
            count += 1
