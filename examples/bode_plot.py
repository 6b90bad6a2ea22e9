"""The sampled loop as a python-control system: pip install control"""

from pathlib import Path

import control
from matplotlib import pyplot

import kpcosim

linear = kpcosim.linearize(Path(__file__).with_name("battery-grid.toml"))
loop = linear.loop("u[1]")  # opened at the battery's converter
control.bode_plot(loop, Hz=True, dB=True)
pyplot.savefig("loop.png")
