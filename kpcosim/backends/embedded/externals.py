"""The external functions of the standard library that we provide ourselves."""

from collections.abc import Callable, Sequence

from kpcosim.backends.embedded import tables
from kpcosim.backends.embedded.arrays import Array, Scalar
from kpcosim.backends.embedded.evaluator import Evaluator
from kpcosim.backends.embedded.problems import (
    Uncovered,
)


def _compare(a: str, b: str, by_case: bool) -> int:
    if not by_case:
        a = a.lower()
        b = b.lower()
    return 2 + (a > b) - (a < b)  # Less, Equal or Greater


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
    if function := tables.FUNCTIONS.get(name.removeprefix("ModelicaStandardTables_")):
        return function(evaluator, *operands)
    if name == "ModelicaError":
        evaluator.require(False, operands[0])
    elif name == "ModelicaInternal_print" and operands[1] == "":
        evaluator.require(False, operands[0], "warning")
    else:
        raise Uncovered(f"external functions ('{name}')")
    return None
