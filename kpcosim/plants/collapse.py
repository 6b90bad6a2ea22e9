"""Tells a collapse from a fault.

Under a power load a voltage can fall to nothing between two samples. No bound is then seen to be
passed: the load's assert fails, or the surrogate's step has no solution.
"""

from dataclasses import replace

from kpcosim.base.failures import Failure, FailureKind

_NO_VOLTAGE = 0.02  # V: twice that at which the library's load stops
# V²/P, in Ω. Under a large power, a solver's clock runs out of digits before the load stops.
_SHORT_CIRCUIT = 1e-6


def as_collapse(failure: Failure) -> Failure:
    """The collapse that a failure stands for, or else the failure itself."""
    if failure.kind is FailureKind.NO_SOLUTION and (failure.signal or "").startswith("V["):
        return replace(failure, kind=FailureKind.COLLAPSE_IN_STEP)
    voltages, powers = (failure.last_values.get(name, ()) for name in ("V", "load_power"))
    if len(voltages) == len(powers):
        for node, (V, P) in enumerate(zip(voltages, powers, strict=True), 1):
            if P != 0 and (abs(V) <= _NO_VOLTAGE or V * V <= _SHORT_CIRCUIT * P):
                return Failure(
                    FailureKind.COLLAPSE, value=V, time=failure.time, signal=f"V[{node}]"
                )
    return failure
