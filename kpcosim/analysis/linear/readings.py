"""What the controllers sample of a linear plant: its outputs, some of them behind a filter."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kpcosim.analysis.linear.state_space import LinearSystem, Rule, sampled
from kpcosim.base.signals import Layout
from kpcosim.numerics.matrices import AnyMatrix
from kpcosim.sampling.filters import LowPass
from kpcosim.sampling.hardware import Hardware


class Reading(NamedTuple):
    output: int
    """Its place among the plant's outputs."""

    low_pass: LowPass | None = None


Readings = tuple[Reading, ...]
"""One in the place of each output, and then those that are a second way of reading one."""


def readings_of(hardware: Hardware, outputs: Layout, places: Iterable[int]) -> list[Reading]:
    """How one controller reads the outputs at these places."""
    filters = {each.place(outputs): each for each in hardware.filters}
    return [Reading(int(place), filters.get(place)) for place in places]


def gathered(wanted: Sequence[Reading], outputs: Layout) -> Readings:
    """A filter that nobody reads is left out. Its pole would count, and is no part of the loop."""
    if not wanted:
        return _unfiltered(outputs.size)
    first = {reading.output: reading for reading in reversed(wanted)}
    in_place = [first.get(place, Reading(place)) for place in range(outputs.size)]
    return tuple(dict.fromkeys([*in_place, *wanted]))


@lru_cache(maxsize=8)
def _unfiltered(outputs: int) -> Readings:
    return tuple(map(Reading, range(outputs)))


def filters_of(readings: Readings) -> list[LowPass]:
    """In the order of their states."""
    return [reading.low_pass for reading in readings if reading.low_pass]


def behind_filters(plant: LinearSystem, readings: Readings) -> LinearSystem:
    """In continuous time, from u to the readings. The filters' states follow the plant's."""
    rates = np.array([each.rate for each in filters_of(readings)])
    if not len(rates):
        return plant
    C, D = _filter_inputs(plant, readings)
    omega = sparse.diags_array(rates)
    return _extended(plant, readings, omega @ C, -omega, omega @ D)


def sampled_readings(
    plant: LinearSystem, readings: Readings, period: float, delay: float, rule: Rule
) -> LinearSystem:
    """From one sample to the next, and from the command to the readings.

    A surrogate has no values between its steps. As in its run, the filters are then solved exactly
    for the straight line from y to y⁺: f⁺ = a f + (c − a) y + (1 − c) y⁺, where a = e^(−ωδ) and
    c = (1 − a)/(ωδ).
    """
    filters = filters_of(readings)
    if not filters:
        return sampled(plant, period, delay, rule)
    if rule == "hold":
        return sampled(behind_filters(plant, readings), period, delay, rule)
    rates = np.array([each.rate for each in filters])
    step = sampled(plant, period, delay, rule)
    a = np.exp(-rates * period)
    c = -np.expm1(-rates * period) / (rates * period)
    C, _ = _filter_inputs(step, readings)
    of_now = sparse.diags_array(c - a) @ C
    of_next = sparse.diags_array(1 - c) @ C
    by_state = of_now + of_next @ step.A
    return _extended(step, readings, by_state, sparse.diags_array(a), of_next @ step.B)


def _filter_inputs(plant: LinearSystem, readings: Readings) -> tuple[AnyMatrix, AnyMatrix]:
    """The rows of C and of D that give them."""
    places = [reading.output for reading in readings if reading.low_pass]
    return plant.C[places], plant.D[places]


def _extended(
    plant: LinearSystem,
    readings: Readings,
    by_state: AnyMatrix,
    by_filter: AnyMatrix,
    by_input: AnyMatrix,
) -> LinearSystem:
    """With the filters' rows of A and B, and with the readings as its outputs."""
    A, B, C, D = map(sparse.csr_array, plant.matrices)
    count = by_filter.shape[0]
    size = B.shape[1]
    whole = sparse.block_array(
        [
            [A, None, B],
            [sparse.csr_array(by_state), by_filter, sparse.csr_array(by_input)],
            [C, None, D],
            [None, sparse.eye_array(count), sparse.csr_array((count, size))],
        ],
        format="csr",
    )
    order = plant.order + count
    filter_rows = iter(range(order + C.shape[0], whole.shape[0]))
    rows = [next(filter_rows) if each.low_pass else order + each.output for each in readings]
    return LinearSystem.split(whole[[*range(order), *rows]], order, size)
