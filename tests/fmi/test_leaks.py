"""What is left after many instances in one process."""

import gc
import mmap
import sys
from pathlib import Path

import numpy as np
import pytest

from kpcosim.fmi.archive import unpacked
from kpcosim.fmi.binding import bind
from kpcosim.fmi.cosimulation import co_simulation
from kpcosim.fmi.description import describe
from kpcosim.fmi.exchange import model_exchange
from kpcosim.fmi.instance import InstanceSetup
from kpcosim.host.isolation import isolated
from tests.fmi import third_party
from tests.fmi.faulty import faulty_fmu
from tests.fmi.plants import versions

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def growth(path, u, use, count):
    """Of memory, Python's objects and open files, from the first tenth on; and libraries loaded."""
    binding = bind(describe(path), {"u": u, "y": "y"}, {}, {})

    def held():
        gc.collect()
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        files = len(list(Path("/proc/self/fd").iterdir()))
        return np.array([pages * mmap.PAGESIZE, sys.getallocatedblocks(), files])

    def job():
        gc.freeze()  # what earlier tests have left is then neither searched nor freed
        for i in range(count):
            use(InstanceSetup(binding, folder, np.ones(1), stop_time=1, tolerance=1e-6))
            if i == count // 10:
                before = held()
        return *(held() - before), Path("/proc/self/maps").read_text().count(str(folder))

    with unpacked(binding.description) as folder:
        return isolated(job, 600)


def step(setup):
    with co_simulation(setup) as plant:
        plant.advance(0, 1e-5, np.ones(1), None)


@pytest.mark.slow
def test_2000_instances_of_the_openmodelica_fmu():
    """Such FMUs are reported to end the process after about 1,000."""
    memory, objects, files, maps = growth(third_party.mass_damper(), "f", step, 2000)
    assert objects < 500 and files == 0
    assert maps <= 5  # the segments of the last library, which a child frees after its answer
    assert memory < 2000 * 8192  # the FMU itself loses about 5 kB each time


@versions
def test_an_instance_is_freed_after_a_failure_too(tmp_path, version):
    def fail(setup):
        with pytest.raises(RuntimeError, match="mine"), model_exchange(setup) as system:
            system.native()
            raise RuntimeError("mine")

    memory, *_ = growth(faulty_fmu(tmp_path, "heavy", version=version), "u", fail, 60)
    assert memory < 10 << 20  # each instance holds 1 MiB
