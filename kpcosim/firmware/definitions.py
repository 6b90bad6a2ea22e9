"""Which variables, functions and macros a preprocessed C file defines.

This only tells in which file a name is to be reached. The compiler judges what its type allows.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from kpcosim.firmware.project import LINE_MARKER

_TOKEN = re.compile(r'"(?:\\.|[^"\\])*"|\'(?:\\.|[^\'\\])*\'|\w+|\S')
_MACRO = re.compile(r"#define (\w+)")
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_ANNOTATIONS = {"__attribute__", "__attribute", "__declspec", "__asm__", "__asm", "asm", "_Alignas"}
_TAGS = {"struct", "union", "enum"}


@dataclass
class Definitions:
    """At the file's top level. Those of the system's headers are left out."""

    variables: list[str] = field(default_factory=list)
    functions: list[str] = field(default_factory=list)
    statics: set[str] = field(default_factory=set)
    """The variables and functions that no other file sees."""

    macros: set[str] = field(default_factory=set)
    words: set[str] = field(default_factory=set)
    """Every name in its code, at any depth."""


def definitions_in(preprocessed: str) -> Definitions:
    found = Definitions()
    tokens = []
    is_system = False
    for line in preprocessed.splitlines():
        if marker := LINE_MARKER.match(line):
            is_system = "3" in marker[2]
        elif macro := _MACRO.match(line):
            if not is_system:
                found.macros.add(macro[1])
        elif not line.lstrip().startswith("#"):
            on_line = _TOKEN.findall(line)
            tokens += on_line
            if not is_system:
                found.words.update(on_line)
    for declaration in _declarations(_top_level(tokens)):
        for name, is_function in _declared(declaration):
            if name not in found.words:
                continue
            if is_function:
                found.functions.append(name)
            else:
                found.variables.append(name)
            if "static" in declaration:
                found.statics.add(name)
    return found


def _top_level(tokens: list[str]) -> list[str]:
    """With `()`, `[]` or `{}` for all that is in brackets, and with no attributes."""
    kept: list[str] = []
    depth = 0
    for token in tokens:
        if token in _CLOSING:
            if not depth and kept and kept[-1] in _ANNOTATIONS:
                kept.pop()
            elif not depth:
                kept.append(token + _CLOSING[token])
            depth += 1
        elif token in _CLOSING.values():
            depth -= 1
        elif not depth:
            kept.append(token)
    return kept


def _declarations(tokens: list[str]) -> Iterator[list[str]]:
    """Each ends with its `;`, or with a function's body."""
    declaration: list[str] = []
    for token in tokens:
        declaration.append(token)
        ends_function = declaration[-2:] == ["()", "{}"] and "=" not in declaration
        if token == ";" or ends_function:
            yield declaration
            declaration = []


def _declared(declaration: list[str]) -> Iterator[tuple[str, bool]]:
    """Each name that it defines, and whether that is a function."""
    if declaration[-1] == "{}":
        if len(declaration) > 2 and declaration[-3].isidentifier():
            yield declaration[-3], True
        return
    is_defined_elsewhere = "extern" in declaration and "=" not in declaration
    if "typedef" in declaration or is_defined_elsewhere:
        return
    in_value = False
    for before, token, after in zip(declaration, declaration[1:], declaration[2:], strict=False):
        if token in ("=", ","):
            in_value = token == "="
        ends_name = after in ("=", ",", ";", "[]")
        if ends_name and token.isidentifier() and not in_value and before not in _TAGS:
            yield token, False
