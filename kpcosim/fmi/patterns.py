"""Which states and inputs each rate and output may depend on, as the description declares it."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from kpcosim.fmi.binding import Binding, Channel
from kpcosim.fmi.ports import Packing
from kpcosim.fmi.variables import Key


def declared_patterns(binding: Binding) -> tuple[csr_array, csr_array, csr_array, csr_array]:
    """Of ∂f/∂x, ∂f/∂v, ∂h/∂x and ∂h/∂v. What is not declared may depend on everything."""
    states = Packing([state for state, _ in binding.states])
    count = states.size
    width = states.size + binding.inputs.size
    columns: dict[Key, list[int]] = {
        state.key: [states.starts[state.key] + i for i in range(state.size)]
        for state in states.variables
    }
    undeclared = []  # a list of dependencies never names a parameter, and may omit what is discrete
    for place, channel in enumerate(binding.input_channels):
        columns.setdefault(channel.variable.key, []).append(count + place)
        if not channel.variable.is_continuous:
            undeclared.append(count + place)

    def row(key: Key) -> Sequence[int]:
        knowns = binding.description.structure.dependencies.get(key)
        if knowns is None:
            return range(width)
        return sorted({*undeclared, *(j for known in knowns for j in columns.get(known, ()))})

    def matrix(rows: list[Sequence[int]]) -> csr_array:
        indices = np.concatenate([np.zeros(0, int), *(np.asarray(each, int) for each in rows)])
        starts = np.cumsum([0, *map(len, rows)])
        return csr_array((np.ones(len(indices), bool), indices, starts), shape=(len(rows), width))

    def output_row(channel: Channel) -> Sequence[int]:
        state = states.slot(channel)
        return [state] if state >= 0 else row(channel.variable.key)

    f = matrix([row(rate.key) for _, rate in binding.states for _ in range(rate.size)])
    h = matrix([output_row(channel) for channel in binding.output_channels])
    return f[:, :count], f[:, count:], h[:, :count], h[:, count:]
