"""Taking a new instance to time 0, with the scenario's parameters and start inputs."""

from typing import Any

from kpcosim.errors import KeyProblem
from kpcosim.fmi.calls import FmuCalls
from kpcosim.fmi.ports import accessor
from kpcosim.fmi.settings import Setting
from kpcosim.fmi.variables import Element, Variable

_COMPLAINTS = ("logStatusWarning", "logStatusDiscard", "logStatusError", "logStatusFatal")
# The standard's other categories, and OpenModelica's for each call.
_CHATTY = {"logAll", "logEvents", "logStatusPending", "logFmi2Call", "logFmi3Call"}
_CHATTY |= {"logSingularLinearSystems", "logNonlinearSystems", "logDynamicStateSelection"}


def enter_initialization(instance: FmuCalls, stop_time: float, tolerance: float) -> None:
    """Raises FMPy's FMICallException."""
    fmu, binding = instance.fmu, instance.binding
    declared = binding.description.log_categories
    wanted = [name for name in declared if name in _COMPLAINTS]
    if "logStatusError" not in wanted:  # any of its own may hold its reason for failing
        wanted = [name for name in declared if name not in _CHATTY]
    if declared and instance.has("SetDebugLogging"):
        fmu.setDebugLogging(True, wanted or declared)

    def put(*causalities: str) -> None:
        for setting in binding.settings.values():
            if setting.variable.causality in causalities and setting.values:
                _set(instance, setting.variable, list(setting.values))

    if any(each.variable.causality == "structuralParameter" for each in binding.settings.values()):
        fmu.enterConfigurationMode()
        put("structuralParameter")
        fmu.exitConfigurationMode()
    put("parameter", "local", "output")
    start = instance.start_time
    stop_time += start + 1e-6 * max(stop_time, 1.0)  # so that no last step rounds past it
    if instance.version == 2:
        fmu.setupExperiment(tolerance=tolerance, startTime=start, stopTime=stop_time)
        fmu.enterInitializationMode()
    else:
        fmu.enterInitializationMode(tolerance=tolerance, startTime=start, stopTime=stop_time)
    put("input")


def exit_initialization(instance: FmuCalls) -> None:
    """Raises FMPy's FMICallException, and KeyProblem for a setting that did not take."""
    instance.fmu.exitInitializationMode()
    binding = instance.binding
    driven = {channel.variable.key for channel in binding.input_channels}
    for key, setting in binding.settings.items():
        # An `approx` start is a guess, which the FMU is free to improve.
        if key not in driven and setting.values and setting.variable.initial != "approx":
            _read_back(instance, setting)


def _set(instance: FmuCalls, variable: Variable, values: list[Any]) -> None:
    if variable.type == "Binary":
        values = [bytes.fromhex(value) for value in values]
    getattr(instance.fmu, f"set{accessor(variable, instance.version)}")(
        [variable.reference], values
    )


def _read_back(instance: FmuCalls, setting: Setting) -> None:
    """A set call that succeeds proves nothing: an FMU may calculate the value over again."""
    variable = setting.variable
    if len(set(variable.shape)) > 1 and any(variable.sized_by):
        return  # the Reference FMUs use such a matrix rightly, and give it back scrambled
    get = getattr(instance.fmu, f"get{accessor(variable, instance.version)}")
    found = get([variable.reference], *([variable.size] if instance.version == 3 else []))
    for at in sorted(setting.given):
        wanted, value = setting.values[at], found[at]
        if isinstance(wanted, str):
            value = value or ""
            if isinstance(value, bytes):
                value = value.hex() if variable.type == "Binary" else value.decode(errors="replace")
        if isinstance(wanted, float):
            same = abs(value - wanted) <= 1e-6 * abs(wanted)  # some hold a Real in 32 bits
        else:
            same = (bool(value) if variable.type == "Boolean" else value) == wanted
        if not same:
            raise KeyProblem(
                setting.key,
                f"'{Element(variable, at).name}' was set to {wanted!r}, and is "
                f"{value!r} after initialization, so the FMU does not use the value. Set what the "
                "FMU calculates it from, or export it as a free parameter.",
            )
