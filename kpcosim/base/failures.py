"""Why a plant or solver could not go on, as a value. Python and C share the kinds and the words."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum

_FMI_STATUSES = {2: "Discard", 3: "Error", 4: "Fatal", 5: "Pending"}


class FailureKind(Enum):
    """Each value is the kind's wording. `kp_native.h` lists the kinds of C in the same order."""

    OTHER = "{detail}"
    REFUSED = "{detail} returned {status}."
    TERMINATED = "the FMU asked to end the simulation. Stop the scenario sooner."
    STUCK = "the FMU returns early from its step again and again, and does not get to its end."
    RESTLESS = "the FMU's event iteration does not settle. Give its switches some hysteresis."
    UNEVEN = (
        "the FMU takes steps of one length only, and this one differs. Make the stop time, the "
        "record interval, the delay and the times of events multiples of the period, and leave "
        "out sampling.jitter."
    )
    NOT_WHOLE = (
        "'{detail}' takes whole numbers within its type. Make it jump between such values, not "
        "ramp."
    )
    NOT_FINITE = "the rate of {state} is not finite."
    NO_PROGRESS = (
        "the solver's steps have shrunk to nothing: the solution blows up, collapses or chatters. "
        "Changing fastest is {state}, at {value:.6g}."
    )
    CHATTER = (
        "the model chatters: event indicator {number} crosses zero again and again with no time "
        "between. Give that switch some hysteresis."
    )
    EVENT_BURST = "the model chatters: it has had {index} events in {value:.3g} s."
    EVENT_IN_STEP = "the model has an event within the step, which the midpoint rule cannot honour."
    NO_SOLUTION = (
        "the step has no solution that continues the run, as when a voltage collapses under a "
        "power load. Falling fastest is {state}, at {value:.6g}."
    )
    SINGULAR = "the implicit step's matrix is singular. Try another period."
    WRONG_STEP = "a map was asked for a step of {value:.9g} s, which is not its period."
    EVENT_LOOP = "the plant's events and the controller keep setting each other off."
    ALGEBRAIC_LOOP = (
        "an output follows u at once and the controller follows that output, and no value of u "
        "suits both. Lower the proportional gain, or filter the output."
    )
    # From here on, only Python knows them.
    STEP_DISCARDED = "{detail} returned Discard. It cannot finish that step."
    COLLAPSE = "{signal} collapsed to zero under its power load."
    COLLAPSE_IN_STEP = (
        "{signal} collapsed from {value:.6g} in a step that has no solution at a positive voltage."
    )

    @property
    def of_a_state(self) -> bool:
        """Whether a failure's index is that of a state."""
        return self in (FailureKind.NOT_FINITE, FailureKind.NO_PROGRESS, FailureKind.NO_SOLUTION)

    @property
    def is_divergence(self) -> bool:
        """Whether the trajectory itself has ended, and nothing is at fault."""
        return self in (FailureKind.COLLAPSE, FailureKind.COLLAPSE_IN_STEP)


@dataclass(frozen=True)
class Failure:
    """Code decides by the fields. `str` gives the words for the user."""

    kind: FailureKind
    index: int = 0
    """Of the state, input or event indicator, from 0. For a refused call, FMI's status."""

    value: float = math.nan
    detail: str = ""
    """The name of a function or variable. For `OTHER`, all of the words."""

    time: float | None = None
    signal: str | None = None
    """The column that shows the state, such as `V[2]`."""

    log: tuple[str, ...] = ()
    """The FMU's last messages."""

    last_values: Mapping[str, tuple[float, ...]] = field(default_factory=dict, repr=False)
    """The plant's inputs and outputs at `time`, if it could still tell them."""

    part: str | None = None
    """Of a plant that has several."""

    def seen(self, signals: Mapping[str, Iterable[float]]) -> "Failure":
        values = {name: tuple(map(float, each)) for name, each in signals.items()}
        return replace(self, last_values=values)

    def __str__(self) -> str:
        state = f"state {self.index + 1}"
        if self.signal:
            state += f" ({self.signal})"
        status = _FMI_STATUSES.get(self.index, self.index)
        text = self.kind.value.format(
            **vars(self), number=self.index + 1, state=state, status=status
        )
        if self.time is not None:
            text = f"At t = {self.time:.9g} s, {text}"
        if self.part:
            text += f" This is in the part '{self.part}'."
        if self.log:
            text += " The FMU's log:" + "".join(f"\n  {line}" for line in self.log)
        return text
