"""Expandable connectors (MLS 9.1.3).

Buses that are connected share their signals. A signal that no bus declares gets no variable: the
connectors on it are joined directly.
"""

from collections.abc import Iterator, Sequence

from kpcosim.backends.embedded.frontend import components, connectors
from kpcosim.backends.embedded.frontend.connectors import Part, Steps
from kpcosim.backends.embedded.frontend.context import Flattening
from kpcosim.backends.embedded.frontend.instances import Component
from kpcosim.backends.embedded.problems import (
    Place,
    mistake,
    refusal,
)

Attached = tuple[Part, Place]


class _Signal:
    """A bus, or anything in it."""

    def __init__(self) -> None:
        self.merged_into: _Signal | None = None
        self.members: dict[str | int, _Signal] = {}
        self.attached: list[Attached] = []

    def at(self, steps: Steps) -> "_Signal":
        """The member that the steps lead to, which is made if it is new."""
        signal = self
        while signal.merged_into:
            signal = signal.merged_into
        if not steps:
            return signal
        return signal.members.setdefault(steps[0], _Signal()).at(steps[1:])

    def merge(self, other: "_Signal") -> None:
        kept = self.at(())
        other = other.at(())
        if kept is not other:
            other.merged_into = kept
            kept.attached += other.attached
            for step, member in other.members.items():
                kept.at((step,)).merge(member)


class Buses:
    def __init__(self, work: Flattening) -> None:
        self.work = work
        self._all = _Signal()

    def _signal(self, part: Part) -> _Signal:
        steps = (part.component.identifier, *part.position, *part.undeclared)
        for component in part.component.lineage():
            if above := component.owner.component:
                steps = (above.identifier, *component.owner.index, *steps)
        return self._all.at(steps)

    def connect(self, one: Part, other: Part, place: Place) -> None:
        """`one` is a bus, or is in one."""
        if connectors.in_bus(other.component):
            self._signal(one).merge(self._signal(other))
            return
        if "expandable" in one.component.type.prefixes and not one.undeclared:
            raise mistake(place, f"the bus '{one.name}' can only be connected to another bus.")
        for steps, part in connectors.variables(self.work, other):
            if "flow" in part.component.prefixes:
                raise refusal("a flow variable on an expandable connector", place)
            self._signal(one).at(steps).attached.append((part, place))

    def place(self, declared: Sequence[Component]) -> tuple[list[Component], list[Part]]:
        """Of the variables that buses declare, those that are present, and their unused elements.

        Call it when all expressions are translated: a variable that one names is present too.
        """
        work = self.work
        signals = {
            component: [(part, self._signal(part)) for part in connectors.parts(work, component)]
            for component in declared
        }
        used = {
            signal
            for component, pairs in signals.items()
            for _, signal in pairs
            if signal.attached
            or component.name in work.variables
            or components.binding(work, component)
        }
        present = [x for x in declared if any(signal in used for _, signal in signals[x])]
        unused = []
        for component in present:
            if "flow" in component.prefixes:
                raise refusal("a flow variable on an expandable connector", component.place)
            for part, signal in signals[component]:
                if signal in used:
                    signal.attached.append((part, component.place))
                else:
                    unused.append(part)
        return present, unused

    def joined(self) -> Iterator[list[Attached]]:
        """The variables on each signal."""
        pending = [self._all]
        seen = set()
        while pending:
            signal = pending.pop().at(())
            if signal not in seen:
                seen.add(signal)
                pending += signal.members.values()
                if signal.attached and signal.members:
                    part, place = signal.attached[0]
                    raise mistake(place, f"'{part.name}' does not fit its signal on the bus.")
                yield signal.attached
