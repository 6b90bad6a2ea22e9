"""A flat model's values at one instant, found without a C compiler."""

import casadi as ca
import numpy as np

from kpcosim.backends.embedded.equations import EquationReader
from kpcosim.backends.embedded.frontend.flattening import flatten
from kpcosim.backends.embedded.variables import Variables
from kpcosim.backends.source import ModelicaSource


def flat(folder, text, model="M"):
    (folder / "M.mo").write_text(text, encoding="utf-8")
    return flatten(ModelicaSource(folder / "M.mo", model))


def values(model, settings=None):
    """Each variable and `der(state)` at time 1, with the states at their start values.

    `settings` change parameters that the FMU would offer.
    """
    variables = Variables(model)
    scalars = {item.name: item for item in variables.all()}
    reader = EquationReader(variables)
    with variables.ops.setting(events=False):
        equations = [*reader.bindings(), *reader.read(model.equations)]
    errors = [item.left - item.right for item in equations] + [variables.time - 1]
    errors += [symbol - value for symbol, value in variables.calculated]
    unknowns = [variables.time, *(symbol for symbol, _ in variables.calculated)]
    named = {name: variables.value(name) for name in model.declarations}
    for name, value in (settings or {}).items():
        assert scalars[name].role == "parameter"
        scalars[name].default = value
    for item in scalars.values():
        if item.role in ("parameter", "unknown"):
            unknowns.append(item.value)
        if item.role == "parameter":
            errors.append(item.value - item.default)
        elif item.role == "unknown" and hash(item.value) in variables.derivatives:
            unknowns.append(variables.derivatives[hash(item.value)])
            errors.append(item.value - variables.start(item.value, 0.0))
            named[f"der({item.name})"] = np.fromiter(unknowns[-1:], object).reshape(())
    wanted = [ca.SX(ca.vertcat(*value.flat)) for value in named.values()]
    found = _where_zero(ca.vertcat(*errors), ca.vertcat(*unknowns), wanted)
    return {name: x.full().reshape(named[name].shape) for name, x in zip(named, found, strict=True)}


def _where_zero(errors, unknowns, wanted):
    """By Newton's method, which fails unless there are as many equations as unknowns."""
    newton = ca.Function("newton", [unknowns], [ca.jacobian(errors, unknowns), errors])
    x = np.ones(unknowns.numel())
    for _ in range(8):
        slope, error = (part.full() for part in newton(x))
        x -= np.linalg.solve(slope, error).ravel()
    return ca.Function("wanted", [unknowns], wanted).call([x])


def solved(folder, body, classes=""):
    return values(flat(folder, f"model M\n{body}\nend M;\n{classes}"))
