"""Scenarios of parts under a constant input."""

from pathlib import Path

import numpy as np

import kpcosim
from tests.paths import REFERENCE

COUPLED = REFERENCE / "coupled"


class Constant:
    def __init__(self, value=1.0):
        self.value = value

    def init(self, samples):
        return None

    def step(self, memory, samples):
        return None, np.array([self.value])


def bit(model, **parameters):
    source = str(Path(__file__).with_name("Bits.mo"))
    return {"modelica": source, "model": f"Bits.{model}", "parameters": parameters}


def scenario(parts, connections, signals, stop=1.0):
    return {
        "plant": {"parts": parts, "connections": connections, "signals": signals},
        "sampling": {"period": stop / 100},
        "simulation": {"stop_time": stop},
    }


def run(tables, overrides=None):
    return kpcosim.run(tables, overrides, controller=Constant(), runs=["sampled"])
