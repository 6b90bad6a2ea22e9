"""CasADi's C for a function, cut into pieces that a compiler gets through in linear time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import casadi as ca

Real = Literal["double", "float"]

_PIECE = 250  # statements in one C function; optimizing costs more than linear time above this
_REGISTER = re.compile(r"\ba\d+\b")
_VALUE = re.compile(r"\bv(\d+)\b")
_CALL = re.compile(r"\b([a-z_][a-z_0-9]*)\(")
_NUMBER = re.compile(r"-?(\d+\.\d*(e[-+]?\d+)?|\d+e[-+]?\d+)")
_LOAD = re.compile(r"arg\[(\d+)\]\? arg\[\d+\]\[(\d+)\] : 0")
_STORE = re.compile(r"if \(res\[(\d+)\]!=0\) res\[\d+\]\[(\d+)\]=(a\d+);")
_ASSIGN = re.compile(r"(a\d+)=(.*);")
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
    pieces = [statements[i : i + _PIECE] for i in range(0, len(statements), _PIECE)] or [[]]
    imports = [
        sorted({int(n) for _, text in piece for n in _VALUE.findall(text) if int(n) < p * _PIECE})
        for p, piece in enumerate(pieces)
    ]
    slots = {n: slot for slot, n in enumerate(sorted(set().union(*imports)))}

    def define(title: str, body: list[str], attribute: str = "") -> str:
        head = f"{name}{title}(const {real} *const *in, {real} *const *out, {real} *work)"
        lines = ["(void)in; (void)out; (void)work;", *body]
        return f"static {attribute}void {head} {{\n    " + "\n    ".join(lines) + "\n}\n"

    def body(p: int) -> list[str]:
        lines = [f"const {real} v{n} = work[{slots[n]}];" for n in imports[p]]
        stores = []
        for n, (target, text) in enumerate(pieces[p], p * _PIECE):
            if target:
                stores.append(f"{target} = {text};")
            else:
                lines.append(f"const {real} v{n} = {text};")
                if n in slots:
                    stores.append(f"work[{slots[n]}] = v{n};")
        return lines + stores  # stores last, so that none makes the compiler load an input again

    if len(pieces) == 1:
        return CFunction(define("", body(0)), 1)
    apart = f"{name.upper()}_APART"
    parts = [
        f"#ifdef __GNUC__\n#define {apart} __attribute__((noinline))\n"
        f"#else\n#define {apart}\n#endif\n",
        *(define(f"_{p}", body(p), apart + " ") for p in range(len(pieces))),
        define("", [f"{name}_{p}(in, out, work);" for p in range(len(pieces))]),
    ]
    return CFunction("\n".join(parts), max(len(slots), 1))


def _casadi_statements(function: ca.Function) -> list[str]:
    generator = ca.CodeGenerator("generated")
    generator.add(function)
    after_head = generator.dump().split("static int casadi_f0(", 1)[1]
    lines = after_head.split("\n  return 0;", 1)[0].splitlines()[1:]
    return [line.strip() for line in lines if not line.lstrip().startswith("casadi_real ")]


def _single_assignments(function: ca.Function, real: Real) -> Iterator[tuple[str, str]]:
    """(output or "", expression), in which `vN` is the value of the Nth statement."""
    suffix = "f" if real == "float" else ""
    held: dict[str, str] = {}
    count = 0
    for line in _casadi_statements(function):
        if store := _STORE.fullmatch(line):
            yield f"out[{store[1]}][{store[2]}]", held[store[3]]
            count += 1
            continue
        assignment = _ASSIGN.fullmatch(line)
        if assignment is None:
            raise NotImplementedError(f"CasADi {ca.__version__} wrote unexpected C: {line}")
        register, text = assignment.groups()
        if load := _LOAD.fullmatch(text):
            held[register] = f"in[{load[1]}][{load[2]}]"
        elif _NUMBER.fullmatch(text):
            literal = f"{float(text)!r}{suffix}"
            held[register] = f"({literal})" if text[0] == "-" else literal
        elif text in _SPECIAL:
            held[register] = _SPECIAL[text]
        else:
            for pattern, replacement in _INLINE.items():
                text = pattern.sub(replacement, text)
            text = _CALL.sub(lambda call: f"{call[1].removeprefix('casadi_')}{suffix}(", text)
            yield "", _REGISTER.sub(lambda found: held[found[0]], text)
            held[register] = f"v{count}"
            count += 1
