"""A circuit and its controller, both written in Modelica."""

from pathlib import Path

import kpcosim

scenario = Path(__file__).with_name("supply.toml")
print(kpcosim.run(scenario, {"controller.parameters.ki": 250.0}, out="results/supply"))
