"""Who reads what another controller drives, and so the order in which they run."""

from collections.abc import Iterator, Sequence
from graphlib import CycleError, TopologicalSorter

from kpcosim.errors import KeyProblem, suggestion
from kpcosim.laws.law import defines
from kpcosim.sampling.placed import REFERENCES, PlacedController
from kpcosim.sampling.system import ControlSystem


def in_running_order(control: ControlSystem) -> tuple[PlacedController, ...]:
    """One that drives a signal with no delay comes before those that read it."""
    by_name = {each.name: each for each in control.controllers}
    if len(by_name) == 1:
        return control.controllers
    _check_written(control)
    waits_for = {
        name: [driver for driver in drivers if not by_name[driver].hardware.delay]
        for name, drivers in control.drivers.items()
    }
    try:
        return tuple(by_name[name] for name in TopologicalSorter(waits_for).static_order())
    except CycleError as error:
        circle: Sequence[str] = error.args[1]
        raise KeyProblem(
            f"controllers.{circle[0]}",
            f"is in a circle with no delay: {' drives '.join(circle)}. Each would have to run "
            "before the next. Write sampling.delay_periods = 1 in one of them.",
        ) from None


def unread_signals(control: ControlSystem) -> Iterator[KeyProblem]:
    """One for each controller whose output no other reads."""
    read = {driver for drivers in control.drivers.values() for driver in drivers}
    in_use = {each.drives for each in control.controllers if each.name in read}
    in_use |= {name for name in REFERENCES if name in control.references}
    for each in control.controllers:
        if each.drives != "u" and each.name not in read:
            yield KeyProblem(
                f"{each.key}.drives",
                f"is '{each.drives}', which no controller reads on its nodes, so it does not act "
                f"on the plant.{suggestion(each.drives, sorted(in_use))}",
            )


def undetermined_starts(control: ControlSystem) -> Iterator[str]:
    """A warning for each controller that reads another's signal, and has no `rest` to fix it by."""
    new_signals = {each.name for each in control.controllers if each.drives not in REFERENCES}
    for each in control.controllers:
        drivers = [name for name in control.drivers[each.name] if name in new_signals]
        if drivers and not defines(each.design.written, "rest"):
            yield (
                f"{each.key} does not say where it rests, so the output of {drivers[0]} may start "
                "at 0, and the run away from its equilibrium. A Law says so in its method rest. "
                "Else let the run settle before its first event."
            )


def _check_written(control: ControlSystem) -> None:
    written = {(each.signal, node) for each in control.controllers for node in each.nodes}
    additions = {each.signal for each in control.controllers if each.drives in REFERENCES}
    for each in control.controllers:
        for signal, node in each.reads(control.driven.between_controllers, surely=True):
            if signal not in additions and (signal, node) not in written:
                raise KeyProblem(
                    each.key,
                    f"reads {signal}[{node + 1}], which nobody writes. Add node {node + 1} to the "
                    f"nodes of a controller that drives {signal}.",
                )
