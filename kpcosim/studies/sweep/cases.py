"""The cases of a sweep: the product of its lists, times its draws."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from numbers import Integral
from typing import Any

from kpcosim.errors import InputError, KeyProblem
from kpcosim.scenario.overrides import key_parts
from kpcosim.scenario.reading import Scenario
from kpcosim.studies.key_values import FREQUENCY, PERIOD, in_numbers
from kpcosim.studies.sweep.outages import OUTAGE, Outages
from kpcosim.studies.sweep.tolerances import Drawn, nominal_value
from kpcosim.studies.sweep.values import MOST_CASES, Tolerance, parse_values

MOST_VARIED_VALUES = 10_000_000


@dataclass(frozen=True)
class Cases:
    """Case 0 has the first value of each list. The draw changes fastest, then the last list."""

    keys: tuple[str, ...]
    listed: dict[str, list[Any]]
    drawn: tuple[Drawn, ...]
    draws: int
    """1 if nothing is drawn."""

    frequencies: list[float]
    """Those that were given in place of the listed periods, if any."""

    outages: Outages | None = None

    def __len__(self) -> int:
        return self.draws * math.prod(map(len, self.listed.values()))

    def places(self, case: int) -> dict[str, int]:
        """Which entry of each list a case takes."""
        rest = case // self.draws
        places = {}
        for key, values in reversed(self.listed.items()):
            rest, places[key] = divmod(rest, len(values))
        return places

    def values(self, case: int) -> dict[str, Any]:
        """A case's value of each key."""
        values = {key: self.listed[key][place] for key, place in self.places(case).items()}
        values |= {drawn.key: drawn.value(case % self.draws) for drawn in self.drawn}
        return {key: values[key] for key in self.keys}

    def overrides(self, case: int) -> dict[str, Any]:
        """What makes the scenario that case."""
        values = self.values(case)
        return self.outages.overrides(values) if self.outages else values


def cases_of(
    scenario: Scenario,
    vary: Mapping[str, Any],
    draws: int,
    seed: int,
    outages: Outages | None = None,
) -> Cases:
    has_keys = isinstance(vary, Mapping) and all(isinstance(key, str) for key in vary)
    if not has_keys or not (vary or outages):
        raise InputError(
            "vary must give the values of at least one key, as in "
            "{'sampling.period': [1e-4, 2e-4]}."
        )
    draws = whole_number("draws", draws, 1)
    seed = whole_number("seed", seed, 0)
    parsed = {
        key: parse_values(key, given, partial(in_numbers, scenario, key))
        for key, given in vary.items()
    }
    _check_overlaps(parsed)
    frequencies = parsed.get(FREQUENCY)
    if isinstance(frequencies, list):
        # A list of frequencies is one of periods, and so gets their orders and their margin.
        parsed = {PERIOD if key == FREQUENCY else key: values for key, values in parsed.items()}
        scenarios = (scenario.changed({FREQUENCY: frequency}) for frequency in frequencies)
        parsed[PERIOD] = [each.tables.sampling.period for each in scenarios]
    else:
        frequencies = []
    if outages:
        parsed[OUTAGE] = outages.names
    listed = {key: values for key, values in parsed.items() if isinstance(values, list)}
    drawn = tuple(
        Drawn(key, values.share, nominal_value(scenario, key), seed)
        for key, values in parsed.items()
        if isinstance(values, Tolerance)
    )
    factors = [len(values) for values in listed.values()]
    if drawn:
        factors.append(draws)
    _check_size(factors, drawn)
    return Cases(tuple(parsed), listed, drawn, draws if drawn else 1, frequencies, outages)


def _check_size(factors: list[int], drawn: tuple[Drawn, ...]) -> None:
    count = math.prod(factors)
    if count > MOST_CASES:
        raise InputError(
            f"The sweep has {count:,} cases ({' × '.join(map(str, factors))}), over the limit of "
            f"{MOST_CASES:,}. Use fewer values or draws."
        )
    values = count * sum(each.nominal.size for each in drawn)
    if values > MOST_VARIED_VALUES:
        raise InputError(
            f"The sweep draws {values:,} values, over the limit of {MOST_VARIED_VALUES:,}. Use "
            "fewer draws."
        )


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Write a whole number, {least} or more.")
    return int(value)


def _check_overlaps(parsed: Mapping[str, object]) -> None:
    """Refuse keys of which one would undo the other, while the table showed both."""
    for earlier, later in combinations(parsed, 2):
        first = key_parts(earlier)
        second = key_parts(later)
        shared = min(len(first), len(second))
        if first[:shared] == second[:shared] or {earlier, later} == {PERIOD, FREQUENCY}:
            raise KeyProblem(later, f"sets a value that {earlier} sets too. Vary one of the two.")
