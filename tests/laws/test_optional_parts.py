"""A user's law that states an implicit step, or links, gets the studies that need them."""

import numpy as np
import pandas as pd
import pytest

import kpcosim
from kpcosim import theory
from kpcosim.laws.law import Samples
from kpcosim.sampling.stopping import held_step
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario

SHORT = {"simulation.stop_time": 0.015, "events[1].time": 0.001, "events[2].time": 0.008}
LOSSY = SHORT | {"sampling.links": {"every": 2, "delay_periods": 1, "loss_probability": 0.3}}
R = np.array([0.2, 0.3, 0.5, 0.1])


class Consensus(kpcosim.Law):
    """That of `plug-and-play`, from the docs."""

    links = ((1, 2), (2, 3), (3, 4))
    M, K, tau = 4.0, 1.5, 0.05
    implicit_signals = ("I",)

    def linked_nodes(self):
        return self.links

    def prepare(self, grid):
        self.E = self.link_exchange.differences(np.eye(self.size))

    def start_at(self, rest):
        self.xi = np.linalg.lstsq(self.M * self.E, rest["u"] - self.feed_forward(rest))[0]

    def rest(self, samples):
        return np.append(np.diff(samples["I"]), (samples["u"] - self.feed_forward(samples)).sum())

    def feed_forward(self, samples):
        return samples["voltage_reference"] + R * samples["I"]

    def init(self, samples):
        under_way = self.link_exchange.first_memory(self.size) if self.discrete else {}
        return {"xi": self.xi, "V": samples["I"], **under_way}  # V, as a plant's state is named

    def rates(self, x, samples):
        I = samples["I"]
        return {"xi": -self.link_exchange.differences(self.M * I), "V": (I - x["V"]) / self.tau}

    def output(self, x, samples):
        damping = self.K * (samples["I"] - x["V"])
        return self.M * self.E @ x["xi"] - damping + self.feed_forward(samples)

    def implicit_step(self, memory, a, b, c, now):
        mean, h = (a["I"] + 2 * b["I"] + c["I"]) / 4, self.period / self.tau
        under_way, d = self.link_exchange.carry(memory, self.M * mean, now)
        xi = self.link_exchange.while_up(memory["xi"] - self.period * d, now)
        rho = ((1 - h / 2) * memory["V"] + h * mean) / (1 + h / 2)
        damping = self.K * ((b["I"] + c["I"]) / 2 - rho)
        u = self.M * self.E @ xi - damping + self.feed_forward(now)
        return {"xi": xi, "V": rho, **under_way}, u


class Untraced(Consensus):
    def feed_forward(self, samples):
        return super().feed_forward(samples) + float(samples["I"][0]) * 0


def in_a_file(name="Consensus"):
    law = {"kind": "python", "file": __file__, "class": name, "voltage_reference": 380.0}
    return {"extends": "plug-and-play", "controller": law}


@pytest.mark.slow
@pytest.mark.usefixtures("runs_only")
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("Consensus", LOSSY),
        ("Untraced", LOSSY),
        ("Consensus", SHORT | {"controller.realization": "predictive"}),
    ],
)
def test_it_runs_over_slow_links_as_ours_does(name, changes):
    changes = changes | {"simulation.engine": "python"}
    own, ours = (
        kpcosim.run(scenario, changes, runs="surrogate").surrogate
        for scenario in (in_a_file(name), "plug-and-play")
    )
    assert np.ptp(ours["I[4]"]) > 1
    pd.testing.assert_frame_equal(own, ours, rtol=1e-8, atol=1e-8)


def test_it_gets_the_theorems_loop():
    own, ours = (theory.exact_run(each, SHORT) for each in (in_a_file(), "plug-and-play"))
    signals = ours.filter(regex=r"^(I|V|u|supply)").columns
    pd.testing.assert_frame_equal(own[signals], ours[signals], rtol=1e-7, atol=1e-6)
    with pytest.raises(kpcosim.InputError, match="needs a law that can be traced"):
        theory.exact_run(in_a_file("Untraced"), SHORT)


def test_it_gets_a_module_for_each_node(tmp_path):
    result = kpcosim.export(
        "plug-and-play", LOSSY, to="c", per_node=True, controller=Consensus(), out=tmp_path
    )
    assert result.summary["replay"]["largest_difference"] < 1e-9
    assert any(path.name.endswith("_message.h") for path in result.paths)


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"links": [(1, 5)]}, r"Mine.linked_nodes: \[1, 5\] names node 5"),
        ({"links": [1, 2]}, "Mine.linked_nodes must give pairs"),
        ({"implicit_step": kpcosim.Law.implicit_step}, "sampling.links: would do nothing"),
        ({"step": lambda self, memory, samples: None}, "and no step"),
    ],
)
def test_a_part_that_is_wrong_is_refused(parts, cause):
    with pytest.raises(kpcosim.InputError, match=cause):
        assemble(
            read_scenario("plug-and-play", {"events": None}, type("Mine", (Consensus,), parts)())
        )


def test_one_entry_of_link_up_cannot_be_set_before_the_law_has_told_its_links():
    with pytest.raises(kpcosim.InputError, match="is not a list in this scenario"):
        read_scenario(in_a_file(), {"events[2].link_up[2]": 0})


def test_a_ring_of_links_is_not_held_as_its_nodes_are():
    samples = Samples(enabled=np.array([1.0, 0.0]))
    memory, _ = held_step(
        kpcosim.Law(),
        lambda memory, _: ({name: x + 1 for name, x in memory.items()}, 0),
        {"x": np.zeros(2), "link_x": np.zeros(2)},
        samples,
    )
    assert (list(memory["x"]), list(memory["link_x"])) == ([1, 0], [1, 1])


class RateIntegrator(kpcosim.Law):
    def init(self, samples):
        return samples["u"]

    def rates(self, x, samples):
        return -0.5 * samples.rate("I")

    def output(self, x, samples):
        return x


@pytest.mark.usefixtures("runs_only")
def test_what_a_stopped_converters_current_did_is_not_integrated_at_its_return():
    events = [{"time": 0.001, "converter_on": [1, 1, 1, 0]}, {"time": 0.005, "converter_on": 1}]
    changes = {"events": events, "simulation.stop_time": 0.006, "simulation.engine": "python"}
    changes |= {"simulation.record_interval": None}
    run = kpcosim.run("buck", changes, controller=RateIntegrator(), runs="surrogate").surrogate
    assert run["I[4]"][0] > 50 > 1e-6 > abs(run["I[4]"][50])
    assert run["u[4]"][50] == pytest.approx(run["u[4]"][0], abs=1e-6)
