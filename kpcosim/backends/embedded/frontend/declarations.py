"""A variable with its attributes, as the flat model declares it."""

from typing import Literal

from kpcosim.backends.embedded.arrays import Scalar
from kpcosim.backends.embedded.frontend import components, values
from kpcosim.backends.embedded.frontend.context import Flattening
from kpcosim.backends.embedded.frontend.instances import Component
from kpcosim.backends.embedded.problems import (
    mistake,
)
from kpcosim.backends.embedded.syntax import Declaration, Node, StateSelect
from kpcosim.errors import suggestion

_KEPT = ("start", "min", "max", "nominal")


def declaration(work: Flattening, component: Component) -> Declaration:
    work.variables[component.name] = component
    kind = values.type_of(component)
    given = _modified_attributes(component)

    def attribute(name: str) -> Node | None:
        value = components.attribute(work, component, name) if name in given else None
        return value.node if value else None

    def known(name: str) -> tuple[Scalar, ...]:
        node = attribute(name)
        if node is None:
            return ()
        what = f"'{name}' of '{component.name}'"
        return tuple(components.required(work, node, component.place, what).flat)

    binding = components.binding(work, component)
    attributes = {}
    for name in _KEPT:
        if node := attribute(name):
            attributes[name] = node
    if isinstance(kind, tuple) and not component.is_parameter:
        attributes.setdefault("start", attributes.get("min", values.literal(1).node))
    variability = component.variability
    # The flat model has strings and external objects as parameters only.
    is_text = kind == "String" and binding and components.is_steady(work, binding.node)
    if variability != "constant" and (is_text or component.type.is_object):
        variability = "parameter"
    # An input's fixed value is its default. One that follows a variable makes it no input.
    is_input = component.causality == "input"
    is_driven = is_input and binding and not components.is_steady(work, binding.node)
    units = set(known("unit"))
    descriptions = (
        *(layer.modification.description for layer in component.layers),
        *(element.description for element, _ in component.declarations),
    )
    return Declaration(
        name=component.name,
        type=values.base_type(kind),
        variability=variability,
        port="" if is_driven else _port(component),
        shape=components.shape(work, component),
        locked=not component.prefixes.isdisjoint(("final", "protected")),
        evaluate="evaluate" in component.prefixes,
        fixed=tuple(map(bool, known("fixed"))) or None,
        binding=binding.node if binding else None,
        attributes=attributes,
        unit=units.pop() if len(units) == 1 else "",
        description=next(filter(None, descriptions), ""),
        place=component.place,
        state_select=StateSelect(int(max(known("stateSelect"), default=StateSelect.DEFAULT))),
    )


def _modified_attributes(component: Component) -> set[str]:
    names = set()
    for layer in (*component.layers, *component.type.attributes):
        for name, (argument, *_) in layer.modification.arguments.items():
            if name not in components.ATTRIBUTES or argument.arguments or argument.element:
                text = f"the variable '{component.name}' has no attribute '{name}' of this form."
                raise mistake(argument.place, text + suggestion(name, components.ATTRIBUTES))
            names.add(name)
    return names


def _port(component: Component) -> Literal["input", "output", ""]:
    """Of the whole model: a public variable of it, or of one of its connectors or records."""
    *_, outermost = component.lineage()
    is_on_the_model = (
        outermost is component or outermost.type.kind == "connector" or outermost.causality
    )
    if not is_on_the_model or "protected" in component.prefixes or not component.causality:
        return ""
    return "input" if component.causality == "input" else "output"
