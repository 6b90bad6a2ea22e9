import numpy as np
import pytest

import kpcosim
from tests.fmi.third_party import mass_damper
from tests.studies.sweep.support import workers_of


@pytest.mark.slow
def test_a_worker_does_not_grow_on_the_openmodelica_fmu(scratch):
    scenario = {
        "plant": {"fmu": str(mass_damper()), "signals": {"u": "f", "y": "y"}},
        "controller": {"kind": "stabilizing", "input_reference": 1.0, "K1": 1.0, "K2": 5.0},
        "sampling": {"period": 0.01},
        "simulation": {"stop_time": 0.1},
    }
    seen = {}

    def progress(stage, fraction):
        for worker in workers_of() if stage == "running the cases" and fraction > 0.25 else ():
            seen[fraction] = worker.memory_info().rss, len(list(scratch.glob("*/[!.]*")))

    vary = {"controller.K2": "lin:1:9:24"}
    result = kpcosim.sweep(scenario, vary, runs="sampled", workers=1, progress=progress)
    assert set(result.cases["status"]) == {"completed"}
    memory, files = np.array(list(seen.values())).T
    assert memory[-1] - memory[0] < 1e6
    assert files.max() <= 3  # the FMU, that unpacked, and the run in hand
