"""Tells a collapse from a fault.

Under a power load a voltage can fall to nothing between two samples. No bound is then seen to be
passed: the load's assert fails, or the surrogate's step has no solution.
"""

from dataclasses import replace

from kpcosim.base.failures import Failure, FailureKind
from kpcosim.base.signals import Role, role_of, signal_of, signal_with

_NO_VOLTAGE = 0.02  # V: twice that at which the library's load stops
# V²/P, in Ω. Under a large power, a solver's clock runs out of digits before the load stops.
_SHORT_CIRCUIT = 1e-6


def as_collapse(failure: Failure) -> Failure:
    """The collapse that a failure stands for, or else the failure itself."""
    is_of_voltage = role_of(signal_of(failure.signal or "")) is Role.VOLTAGE
    if failure.kind is FailureKind.NO_SOLUTION and is_of_voltage:
        return replace(failure, kind=FailureKind.COLLAPSE_IN_STEP)

    name = signal_with(Role.VOLTAGE, failure.last_values)
    powers = failure.last_values.get("load_power", ())
    if name is None or len(failure.last_values[name]) != len(powers):
        return failure
    for node, (V, P) in enumerate(zip(failure.last_values[name], powers, strict=True), 1):
        if P != 0 and (abs(V) <= _NO_VOLTAGE or V * V <= _SHORT_CIRCUIT * P):
            signal = f"{name}[{node}]"
            return Failure(FailureKind.COLLAPSE, value=V, time=failure.time, signal=signal)
    return failure
