"""Hardware around FMUs that other tools have exported."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import kpcosim
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from tests.fmi import loops
from tests.fmi.faulty import faulty_fmu
from tests.fmi.foreign_ring import ring_scenario
from tests.fmi.third_party import mass_damper
from tests.sampling.exact import scenario
from tests.sampling.running import on_both_loops
from tests.sampling.test_parts import CASES, check_against_exact


def test_all_parts_on_the_boost_ring_of_another_tool():
    document = scenario("boost", **CASES["all on boost"][1])
    table = on_both_loops(document | {"plant": ring_scenario()["plant"]})
    check_against_exact(document, table)


@pytest.mark.parametrize("interface", ["cs", "me"])
def test_all_parts_on_an_openmodelica_fmu(interface):
    """Its model is y'' + 10 y' + 1e4 (y + 0.5) = f. By co-simulation it takes Euler steps."""
    period, high, delay = 1e-3, 100.0, 1.25
    plant = {"fmu": str(mass_damper()), "interface": interface, "signals": {"u": "f", "y": "y"}}
    document = {
        "plant": plant | {"substeps": 20},
        "controller": {"kind": "stabilizing", "input_reference": 40.0, "K1": 1e-3, "K2": 0.1},
        "sampling": {
            **{"period": period, "delay_periods": delay, "loss_probability": 0.1},
            "sensors": {"y": {"noise": 1e-4, "resolution": 1e-5}},
            "pwm": {"supply_voltage": high},
        },
        "simulation": {"stop_time": 0.05, "tolerance": 1e-10},
    }
    table = on_both_loops(document)
    commands = [40.0, 40.0, *table["u_command[1]"]]
    assert np.ptp(commands) > 1

    x, expected = np.array([0.5, 0.0, 1.0]), []
    for older, newer in pairwise(commands[:-1]):
        expected.append(x[0] - 0.5)
        before, after = (0.5 + np.array([-u, u]) / high / 2 for u in (older, newer))
        edges = {0, *np.minimum(before, delay % 1), *np.maximum(after, delay % 1), delay % 1, 1}
        for a, b in pairwise(sorted(edges)):
            middle = (a + b) / 2
            on = abs(2 * middle - 1) < (older if middle < delay % 1 else newer) / high
            change = np.array([[0, 1, 0], [-1e4, -10, high * on], [0, 0, 0]]) * (b - a) * period
            euler = np.linalg.matrix_power(np.eye(3) + change / 20, 20)
            x = (euler if interface == "cs" else expm(change)) @ x
    assert np.ptp(expected) > 0.5
    assert_allclose(table["y[1]"], expected, rtol=0, atol=1e-7)


def duty_plant(folder, declared):
    def edit(xml):
        return xml.replace('start="0" unit="V" />', f'start="0" {declared} />', 1)

    document = loops.scenario(faulty_fmu(folder, edit=edit))
    document["controller"]["input_reference"] = 0.5
    document["sampling"]["pwm"] = True
    return document


@pytest.mark.parametrize("declared", ['unit="1"', 'min="0" max="1"'])
def test_a_pwm_on_a_declared_duty_ratio_switches_to_one(tmp_path, declared):
    experiment = assemble(read_scenario(duty_plant(tmp_path, declared)))
    assert experiment.hardware.modulators[0].high.tolist() == [1]


def test_a_pwm_on_an_undeclared_input_says_what_to_write_for_a_duty_ratio(tmp_path):
    with pytest.raises(kpcosim.InputError, match="Write 1 if u is a duty ratio"):
        assemble(read_scenario(duty_plant(tmp_path, "")))
