"""Taking a new instance to time 0, with the scenario's parameters and start inputs."""

from collections.abc import Iterable, Iterator
from typing import Any

from kpcosim.errors import KeyProblem
from kpcosim.fmi.calls import FmuCalls
from kpcosim.fmi.ports import accessor
from kpcosim.fmi.settings import Setting
from kpcosim.fmi.variables import TEXT_TYPES, Element, Key, Variable

_COMPLAINTS = ("logStatusWarning", "logStatusDiscard", "logStatusError", "logStatusFatal")
# The standard's other categories, and OpenModelica's for each call.
_CHATTY = {"logAll", "logEvents", "logStatusPending", "logFmi2Call", "logFmi3Call"}
_CHATTY |= {"logSingularLinearSystems", "logNonlinearSystems", "logDynamicStateSelection"}

_STOP_MARGIN = 1e-6  # of the stop time, so that no last step rounds past it
_SINGLE_PRECISION = 1e-6  # some FMUs hold a Real in 32 bits
_DECLARED_DIGITS = 1e-5  # some descriptions give a start value to six digits


def enter_initialization(instance: FmuCalls, stop_time: float, tolerance: float | None) -> None:
    """Raises FMPy's FMICallException."""
    fmu = instance.fmu
    _choose_log_categories(instance)
    if structural := _settings_of(instance, "structuralParameter"):
        fmu.enterConfigurationMode()
        _set(instance, structural)
        fmu.exitConfigurationMode()

    start = instance.start_time
    stop = None  # our own FMUs have no use for it, and a trial may go on for longer
    if not instance.binding.description.is_ours:
        stop = start + stop_time + _STOP_MARGIN * max(stop_time, 1.0)
    parameters = _settings_of(instance, "parameter", "local", "output")
    if instance.version == 2:
        fmu.setupExperiment(tolerance=tolerance, startTime=start, stopTime=stop)
        _set(instance, parameters)  # not before: 20-sim's FMUs take their defaults in that call
        fmu.enterInitializationMode()
    else:
        _set(instance, parameters)
        fmu.enterInitializationMode(tolerance=tolerance, startTime=start, stopTime=stop)
    _set(instance, [*_idle_inputs(instance), *_settings_of(instance, "input")])


def exit_initialization(instance: FmuCalls) -> None:
    """Raises FMPy's FMICallException, and KeyProblem for a setting that did not take."""
    instance.fmu.exitInitializationMode()
    driven = _driven(instance)
    settings = instance.binding.settings.items()
    kept = [each for key, each in settings if key not in driven and _stays(each.variable)]
    for setting, found in _read_back(instance, kept):
        _check_taken(setting, found)


def lost_starts(instance: FmuCalls, *, may_be_late: bool) -> list[str]:
    """Each parameter and state that has not the start which its description declares, in words.

    Call it just after initialization. Raises FMPy's FMICallException.
    """
    binding = instance.binding
    states = {state.key for state, _ in binding.states}
    given = _driven(instance) | binding.settings.keys()
    variables = [
        variable
        for variable in binding.description.variables
        if variable.causality == "parameter" or variable.key in states
        if variable.initial == "exact" and variable.key not in given
        if variable.type not in TEXT_TYPES
    ]
    lost = []
    for setting, found in _read_back(instance, _declared_starts(instance, "Get", variables)):
        if setting.variable.key in states and may_be_late and not any(found):
            continue  # some co-simulation FMUs give 0 for each state until their first step
        for at, (declared, value) in enumerate(zip(setting.values, found, strict=True)):
            if abs(float(value) - float(declared)) > _DECLARED_DIGITS * abs(float(declared)):
                name = Element(setting.variable, at).name
                lost.append(f"'{name}' is {value:.6g}, not {declared:.6g}")
    return lost


def _choose_log_categories(instance: FmuCalls) -> None:
    declared = instance.binding.description.log_categories
    wanted = [name for name in declared if name in _COMPLAINTS]
    if "logStatusError" not in wanted:  # any of its own may hold its reason for failing
        wanted = [name for name in declared if name not in _CHATTY]
    if declared and instance.has("SetDebugLogging"):
        instance.fmu.setDebugLogging(True, wanted or declared)


def _driven(instance: FmuCalls) -> set[Key]:
    return {channel.variable.key for channel in instance.binding.input_channels}


def _settings_of(instance: FmuCalls, *causalities: str) -> list[Setting]:
    settings = instance.binding.settings.values()
    return [setting for setting in settings if setting.variable.causality in causalities]


def _idle_inputs(instance: FmuCalls) -> list[Setting]:
    """Those that the scenario leaves alone, at their declared starts, which a binary may lack."""
    binding = instance.binding
    if binding.description.is_ours:
        return []
    given = _driven(instance) | binding.settings.keys()
    inputs = (each for each in binding.description.variables if each.causality == "input")
    return _declared_starts(instance, "Set", [each for each in inputs if each.key not in given])


def _declared_starts(instance: FmuCalls, verb: str, variables: list[Variable]) -> list[Setting]:
    """Of those that declare one, have a fixed size, and have a function in the library."""
    starts = {
        variable.key: Setting(variable.name, variable, tuple(variable.start_values()), frozenset())
        for variable in variables
        if variable.start not in (None, "") and not any(variable.sized_by)
        if variable.type not in ("Clock", "Binary")
        if instance.has(verb + accessor(variable, instance.version))
    }
    return list(starts.values())


def _set(instance: FmuCalls, settings: Iterable[Setting]) -> None:
    for kind, group in _by_type(instance, settings).items():
        values: list[Any] = [value for each in group for value in each.values]
        if kind == "Binary":
            values = [bytes.fromhex(value) for value in values]
        getattr(instance.fmu, f"set{kind}")([each.variable.reference for each in group], values)


def _read_back(
    instance: FmuCalls, settings: Iterable[Setting]
) -> Iterator[tuple[Setting, list[Any]]]:
    """Each setting, with the values that its variable has in the FMU."""
    for kind, group in _by_type(instance, settings).items():
        get = getattr(instance.fmu, f"get{kind}")
        references = [each.variable.reference for each in group]
        if instance.version == 3:
            found = iter(get(references, sum(len(each.values) for each in group)))
        else:
            found = iter(get(references))
        for setting in group:
            yield setting, [next(found) for _ in setting.values]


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
            same = abs(value - wanted) <= _SINGLE_PRECISION * abs(wanted)
        else:
            same = (bool(value) if variable.type == "Boolean" else value) == wanted
        if not same:
            raise KeyProblem(
                setting.key,
                f"'{Element(variable, at).name}' was set to {wanted!r}, and is "
                f"{value!r} after initialization, so the FMU does not use the value. Set what the "
                "FMU calculates it from, or export it as a free parameter.",
            )
