"""Tells a collapse from a fault.

Under a power load a voltage can fall to nothing between two samples. No bound is then seen to be
passed: the load's assert fails, or the surrogate's step has no solution.
"""

import re
from dataclasses import replace

from kpcosim.simulation.outcome import Outcome

_AT_A_LOAD = re.compile(
    r"At t = (\S+) s the assert at ZIPLoad\.mo:\d+ in load\[(\d+)\] failed: The voltage at a power"
)
_IN_A_STEP = re.compile(r"no solution that continues .* state \d+ \((V\[\d+\])\), at (\S+)\.")


def recognised(outcome: Outcome, *, our_wiring: bool) -> Outcome:
    """`our_wiring` says that `load[i]` of the FMU hangs at node i."""
    if outcome.status != "failed":
        return outcome
    if our_wiring and (found := _AT_A_LOAD.findall(outcome.message)):
        time, signal = float(found[-1][0]), f"V[{found[-1][1]}]"
        message = f"{signal} collapsed to zero under its power load at t = {time:.6g} s."
        return Outcome("diverged", time, message, signal)
    if step := _IN_A_STEP.search(outcome.message):
        message = (
            f"{step[1]} collapsed from {step[2]} in the step from t = {outcome.time:.6g} s, which "
            "has no solution at a positive voltage."
        )
        return replace(outcome, status="diverged", message=message, signal=step[1])
    return outcome
