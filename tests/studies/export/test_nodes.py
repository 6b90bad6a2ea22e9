"""A module for each converter: what it needs, and that the wired modules are the simulation."""

import re
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kpcosim
from tests.laws.integral import Integral
from tests.studies.export.test_c import build, build_replay

SHORT = {"simulation.stop_time": 0.03, "events[1].time": 0.01}
NODE_PREDICTOR = {"controller.realization": "predictive", "controller.predictor": "node"}
FAULTS = {
    "simulation.stop_time": 0.06,
    "simulation.record_interval": 1e-4,
    "controller.input_limits": [0.0, 395.0],
    "sampling.links": {"every": 3, "delay_periods": 7, "loss_probability": 0.3},
    "events": [
        {"time": 0.01, "converter_on": [1, 1, 0, 1]},
        {"time": 0.0103, "link_up": [0, 1, 1]},  # for less than the delay
        {"time": 0.0107, "link_up": 1},
        {"time": 0.03, "converter_on": 1},
    ],
}


class WatchesItsNeighbour(Integral):
    def rates(self, x, samples):
        return np.where(np.roll(samples["V"], 1) > 300, super().rates(x, samples), 0.0)


CASES = {
    "droop on a mixed grid": ("mixed", {"simulation.stop_time": 0.3}, None),
    "stabilizing, node predictor": ("boost", SHORT | NODE_PREDICTOR, None),
    "consensus, instant links": ("buck", SHORT, None),
    "consensus, node predictor": ("plug-and-play", FAULTS | NODE_PREDICTOR, None),
    "a user's law": ("plug-and-play", FAULTS, Integral()),
}


def export(name, overrides, out, **more):
    return kpcosim.export(name, overrides, to="c", per_node=True, out=out, **more)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_wired_modules_repeat_the_simulation(tmp_path, case):
    name, overrides, law = CASES[case]
    replay = export(name, overrides, tmp_path, controller=law).summary["replay"]
    assert replay["largest_difference"] <= 1e-12 * replay["input_swing"] > 0
    for header in tmp_path.glob("*_node*.h"):
        samples = re.search(r"typedef struct \{([^}]*)\} \w+_samples;", header.read_text())[1]
        assert set(re.findall(r"\[(\d+)\];", samples)) == {"1"}


def test_a_duty_ratio_is_not_judged_by_the_swing_of_the_volts_beside_it(tmp_path):
    changes = {"simulation.stop_time": 0.03}
    result = export("mixed", changes, tmp_path, precision="single")
    vectors, replay = result.tables["vectors"], build_replay(tmp_path)
    limits = {name: 0.01 * np.ptp(vectors[name]) for name in ("u[1]", "u[2]", "u[3]")}
    assert 2 * limits["u[1]"] < limits["u[2]"] / 10
    worst = result.summary["replay"]
    of_duty = worst["signal"] == "u[1]"
    assert worst["tolerance"] == pytest.approx(limits["u[1]"] if of_duty else max(limits.values()))
    assert replay().returncode == 0
    vectors.loc[100, "u[1]"] += 2 * limits["u[1]"]
    vectors.to_csv(tmp_path / "other.csv", index=False)
    assert replay("other.csv").returncode == 1


@pytest.fixture(scope="module")
def lossy(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nodes")
    return export("plug-and-play", FAULTS, folder), folder


def test_the_replay_has_the_losses_of_a_run(lossy, runs_only):
    (result, folder), run = lossy, kpcosim.run("plug-and-play", FAULTS, runs="sampled")
    vectors, u = result.tables["vectors"], [f"u[{i}]" for i in range(1, 5)]
    assert_allclose(vectors[u], run.sampled[u], rtol=1e-9)  # the plant solver's own error
    assert vectors.filter(like="link_lost")[::3].mean(axis=None) == pytest.approx(0.3, abs=0.06)
    replay = build_replay(folder)
    assert replay().returncode == 0
    vectors.assign(**{"link_lost[1]": 0.0}).to_csv(folder / "lossless.csv", index=False)
    assert replay("lossless.csv").returncode == 1


def test_one_controller_for_all_nodes_is_told_of_the_losses_too(lossy, tmp_path):
    whole = kpcosim.export("plug-and-play", FAULTS, to="c", out=tmp_path)
    assert whole.summary["replay"]["within_tolerance"]
    assert_allclose(whole.tables["vectors"]["u[2]"], lossy[0].tables["vectors"]["u[2]"], rtol=1e-12)


PAIR = """
#include <math.h>
#include <stdio.h>
#include "plug_and_play_controller_node1.h"
#include "plug_and_play_controller_node2.h"
#define A(name) plug_and_play_controller_node1_##name
#define B(name) plug_and_play_controller_node2_##name
int main(void) {
    A(state) a; B(state) b;
    A(samples) at_a = {{25}}; B(samples) at_b = {{27}};
    plug_and_play_controller_message from_a, from_b, wrong;
    double u;
    A(init)(&a, &at_a, 0, 0); B(init)(&b, &at_b, 0, 0);
    A(send)(&a, &at_a, 0, &from_a); B(send)(&b, &at_b, 0, &from_b);
    wrong = from_b; wrong.value = NAN; printf("%d", A(receive)(&a, &wrong));
    wrong = from_b; wrong.sender = 3; printf(" %d", A(receive)(&a, &wrong));
    wrong = from_b; wrong.sequence = 600; printf(" %d", A(receive)(&a, &wrong));
    printf(" %d %d", A(receive)(&a, &from_b), B(receive)(&b, &from_a));
    printf(" %d", A(receive)(&a, &from_b));
    for (int k = 0; k < 10; k++) {
        at_a.current[0] = k == 4 || k == 5 ? (double)NAN : 25;
        if (k == 4) printf(" %d", A(send)(&a, &at_a, 1, &from_a));
        A(step)(&a, &at_a, &u); B(step)(&b, &at_b, &u);
    }
    printf(" %lu %.17g %.17g", a.fault_count, a.xi[0], b.xi[0]);
    return 0;
}
"""


def test_bad_messages_are_refused_and_a_fault_keeps_both_ends_equal(lossy, tmp_path):
    (tmp_path / "pair.c").write_text(PAIR)
    sources = sorted(lossy[1].glob("*_node[12].c"))
    build(tmp_path, "-I", lossy[1], "pair.c", *sources, "-o", "pair", "-lm")
    *answers, at_a, at_b = map(float, subprocess.check_output([tmp_path / "pair"]).split())
    assert answers == [0, 0, 0, 1, 1, 0, 0, 2]
    assert at_a == pytest.approx(at_b, rel=1e-14)


@pytest.mark.parametrize(
    ("name", "overrides", "law", "reason"),
    [
        ("boost", {"controller.realization": "predictive"}, None, 'predictor = "node"'),
        ("boost", {"controller.K2": (np.eye(4) + 0.1).tolist()}, None, r"needs I\[2\].*matrix"),
        ("buck", NODE_PREDICTOR, None, "sampling.links.delay_periods"),
        ("buck", {}, WatchesItsNeighbour(), r"node 1 needs V\[4\], which"),
    ],
)
def test_a_controller_that_is_not_decentralized(tmp_path, name, overrides, law, reason):
    with pytest.raises(kpcosim.InputError, match=f"not decentralized.*{reason}"):
        export(name, overrides, tmp_path, controller=law)
    assert not list(tmp_path.iterdir())


def test_the_flag_is_for_c(shell):
    code, _, errors = shell("export", "mixed", "--to", "fmu", "--per-node")
    assert (code, "--to c" in errors) == (2, True)
