"""Join three FMUs into one plant, get a verdict, and vary a parameter of one part."""

from pathlib import Path

import kpcosim

here = Path(__file__).parent

# These stand for the FMUs that three teams deliver.
parts = {}
for name in ("Battery", "Converter", "Drive"):
    (fmu,) = kpcosim.build(here / "Truck.mo", f"Truck.{name}", out="fmus")
    parts[name.lower()] = {"fmu": fmu.absolute()}

print(kpcosim.run(here / "truck.toml", {"plant.parts": parts}, out="results/truck"))

for capacitance in ("1 mF", "0.47 mF"):
    changes = {"plant.parts": parts, "plant.parts.converter.parameters.C": capacitance}
    limit = kpcosim.margin(here / "truck.toml", changes).summary["first_unstable_period"]
    print(f"With {capacitance}, the loop turns unstable at a period of {1e6 * limit:.0f} µs.")
