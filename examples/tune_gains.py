"""Find the gain of the voltage loop's integrator that gives the fastest decay."""

from pathlib import Path

import kpcosim

scenario = Path(__file__).with_name("battery-grid.toml")
result = kpcosim.tune(scenario, gains=["voltage_ki"], out="results/tuned")
print(result)
print(result.gains)  # these can be passed as overrides to any other function
