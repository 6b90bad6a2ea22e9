"""Taking a new instance to time 0, with the scenario's parameters and start inputs."""

from collections.abc import Iterable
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
    fmu = instance.fmu
    binding = instance.binding
    declared = binding.description.log_categories
    wanted = [name for name in declared if name in _COMPLAINTS]
    if "logStatusError" not in wanted:  # any of its own may hold its reason for failing
        wanted = [name for name in declared if name not in _CHATTY]
    if declared and instance.has("SetDebugLogging"):
        fmu.setDebugLogging(True, wanted or declared)

    def put(*causalities: str) -> None:
        chosen = (s for s in binding.settings.values() if s.variable.causality in causalities)
        for kind, settings in _by_type(instance, chosen).items():
            values: list[Any] = [value for each in settings for value in each.values]
            values = list(map(bytes.fromhex, values)) if kind == "Binary" else values
            getattr(fmu, f"set{kind}")([each.variable.reference for each in settings], values)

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
    kept = (s for key, s in binding.settings.items() if key not in driven and _stays(s.variable))
    for kind, settings in _by_type(instance, kept).items():
        count = [sum(len(each.values) for each in settings)] * (instance.version == 3)
        get = getattr(instance.fmu, f"get{kind}")
        found = iter(get([each.variable.reference for each in settings], *count))
        for setting in settings:
            _check_taken(setting, [next(found) for _ in setting.values])


def _by_type(instance: FmuCalls, settings: Iterable[Setting]) -> dict[str, list[Setting]]:
    groups: dict[str, list[Setting]] = {}
    for setting in settings:
        if setting.values:
            groups.setdefault(accessor(setting.variable, instance.version), []).append(setting)
    return groups


def _stays(variable: Variable) -> bool:
    """An `approx` start is a guess, which the FMU is free to improve.

    The Reference FMUs use a matrix of unequal, variable sizes rightly, and give it back scrambled.
    """
    scrambled = len(set(variable.shape)) > 1 and any(variable.sized_by)
    return variable.initial != "approx" and not scrambled


def _check_taken(setting: Setting, found: list[Any]) -> None:
    """A set call that succeeds proves nothing: an FMU may calculate the value over again."""
    variable = setting.variable
    for at in sorted(setting.given):
        wanted = setting.values[at]
        value = found[at]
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
