"""Sweeps of the boost ring, against single runs and the orders that theory gives."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pandas as pd
import pytest

import kpcosim
from kpcosim.host import processes
from kpcosim.plants import generated_models
from kpcosim.scenario.reading import read_scenario
from kpcosim.studies.run.comparison import RUNS
from kpcosim.studies.sweep import planning
from kpcosim.studies.sweep.cases import cases_of
from tests.studies.sweep.support import SHORT

PERIODS = [2e-5, 5e-5, 1e-4, 2e-4, 5e-4, 1e-3, 2e-3, 1e-2]
DRAWN = {"controller.K2": [4e7, 8e7], "grid.capacitance": "tol:10%"}
OPTIONS = {"runs": "sampled", "draws": 3, "seed": 7}


def drawn_sweep(**options):
    return kpcosim.sweep("boost", DRAWN, SHORT, **OPTIONS, **options)


@pytest.fixture(scope="module")
def over_periods(tmp_path_factory):
    out = tmp_path_factory.mktemp("periods")
    return kpcosim.sweep("boost", {"sampling.period": PERIODS}, SHORT, workers=1, out=out), out


@pytest.fixture(scope="module")
def script(tmp_path_factory):
    """The folder of a plain script that has made the drawn sweep, and what it has printed."""
    folder = tmp_path_factory.mktemp("script")
    (folder / "script.py").write_text(
        "import kpcosim\n"
        "print('started')\n"
        f"result = kpcosim.sweep('boost', {DRAWN}, {SHORT}, workers=1, **{OPTIONS})\n"
        "result.cases.to_pickle('cases.pickle')\n"
    )
    command, environment = [sys.executable, "script.py"], os.environ | {"TMPDIR": str(folder)}
    return folder, subprocess.check_output(command, cwd=folder, env=environment, text=True)


@pytest.fixture(scope="module")
def one_worker(script):
    return pd.read_pickle(script[0] / "cases.pickle")


def test_a_row_holds_what_a_run_finds(over_periods):
    row = over_periods[0].cases.set_index("sampling.period").loc[2e-4]
    run = kpcosim.run("boost", SHORT | {"sampling.period": 2e-4})
    for name in RUNS:
        found = row.filter(regex=rf"^{name}\.(?!status)").rename(lambda c: c.partition(".")[2])
        assert found.astype(float).equals(run.merits[name])
    for name, gaps in run.summary["gaps"].items():
        assert {signal: row[f"gap.{name}.{signal}"] for signal in gaps} == gaps


def test_the_orders_are_1_and_2_and_the_margin_is_found(over_periods):
    (curve,) = over_periods[0].summary["curves"]
    assert curve["orders"]["continuous"]["I"]["order"] == pytest.approx(1, abs=0.03)
    assert curve["orders"]["surrogate"]["I"]["order"] == pytest.approx(2, abs=0.03)
    assert curve["first_unstable_period"] == pytest.approx(5.616e-3, rel=5e-3)
    assert curve["events_between_samples"] == []
    assert curve["completed_past_margin"] == [8]
    assert "such as case 8" in over_periods[0].warnings[0]


def test_the_saved_result_reads_back_and_draws_the_gaps(over_periods):
    from matplotlib import pyplot

    result, out = over_periods
    loaded = kpcosim.load_result(out)
    assert repr(loaded) == repr(result)
    assert loaded.cases["gap.surrogate.I"].tolist() == result.cases["gap.surrogate.I"].tolist()
    axes = loaded.plot()["gaps"].axes[0]
    lines = {line.get_label().partition(":")[0]: line for line in reversed(axes.lines)}
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    assert list(lines["I to surrogate"].get_ydata()) == result.cases["gap.surrogate.I"].tolist()
    assert lines["first unstable"].get_xdata()[0] == pytest.approx(5.616e-3, rel=5e-3)
    pyplot.close("all")


@pytest.mark.slow
def test_the_drawn_values_in_the_table_are_those_that_ran(one_worker):
    row = one_worker.iloc[4]
    values = {"grid.capacitance": row.filter(like="capacitance").tolist(), "controller.K2": 8e7}
    run = kpcosim.run("boost", SHORT | values, runs="sampled")
    assert row["sampled.peak_deviation"] == run.merits["sampled"]["peak_deviation"]
    assert one_worker["sampled.peak_deviation"].nunique() == 6


@pytest.mark.slow
def test_two_recycled_workers_give_the_rows_of_one(one_worker, scratch, monkeypatch):
    workers = []

    class Counted(processes.Worker):
        def __init__(self, quiet):
            super().__init__(quiet)
            workers.append(self)

    monkeypatch.setattr(processes, "Worker", Counted)
    monkeypatch.setattr(processes, "JOBS_PER_WORKER", 1)
    monkeypatch.setattr(processes, "_LONGER_FOR_OURS", 3)
    with ThreadPoolExecutor(2) as threads:
        pd.testing.assert_frame_equal(
            drawn_sweep(executor=threads).cases, one_worker, check_exact=True
        )
        assert threads.submit(abs, -1).result() == 1
    assert max(worker.jobs for worker in workers) == 3


def test_a_process_pool_gives_them_too(one_worker):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pd.testing.assert_frame_equal(
            drawn_sweep(executor=pool).cases, one_worker, check_exact=True
        )


def test_a_script_needs_no_main_guard_and_leaves_no_files(script):
    folder, printed = script
    assert printed == "started\n"
    assert sorted(path.name for path in folder.iterdir()) == ["cases.pickle", "script.py"]


def test_each_distinct_fmu_is_built_once(monkeypatch):
    built, build = [], generated_models.build_grid
    monkeypatch.setattr(
        "kpcosim.plants.grid.build_grid", lambda *a: built.append(a[2]) or build(*a)
    )
    ring, other = [[1, 2], [2, 3], [3, 4], [1, 4]], [[1, 2], [2, 3], [3, 4], [1, 3]]
    scenario = read_scenario("boost")
    vary = {"grid.inductance": "lin:1e-3:2e-3:50", "grid.lines": [ring, other]}
    plan = planning.Plan(scenario, cases_of(scenario, vary, 1, 0), RUNS, lambda *_: None)
    assert sorted(built) == sorted(tuple(map(tuple, lines)) for lines in (ring, other))
    assert len(plan.jobs) == 100
    assert plan.jobs[0].inputs.built == plan.jobs[98].inputs.built != plan.jobs[1].inputs.built


@pytest.mark.parametrize(
    ("vary", "options", "complaint"),
    [
        ({"sampling.periode": "log:1e-5:1e-3:5000"}, {}, "Did you mean 'period'"),
        ({"events[1].load_curent": "1,2"}, {}, "Did you mean 'load_current'"),
        ({"events[2].time": "1,2"}, {}, "no entry"),
        ({"sampling.period": "-1,0"}, {}, "not physical"),
        ({"controller.voltage_reference": "100,200"}, {}, "voltage_reference"),
        ({"sampling.period": "1e-4"}, {"workers": 0}, "workers is 0"),
        ({"sampling.period": "1e-4"}, {"workers": 1, "scheduler": "x"}, "Give one"),
        ({"sampling.period": "1e-4"}, {"executor": ThreadPoolExecutor}, "an instance"),
    ],
)
def test_bad_input_runs_and_writes_nothing(vary, options, complaint, tmp_path, monkeypatch):
    monkeypatch.delattr(processes, "Worker")
    with pytest.raises(kpcosim.InputError, match=complaint):
        kpcosim.sweep("boost", vary, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
