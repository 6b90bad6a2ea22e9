"""Calls of functions and of records' constructors, and operators that a record defines."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

from kpcosim.backends.embedded.frontend import components, functions, references, values
from kpcosim.backends.embedded.frontend.context import Context
from kpcosim.backends.embedded.frontend.functions import Passed
from kpcosim.backends.embedded.frontend.instances import (
    Class,
    Component,
    Instance,
    Member,
    find_class,
)
from kpcosim.backends.embedded.frontend.modifiers import Layer
from kpcosim.backends.embedded.frontend.tree import Modification
from kpcosim.backends.embedded.frontend.values import Value, literal
from kpcosim.backends.embedded.problems import (
    mistake,
    refusal,
)
from kpcosim.backends.embedded.syntax import Node
from kpcosim.errors import InputError, suggestion

Argument = Value | Passed
Arguments = tuple[Sequence[Argument], Mapping[str, Argument]]  # by position, and by name

_LOAD_RESOURCE = ("ModelicaServices", "ExternalReferences", "loadResource")


def called(node: Node, context: Context) -> Passed | None:
    """The class that a reference names, if it names one. It may be found through components."""
    if not node.value and node.args[0].value in context.iterators:
        return None
    member: Member | None = references.first_member(node, context)
    for before, part in itertools.pairwise(node.args):
        if member is None or before.args:
            return None
        member = member.resolved
        if isinstance(member, Component) and (member.dimensions or member.is_variable):
            return None
        owner = member.view if isinstance(member, Class) else member.instance()
        if owner.primitive is not None and part.value not in owner.names:
            return None  # an enumeration's literal
        member = owner.declared(part.value, context.place)
    if isinstance(member, Class):
        return Passed(member.resolved, {})
    passed: Passed | None = context.work.passed.get(member) if member else None
    return passed


def arguments(nodes: Sequence[Node], context: Context) -> Arguments:
    positional = []
    named = {}
    for node in nodes:
        if node.kind == "named" and node.value not in named:
            named[node.value] = _argument(node.args[0], context)
        elif named:
            raise mistake(context.place, "an argument is given twice, or follows a named one.")
        else:
            positional.append(_argument(node, context))
    return positional, named


def _argument(node: Node, context: Context) -> Argument:
    if node.kind == "partial":
        found = called(node.args[0], context)
        positional, named = arguments(node.args[1:], context)
        given = {name: value for name, value in named.items() if isinstance(value, Value)}
        if found is None or positional or len(given) < len(named):
            raise refusal("this way to pass a function", context.place)
        return Passed(found.function, {**found.given, **given})
    found = called(node, context) if node.kind == "reference" else None
    return found if found and found.function.view.kind == "function" else context.value(node)


def apply(target: Passed, given: Arguments, context: Context) -> Value:
    function = target.function
    view = target.function.view
    if view.is_object:
        return apply(Passed(member_class(view, "constructor", context), {}), given, context)
    if view.kind == "function":
        if _loads_resource(view, context):
            return _resource(_matched(view, given, context)["uri"], context)
        return _call(function, _matched(view, given, context, target.given), context)
    positional, named = given
    if isinstance(view.primitive, tuple) and len(positional) == 1 and not named:
        number = _plain(positional[0], context)
        values.require(number, "Integer", None, context.place, "an enumeration's number")
        return number._replace(type=view.primitive)
    if view.kind == "record":
        return overloaded("constructor", [view], given, context) or _record(view, given, context)
    raise mistake(context.place, f"'{function.name}' is a {view.kind}, and cannot be called.")


def member_class(view: Instance, name: str, context: Context) -> Class:
    member = view.declared(name, context.place)
    if not isinstance(member, Class):
        raise mistake(context.place, f"'{member.name}' must be a function.")
    return member


def _plain(argument: Argument, context: Context) -> Value:
    if isinstance(argument, Passed):
        raise mistake(context.place, f"the function '{argument.function.name}' is no value.")
    return argument


def _inputs(view: Instance) -> list[Component]:
    if view.kind == "function":
        return functions.ports(view, "input")
    return [item for item in view.components() if _is_constructor_input(item)]


def _is_constructor_input(member: Component) -> bool:
    is_settled = not member.prefixes.isdisjoint(("constant", "final")) and member.has_binding
    return "protected" not in member.prefixes and not is_settled


def _matched(
    view: Instance, given: Arguments, context: Context, bound: Mapping[str, Value] = {}
) -> dict[str, Argument]:
    """The arguments by their inputs' names. `bound` are those of `function f(k = 1)`."""
    inputs = [item for item in _inputs(view) if item.identifier not in bound]
    names = [item.identifier for item in inputs]
    positional, named = given
    if len(positional) > len(names):
        raise mistake(context.place, f"'{view.name}' takes {len(names)} arguments at most.")
    matched = dict(zip(names, positional, strict=False))
    for name in named:
        if name not in names or name in matched:
            text = f"'{view.name}' has no input '{name}' that is still open."
            raise mistake(context.place, text + suggestion(name, set(names) - set(matched)))
    matched |= named
    for item in inputs:
        if item.identifier not in matched and not item.has_binding and item.is_variable:
            raise mistake(context.place, f"'{view.name}' needs the argument '{item.identifier}'.")
    return matched | dict(bound)


def _record(view: Instance, given: Arguments, context: Context) -> Value:
    bindings = {
        name: [Modification(context.place, {}, Node("value", _plain(value, context)))]
        for name, value in _matched(view, given, context).items()
    }
    layer = Layer(Modification(context.place, bindings), context.scope)
    instance = Instance(view.source, "", "none", view.parent).expand([layer])
    return references.record(instance, context)


