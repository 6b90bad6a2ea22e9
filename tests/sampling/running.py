"""One run as a table, without the analyses that `kpcosim.run` adds."""

from dataclasses import replace

import pandas as pd

from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from kpcosim.simulation import runs


def run(document, name="sampled", engine="compiled", controller=None, **overrides):
    overrides = {key.replace("__", "."): value for key, value in overrides.items()}
    scenario = read_scenario(document, {"simulation.engine": engine, **overrides})
    experiment = assemble(replace(scenario, controller=controller))
    with experiment.opened(with_fmu=name != "surrogate") as opened:
        trajectory = getattr(runs, name)(opened).run()
    assert trajectory.outcome.status == "completed", trajectory.outcome.message
    assert trajectory.compiled == (engine == "compiled" and not controller)
    return pd.DataFrame(trajectory.rows.copy(), columns=trajectory.columns)


def on_both_loops(document, name="sampled", **overrides):
    """The compiled loop's table, which the Python loop's must equal to round-off."""
    compiled, python = (run(document, name, e, **overrides) for e in ("compiled", "python"))
    pd.testing.assert_frame_equal(compiled, python, rtol=1e-12, atol=1e-12)
    return compiled
