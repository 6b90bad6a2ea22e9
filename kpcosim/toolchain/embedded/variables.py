"""The scalars of a flat model: which are symbols, which are numbers, and which follow others."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import casadi as ca
import numpy as np

from kpcosim.errors import InputError
from kpcosim.toolchain.embedded import arrays
from kpcosim.toolchain.embedded.algorithms import Interpreter
from kpcosim.toolchain.embedded.arrays import Array, Scalar, box, symbolic
from kpcosim.toolchain.embedded.scalars import Operations
from kpcosim.toolchain.embedded.sorting import resolve, substitute
from kpcosim.toolchain.embedded.syntax import Declaration, FlatModel, Node, Uncovered, refusal

Role = Literal["constant", "parameter", "calculated", "free", "input", "unknown"]
Component = dict[str, Any]  # a member's name -> its Declaration, or {subscripts: Component}


@dataclass(eq=False)
class Variable:
    """One scalar. A free parameter is one that the initial equations determine."""

    name: str
    declaration: Declaration
    position: int
    role: Role
    value: Scalar  # what stands for it in equations
    default: float = 0.0  # of an input, or of a parameter that can be set

    @property
    def fixed(self) -> bool:
        given = self.declaration.fixed
        return given[self.position % len(given)] if given else False


class Variables:
    """Evaluates each declaration when it is first used, so that bindings come out in order."""

    def __init__(self, model: FlatModel) -> None:
        self.model = model
        self.time = ca.SX.sym("time")
        self.ops = Operations({hash(self.time)}, model.place)
        self.evaluator = Interpreter(model, self, self.ops)
        self.scalars: dict[str, list[Variable]] = {}
        self.by_symbol: dict[int, Variable] = {}
        self.calculated: list[tuple[ca.SX, ca.SX]] = []  # each from those before it
        self.derivatives: dict[int, ca.SX] = {}  # by the state's hash
        self.top = _component_tree(model.declarations.values())
        self._frozen = self._structural()
        self._values: dict[str, Array] = {"time": box(self.time)}
        self._attributes: dict[tuple[str, str], Array] = {}
        self._pending: set[str] = set()

    def all(self) -> list[Variable]:
        for name in self.model.declarations:
            self.value(name)
        return [item for name in self.model.declarations for item in self.scalars[name]]

    def value(self, name: str) -> Array:
        if name not in self._values:
            if name in self.model.declarations:
                self._declare(self.model.declarations[name])
            elif name in self.model.enumerators:
                return box(self.model.enumerators[name])
            else:
                return self.member(self.top, name)
        return self._values[name]

    def member(self, component: Scalar, name: str) -> Array:
        if not isinstance(component, dict) or name not in component:
            raise Uncovered(f"this use of the name '{name}'")
        found = component[name]
        return self.value(found.name) if isinstance(found, Declaration) else instances(found)

    def derivative(self, expression: Scalar) -> Scalar:
        total = 0
        for symbol in ca.symvar(expression) if symbolic(expression) else ():
            if hash(symbol) in self.ops.varying:
                total += ca.jacobian(expression, symbol) * self._rate(symbol)
        return total

    def _rate(self, symbol: ca.SX) -> Scalar:
        if hash(symbol) == hash(self.time):
            return 1
        variable = self.by_symbol.get(hash(symbol))
        if variable is None or variable.declaration.type != "Real":
            raise Uncovered("'der' of a derivative, or of something that jumps")
        if variable.role == "input":
            raise Uncovered(f"'der' of the input '{variable.name}'")
        if hash(symbol) not in self.derivatives:
            self.derivatives[hash(symbol)] = ca.SX.sym(f"der({variable.name})")
            self.ops.varying.add(hash(self.derivatives[hash(symbol)]))
        return self.derivatives[hash(symbol)]

    def attribute(self, variable: Variable, name: str) -> Scalar:
        """Its start, min, max or nominal, or None."""
        declaration = variable.declaration
        if (node := getattr(declaration, name)) is None:
            return None
        if (declaration.name, name) not in self._attributes:
            self._attributes[declaration.name, name] = self._before_the_run(declaration, node)
        return self._attributes[declaration.name, name].flat[variable.position]

    def start(self, symbol: ca.SX, default: float | None = None) -> Scalar:
        variable = self.by_symbol.get(hash(symbol))
        start = variable and self.attribute(variable, "start")
        return default if start is None else start

    def by_default(self, values: list[Scalar]) -> list[float]:
        """With the parameters as the model gives them."""
        known = [item for item in self.by_symbol.values() if item.role in ("parameter", "free")]
        symbols = [*(item.value for item in known), *(symbol for symbol, _ in self.calculated)]
        numbers = [*(item.default for item in known), *(value for _, value in self.calculated)]
        if any(map(symbolic, values)):
            values = substitute(values, symbols, resolve(symbols, numbers))
        return [float(value) for value in values]

    def _before_the_run(self, declaration: Declaration, node: Node) -> Array:
        """A binding or an attribute, whatever equation happens to ask for it."""
        ops = self.ops
        with ops.setting("guard", True), ops.setting("watching", False):
            value = self.evaluator.value(node, declaration.place)
        symbols = (hash(s) for item in value.flat if symbolic(item) for s in ca.symvar(item))
        if not ops.varying.isdisjoint(symbols):
            what = f"a value or attribute of '{declaration.name}' that changes during the run"
            raise refusal(what, declaration.place)
        return fitted(value, declaration)

    def _declare(self, declaration: Declaration) -> None:
        name = declaration.name
        if name in self._pending:
            raise InputError(f"{declaration.place}: the value of '{name}' depends on itself.")
        self._pending.add(name)
        variables = [
            Variable(element_name(name, index), declaration, position, "unknown", None)
            for position, index in enumerate(np.ndindex(declaration.shape))
        ]
        if declaration.variability != "varying":
            self._bind(declaration, variables)
        elif declaration.type == "String":
            raise refusal(f"String variables ('{name}')", declaration.place)
        else:
            is_input = declaration.port == "input" and declaration.binding is None
            for variable in variables:
                self._make_symbol(variable, "input" if is_input else "unknown")
                self.ops.varying.add(hash(variable.value))
        self.scalars[name] = variables
        self._values[name] = arrays.pack((item.value for item in variables), declaration.shape)

    def _make_symbol(self, variable: Variable, role: Role) -> None:
        variable.role, variable.value = role, ca.SX.sym(variable.name)
        self.by_symbol[hash(variable.value)] = variable

    def _bind(self, declaration: Declaration, variables: list[Variable]) -> None:
        name, place = declaration.name, declaration.place
        frozen = name in self._frozen
        if declaration.fixed and not any(declaration.fixed) and not declaration.binding:
            if frozen:
                raise refusal(f"fixed = false on the structural parameter '{name}'", place)
            for variable in variables:
                self._make_symbol(variable, "free")
            return
        if not variables:
            return
        if (node := declaration.binding or declaration.start) is None:
            raise InputError(f"{place}: the parameter '{name}' has no value. Give it one.")
        values: Iterable[Scalar] = self._before_the_run(declaration, node).flat
        for variable, value in zip(variables, values, strict=True):
            if symbolic(value) and value.is_constant():
                value = float(value)
            if symbolic(value):
                if frozen:
                    raise refusal(f"this way to give the structural '{name}' its value", place)
                self._calculate(variable, value)
            elif frozen or declaration.locked:
                variable.role, variable.value = "constant", value
            else:
                self._make_symbol(variable, "parameter")
                variable.default = float(value)

    def _calculate(self, variable: Variable, value: ca.SX) -> None:
        variable.role, variable.value = "calculated", value
        sources = (self.by_symbol[hash(symbol)] for symbol in ca.symvar(value))
        if not value.is_symbolic() and all(source.role != "free" for source in sources):
            self._make_symbol(variable, "calculated")
            self.calculated.append((variable.value, value))

    def _structural(self) -> set[str]:
        """What the front end may have built into the equations, and so must stay as it is."""
        declarations = self.model.declarations
        pending = [*self.model.shaping]
        pending += [
            name
            for name, item in declarations.items()
            if item.type != "Real" or item.variability == "constant" or item.evaluate
        ]
        frozen = set()
        while pending:
            item = declarations[pending.pop()]
            if item.variability != "varying" and item.name not in frozen:
                frozen.add(item.name)
                if node := item.binding or item.start:
                    pending += self.uses(node)
        return frozen

    def uses(self, node: Node) -> Iterator[str]:
        """The declarations whose values an expression may read."""
        if node.kind == "name" and node.value in self.model.declarations:
            yield node.value
        elif node.kind == "field":
            declarations = self.model.declarations.values()
            yield from (item.name for item in declarations if item.path[-1][0] == node.value)
        sizes_only = node.kind == "builtin" and node.value in ("size", "ndims")
        for argument in node.args[sizes_only:]:
            yield from self.uses(argument)


def element_name(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{','.join(str(i + 1) for i in index)}]" if index else name


def fitted(value: Array, declaration: Declaration) -> Array:
    """The value in the declaration's size. `each` leaves it with fewer axes."""
    shape = declaration.shape
    if value.shape != shape[len(shape) - value.ndim :] and (value.size or 0 not in shape):
        sizes = f"size {list(value.shape)} for '{declaration.name}' of size {list(shape)}"
        raise refusal(f"a value of {sizes}", declaration.place)
    return np.broadcast_to(value, shape) if value.size else value.reshape(shape)


def instances(components: dict[tuple[int, ...], Component]) -> Array:
    shape = max(components)
    if len(components) != np.prod(shape):
        raise Uncovered("an array of components of which some have no variables")
    return arrays.pack((components[index] for index in sorted(components)), shape)


def _component_tree(declarations: Iterable[Declaration]) -> Component:
    top: Component = {}
    for declaration in declarations:
        component = top
        for name, subscripts in declaration.path[:-1]:
            component = component.setdefault(name, {}).setdefault(subscripts, {})
        component[declaration.path[-1][0]] = declaration
    return top
