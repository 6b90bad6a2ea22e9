"""A day of load from a workbook, played in under nine seconds."""

from pathlib import Path

import numpy as np
import pandas as pd

import kpcosim

# A made-up day stands in for your meter's file: a row for each minute, and a peak in the evening.
minutes = pd.date_range("2025-03-04", periods=1440, freq="min")
power = 0.3 + 0.9 * np.exp(-(((np.arange(1440) / 60 - 19) / 2) ** 2))
workbook = Path("day.xlsx").resolve()  # a relative path would count from the scenario's folder
pd.DataFrame({"Time": minutes, "Feeder (kW)": power}).to_excel(workbook, index=False)

profile = {
    "file": workbook,
    "columns": {"load_power[4]": "Feeder"},
    "interpolation": "linear",
    "time_scale": 1e-4,
}
changes = {"profiles": [profile], "events": [], "simulation.stop_time": 8.64}
scenario = Path(__file__).with_name("battery-grid.toml")
print(kpcosim.run(scenario, changes, runs="sampled", out="results/day"))
