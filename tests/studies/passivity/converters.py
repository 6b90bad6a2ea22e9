"""Scenarios on the models of Converters.mo, with the metric that each one's energy gives."""

from pathlib import Path

from tests.paths import REFERENCE

FILE = Path(__file__).with_name("Converters.mo")
ZETA = REFERENCE / "zeta" / "zeta.toml"

PLANTS = {
    "Sepic": {
        "signals": {
            "u": "duty",
            "x": ["vOut", "iIn", "vLink", "iOut"],
            "load_conductance": "G",
            "supply": "supply",
        },
        "metric": [220e-6, 22e-6, 10e-6, 33e-6],
        "controller": {"input_reference": 0.3, "K1": 300.0, "K2": 3e6},
        "period": 2e-6,
        "event": {"load_conductance": 0.8},
    },
    "Filtered": {
        "signals": {"u": "u", "x": ["i", "v", "iF", "vF"], "load_power": "P"},
        "metric": [20e-3, 8e-3, 5e-3, 2e-3],
        "controller": {"input_reference": 0.5, "K1": 5e5, "K2": 5e7},
        "period": 2e-4,
        "event": {"load_power": 3e4},
    },
    "Cuk": {
        "signals": {"u": "u", "x": ["i1", "i2", "v1", "v2"], "load_conductance": "G"},
        "metric": [
            [300e-6, 150e-6, 0, 0],
            [150e-6, 200e-6, 0, 0],
            [0, 0, 47e-6, 0],
            [0, 0, 0, 1e-4],
        ],
        "controller": {"input_reference": 0.5, "K1": 3e3, "K2": 1e7},
        "period": 4e-6,
        "event": {"load_conductance": 0.2},
    },
    "TwoStage": {
        "signals": {
            "u": ["u1", "u2"],
            "x": ["i1", "v1", "i2", "v2"],
            "load_conductance": "G",
            "load_power": "P",
        },
        "metric": [2e-6, 10.0, 5e-6, 100e-6],
        "controller": {"input_reference": [0.5, 0.4], "K1": [3e4, 100.0], "K2": [3e6, 3e6]},
        "period": 2e-6,
        "event": {"load_conductance": 3.0},
    },
    "Buck": {
        "signals": {"u": "u", "x": ["i", "v"], "supply": "supply"},
        "metric": 1e-4,
        "controller": {"input_reference": 0.5, "K1": 1e3, "K2": 1e6},
        "period": 1e-5,
        "event": {"supply": 30.0},
    },
    "Unfit": {
        "signals": {"u": "u", "x": ["i", "v"]},
        "metric": [1e-3, 1e-3],
        "controller": {"input_reference": 0.5, "K1": 1e3, "K2": 1e6},
        "period": 2e-5,
        "event": {"input_reference": 0.52},
    },
}


def scenario(name, *, with_metric=True, samples=1000, **parameters):
    plant = PLANTS[name]
    controller = {"kind": "stabilizing", **plant["controller"]}
    if with_metric:
        controller["metric"] = plant["metric"]
    period = plant["period"]
    return {
        "plant": {
            "modelica": str(FILE),
            "model": f"Converters.{name}",
            "signals": dict(plant["signals"]),
            "parameters": parameters,
        },
        "controller": controller,
        "sampling": {"period": period},
        "simulation": {"stop_time": samples * period},
        "events": [{"time": samples // 2 * period, **plant["event"]}],
    }
