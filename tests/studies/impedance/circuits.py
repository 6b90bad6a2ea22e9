"""Circuits whose impedance has a closed form."""

from pathlib import Path

import numpy as np

RAIL = Path(__file__).with_name("rail.toml")


def side(table, prefix=""):
    return (table[f"{prefix}real"] + 1j * table[f"{prefix}imaginary"]).to_numpy()


def rail_impedance(frequencies, conductance):
    """The textbook formula for a sampled loop, with its sum over the aliases."""
    period = 1e-5

    def open_impedance(s):
        return 1 / (conductance + 1 / (0.002 + 1 / (220e-6 * s)))

    def held(s):
        hold = (1 - np.exp(-s * period)) / (s * period)
        return hold * np.exp(-1.4 * period * s) / (1 + 5e-6 * s) * open_impedance(s)

    def sensor(s):
        return 1 / (1 + s / (2 * np.pi * 5e4))

    s = 2j * np.pi * np.asarray(frequencies)
    z = np.exp(s * period)
    law = 4 + 20000 * period / 2 * (z + 1) / (z - 1)
    aliases = s + 2j * np.pi / period * np.arange(-200, 201)[:, None]
    loop = law * (held(aliases) * sensor(aliases)).sum(axis=0)
    return open_impedance(s) * (1 - held(s) * law * sensor(s) / (1 + loop))


def fed_bus(power, **changes):
    """A 48 V converter whose input stands still, so that the circuit alone sets the impedance."""
    scenario = {
        "format": 1,
        "grid": {
            "converter": "buck",
            "nodes": 1,
            "inductance": 1e-4,
            "capacitance": 1e-3,
            "resistance": 0.05,
            "load_power": power,
        },
        "controller": {
            "kind": "linear",
            "voltage_reference": 48.0,
            "numerator": [1e-3],
            "denominator": [1.0, 0.0],
        },
        "sampling": {"period": 1e-4},
        "simulation": {"stop_time": 0.01},
    }
    return scenario | changes