def _call(function: Class, given: Mapping[str, Argument], context: Context) -> Value:
    passed = {name: item for name, item in sorted(given.items()) if isinstance(item, Passed)}
    callee = functions.callee(context.work, function, passed, context.place)
    nodes: list[Node] = []
    mapped: dict[str, Value] = {}  # arrays for inputs of fewer dimensions
    surplus = set()  # how many dimensions each of those has too many
    for item in callee.inputs:
        kind = values.type_of(item)
        rank = len(item.dimensions)
        value = given.get(item.identifier)
        if value is None:
            nodes += (Node("default") for _ in _variables(item))
        elif isinstance(value, Value) or item.type.kind != "function":
            value = _plain(value, context)
            what = f"the argument '{item.identifier}' of '{function.name}'"
            values.require(value, kind, max(rank, value.rank), context.place, what)
            nodes += (leaf.node for leaf in values.leaves(value, kind))
            if value.rank > rank:
                mapped[item.identifier] = value
                surplus.add(value.rank - rank)
    for item in callee.inputs:
        if item.identifier in passed:
            nodes += (value.node for value in passed[item.identifier].given.values())
    if len(surplus) > 1 or (mapped and len(callee.outputs) != 1):
        raise mistake(context.place, f"these arrays do not fit the inputs of '{function.name}'.")
    maps_records = any(value.member for value in mapped.values())
    if mapped and (maps_records or not callee.outputs[0].is_variable):
        calls = []
        for row in element_wise(list(mapped.values()), context):
            elements = dict(zip(mapped, row, strict=True))
            calls.append(_call(function, {**given, **elements}, context))
        return values.stacked(calls, calls[0].type)
    call = Node("call", callee.key, tuple(nodes), context.place)
    results = (Node("result", k, (call,)) if k else call for k in itertools.count())
    outputs = tuple(_output(item, results, max(surplus, default=0)) for item in callee.outputs)
    if not outputs:
        return Value(call, "nothing")
    return outputs[0]._replace(outputs=outputs)


def element_wise(operands: Sequence[Value], context: Context) -> list[list[Value]]:
    """Arrays of one size, taken apart along their first dimension."""
    parts = [references.elements(operand, context) for operand in operands]
    if not all(parts) or len({len(part or ()) for part in parts}) > 1:
        raise refusal("this operation on arrays of records of these sizes", context.place)
    return [list(row) for row in zip(*filter(None, parts), strict=True)]


def _variables(component: Component) -> Iterator[Component]:
    if component.is_variable:
        yield component
    else:
        for member in component.type.components():
            yield from _variables(member)


def _output(component: Component, results: Iterator[Node], outer: int) -> Value:
    kind = values.type_of(component)
    rank = outer + len(component.dimensions)
    if component.is_variable:
        return Value(next(results), kind, rank)
    members = {x.identifier: _output(x, results, rank) for x in component.type.components()}
    if not members:
        raise refusal("an output that is an empty record", component.place)

    def member(name: str) -> Value:
        component.type.declared(name, component.place)
        return members[name]

    return Value(next(iter(members.values())).node, kind, rank, member)


def overloaded(
    symbol: str, owners: Sequence[Instance], given: Arguments, context: Context
) -> Value | None:
    """The one function of a record's operator that takes these arguments as they are (MLS 14)."""
    fitting = {}
    for owner in owners:
        for function in _operator_functions(owner, symbol, context):
            matched = _exactly(function.view, given, context)
            if matched is not None:
                fitting[function.definition] = function, matched
    if len(fitting) > 1:
        raise mistake(context.place, f"more than one function of '{symbol}' takes these operands.")
    if not fitting:
        return None
    [(function, arguments)] = fitting.values()
    return _call(function, arguments, context)


def _operator_functions(owner: Instance, symbol: str, context: Context) -> list[Class]:
    """An `operator function`, or the functions of an `operator`."""
    name = f"'{symbol}'"
    if name not in owner.names:
        return []
    operator = member_class(owner, name, context).view
    if operator.kind == "function":
        return [operator.source]
    return [member for member in map(operator.member, operator.names) if isinstance(member, Class)]


def _exactly(view: Instance, given: Arguments, context: Context) -> dict[str, Argument] | None:
    """The arguments by name, if each has just the type and the dimensions of its input."""
    inputs = {item.identifier: item for item in _inputs(view)}
    try:
        matched = _matched(view, given, context)
    except InputError:
        return None
    for name, value in matched.items():
        if isinstance(value, Passed) or value.rank != len(inputs[name].dimensions):
            return None
        if not values.fits(value.type, values.type_of(inputs[name])):
            return None
    left_out = [item for name, item in inputs.items() if name not in matched]
    return matched if all(item.is_variable for item in left_out) else None


def _loads_resource(function: Instance, context: Context) -> bool:
    """Whether it is the one function that the standard library leaves for each tool to write."""
    top = context.scope.top
    bases = [scope.definition for scope in function.scopes]
    library, *_, name = _LOAD_RESOURCE
    if not any(base.name == name for base in bases) or not top.find(library):
        return False
    return find_class(top, _LOAD_RESOURCE, context.place).definition in bases


def _resource(argument: Argument, context: Context) -> Value:
    """The path of a URI such as `modelica://Library/Resources/table.txt`."""
    node = _plain(argument, context).node
    uri = str(components.required(context.work, node, context.place, "a resource's name").item())
    scheme, owner, path, _, _ = urlsplit(uri)
    if scheme == "modelica":
        found = find_class(context.scope.top, tuple(owner.split(".")), context.place)
        target = Path(found.definition.place.file).parent / unquote(path).lstrip("/")
    else:
        target = Path(url2pathname(path) if scheme == "file" else uri)
    return literal(target.absolute().as_posix())
