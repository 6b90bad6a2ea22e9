"""All that `kpcosim run` finds: the three runs, with the margin and the dissipation beside them."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING

import numpy as np

from kpcosim.errors import SimulationError
from kpcosim.protocols import Controller
from kpcosim.report.findings import Findings, Progress, Summary, heading
from kpcosim.scenario.bench import Bench, open_bench
from kpcosim.scenario.plans import why_python
from kpcosim.scenario.plant_file import UNITS
from kpcosim.scenario.setup import Setup
from kpcosim.signals import Matrix
from kpcosim.studies.margin.findings import margin_warnings, quick_margin
from kpcosim.studies.passivity import in_run as dissipation
from kpcosim.studies.provenance import fmu_identity, resolved_scenario
from kpcosim.studies.run.comparison import Comparison, compare

if TYPE_CHECKING:
    from pandas import DataFrame


def study(
    setup: Setup, names: Sequence[str], controller: Controller | None, progress: Progress
) -> Findings:
    """A failure or Ctrl-C is in the summary, and is not raised."""
    comparison, bench = Comparison(setup, warnings=list(setup.warnings)), None
    extras: Summary = {"margin": None, "passivity": None}
    tables: dict[str, DataFrame] = {}
    with ExitStack() as stack:
        try:
            progress("building the plant", 0.0)
            bench = stack.enter_context(open_bench(setup, with_fmu=tuple(names) != ("surrogate",)))
            comparison = compare(bench, names, controller, progress)
            if controller is None and not comparison.interrupted:
                progress("margin and dissipation", 0.0)
                _add_extras(bench, comparison, extras, tables)
        except SimulationError as error:
            comparison.failure = f"The FMU failed before its first step: {error}"
        except KeyboardInterrupt:
            comparison.interrupted, comparison.failure = True, "Interrupted."

    summary = heading("run", setup.scenario) | comparison.summary() | extras
    summary |= _conditions(setup, bench, controller) | {"interrupted": comparison.interrupted}
    runs = {name: run.trajectory for name, run in comparison.runs.items()}
    rows = {name: _frame(run.rows, run.columns) for name, run in runs.items()}
    return Findings(summary, rows | _driven(setup) | tables)


def _add_extras(
    bench: Bench, comparison: Comparison, extras: Summary, tables: dict[str, "DataFrame"]
) -> None:
    """The runs are made by now, and no fault of the FMU in these may cost them."""
    ends = {name: run.trajectory.outcome.status for name, run in comparison.runs.items()}
    if "failed" in ends.values():
        return
    plans = {name: plan for name, plan in comparison.plans.items() if ends.get(name) == "completed"}
    try:
        extras["margin"] = margin = quick_margin(bench)
        comparison.warnings += margin_warnings(margin) if margin else []
        extras["passivity"], found = dissipation.for_run(bench, plans)
        tables |= found
    except SimulationError as error:
        comparison.warnings.append(f"The margin or the dissipation is left out: {error}")


def _conditions(setup: Setup, bench: Bench | None, controller: Controller | None) -> Summary:
    units = {name: UNITS.get(name, "") for name in setup.outputs}
    return {
        "controller": None if controller is None else f"{type(controller).__name__}, in Python",
        "python_loop_reason": why_python(bench, controller) if bench else None,
        "fmu": fmu_identity(bench.stand.file if bench and bench.stand else setup.foreign),
        "units": units | {"u": "V" if setup.design.converter == "buck" else ""},
        "references": {name: setup.timeline.start[name].tolist() for name in setup.references},
        "event_times": list(setup.timeline.event_times),
        "scenario": resolved_scenario(setup),
    }


def _driven(setup: Setup) -> dict[str, "DataFrame"]:
    """What profiles drive, and references that move, at the times of the rows."""
    moved = {name for name, _ in setup.timeline.tracks}
    if not (setup.tables.profiles or moved & setup.references.keys()):
        return {}
    layout = setup.inputs + setup.references
    layout, times = layout.only(name for name in layout if name in moved), setup.clock.row_times
    courses = [setup.timeline.course(name, times, setup.clock.slack) for name in layout]
    return {"driven": _frame(np.column_stack([times, *courses]), ["time", *layout.columns()])}


def _frame(rows: Matrix, columns: list[str]) -> "DataFrame":
    import pandas as pd

    return pd.DataFrame(rows, columns=columns, copy=False)
