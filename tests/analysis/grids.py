"""Grids that are none of the shipped ones."""

from contextlib import contextmanager

import numpy as np

from kpcosim.analysis.verdict.stability import Assessment
from kpcosim.base.protocols import no_progress
from kpcosim.studies.procedure import prepare


@contextmanager
def opened(scenario, changes=None, controller=None, with_fmu=True):
    with prepare(scenario, changes, no_progress, controller).opened(with_fmu=with_fmu) as found:
        yield found


def assessed(scenario, changes=None, controller=None, with_fmu=True):
    with opened(scenario, changes, controller, with_fmu) as experiment:
        return Assessment(experiment).stability


def ring(converter, nodes, period=1e-4, spread=0.2):
    lines = [[i + 1, (i + 1) % nodes + 1] for i in range(nodes)]
    varied = 1 + spread * np.random.default_rng(0).uniform(-1, 1, nodes)
    grid = {"converter": converter, "nodes": nodes, "load_conductance": 0.08, "load_current": 10.0}
    grid |= {"lines": lines, "line_resistance": 0.07, "line_inductance": 2e-6}
    if converter == "buck":
        grid |= {"resistance": 0.2, "inductance": (2e-3 * varied).tolist(), "capacitance": 2.2e-3}
        law = {"kind": "consensus", "M": 10.0, "K": 0.5, "links": lines[:-1]}
    else:
        grid |= {"inductance": (1e-3 * varied).tolist(), "capacitance": 7e-3, "source_voltage": 280}
        law = {"kind": "stabilizing", "K1": 1e6, "K2": 4e7}
    return {
        "grid": grid,
        "controller": law | {"voltage_reference": 380.0},
        "sampling": {"period": period},
        "simulation": {"stop_time": 0.2},
        "events": [{"time": 0.1, "load_current": 15.0}],
    }


def random_grid(seed, volts=1.0, amperes=1.0, seconds=1.0, order=(0, 1, 2)):
    """Three nodes in a triangle, in any units and in any order. It has an equilibrium."""
    rng, order = np.random.default_rng(seed), list(order)

    def each(low, high, unit):
        return (unit * low * (high / low) ** rng.uniform(size=3))[order].tolist()

    def one(low, high, unit):
        return float(unit * low * (high / low) ** rng.uniform())

    V, I, T = one(12, 800, volts), one(2, 100, amperes), one(1e-4, 1e-2, seconds)
    Z, buck = V / I, seed % 2 == 0
    place = [order.index(node) + 1 for node in range(3)]
    lines = [[place[0], place[1]], [place[1], place[2]], [place[2], place[0]]]
    grid = {"nodes": 3, "lines": lines, "converter": "buck" if buck else "boost"}
    grid |= {"inductance": each(0.03, 0.3, Z * T), "capacitance": each(3, 30, T / Z)}
    grid |= {"line_resistance": one(0.003, 0.1, Z), "line_inductance": one(1e-4, 1e-2, Z * T)}
    grid |= {"load_conductance": each(0.1, 1, 1 / Z), "load_power": each(0.01, 1, V * I)}
    if buck:
        grid["resistance"] = each(0.003, 0.03, Z)
        law = {"kind": "consensus", "links": lines, "K": one(0.01, 0.5, Z)}
        law |= {"M": one(0.01, 0.2, (Z / T) ** 0.5), "washout_time": one(10, 100, T)}
    else:
        grid["source_voltage"] = one(0.4, 0.8, V)
        law = {"kind": "stabilizing", "K1": one(30, 3000, V * I), "K2": one(3, 300, V * I / T)}
    return {
        "grid": grid,
        "controller": law | {"voltage_reference": V},
        "sampling": {"period": one(0.02, 1, T), "delay_periods": float(rng.choice([0, 0.4, 1]))},
        "simulation": {"stop_time": 100 * T},
        "events": [{"time": 10 * T, "load_power": each(0.01, 2, V * I)}],
    }
