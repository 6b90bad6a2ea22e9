"""How small may the capacitors of a grid be, and which single outage is its worst?"""

from pathlib import Path

import kpcosim

grid = Path(__file__).with_name("battery-grid.toml")
requirements = {"requirements.lowest_voltage": "44 V"}

smallest = kpcosim.limit(
    grid, {"grid.capacitance": ("5 uF", "5 mF")}, requirements, out="results/capacitors"
)
print(smallest)

outages = kpcosim.sweep(grid, overrides=requirements, outages=True, runs="sampled")
print(outages.cases[["outage", "requirements_met", "sampled.lowest_voltage", "lost_load"]])
