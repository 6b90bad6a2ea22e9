"""The scalars of a flat model: which are symbols, which are numbers, and which follow others."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import casadi as ca
import numpy as np

from kpcosim.backends.embedded import arrays, limits
from kpcosim.backends.embedded.algorithms import Interpreter
from kpcosim.backends.embedded.arrays import Array, Scalar, box, symbolic
from kpcosim.backends.embedded.problems import (
    Invalid,
    Uncovered,
    located,
    mistake,
    refusal,
)
from kpcosim.backends.embedded.scalars import Operations, symbols
from kpcosim.backends.embedded.sorting import resolve, substitute
from kpcosim.backends.embedded.syntax import Declaration, FlatModel, Node, StateSelect, element_name

Role = Literal["constant", "parameter", "calculated", "free", "input", "unknown"]


class Flags(NamedTuple):
    """What the runtime tells the equations, in the order of `runtime/plant/model.h`."""

    initial: ca.SX
    terminal: ca.SX
    after: ca.SX  # the present instant has passed, so that `time > t` holds as `time >= t` does
    homotopy: ca.SX  # from 0, for the simplified equations, to 1
    slack: ca.SX  # by which a margin may be negative
    zero: ca.SX


class Shaping(Exception):
    """The equations depend on the values of these parameters, so the build must start again."""

    def __init__(self, names: set[str]) -> None:
        self.names = names


@dataclass(eq=False)
class FlatVariable:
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

    def __init__(self, model: FlatModel, held: Collection[int] = ()) -> None:
        self.model = model
        model.budget.spent = 0  # a build may read the equations several times
        self.time = ca.SX.sym("time")
        self.ops = Operations({hash(self.time)}, model.place, self._fix, held)
        self.flags = Flags._make([*map(ca.SX.sym, Flags._fields[:-1]), self.ops.constants.zero])
        self.evaluator = Interpreter(model, self, self.ops)  # of bindings and attributes
        self.scalars: dict[str, list[FlatVariable]] = {}
        self.by_symbol: dict[int, FlatVariable] = {}
        self.steady: set[int] = set()  # hashes of the parameters' symbols
        self.calculated: list[tuple[ca.SX, ca.SX]] = []  # each from those before it
        self.derivatives: dict[int, ca.SX] = {}  # by the hash of what they are of
        self.guesses: dict[int, Scalar] = {}  # the start values that symbols take from an alias
        self._frozen = self._structural()
        self._values: dict[str, Array] = {"time": box(self.time)}
        self._attributes: dict[tuple[str, str], Array] = {}
        self._pending: set[str] = set()

    def all(self) -> list[FlatVariable]:
        for name in self.model.declarations:
            self.value(name)
        return [item for name in self.model.declarations for item in self.scalars[name]]

    def value(self, name: str) -> Array:
        if name not in self._values:
            if name not in self.model.declarations:
                raise Uncovered(f"this use of the name '{name}'")
            self._declare(self.model.declarations[name])
        return self._values[name]

    def derivative(self, expression: Scalar) -> Scalar:
        """With respect to time, by the chain rule."""
        if not symbolic(expression):
            return 0
        total = 0
        for symbol in ca.symvar(expression):
            if hash(symbol) not in self.ops.varying:
                continue
            if expression.is_symbolic():
                return self.rate(symbol)
            self.model.budget.spend(ca.n_nodes(expression) // 2)
            total += ca.jacobian(expression, symbol) * self.rate(symbol)
        return ca.densify(total) if symbolic(total) else total

    def rate(self, symbol: ca.SX) -> Scalar:
        """The symbol of its derivative, which is made when it is first asked for."""
        if hash(symbol) == hash(self.time):
            return 1
        if hash(symbol) not in self.derivatives:
            variable = self.by_symbol.get(hash(symbol))
            if variable is None:
                raise Uncovered("'der' of a 'delay'")
            if variable.role == "input":
                raise Invalid(
                    f"this needs the derivative of the input '{variable.name}', which an FMU is "
                    "not given. Filter the input, or put a resistance between it and a capacitor."
                )
            bare = replace(variable.declaration, port="", fixed=None, attributes={}, unit="")
            bare = replace(bare, state_select=StateSelect.DEFAULT)
            rate = FlatVariable(f"der({variable.name})", bare, 0, "unknown", None)
            self._make_symbol(rate, "unknown")
            self.derivatives[hash(symbol)] = rate.value
        return self.derivatives[hash(symbol)]

    def keep_rates(self, used: set[int]) -> None:
        """Forgets the derivatives that are not among these symbols, nor lead to one that is."""
        for key, rate in reversed(list(self.derivatives.items())):
            if hash(rate) not in used and hash(rate) not in self.derivatives:
                del self.derivatives[key]

    def _fix(self, value: Scalar) -> None:
        """Has the build start again with numbers for its parameters, if it holds nothing else."""
        used = symbols(value)
        if not used <= self.steady:
            return
        names = {self.by_symbol[key].declaration.name for key in used} - self._frozen
        if names:
            raise Shaping(names)

    def attribute(self, variable: FlatVariable, name: str) -> Scalar:
        """Its start, min, max or nominal, or None."""
        declaration = variable.declaration
        node = declaration.attributes.get(name)
        if node is None:
            return None
        if (declaration.name, name) not in self._attributes:
            self._attributes[declaration.name, name] = self.before_the_run(declaration, node)
        return self._attributes[declaration.name, name].flat[variable.position]

    def start(self, symbol: ca.SX, default: Scalar = None) -> Scalar:
        variable = self.by_symbol.get(hash(symbol))
        start = self.attribute(variable, "start") if variable else None
        return default if start is None else start

    def guess(self, symbol: ca.SX) -> Scalar:
        """From which a loop is solved."""
        return self.start(symbol, self.guesses.get(hash(symbol), 0.0))

    def has_guess(self, symbol: ca.SX) -> bool:
        return hash(symbol) in self.guesses or self.start(symbol) is not None

    def by_default(self, values: list[Scalar]) -> list[float]:
        """With the parameters as the model gives them. NaN for what only the run knows."""
        if any(map(symbolic, values)):
            known = [item for item in self.by_symbol.values() if item.role == "parameter"]
            given = [*(item.value for item in known), *(symbol for symbol, _ in self.calculated)]
            numbers = [*(item.default for item in known), *(value for _, value in self.calculated)]
            values = substitute(values, given, resolve(given, numbers))
        return [np.nan if symbols(value) else float(value) for value in values]

    def before_the_run(self, declaration: Declaration, node: Node) -> Array:
        """A binding or an attribute, whatever equation happens to ask for it."""
        ops = self.ops
        with ops.setting(guard=True, watching=False):
            value = self.evaluator.value(node, declaration.place)
        zero = {hash(self.flags.zero)}
        if any(symbols(item) - self.steady - zero for item in value.flat):
            name = declaration.name
            text = (
                f"a value or attribute of '{name}' must be fixed, and this one changes in the run."
            )
            if declaration.port == "input" and node is declaration.binding:
                raise refusal(f"a default of the input '{name}' that changes", declaration.place)
            raise mistake(declaration.place, text)
        return fitted(value, declaration)

    def _declare(self, declaration: Declaration) -> None:
        name = declaration.name
        if name in self._pending:
            raise mistake(declaration.place, f"the value of '{name}' depends on itself.")
        self._pending.add(name)
        variables = [
            FlatVariable(element_name(name, index), declaration, position, "unknown", None)
            for position, index in enumerate(np.ndindex(declaration.shape))
        ]
        if declaration.is_parameter:
            self._bind(declaration, variables)
        elif declaration.type not in ("Real", "Integer", "Boolean"):
            raise refusal(f"String variables that are no parameters ('{name}')", declaration.place)
        else:
            for variable in variables:
                self._make_symbol(variable, "input" if declaration.port == "input" else "unknown")
        self.scalars[name] = variables
        self._values[name] = arrays.pack((item.value for item in variables), declaration.shape)

    def _make_symbol(self, variable: FlatVariable, role: Role) -> None:
        variable.role = role
        variable.value = ca.SX.sym(variable.name)
        self.by_symbol[hash(variable.value)] = variable
        if role not in ("input", "unknown"):
            self.steady.add(hash(variable.value))
        elif variable.declaration.type == "Real":
            self.ops.varying.add(hash(variable.value))

    def _bind(self, declaration: Declaration, variables: list[FlatVariable]) -> None:
        name = declaration.name
        place = declaration.place
        frozen = name in self._frozen
        is_open = declaration.fixed is not None and not declaration.binding
        free = [item for item in variables if is_open and not item.fixed]
        for variable in free:
            if name in self.model.shaping or declaration.type == "String":
                raise refusal(f"fixed = false on the structural parameter '{name}'", place)
            self._make_symbol(variable, "free")
        if len(free) == len(variables):
            return
        node = declaration.binding or declaration.attributes.get("start")
        if node is None:
            raise mistake(place, f"the parameter '{name}' has no value. Give it one.")
        values: Iterable[Scalar] = self.before_the_run(declaration, node).flat
        for variable, value in zip(variables, values, strict=True):
            if variable.role == "free":
                continue
            if symbolic(value) and value.is_constant():
                value = float(value)
            if symbolic(value):
                self._calculate(variable, value)
                continue
            _check_number(variable, value)
            if frozen or declaration.locked:
                variable.role = "constant"
                variable.value = value
            else:
                self._make_symbol(variable, "parameter")
                variable.default = float(value)

    def _calculate(self, variable: FlatVariable, value: ca.SX) -> None:
        """A dependent parameter is stored, unless it is an alias or follows a free one."""
        variable.role = "calculated"
        variable.value = value
        sources = [self.by_symbol[key] for key in symbols(value) if key in self.by_symbol]
        if not value.is_symbolic() and not any(source.role == "free" for source in sources):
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
            if item.is_parameter and item.name not in frozen:
                frozen.add(item.name)
                node = item.binding or item.attributes.get("start")
                if node:
                    pending += self.uses(node)
        return frozen

    def uses(self, node: Node) -> Iterator[str]:
        """The declarations whose values an expression may read."""
        if node.kind == "name" and node.value in self.model.declarations:
            yield node.value
        is_size = node.is_a("builtin", "size")  # which does not read its first argument's value
        for argument in node.args[1:] if is_size else node.args:
            yield from self.uses(argument)


def _check_number(parameter: FlatVariable, value: Scalar) -> None:
    declaration = parameter.declaration
    if declaration.type == "Integer":
        with located(declaration.place):
            what = f"the Integer '{parameter.name}' has the magnitude {{}}"
            limits.require_at_most(abs(value), limits.LARGEST_INTEGER, what)


def fitted(value: Array, declaration: Declaration) -> Array:
    """The value in the declaration's size. `each` leaves it with fewer axes."""
    shape = declaration.shape
    are_both_empty = not value.size and 0 in shape
    if value.shape != shape[len(shape) - value.ndim :] and not are_both_empty:
        sizes = f"the size {list(shape)}, and is given a value of size {list(value.shape)}"
        raise mistake(declaration.place, f"'{declaration.name}' has {sizes}.")
    return np.broadcast_to(value, shape) if value.size else value.reshape(shape)
