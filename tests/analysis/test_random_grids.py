import math

import numpy as np
import pytest

from kpcosim.analysis.linear.load_sets import load_sets
from kpcosim.simulation import runs
from tests.analysis.grids import assessed, opened, random_grid


def test_every_equilibrium_is_found():
    verdicts = [assessed(random_grid(seed), with_fmu=False).verdict for seed in range(48)]
    assert set(verdicts) == {"stable", "unstable"}


@pytest.mark.parametrize("seed", range(4))
def test_numbering_and_units_change_nothing(seed):
    rate = assessed(random_grid(seed), with_fmu=False).decay_rate
    renumbered = assessed(random_grid(seed, order=(2, 0, 1)), with_fmu=False)
    assert renumbered.decay_rate == pytest.approx(rate, rel=1e-6)
    for volts, amperes, seconds in ((1e3, 1e-2, 1e-3), (1e-2, 1e3, 1e3)):
        scaled = assessed(random_grid(seed, volts, amperes, seconds), with_fmu=False)
        assert scaled.decay_rate * seconds == pytest.approx(rate, rel=1e-6)


@pytest.mark.parametrize("seed", [0, 2, 5, 9, 10, 11, 12, 16, 26])
def test_the_decay_rate_is_that_of_a_long_simulation(seed):
    scenario = random_grid(seed) | {"events": None}
    with opened(scenario, with_fmu=False) as experiment:
        rate = load_sets(experiment)[0].loop().decay_rate
    period, G = scenario["sampling"]["period"], scenario["grid"]["load_conductance"]
    samples = round(12 / abs(rate) / period)
    changes = {"simulation.stop_time": samples * period, "simulation.record_interval": period}
    changes["events"] = [
        {"time": 0.0, "load_conductance": [G[0] * (1 + 1e-3 if rate > 0 else 1 + 1e-8), *G[1:]]}
    ]
    with opened(scenario, changes | {"simulation.tolerance": 1e-12}) as experiment:
        I = runs.sampled(experiment).run().signal("I")
    motion = [np.linalg.norm(np.diff(part, axis=0)) for part in np.array_split(I, 8)]
    # The modes next to the slowest still show, and a ringing one beats.
    assert math.log(motion[3] / motion[7]) == pytest.approx(rate * samples * period / 2, rel=0.1)
