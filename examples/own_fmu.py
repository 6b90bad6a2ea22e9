"""From an FMU to a report: python own_fmu.py MyPlant.fmu"""

import sys
from pathlib import Path

import kpcosim

if len(sys.argv) > 1:
    fmu = sys.argv[1]
else:  # a stand-in for yours
    (fmu,) = kpcosim.build(Path(__file__).with_name("Supply.mo"), "Supply.Circuit")

print(kpcosim.inspect(fmu))
scenario = kpcosim.init(fmu, out="my-plant.toml")  # read it: the signals are a guess
print(kpcosim.run(scenario, out="results/my-plant"))
