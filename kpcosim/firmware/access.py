"""The C that reaches a firmware's variables and functions, with no change to its files.

Each source is included in a file of ours, whose functions so see its static names too. They assign
and read by name, and take no address, so that a bit field of a register serves as well.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from kpcosim.errors import KeyProblem, suggestion
from kpcosim.firmware.definitions import Definitions
from kpcosim.firmware.project import CProject

C_NAME = re.compile(r"(?:([^:\n]+):)?(([A-Za-z_]\w*)(?:\.\w+|->\w+|\[\w+\])*)", re.ASCII)
"""Its groups: the source that it is in if that is written, the expression, and its first word."""

_NUMBER_TYPES = (
    *("_Bool", "char", "signed char", "unsigned char", "short", "unsigned short", "int"),
    *("unsigned", "long", "unsigned long", "long long", "unsigned long long", "float", "double"),
)
_IS_POINTER = (
    "#define KP_IS_POINTER(a) __builtin_types_compatible_p(__typeof__(a), __typeof__(&(a)[0]))"
)
_EXPORT = """
#ifdef _WIN32
#define KP_EXPORT __declspec(dllexport)
#else
#define KP_EXPORT __attribute__((visibility("default")))
#endif
"""


class Named(NamedTuple):
    """A name in C, and the scenario's key that has it."""

    key: str
    name: str


class AccessFile(NamedTuple):
    name: str
    text: str
    included: Sequence[Path]
    """The user's files that the compiler must read before the text."""


@dataclass(frozen=True)
class Interface:
    """What the loop needs of one copy of the firmware."""

    inputs: tuple[Named, ...]
    outputs: tuple[Named, ...]
    init: Named | None
    step: Named
    parameters: tuple[Named, ...] = ()
    """Those that are no plain variables, which can all be set without being named here."""


@dataclass
class _TranslationUnit:
    """One file of ours, and the statements of each of its functions."""

    included: Sequence[Path]
    defined: Definitions
    statements: dict[str, list[str]] = field(default_factory=dict)

    def add(self, function: str, key: str, statement: str) -> None:
        """The compiler names the key as the place of an error in it."""
        self.statements.setdefault(function, []).append(f'#line 1 "<{key}>"\n{statement}')


# Each has a part in every unit that needs one. `kp_get` and `kp_set` take a variable's number.
_PARAMETERS = {
    "kp_write": {"kp_inputs": "const double *"},
    "kp_read": {"kp_outputs": "double *"},
    "kp_kinds": {"kp_are_whole": "int *"},
    "kp_init": {},
    "kp_step": {},
    "kp_get": {"kp_number": "int", "kp_real": "double *"},
    "kp_set": {"kp_number": "int", "kp_real": "const double *", "kp_whole": "long long"},
}


