"""Rumoca's errors, which have no place, as errors that name a construct and its line."""

import re
from collections.abc import Iterator, Mapping

import rumoca

from kpcosim.errors import InputError
from kpcosim.toolchain.embedded.statements import code_only
from kpcosim.toolchain.embedded.syntax import OPENMODELICA_HINT, Place, refusal

_PHASE = re.compile(r"^.*? (could not be compiled|failed in \w+): |\nRelated failures.*", re.DOTALL)
_QUOTED_NAME = re.compile(r"['`](?:[\w\[\],]+\.)*([A-Za-z_]\w*)['`]")
_ARRAY_MODIFIER = (
    r"\w\s*\[[^\]]*\]\s*\([^;]*?(?<!each )\b\w+\s*=[^,;{\[]*?"
    r"([-+*/:]|\bif\b|\b(?!fill|ones|zeros)\w+\()"
)

# What Rumoca says, the construct, how to find it (NAME is the last name in quotes), the remedy.
_KNOWN = (
    ("`function statement`", "'while' or 'break' in the function 'NAME'", r"function\s+NAME\b", ""),
    ("`function return`", "'return' in the function 'NAME'", r"function\s+NAME\b", ""),
    (
        "`derivative expression`",
        "'der' of an expression",
        r"\bder\s*\((?![\w.\s]+(\[[^()]*\][\w.\s]*)*\))",
        "Give the expression a variable of its own.",
    ),
    ("derivative target", "'der' of an input or a parameter", r"\bder\s*\(", ""),
    (
        "`multi-output equation`",
        "these targets for a function's results",
        r"\([^()]*,[^()]*\)\s*=",
        "",
    ),
    ("`range step`", "a range with this step", r":\s*[-a-zA-Z_][^:;]*:", ""),
    (
        "for-equation range",
        "a loop over this range",
        r"\bfor\s+\w+\s+in\s*(\{|\d+\.|\w+\s+loop|[^;(){}\n]*,)",
        "",
    ),
    ("comprehension", "this comprehension", r"[({][^;]*?\bfor\b", ""),
    (
        "shape mismatch",
        "operands of these sizes",
        _ARRAY_MODIFIER,
        "If a modifier gives an array of components an expression, put that into an array "
        "parameter, and give the parameter's name.",
    ),
    ("MLS §16", "clocks", r"\b(Clock|hold|previous)\s*\(", ""),
)


def explained(error: BaseException, texts: Mapping[str, str], whole: Place) -> InputError:
    """`texts` are the model's own files, by their paths. A place is the first that fits."""
    said = _PHASE.sub("", str(error))
    for mistake in _syntax_errors(texts):
        return mistake
    name = next(reversed(_QUOTED_NAME.findall(said)), "")
    for words, construct, pattern, remedy in _KNOWN:
        if words in said:
            place = _first(pattern.replace("NAME", name), texts) or whole
            return refusal(construct.replace("NAME", name), place, remedy)
    place = (_first(rf"\b{name}\b", texts) if name else None) or whole
    if "unresolved" in said:
        return InputError(f"{place}: {said}. Check its spelling, or add the library that has it.")
    return InputError(f"{place}: the Modelica front end says: {said}. {OPENMODELICA_HINT}")


def _syntax_errors(texts: Mapping[str, str]) -> Iterator[InputError]:
    for path, text in texts.items():
        for found in rumoca.validate_source(text):
            if parts := re.search(r"× ([^\n]*).*?:(\d+):\d+\]", found.message, re.DOTALL):
                what, line = parts.groups()
                yield InputError(f"{path}:{line}: this is no valid Modelica: {what}.")


def _first(pattern: str, texts: Mapping[str, str]) -> Place | None:
    for path, text in texts.items():
        if found := re.search(pattern, code := code_only(text)):
            return Place(path, code.count("\n", 0, found.end()) + 1)
    return None
