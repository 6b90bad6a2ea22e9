"""A best guess at which variables of an FMU are which signals, by their names and units."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from kpcosim.base.units import declared_unit
from kpcosim.errors import InputError
from kpcosim.fmi.description import Description
from kpcosim.fmi.variables import Element

_CONTROL = re.compile(r"duty|pwm|cmd|command|control|ctrl|^(u|d)(?![a-z])", re.IGNORECASE)
_LOAD = re.compile(r"load|drain|sink|demand", re.IGNORECASE)
_LINE = re.compile(r"line|cable|tie|feeder", re.IGNORECASE)
_BY_NAME = {
    "V": re.compile(r"(?i:volt)|(^|[._])[vV](?![a-z])|^[vV](?i:out|bus|dc)"),
    "A": re.compile(r"(?i:current)|(^|[._])[iI](?![a-z])|^[iI](?i:out|load|line)"),
    "W": re.compile(r"(?i:power)|(^|[._])[pP](?![a-z])"),
    "S": re.compile(r"(?i:conductance)"),
}
_LOADS = {"load_conductance": "S", "load_current": "A", "load_power": "W"}


@dataclass(frozen=True)
class Guess:
    signals: dict[str, list[Element]]
    spare: list[Element]
    """The inputs and outputs that got no signal."""

    def written(self, description: Description) -> dict[str, str | list[str]]:
        """As `[plant.signals]` has them: an array by its name, else a list of names."""
        catalogue = description.catalogue
        written = dict[str, str | list[str]]()
        for signal, elements in self.signals.items():
            stem, bracket, _ = elements[0].name.rpartition("[")
            is_subscripted = bool(bracket) and elements[0].name.endswith("]")
            if is_subscripted and catalogue.find(stem)[0] == elements:
                written[signal] = stem
            else:
                written[signal] = [element.name for element in elements]
        return written


def real_elements(description: Description, causality: str) -> list[Element]:
    chosen = (v for v in description.variables if v.causality == causality and v.is_real)
    elements = [Element(v, i) for v in chosen for i in range(v.size)]
    return sorted(elements, key=lambda element: not element.variable.is_continuous)


def state_elements(description: Description) -> list[Element]:
    return [Element(x, i) for x, _ in description.structure.states for i in range(x.size)]


def is_circuit(description: Description) -> bool:
    """Whether it has both currents and voltages among its states or outputs."""
    elements = [*state_elements(description), *real_elements(description, "output")]
    return {"A", "V"} <= set(map(_kind, elements))


def for_whole_state(found: Guess) -> Guess:
    """For a law on the whole state. A load need not match u in size, and no output is needed.

    So I and V stay only where no other output could be meant.
    """
    spare = list(found.spare)
    dropped = ["y"]
    if {"A", "V"} & {_kind(e) for e in spare if e.variable.causality == "output"}:
        dropped += ["I", "V", "I_line"]
    signals = {name: elements for name, elements in found.signals.items() if name not in dropped}
    for name in dropped:
        spare += found.signals.get(name, [])
    for name, kind in _LOADS.items():
        loads = [e for e in spare if e.variable.causality == "input" and _kind(e) == kind]
        if loads and name not in signals:
            signals[name] = loads
            spare = [element for element in spare if element not in loads]
    return Guess(signals, spare)


def guess(description: Description) -> Guess:
    inputs = real_elements(description, "input")
    outputs = real_elements(description, "output")
    states = state_elements(description)
    if not inputs or not (outputs or states):
        raise InputError(
            f"{description.path} has no real {'output' if inputs else 'input'}, so no loop can be "
            "closed around it. Export it with the controller's inputs and measurements at its top."
        )
    unloaded = [element for element in inputs if not _LOAD.search(element.name)] or inputs
    controls = [element for element in unloaded if _CONTROL.search(element.name)] or unloaded
    signals = None
    for u in (controls, *_families(controls)):
        signals = _converter_signals(u, inputs, outputs, states)
        if signals:
            break
    if not signals:
        u = next((f for f in _families(controls) if _stem(f[0]) == "u"), controls)
        measured = outputs or states
        y = next((f for f in _families(measured) if _stem(f[0]) == "y"), measured)
        signals = {"u": u[: len(y)], "y": y[: len(u)]}
    used = {element.name for elements in signals.values() for element in elements}
    return Guess(signals, [e for e in inputs + outputs if e.name not in used])


def _converter_signals(
    u: list[Element], inputs: list[Element], outputs: list[Element], states: list[Element]
) -> dict[str, list[Element]] | None:
    def pick(
        pools: Iterable[Sequence[Element]], kind: str, *, lines: bool = False
    ) -> list[Element]:
        for pool in pools:
            found = [e for e in pool if _kind(e) == kind and bool(_LINE.search(e.name)) == lines]
            for group in (found, *_families(found)):
                if group and (lines or len(group) == len(u)):
                    return group
        return []

    measured = [[e for e in pool if not _LOAD.search(e.name)] for pool in (outputs, states)]
    signals = {"u": u, "I": pick(measured, "A"), "V": pick([*measured, outputs], "V")}
    if not (signals["I"] and signals["V"]):
        return None
    signals["I_line"] = pick(measured, "A", lines=True)
    others = [element for element in inputs if element not in u]
    signals |= {name: pick([others], kind) for name, kind in _LOADS.items()}
    return {name: elements for name, elements in signals.items() if elements}


def _kind(element: Element) -> str | None:
    """The SI unit of an electrical quantity: the declared one, else the one that the name hints."""
    scale = element.variable.scale
    for unit, pattern in _BY_NAME.items():
        wanted = declared_unit(unit)
        if scale and wanted:
            if scale.dimension == wanted.dimension:
                return unit
        elif pattern.search(element.name):
            return unit
    return None


def _stem(element: Element) -> str:
    return re.sub(r"\[[\d, ]*\]|\d+", "", element.name)


def _families(elements: Iterable[Element]) -> list[list[Element]]:
    """Those whose names differ in numbers alone."""
    families = defaultdict(list)
    for element in elements:
        families[_stem(element)].append(element)
    return list(families.values())
