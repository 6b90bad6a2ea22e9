"""One run as a table, without the analyses that `kpcosim.run` adds."""

import pandas as pd

from kpcosim.scenario import plans
from kpcosim.scenario.bench import open_bench
from kpcosim.scenario.reading import read_scenario
from kpcosim.scenario.setup import assemble


def run(document, name="sampled", engine="compiled", controller=None, **overrides):
    overrides = {key.replace("__", "."): value for key, value in overrides.items()}
    setup = assemble(read_scenario(document, {"simulation.engine": engine, **overrides}))
    with open_bench(setup, with_fmu=name != "surrogate") as bench:
        make = getattr(plans, f"{name}_plan")
        trajectory = (make(bench, controller) if controller else make(bench)).simulate()
    assert trajectory.outcome.status == "completed", trajectory.outcome.message
    assert trajectory.compiled == (engine == "compiled" and not controller)
    return pd.DataFrame(trajectory.rows.copy(), columns=trajectory.columns)


def on_both_loops(document, name="sampled", **overrides):
    """The compiled loop's table, which the Python loop's must equal to round-off."""
    compiled, python = (run(document, name, e, **overrides) for e in ("compiled", "python"))
    pd.testing.assert_frame_equal(compiled, python, rtol=1e-12, atol=1e-12)
    return compiled
