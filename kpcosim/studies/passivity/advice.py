"""What the answer of `check` means, and what to do next."""

import json
from collections.abc import Iterator

from kpcosim.report.content import Statement
from kpcosim.studies.passivity.summary import MetricSearch, Passivity

_NEXT_MARGIN = (
    "Sampling still can. Next, 'kpcosim margin' finds the longest period, and 'kpcosim tune' "
    "better gains."
)
_MAY_BE_STABLE = "The loop may still be stable: 'kpcosim margin' tells."


def advice(summary: Passivity) -> Iterator[Statement]:
    search = summary.metric_search
    if search and search.misfit:
        text = f"The scenario's metric does not fit: {search.misfit}."
        yield Statement(text, "metric does not fit", "bad")
    if search and search.outcome == "found":
        yield from _with_new_metric(summary, search)
    elif summary.passive:
        laws = "the paper's laws" if summary.strictly_passive else "the paper's stabilizing law"
        meaning = f"Where that holds, no positive gains of {laws} make it unstable."
        yield Statement(f"{meaning} {_NEXT_MARGIN}")
    elif search:
        yield from _without_metric(search, is_proved=summary.passive is False)
    elif summary.load_condition and summary.passive is False:
        yield Statement(
            f"So the paper's theorems do not cover this loop. {_MAY_BE_STABLE} To meet the "
            "condition, lower load_power or raise load_conductance at that node, until G > P/V²."
        )
    else:
        yield Statement(f"So the paper's theorems are not known to hold here. {_MAY_BE_STABLE}")


def _with_new_metric(summary: Passivity, search: MetricSearch) -> Iterator[Statement]:
    linear = summary.linearization
    is_in_use = linear is not None and not search.misfit
    if linear and is_in_use and linear.passive is False:
        text = (
            f"But {linear.output} is no passive output of it, so the paper's theorems do not "
            "cover a law on that."
        )
        yield Statement(text, "other output", "doubtful")
    elif linear and is_in_use and linear.passive:
        yield Statement(
            f"Near its equilibria {linear.output} is a passive output too, so no positive gains of "
            f"the stabilizing law on that make it unstable there. {_NEXT_MARGIN}"
        )
    if search.obstacle:
        yield Statement(f"The stabilizing law cannot use this metric: {search.obstacle}")
        return
    yield Statement(
        "To run the paper's law on the whole state, write this in [controller], with kind = "
        "\"stabilizing\" and an input_reference. Then 'kpcosim tune' finds K1 and K2."
    )
    yield Statement(f"metric = {json.dumps(search.metric)}")
    if not search.states_are_mapped:
        yield Statement("Write the states that it is for in [plant.signals]:")
        yield Statement(f"x = {json.dumps(search.states, ensure_ascii=False)}")


def _without_metric(search: MetricSearch, is_proved: bool) -> Iterator[Statement]:
    if search.outcome == "not searched" and not is_proved:
        yield Statement(
            "The search needs an averaged model, as Modelica or as an FMU with model exchange. Of "
            f"coupled parts it needs all states in plant.signals.x. {_MAY_BE_STABLE}"
        )
        return
    if is_proved:
        meaning = "So the paper's theorems do not cover this scenario."
    else:
        meaning = "So a metric may exist, but the paper's theorems are not known to hold."
    yield Statement(f"{meaning} {_MAY_BE_STABLE}")
    if search.metric_at_rest:
        yield Statement(
            "The run leaves the region in which a metric fits, so try smaller steps or a start "
            "nearer to rest. This one fits at the equilibria:"
        )
        yield Statement(f"metric = {json.dumps(search.metric_at_rest)}")
    else:
        yield Statement(
            "If a load of constant power is the cause, try a smaller one, or more damping "
            "beside it. 'kpcosim limit' finds the largest load that the loop holds."
        )
