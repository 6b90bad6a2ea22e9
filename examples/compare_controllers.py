"""Droop against consensus, on a grid with a battery, through a line fault."""

from pathlib import Path

import kpcosim

here = Path(__file__).parent
scenarios = [here / "battery-grid.toml", here / "battery-grid-consensus.toml"]
result = kpcosim.compare(scenarios, out="results/droop-against-consensus")
print(result)
