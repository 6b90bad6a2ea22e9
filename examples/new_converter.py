"""From the Modelica model of a SEPIC to the paper's law for it, tuned and as C."""

from pathlib import Path

import kpcosim

scenario = kpcosim.init(Path(__file__).with_name("Sepic.mo"), out="sepic.toml", force=True)
checked = kpcosim.check(scenario, out="results/sepic-check")
print(checked.metric)  # its L1, L2, C1 and C2

tuned = kpcosim.tune(scenario)
print(tuned)
print(kpcosim.export(scenario, tuned.gains, to="c", out="results/sepic-c"))
