"""A python-control system, passed as `controller=`, as the keys of `kind = "linear"`."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from kpcosim.errors import InputError
from kpcosim.laws.linear import LinearTable
from kpcosim.scenario.kinds import kind_of
from kpcosim.scenario.overrides import Document

# Where the controller stands and what it is asked for. The other keys are the replaced law's own.
_KEPT = {
    *("nodes", "drives", "sampling", "converter", "input_limits"),
    *("voltage_reference", "input_reference", "measures", "reference"),
}


def write_systems(document: Document, given: Any) -> Any:
    """Write each such system into its table. Returns what else was given, or None."""
    if not isinstance(given, Mapping):
        if not _is_system(given):
            return given
        named = document.get("controllers")
        if not isinstance(named, dict):
            document["controller"] = _as_table(given, document.get("controller"))
            return None
        if len(named) != 1:
            return given  # which is refused, with the names to choose from
        given = dict.fromkeys(named, given)
    tables = document.get("controllers", {})
    others = {}
    for name, controller in given.items():
        if _is_system(controller) and name in tables:
            tables[name] = _as_table(controller, tables[name])
        else:
            others[name] = controller
    return others or None


def _is_system(value: Any) -> bool:
    """python-control takes a second to import, and whoever has a system has imported it."""
    control = sys.modules.get("control")
    return isinstance(value, getattr(control, "InputOutputSystem", ()))


def _as_table(system: Any, replaced: Any) -> Document:
    import control

    if not isinstance(system, control.TransferFunction | control.StateSpace):
        raise InputError(
            f"controller is a {type(system).__name__}. Pass a transfer function or a state space."
        )
    if not system.issiso():
        raise InputError(
            f"controller has {system.ninputs} inputs and {system.noutputs} outputs. Pass a system "
            "from the error to the output, with one of each. Each node gets an instance of it."
        )
    if system.isdtime(strict=True):
        raise InputError(
            "controller is a discrete-time system. Pass it in continuous time: kpcosim samples it "
            "by Tustin's rule, at the scenario's period and at any other."
        )
    function = control.tf(system)
    numerator = np.array(function.num[0][0], dtype=float)
    denominator = np.array(function.den[0][0], dtype=float)
    kept = replaced if isinstance(replaced, dict) else {}
    return {
        **{key: value for key, value in kept.items() if key in _KEPT},
        "kind": kind_of(LinearTable),
        "numerator": numerator.tolist(),
        "denominator": denominator.tolist(),
    }
