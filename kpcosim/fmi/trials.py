"""What an FMU does where its description cannot be relied on, tried on instances that may break.

After an error the standard allows no further call. So what may fail is never first tried in a run.
"""

import contextlib

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.errors import SimulationError
from kpcosim.fmi.binding import Binding
from kpcosim.fmi.exchange import ModelExchange, model_exchange
from kpcosim.fmi.instance import InstanceSetup
from kpcosim.fmi.ranges import RangeLimit, declared_limits, input_ranges, inward, state_ranges

# Each failure costs a new instance. The limits after so many are taken as information.
_MOST_FAILURES = 64
_EXCITATION = 1e-2  # of each value's size, in the history that may be remembered
_REMEMBERED = 1e-6  # of the response to that, and well above the noise of an FMU's own iterations


def has_failing_derivatives(setup: InstanceSetup) -> bool:
    """Whether it offers directional derivatives, and returns an error when asked for them."""
    with contextlib.suppress(SimulationError), model_exchange(setup) as system:
        return system.sensitivity.is_refused(0.0, system.start_state, system.start_inputs)
    return False  # it does not start, and the run will say why


def enforced_limits(setup: InstanceSetup) -> tuple[RangeLimit, ...]:
    """The declared limits on which the FMU can be evaluated, and just beyond which it cannot."""
    untried = declared_limits(setup.binding)
    enforced = []
    for _ in range(_MOST_FAILURES):
        if not untried:
            break
        with model_exchange(setup) as system:
            while untried:
                limit = untried.pop(0)
                if not _accepts(system, limit, 0.0):
                    break
                if not _accepts(system, limit, system.sensitivity.step):
                    enforced.append(limit)
                    break
    return tuple(enforced)


def limits_at_the_start(binding: Binding, inputs: Vector) -> tuple[RangeLimit, ...]:
    """The declared limits on which a start value lies."""
    states = [value for state, _ in binding.states for value in state.start_values()]
    point = [*states, *inputs]
    return tuple(limit for limit in declared_limits(binding) if point[limit.place] == limit.value)


def remembers_steps(setup: InstanceSetup, period: float) -> bool:
    """Whether its rates or outputs depend on the steps that it was told of, as a delay's do.

    Two instances get different histories, at times that double from the period on, and are asked
    about the same point after each step.
    """
    doublings = max(int(np.log2(setup.stop_time / period)), 1)
    times = np.append(0.0, period * 2.0 ** np.arange(doublings))
    at_rest = _answers(setup, times, 0.0)
    excited = _answers(setup, times, _EXCITATION)
    for (still, _), (after, moved) in zip(at_rest, excited, strict=False):
        noise = _REMEMBERED * (abs(moved - still) + _EXCITATION * abs(still))
        if (abs(after - still) > noise).any():
            return True
    return False


def _accepts(system: ModelExchange, limit: RangeLimit, beyond: float) -> bool:
    """At the start, with one value on its limit, or `beyond` it by that share of its size."""
    point = np.concatenate([system.start_state, system.start_inputs])
    size = system.sensitivity.sizes[limit.place] + abs(limit.value)
    point[limit.place] = limit.value + limit.side * beyond * size
    x, v = np.split(point, [len(system.start_state)])
    try:
        return bool(np.isfinite(_evaluated(system, 0.0, x, v)).all())
    except SimulationError:
        return False


def _answers(setup: InstanceSetup, times: Vector, excitation: float) -> list[tuple[Vector, Vector]]:
    """At each time, the rates and outputs at the start values and at the excited ones.

    The step to that time is then completed at the excited ones.
    """
    answers = []
    with contextlib.suppress(SimulationError), model_exchange(setup) as system:
        x = system.start_state
        v = system.start_inputs
        moved_x = x + inward(
            x, excitation * (system.nominals + abs(x)), state_ranges(setup.binding)
        )
        moved_v = v + inward(v, excitation * (1 + abs(v)), input_ranges(setup.binding))
        for t in times:
            answers.append((_evaluated(system, t, x, v), _evaluated(system, t, moved_x, moved_v)))
            system.complete_step(t, moved_x, moved_v)
    return answers


def _evaluated(system: ModelExchange, t: float, x: Vector, v: Vector) -> Vector:
    return np.concatenate([system.derivatives(t, x, v), system.observe(t, x, v)])
