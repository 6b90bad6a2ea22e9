"""Measured verdicts and margins, against the poles and margins of the same random loops."""

import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import kpcosim
from benchmarks.measuring import Row, opened
from kpcosim.analysis.verdict.stability import Assessment
from tests.analysis.grids import random_grid

_SEEDS = range(6000, 6300)  # none of them was seen while the method was made
_MOST_UNKNOWN = 0.03
_SAME_RATE = 0.1
_SCENARIOS = ("boost", "buck", "mixed", "plug-and-play", "three-clocks", "hierarchy", "type-three")
_SHARES = ("crossover_frequency", "gain_margin", "disk_margin")


def verdicts(scratch: Path) -> Iterator[Row]:
    yield from _random_loops()
    yield from _margins()


def _random_loop(seed: int) -> dict[str, Any]:
    """With up to five times its period, so that some are unstable. Half have 10 to 14 bits."""
    scenario: dict[str, Any] = random_grid(seed)
    rng = np.random.default_rng([seed, 5])
    scenario["sampling"]["period"] *= float(10 ** rng.uniform(0, 0.7))
    if seed // 2 % 2:
        grid = scenario["grid"]
        volts = scenario["controller"]["voltage_reference"]
        watts = max(*grid["load_power"], *scenario["events"][0]["load_power"])
        amperes = max(grid["load_conductance"]) * volts + watts / volts
        counts = 2 ** int(rng.integers(10, 15))
        scenario["sampling"]["sensors"] = {
            "V": {"resolution": 1.5 * volts / counts},
            "I": {"resolution": 6 * amperes / counts},
        }
    return scenario


def _random_loops() -> Iterator[Row]:
    counts: Counter[str] = Counter()
    for seed in _SEEDS:
        with opened(_random_loop(seed), {}) as experiment:
            known = Assessment(experiment).stability
            forced = Assessment(experiment)
            forced.why_not_linear = "it is asked for"
            found = forced.stability
        counts[f"known {known.verdict}"] += 1
        if found.verdict == "unknown":
            counts["unknown"] += 1
        elif found.verdict != known.verdict:
            counts["wrong"] += 1
        elif found.verdict == "stable" and found.decay_rate and known.decay_rate:
            counts["rates"] += 1
            counts["rates off"] += abs(found.decay_rate / known.decay_rate - 1) > _SAME_RATE
    yield Row(
        f"measured verdicts on {len(_SEEDS)} random grids, {counts['known unstable']} unstable",
        f"{counts['wrong']} wrong, {counts['unknown']} unknown; {counts['rates off']} of "
        f"{counts['rates']} decay rates off by over {_SAME_RATE:.0%}",
        f"none wrong, at most {_MOST_UNKNOWN:.0%} unknown",
        not counts["wrong"] and counts["unknown"] <= _MOST_UNKNOWN * len(_SEEDS),
    )


def _margins() -> Iterator[Row]:
    for name in _SCENARIOS:
        kpcosim.margin(name)  # which builds all that both need
        started = time.perf_counter()
        computed = kpcosim.margin(name).summary
        between = time.perf_counter()
        measured = kpcosim.margin(name, measure=True).summary
        ratio = (time.perf_counter() - between) / (between - started)
        degrees = abs(measured["phase_margin"] - computed["phase_margin"])
        share = max(abs(measured[key] / computed[key] - 1) for key in _SHARES)
        yield Row(
            f"measured against computed margins of `{name}`",
            f"{degrees:.2f}° and {share:.2%} apart, in {ratio:.1f}× the time",
            "2°, 5% and 10×",
            degrees <= 2 and share <= 0.05 and ratio < 10,
        )
