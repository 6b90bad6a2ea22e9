"""The external functions of the standard library that we provide ourselves."""

from collections.abc import Callable, Sequence
from enum import IntEnum

from kpcosim.backends.embedded import tables
from kpcosim.backends.embedded.arrays import Array, Scalar
from kpcosim.backends.embedded.evaluator import Evaluator
from kpcosim.backends.embedded.problems import (
    Uncovered,
)

_Compare = IntEnum("_Compare", "LESS EQUAL GREATER")


def _compare(a: str, b: str, by_case: bool) -> int:
    if not by_case:
        a = a.lower()
        b = b.lower()
    if a == b:
        return _Compare.EQUAL.value
    return _Compare.LESS.value if a < b else _Compare.GREATER.value


_STRINGS: dict[str, Callable[..., Scalar]] = {
    "ModelicaStrings_length": len,
    "ModelicaStrings_compare": _compare,
    "ModelicaStrings_substring": lambda text, first, last: text[first - 1 : last],
    "ModelicaStrings_skipWhiteSpace": lambda text, i: len(text) - len(text[i - 1 :].lstrip()) + 1,
}


def call(name: str, arguments: Sequence[Array], evaluator: Evaluator) -> Scalar:
    operands = [argument if argument.ndim else argument.item() for argument in arguments]
    if name in _STRINGS:
        return _STRINGS[name](*operands)
    table_function = tables.FUNCTIONS.get(name.removeprefix("ModelicaStandardTables_"))
    if table_function:
        return table_function(evaluator, *operands)
    if name == "ModelicaError":
        evaluator.require(False, operands[0])
    elif name == "ModelicaInternal_print" and operands[1] == "":  # to no file
        evaluator.require(False, operands[0], "warning")
    else:
        raise Uncovered(f"external functions ('{name}')")
    return None
