"""A real Dask scheduler and two workers on loopback, each with a cache and a folder of its own."""

import json
import os
import shutil
import socket
import subprocess
import sys

import pandas as pd
import psutil
import pytest

import kpcosim
from kpcosim.host.cache import cache_folder
from kpcosim.studies.sweep import cluster
from tests.studies.sweep.projects import KINDS, peak_of_run, peak_of_sweep, project
from tests.studies.sweep.support import SHORT, is_gone, journal_ids, wait_until, workers_of

SCHEDULER = """
import asyncio, distributed
async def main():
    async with distributed.Scheduler(
        host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0",
        scheduler_file="scheduler.json",
    ) as scheduler:
        await scheduler.finished()
asyncio.run(main())
"""
WORKER = """
import asyncio, distributed, sys
async def main():
    async with distributed.Worker(
        sys.argv[1], host="127.0.0.1", nthreads=1, dashboard=False,
        dashboard_address="127.0.0.1:0", local_directory="dask", memory_limit=0,
    ) as worker:
        open("ready", "w").close()
        await worker.finished()
asyncio.run(main())
"""


@pytest.fixture
def machines(tmp_path):
    """The scheduler's address, and each worker's process and folder."""
    started = []

    def start(name, program, *arguments):
        home = tmp_path / name
        (home / "tmp").mkdir(parents=True)
        own = {"KPCOSIM_CACHE": str(home / "cache"), "TMPDIR": str(home / "tmp")}
        command = [sys.executable, "-c", program, *arguments]
        started.append(subprocess.Popen(command, cwd=home, env=os.environ | own))
        return started[-1], home

    try:
        file = start("scheduler", SCHEDULER)[1] / "scheduler.json"
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        workers = [start(name, WORKER, address) for name in ("one", "two")]
        wait_until(lambda: all((home / "ready").exists() for _, home in workers))
        yield address, workers
    finally:
        for process in reversed(started):
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_cluster_that_shares_no_disk_and_loses_a_worker(machines, tmp_path):
    address, ((doomed, its_home), (survivor, home)) = machines
    profile, out = tmp_path / "load.csv", tmp_path / "out"
    profile.write_text("time,load_power[2]\n0,0\n0.02,500\n")
    settings = SHORT | {"profiles": [{"file": str(profile)}]}
    vary = {"controller.K2": "lin:2e7:8e7:12"}
    local = kpcosim.sweep("boost", vary, settings, runs="sampled", workers=1).cases
    for each in (its_home, home):  # our compiled C, to save time, but no FMU
        unfinished = shutil.ignore_patterns("*.draft", "*.lock")  # of tests that run beside this
        shutil.copytree(cache_folder() / "native", each / "cache" / "native", ignore=unfinished)
    orphans = []

    def progress(stage, fraction):
        if stage == "running the cases":
            profile.unlink(missing_ok=True)
            if fraction and not orphans and (found := workers_of(doomed.pid)):
                assert fraction < 1
                orphans.extend(found)
                doomed.kill()

    result = kpcosim.sweep(
        "boost", vary, settings, runs="sampled", scheduler=address, out=out, progress=progress
    )
    assert orphans
    assert set(result.cases["status"]) == {"completed"}
    pd.testing.assert_frame_equal(result.cases, local, check_exact=True)
    assert len(journal_ids(out)) == 12
    assert not (home / "cache" / "fmu").exists()
    assert not psutil.Process(survivor.pid).children()
    wait_until(lambda: all(map(is_gone, orphans)))
    assert not list(tmp_path.glob("*/tmp/kpcosim*"))


@pytest.mark.slow
def test_a_worker_gets_the_modules_and_data_of_a_law(machines, tmp_path):
    """The law's file is spoilt once it is read, so that no worker can use the files in place."""
    file = project(tmp_path / "project", KINDS["a package with data"])
    expected = peak_of_run(file)

    def progress(stage, fraction):
        if stage != "building the plant":
            file.with_name("law.py").write_text("1 / 0")

    assert peak_of_sweep(file, scheduler=machines[0], progress=progress)[0] == expected


def test_a_scheduler_that_does_not_answer(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(kpcosim.KpcosimError, match=f"No Dask scheduler answers at {address}"):
            kpcosim.sweep("boost", {"controller.K1": "1e6"}, runs="surrogate", scheduler=address)


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(kpcosim.InputError, match="extra 'cluster'"):
        kpcosim.sweep("boost", {"controller.K1": "1e6"}, runs="surrogate", scheduler="unused")
