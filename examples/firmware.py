"""C for each converter of a grid, and the message that they exchange."""

from pathlib import Path

import kpcosim

field_bus = {"sampling.links.every": 10, "sampling.links.delay_periods": 5}
scenario = Path(__file__).with_name("battery-grid-consensus.toml")
result = kpcosim.export(scenario, field_bus, to="c", per_node=True, out="results/firmware")
print(result)