class Access:
    """`settable` lists the variables in the order of their numbers in `kp_firmware_set`."""

    def __init__(
        self, project: CProject, defined: Sequence[Definitions], interface: Interface
    ) -> None:
        self._sources = [
            _TranslationUnit([source], each)
            for source, each in zip(project.sources, defined, strict=True)
        ]
        self._headers = _TranslationUnit(project.headers, Definitions())
        self.settable: list[Named] = []
        for number, named in enumerate(interface.inputs):
            unit, variable = self._home(named)
            unit.add("kp_write", named.key, f"{variable} = kp_inputs[{number}];")
        for number, named in enumerate(interface.outputs):
            unit, variable = self._checked_home(named)
            unit.add("kp_read", named.key, f"kp_outputs[{number}] = {variable};")
            # A half, in the variable's type. The variable itself is not read.
            half = f"(1 ? 1 : {variable}) / 2"
            unit.add("kp_kinds", named.key, f"kp_are_whole[{number}] = !({half});")
        if interface.init:
            self._add_call("kp_init", interface.init)
        self._add_call("kp_step", interface.step)
        for named in (*interface.inputs, *interface.parameters):
            self._make_settable(named, *self._checked_home(named))

    def add_plain_variables(self) -> None:
        """So that any of them can become a parameter with no new compile.

        One that is constant, or no number, is never set and reads as NaN.
        """
        counts = Counter(name for unit in self._sources for name in set(unit.defined.variables))
        taken = {named.name for named in self.settable}
        for unit in self._sources:
            for name in dict.fromkeys(unit.defined.variables):
                if counts[name] == 1 and name not in taken:
                    self._make_settable(Named("", name), unit, f"KP_IF_NUMBER({name})")

    def files(self) -> Iterator[AccessFile]:
        units = list(self._sources)
        if self._headers.statements:
            units.append(self._headers)
        for number, unit in enumerate(units):
            text = "\n".join(_unit_lines(unit, number))
            yield AccessFile(f"kp_unit{number}.c", text, unit.included)
        yield AccessFile("kp_entry.c", "\n".join(_entry_lines(units)), ())

    def _add_call(self, function: str, called: Named) -> None:
        unit, name = self._home(called, is_function=True)
        unit.add(function, called.key, f"{name}();")

    def _make_settable(self, named: Named, unit: _TranslationUnit, variable: str) -> None:
        chosen = f"if (kp_number == {len(self.settable)})"
        assignment = f"if (kp_real) {variable} = *kp_real; else {variable} = kp_whole;"
        unit.add("kp_get", named.key, f"{chosen} *kp_real = {variable};")
        unit.add("kp_set", named.key, f"{chosen} {{ {assignment} }}")
        self.settable.append(named)

    def _checked_home(self, named: Named) -> tuple[_TranslationUnit, str]:
        """As `_home`, with each index checked: not every compiler's warning finds a wrong one."""
        unit, expression = self._home(named)
        if unit is not self._headers:  # which may declare an array with no size
            for index in re.finditer(r"\[(\d+)\]", expression):
                array = expression[: index.start()]
                is_inside = f"{index[1]} * sizeof({array}[0]) < sizeof({array})"
                check = f'_Static_assert(KP_IS_POINTER({array}) || {is_inside}, "past the end");'
                unit.add("kp_kinds", named.key, check)
        return unit, expression

    def _home(self, named: Named, *, is_function: bool = False) -> tuple[_TranslationUnit, str]:
        """The unit in which a name means what the user means, and the name as C."""
        parts = C_NAME.fullmatch(named.name)
        assert parts is not None
        file, expression, root = parts.groups()
        units = self._sources
        if file:
            units = [unit for unit in units if unit.included[0].match(file)]
            if not units:
                raise KeyProblem(named.key, f"names {file}, which is not in the sources.")

        def names(unit: _TranslationUnit) -> list[str]:
            return unit.defined.functions if is_function else unit.defined.variables

        defining = [unit for unit in units if root in names(unit)]
        private = [unit for unit in defining if root in unit.defined.statics]
        if private and len(defining) > 1:
            files = [unit.included[0].name for unit in defining]
            raise KeyProblem(
                named.key,
                f"{' and '.join(files)} each have their own {root}. Say which one, as in "
                f'"{files[0]}:{expression}".',
            )
        candidates = defining or [unit for unit in units if root in unit.defined.macros]
        # A named index, as in `adc[CHANNEL]`, must be known in that unit too.
        indices = set(re.findall(r"\[([A-Za-z_]\w*)\]", expression))
        for unit in candidates:
            if private or indices <= unit.defined.macros | unit.defined.words:
                return unit, expression
        if self._headers.included and not file and _mentions(self._headers.included, root):
            return self._headers, expression
        if candidates:
            return candidates[0], expression
        kind = "function" if is_function else "variable outside a function"
        hint = suggestion(root, [name for unit in units for name in names(unit)])
        raise KeyProblem(named.key, f"the sources define no {kind} that is named {root}.{hint}")


def _mentions(files: Sequence[Path], word: str) -> bool:
    return any(re.search(rf"\b{word}\b".encode(), file.read_bytes()) for file in files)


def _signature(function: str, unit: int) -> str:
    parameters = ", ".join(f"{kind} {name}" for name, kind in _PARAMETERS[function].items())
    return f"void {function}{unit}({parameters or 'void'})"


def _unit_lines(unit: _TranslationUnit, number: int) -> Iterator[str]:
    yield '#pragma GCC diagnostic error "-Warray-bounds"'
    yield '#pragma GCC diagnostic error "-Wint-conversion"'
    yield _IS_POINTER
    choices = "".join(f"{kind} *: &x, volatile {kind} *: &x, " for kind in _NUMBER_TYPES)
    nowhere = '&(double){__builtin_nan("")}'
    yield f"#define KP_IF_NUMBER(x) (*_Generic(&x, {choices}default: {nowhere}))"
    for function, statements in unit.statements.items():
        yield f"{_signature(function, number)} {{"
        yield from statements
        yield "}\n"


def _entry_lines(units: Sequence[_TranslationUnit]) -> Iterator[str]:
    def calls(*functions: str) -> str:
        statements = []
        for function in functions:
            arguments = ", ".join(_PARAMETERS[function])
            for number, unit in enumerate(units):
                if function in unit.statements:
                    statements.append(f"{function}{number}({arguments});")
        return " ".join(statements)

    yield _EXPORT
    for number, unit in enumerate(units):
        for function in unit.statements:
            yield f"{_signature(function, number)};"
    yield f"""
KP_EXPORT void kp_firmware_init(const double *kp_inputs) {{ {calls("kp_write", "kp_init")} }}
KP_EXPORT void kp_firmware_step(const double *kp_inputs, double *kp_outputs) {{
    {calls("kp_write", "kp_step", "kp_read")}
}}
KP_EXPORT void kp_firmware_kinds(int *kp_are_whole) {{ {calls("kp_kinds")} }}
KP_EXPORT void kp_firmware_get(int kp_number, double *kp_real) {{ {calls("kp_get")} }}
KP_EXPORT void kp_firmware_set(int kp_number, const double *kp_real, long long kp_whole) {{
    {calls("kp_set")}
}}
"""
