"""From omc's messages to an error that says whose fault it is, and what to do about it."""

import re

from kpcosim.backends.openmodelica_requests import Answer
from kpcosim.backends.source import ModelicaSource, missing_library, top_level_name
from kpcosim.errors import BuildError, InputError

EMBEDDED_HINT = "The embedded back end needs no omc: choose it with '--backend embedded'."

# omc's own words. It calls a model that it cannot sort an internal error too, and adds one to
# errors that name a line of the model.
_COMPILER_FAULT = re.compile(r"error: Error building simulator")
_INTERNAL_ERROR = re.compile(r"error: (Internal|Template) error")
_MODEL_FAULT = re.compile(
    r"error: .*(structurally singular|(under|over)-?determined|index Reduction Method)"
    r"|:\d+:\d+: error: (?!Internal error|Template error)",
    re.IGNORECASE,
)
_NOT_FOUND = re.compile(
    r"error: (?P<kind>Class|Base class|Import|Function|Variable) (?P<name>[\w.]+) not found"
)
# Some 150 lines such as "-- Detecting C compile features" and "[ 12%] Building C object".
_CMAKE_PROGRESS = re.compile(r"^(-- |\[ *\d+%\] ).*\n", re.MULTILINE)


def failure(source: ModelicaSource, answer: Answer) -> InputError | BuildError:
    """An InputError where the model is at fault, and a BuildError where a tool is."""
    model = source.model
    log = _CMAKE_PROGRESS.sub("", "\n".join(answer.messages))
    if answer.refused == "find":
        return InputError(f"There is no class {model} in {source.path} or its libraries.")
    if answer.refused == "set up":
        return tool_failure("omc refused a setting. kpcosim is tested with OpenModelica 1.26.", log)
    if _blames_the_model(log):
        lines = [f"OpenModelica cannot {answer.refused} the model {model}:", log]
        if advice := _library_advice(log, source):
            lines.append(advice)
        return InputError("\n".join(lines))
    cause = "omc, or the C compiler or CMake that it calls, has failed."
    return tool_failure(f"The model {model} was not built: {cause}", log)


def tool_failure(cause: str, log: str = "") -> BuildError:
    return BuildError(f"{cause} {EMBEDDED_HINT}\n{log}".rstrip())


def _blames_the_model(log: str) -> bool:
    if _COMPILER_FAULT.search(log):
        return False
    if _INTERNAL_ERROR.search(log):
        return bool(_MODEL_FAULT.search(log))
    return "error: " in log


def _library_advice(log: str, source: ModelicaSource) -> str:
    """For the first name that omc did not find. Later ones may only follow from that one."""
    missing = _NOT_FOUND.search(log)
    if missing is None:
        return ""
    library, *path = missing["name"].split(".")
    loaded = {top_level_name(root) for root in (*source.roots(), *source.installed())}
    if library in loaded:
        # A package of another version of the library, such as Modelica.SIunits.
        package = library
        for part in path:
            package += f".{part}"
            if advice := missing_library(package):
                return advice
        return ""
    if advice := missing_library(library):
        return f"{library} is not installed. {advice}"
    if not path or missing["kind"] == "Variable":
        return ""
    return (
        f"If {library} is a library, it is not installed. Download it, and pass its folder with "
        "--library (in a scenario, `libraries`), or add the folder above it to MODELICAPATH."
    )
