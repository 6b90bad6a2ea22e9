"""No feedback, for studies of the plant alone."""

from typing import Any

from kpcosim.laws.law import Law, Samples
from kpcosim.tracing.methods import Array


class GivenInput(Law):
    """u is `input_reference`."""

    def step(self, memory: Any, samples: Samples) -> tuple[Any, Array]:
        return memory, samples["input_reference"]
