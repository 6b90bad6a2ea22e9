"""Counts a model's components and scalars, to refuse one that is too large before making it."""

import math

from kpcosim.backends.embedded import limits
from kpcosim.backends.embedded.frontend import components, connectors
from kpcosim.backends.embedded.frontend.context import Flattening
from kpcosim.backends.embedded.frontend.instances import Component, Instance
from kpcosim.backends.embedded.problems import (
    located,
)


def check_size(work: Flattening, root: Instance) -> None:
    """The members of all of an array's elements are counted before any of those is made."""
    budget = work.model.budget
    instance_count = 0
    pending: list[Component] = []

    def count_members(instance: Instance) -> None:
        nonlocal instance_count
        for component in instance.components():
            if not _takes_room(work, component):
                continue
            count = math.prod(components.shape(work, component))
            with located(component.place):
                if component.is_variable:
                    budget.scalars += count
                    what = f"with '{component.name}' the model has {{}} variables and parameters"
                    limits.require_at_most(budget.scalars, limits.MOST_SCALARS, what)
                else:
                    instance_count += count
                    what = f"with '{component.name}' the model has {{}} components"
                    limits.require_at_most(instance_count, limits.MOST_COMPONENTS, what)
                    pending.append(component)

    count_members(root)
    while pending:
        for instance in components.instances(work, pending.pop()):
            count_members(instance)


def _takes_room(work: Flattening, component: Component) -> bool:
    if "outer" in component.prefixes and "inner" not in component.prefixes:
        return False
    if not components.is_present(work, component):
        return False
    if component.type.kind in ("package", "function", "operator"):  # which is a mistake
        return False
    return not (connectors.in_bus(component) and connectors.has_open_size(component))
