"""Small firmware for the tests, around 24 V to 12 V converters that nothing joins."""

import pandas as pd

from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from kpcosim.simulation import runs

PERIOD = 1e-4
STOP = 2e-3

# Its u tells how often this copy has been called, and with which `slope`.
COUNTER = """
#include <assert.h>
#include <stdint.h>
#include <stdlib.h>
static double duty;
static int16_t slope = 1;
int fault, fault_at = 7;
uint8_t volts;
volatile int zero, *nowhere;
const int fixed = 3;
struct { unsigned small : 3; int narrow : 5; float gains[2]; } block;
void setup(void) { if (fault == 6) *nowhere = 1; }
static void tick(void) {
    static int calls;
    if (calls == fault_at && fault == 1) *nowhere = 1;
    if (calls == fault_at && fault == 2) while (!zero) {}
    if (calls == fault_at && fault == 3) exit(0);
    assert(calls != fault_at || fault != 4);
    duty = 12 + 0.001 * slope * calls++ + block.small + block.narrow + block.gains[1];
    if (calls > fault_at && fault == 5) duty = zero / (double)zero;
}
"""


def board(folder, files=None, nodes=1, **controller):
    """A scenario, with these files written."""
    files = files or {"counter.c": COUNTER}
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")
    grid = {"converter": "buck", "nodes": nodes, "source_voltage": 24.0, "load_conductance": 0.5}
    return {
        "grid": grid | {"inductance": 1e-3, "capacitance": 1e-3},
        "controller": {
            "kind": "c",
            "sources": [str(folder / name) for name in files if name.endswith(".c")],
            "init": "setup",
            "step": "tick",
            "voltage_reference": 12.0,
            "signals": {"V": "volts", "u": "duty"},
            **controller,
        },
        "sampling": {"period": PERIOD},
        "simulation": {"stop_time": STOP, "record_interval": PERIOD},
    }


def opened(scenario, overrides=None):
    return assemble(read_scenario(scenario, overrides)).opened()


def simulated(scenario, overrides=None):
    """The sampled run's table, and its outcome."""
    with opened(scenario, overrides) as experiment:
        run = runs.sampled(experiment).run()
    return pd.DataFrame(run.rows.copy(), columns=run.columns), run.outcome
