import gc
import weakref

from kpcosim.simulation import runs
from tests.analysis.grids import opened


def test_the_rows_of_a_run_are_freed_with_it_and_not_by_a_later_collection():
    with opened("boost", {"simulation.stop_time": 0.01}) as experiment:
        gc.disable()
        try:
            table = weakref.ref(runs.sampled(experiment).run().rows.base)
            assert table() is None
        finally:
            gc.enable()
