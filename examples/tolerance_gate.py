"""Fail a CI job if any draw of the components misses a requirement."""

import sys
from pathlib import Path

import kpcosim

requirements = {"requirements.peak_deviation": "3 V", "requirements.phase_margin": "40 deg"}
result = kpcosim.sweep(
    Path(__file__).with_name("battery-grid.toml"),
    {"grid.inductance": "tol:20%", "grid.capacitance": "tol:20%"},
    requirements,
    runs="sampled",
    draws=8,  # take some hundreds for a real sign-off
    out="results/tolerances",
)
print(result)
if not result.requirements_met:
    sys.exit(3)
