"""Short cases go to a worker together, and each keeps the row that it would have alone."""

from concurrent.futures import Executor, Future
from pathlib import Path

import pytest

from kpcosim.base.protocols import no_progress
from kpcosim.host import processes
from kpcosim.scenario.reading import read_scenario
from kpcosim.simulation.program import Program
from kpcosim.studies.sweep import evaluation, workers
from kpcosim.studies.sweep.cases import cases_of
from kpcosim.studies.sweep.dispatch import Dispatcher
from kpcosim.studies.sweep.jobs import BATCH_SECONDS, Reply, Row
from kpcosim.studies.sweep.planning import Plan
from tests.fmi.faulty import faulty_fmu
from tests.studies.sweep.support import SHORT, filter_scenario

KEY = "controller.K2"


def planned(values, scenario="boost", overrides=SHORT, key=KEY):
    scenario = read_scenario(scenario, overrides)
    plan = Plan(scenario, cases_of(scenario, {key: values}, 1, 0), ("sampled",), no_progress)
    return plan, [(job, plan.cases.values(job.case)) for job in plan.jobs.values()]


class Timed(Executor):
    """A case takes `seconds`, and a batch is cut after `most` of them."""

    _max_workers = 1

    def __init__(self, seconds, most=1000):
        self.seconds, self.most, self.sizes = seconds, most, []

    def submit(self, function, sweep, batch, files):
        self.sizes.append(len(batch))
        rows, future = [Row("completed", figures=v) for _, v in batch[: self.most]], Future()
        future.set_result(Reply(rows, self.seconds * len(rows)))
        return future


def dispatched(plan, executor):
    rows = Dispatcher(executor).rows(plan, list(plan.jobs.values()), no_progress)
    return sorted((job.case, row.figures[KEY]) for job, row in rows)


@pytest.mark.parametrize(
    ("share", "most", "largest"), [(1 / 8, 1000, 8), (1 / 8, 3, 8), (0.6, 1000, 1), (1e-6, 99, 18)]
)
def test_each_job_gets_its_own_row_once(share, most, largest):
    executor = Timed(share * BATCH_SECONDS, most)
    assert dispatched(planned(range(1, 41))[0], executor) == [(i, i + 1) for i in range(40)]
    assert max(executor.sizes) == largest


def test_foreign_code_goes_alone(tmp_path):
    plan, _ = planned(range(1, 21), filter_scenario(faulty_fmu(tmp_path)), {})
    assert len(dispatched(plan, executor := Timed(1e-6))) == 20
    assert set(executor.sizes) == {1}


def test_the_rows_are_those_of_each_case_alone(tmp_path, monkeypatch):
    """200 V and 2000 V are refused at once, between cases that go on."""
    overrides = SHORT | {"sampling.period": 5e-3, "controller.input_limits": [0.0, 0.7]}
    plan, batch = planned(
        [380, 200, 850, 2000, 400], "boost", overrides, "controller.voltage_reference"
    )
    workers._deliver(batch[0][0].inputs.files, plan.snapshot.contents, tmp_path)
    program = Program(keep_loaded=True)
    monkeypatch.setattr(evaluation, "_program", program)
    monkeypatch.setattr(evaluation, "BATCH_SECONDS", 1e9)
    with program:
        alone = [
            row for each in batch for row in evaluation.evaluate([each], tmp_path, no_progress)
        ]
        assert evaluation.evaluate(batch, tmp_path, no_progress) == alone
        monkeypatch.setattr(evaluation, "BATCH_SECONDS", -1.0)
        assert evaluation.evaluate(batch, tmp_path, no_progress) == alone[:1]
    assert [row.reason.startswith("Invalid") for row in alone] == [False, True, False, True, False]
    assert [row.figures.get("stability") for row in alone[::2]] == ["stable", "unstable", "stable"]


@pytest.mark.parametrize("fault", [processes.ChildDiedError(-11), processes.ChildStalledError()])
def test_a_fault_is_laid_to_its_own_case(tmp_path, monkeypatch, fault):
    class Fragile:
        jobs, stopped, folder = 0, False, Path(tmp_path)

        def __init__(self, quiet):
            pass

        def call(self, job, timeout):
            if any(values[KEY] == 2 for _, values in job.args[0]):
                self.stop()
                raise fault
            return Reply([Row("completed")] * len(job.args[0]))

        def stop(self):
            self.stopped = True

    monkeypatch.setattr(processes, "Worker", Fragile)
    plan, batch = planned([1, 2, 3, 4])
    replies = [
        workers.run_batch(tmp_path.name, batch[i:], plan.snapshot.contents) for i in range(3)
    ]
    workers.finish(tmp_path.name)
    statuses = [[row.status for row in reply.rows] for reply in replies]
    assert statuses == [["completed"], ["failed"], ["completed"] * 2]
