"""The result of `kpcosim margin`."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

from kpcosim.report.content import Chart, TextTable, duration, quantity
from kpcosim.report.drawing import COLOURS, label_periods, legend
from kpcosim.report.result import Result
from kpcosim.studies.margin.summary import LoadSetMargin, MarginSummary, SamplingMargin

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

_MOST_PANELS = 3


class MarginResult(Result):
    record_type = MarginSummary
    record: MarginSummary

    @property
    def first_unstable_period(self) -> float | None:
        """In seconds, the least over the scenario's sets of loads. None if none was found."""
        return self.record.first_unstable_period

    @property
    def decay(self) -> "DataFrame":
        """The decay rate against the period."""
        return self.tables["decay"]

    def text_tables(self) -> Iterator[TextTable]:
        summary = self.record
        rows = [["first unstable period", headline(summary)], ["period", duration(summary.period)]]
        if summary.delay_periods:
            rows.append(["delay", f"{summary.delay_periods:g} δ, at every δ"])
        yield TextTable("Sampling margin", [], rows)

        header = [
            "Loads from",
            "first unstable δ",
            "on the surrogate",
            "decay rate",
            "if continuous",
        ]
        rows = [_row(loads, summary) for loads in summary.load_sets]
        yield TextTable("For each set of loads", header, rows, list(_notes(summary)))

    def charts(self) -> Iterator[Chart]:
        answered = [loads for loads in self.record.load_sets if not loads.reason]
        tightest = sorted(
            answered, key=lambda s: (s.first_unstable_period is None, s.first_unstable_period)
        )
        shown = sorted(tightest[:_MOST_PANELS], key=lambda loads: loads.time)
        if shown:
            caption = "Below zero the loop is unstable."
            if len(shown) < len(answered):
                caption += f" These are the {len(shown)} sets of loads with the least margin."
            draw = partial(_decay, self, shown)
            yield Chart(
                "decay", "Decay rate against the period", caption, draw, 0.8 + 2.8 * len(shown)
            )


def headline(margin: SamplingMargin) -> str:
    limit = margin.first_unstable_period
    if limit is None and any(loads.reason for loads in margin.load_sets):
        return "unknown"
    text = _limit(limit, margin)
    if limit:
        text += f", {margin.ratio:.3g} times the period"
    if any(loads.reason for loads in margin.load_sets):
        text += ", under those loads that have an answer"
    return text + (" (by bisection on simulations)" if margin.method == "simulation" else "")


def _limit(limit: float | None, margin: SamplingMargin) -> str:
    if limit is None:
        return f"none up to {duration(margin.max_period)}"
    return duration(limit) if limit else "unstable at any δ"


def _row(loads: LoadSetMargin, summary: SamplingMargin) -> list[str]:
    surrogate = loads.surrogate
    return [
        duration(loads.time),
        "no answer" if loads.reason else _limit(loads.first_unstable_period, summary),
        _limit(surrogate.first_unstable_period, summary) if surrogate else quantity(None),
        quantity(loads.decay_rate, "1/s"),
        quantity(loads.continuous_decay_rate, "1/s"),
    ]


def _notes(summary: SamplingMargin) -> Iterator[str]:
    if summary.method == "simulation":
        yield (
            "The FMU gives no derivatives, so this comes from bisection on simulations, in strides "
            "of 30% from the scenario's period. A narrow unstable window can be missed."
        )
    elif summary.method:
        yield (
            f"The plant is linearized at each equilibrium by {summary.method}. The decay rate "
            "is the slowest mode's, at the scenario's period."
        )
    yield "The result is local: a large disturbance can upset a loop that is stable here."
    if summary.effects_left_out:
        yield f"Left out: {'; '.join(summary.effects_left_out)}."
    if neutral := max(loads.neutral_modes or 0 for loads in summary.load_sets):
        yield f"Modes that neither grow nor decay at any δ are no instability. There are {neutral}."


def _decay(result: MarginResult, shown: list[LoadSetMargin], figure: "Figure") -> None:
    panels = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axes, loads in zip(panels, shown, strict=True):
        _panel(axes, result, loads)
    legend(panels[0])
    panels[-1].set_xscale("log")
    label_periods(panels[-1])


def _panel(axes: "Axes", result: MarginResult, loads: LoadSetMargin) -> None:
    decay = result.tables["decay"]
    decay = decay[decay["load_time"] == loads.time]
    for name, label, colour in (("sampled", "true plant", 0), ("surrogate", "surrogate", 4)):
        if decay[name].notna().any():
            style = {"linewidth": 1.5, "zorder": 3} if name == "sampled" else {"linewidth": 2.5}
            axes.plot(decay["period"], decay[name], color=COLOURS[colour], label=label, **style)  # type: ignore[arg-type]
    if (continuous := loads.continuous_decay_rate) is not None:
        axes.axhline(continuous, color="k", linestyle=":", label="continuous", zorder=4)
    if "trials" in result.tables:
        trials = result.tables["trials"]
        trials = trials[trials["load_time"] == loads.time]
        for stable, marker, colour in ((True, "o", 2), (False, "x", 1)):
            periods = trials["period"][trials["stable"] == stable]
            label = f"simulated, {'stable' if stable else 'unstable'}"
            axes.plot(periods, 0 * periods, marker, color=COLOURS[colour], label=label, zorder=5)

    rates = decay[["sampled", "surrogate"]]
    best = rates.max().max() if rates.notna().any(axis=None) else 1.0
    top = 1.3 * (max(best, continuous or 0) if best > 0 else abs(best) * 2 or 1.0)
    axes.set_ylim(-0.6 * top, top)
    axes.axhspan(-0.6 * top, 0, color="#fdeeed", zorder=0)
    axes.axvline(result.record.period, color=COLOURS[2], linestyle="--", label="your δ")
    if limit := loads.first_unstable_period:
        axes.axvline(limit, color=COLOURS[1], linewidth=0.8)
        axes.annotate(
            f"{duration(limit)} ",
            (limit, -0.5 * top),
            color=COLOURS[1],
            horizontalalignment="right",
        )
    axes.margins(x=0.02)
    axes.set_title(f"Loads from {duration(loads.time)}")
    axes.set_ylabel("decay rate (1/s)")
