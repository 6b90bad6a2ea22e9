"""The sampled loop as a python-control system, with its Bode plot and its margins."""

from pathlib import Path

import control
import numpy as np
from matplotlib import pyplot

import kpcosim

linear = kpcosim.linearize(Path(__file__).with_name("battery-grid.toml"))
loop = linear.loop("u[1]")  # opened at the battery's converter

# Given the system itself, control.margin would use polynomials, which lose their digits.
omega = np.geomspace(1e-5, 0.9999, 1000) * np.pi / loop.dt  # up to half the sampling rate
response = control.frd(loop(np.exp(1j * omega * loop.dt)), omega, smooth=True)
gain_margin, phase_margin, _, crossover = control.margin(response)
print(f"phase margin {phase_margin:.1f}° at {crossover / (2 * np.pi):.0f} Hz")

control.bode_plot(loop, omega, Hz=True, dB=True)
pyplot.savefig("loop.png")
