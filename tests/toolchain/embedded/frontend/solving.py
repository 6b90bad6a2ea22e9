"""A flat model's values at one instant, found without a C compiler."""

import casadi as ca
import numpy as np

from kpcosim.toolchain.embedded import arrays
from kpcosim.toolchain.embedded.algorithms import Interpreter
from kpcosim.toolchain.embedded.frontend.flattening import flatten
from kpcosim.toolchain.embedded.scalars import Operations
from kpcosim.toolchain.embedded.syntax import Node
from kpcosim.toolchain.source import ModelicaSource


def flat(folder, text, model="M"):
    (folder / "M.mo").write_text(text, encoding="utf-8")
    return flatten(ModelicaSource(folder / "M.mo", model))


class Instant:
    """At time 1, with each state at its start value, and the parameters in `settings` changed."""

    def __init__(self, model, settings=None):
        self.model = model
        self.values = {"time": arrays.box(1.0)}
        self.values |= {name: arrays.box(value) for name, value in (settings or {}).items()}
        self.rates = {}
        self.interpreter = Interpreter(model, self, Operations(set(), model.place))

    def evaluate(self, node):
        return self.interpreter.value(node, self.model.place)

    def value(self, name):
        if name not in self.values:
            item = self.model.declarations[name]
            if item.variability in ("constant", "parameter"):
                self.values[name] = self.evaluate(item.binding)
            else:
                symbols = (ca.SX.sym(name) for _ in np.ndindex(item.shape))
                self.values[name] = arrays.pack(symbols, item.shape)
        return self.values[name]

    def derivative(self, symbol):
        return self.rates.setdefault(hash(symbol), ca.SX.sym("rate"))

    def solve(self):
        """Each variable and `der(state)`, by Newton's method. There must be just one solution."""
        varying = [x for x in self.model.declarations.values() if x.variability == "varying"]
        equations = [equation.residual for equation in self.model.equations]
        equations += [
            Node("operator", "Sub", (Node("name", x.name), x.binding)) for x in varying if x.binding
        ]
        residuals = [x for equation in equations for x in self.evaluate(equation).flat]
        named = {item.name: self.value(item.name) for item in varying}
        for item in varying:
            if (
                not item.shape
                and (rate := self.rates.get(hash(named[item.name].item()))) is not None
            ):
                named[f"der({item.name})"] = arrays.box(rate)
                residuals.append(named[item.name].item() - self.evaluate(item.start).item())
        unknowns = ca.vertcat(*(x for value in named.values() for x in value.flat))
        errors = ca.vertcat(*residuals)
        newton = ca.Function("newton", [unknowns], [ca.jacobian(errors, unknowns), errors])
        x = np.ones(unknowns.numel())
        for _ in range(8):
            slope, error = (part.full() for part in newton(x))
            x -= np.linalg.solve(slope, error).ravel()
        parts = np.split(x, np.cumsum([value.size for value in named.values()]))
        return {
            name: part.reshape(named[name].shape) for name, part in zip(named, parts, strict=False)
        }


def solved(folder, body, classes="", settings=None):
    return Instant(flat(folder, f"model M\n{body}\nend M;\n{classes}"), settings).solve()
