"""Droop with cascaded PI. `tests/plants` compares it with a reference trajectory."""

import numpy as np
import pytest

import kpcosim

pytestmark = pytest.mark.usefixtures("runs_only")


def one_converter(converter, **controller):
    """A 24 V bus whose load of 2 Ω becomes 0.4 Ω for 30 ms."""
    source = {"boost": {"source_voltage": 12.0}, "buck": {"resistance": 0.02}}[converter]
    circuit = {"nodes": 1, "inductance": 2e-5, "capacitance": 2e-3, "load_conductance": 0.5}
    gains = {"voltage_kp": 4.0, "voltage_ki": 2000.0, "current_kp": 0.2, "current_ki": 300.0}
    return {
        "grid": {"converter": converter, **circuit, **source},
        "controller": {
            "kind": "droop",
            "voltage_reference": 24.0,
            "droop": 0.05,
            **gains,
            **controller,
        },
        "sampling": {"period": 2e-5},
        "simulation": {"stop_time": 0.07},
        "events": [
            {"time": 0.002, "load_conductance": 2.5},
            {"time": 0.032, "load_conductance": 0.5},
        ],
    }


def test_it_starts_at_rest_on_its_droop_line():
    # Buck: I = G V. Boost: I = G V²/Vs.
    wanted = {"buck": 24 / 1.025, "boost": np.roots([0.05 * 0.5 / 12, 1, -24]).max()}
    for converter, V in wanted.items():
        result = kpcosim.run(
            one_converter(converter), {"events": None, "simulation.stop_time": 0.002}
        )
        for name in ("sampled", "continuous", "surrogate"):
            np.testing.assert_allclose(result.tables[name]["V[1]"], V, rtol=1e-8)


@pytest.mark.parametrize("limit", [{"current_limit": 30.0}, {"input_limits": [0.0, 23.75]}])
def test_no_limit_winds_it_up(limit):
    scenario = one_converter("buck", **limit)
    if "input_limits" in limit:
        scenario["controller"]["droop"] = 0.01
        scenario["controller"]["voltage_reference"] = 23.5
    result = kpcosim.run(scenario, runs=["sampled", "continuous"])
    for rows in (result.sampled.set_index("time"), result.continuous.set_index("time")):
        held = rows.loc[0.031:0.0319]
        signal, level = ("I[1]", 30.0) if "current_limit" in limit else ("u[1]", 23.75)
        np.testing.assert_allclose(held[signal], level, rtol=1e-3)
        # Wound up by 30 ms on the limit, it would stay there for about as long again.
        np.testing.assert_allclose(rows.loc[0.05:, "V[1]"], rows["V[1]"].iloc[0], rtol=2e-3)
