"""Builds many small models as the parts of one, with both back ends, and compares their runs.

For a longer campaign than that of the tests, give the first seed and the number of models:

    python -m tests.backends.embedded.judge 1000 200
"""

import csv
import sys
import tempfile
import warnings
from pathlib import Path

import fmpy
import numpy as np

from kpcosim.backends import openmodelica
from kpcosim.backends.choice import build_model
from kpcosim.backends.openmodelica_requests import Request
from kpcosim.backends.source import ModelicaSource
from tests.backends.embedded import random_models

AGREEMENT = 1e-5  # of a signal's largest value, or of 1 if that is more
_TOLERANCE = 1e-10
_BATCH = 25  # models in one build, since most of omc's time is the same for any model


def differences(folder, bodies, classes, run_with_omc, intervals=25):
    """For each body, the largest difference in its `y` over 1 s, relative to the signal's size."""
    parts = [f"model C{i}\n{body}\nend C{i}; C{i} c{i};" for i, body in enumerate(bodies.values())]
    (folder / "M.mo").write_text("\n".join(["model M", *parts, "end M;", classes]), "utf-8")
    source = ModelicaSource(folder / "M.mo", "M")
    fmu = build_model(source, "embedded").path
    offered = [variable.name for variable in fmpy.read_model_description(fmu).modelVariables]
    signals = {
        case: [name for name in offered if name.partition("[")[0] == f"c{i}.y"]
        for i, case in enumerate(bodies)
    }
    names = [name for group in signals.values() for name in group]
    ours = _run(fmu, "CoSimulation", names, intervals)
    theirs = run_with_omc(source, names, intervals)
    shared = np.isclose(ours["time"], theirs["time"], rtol=0, atol=1e-12)
    assert shared.sum() >= intervals - 1  # omc may write an event's row in place of the next one

    def difference(name):
        return abs(ours[name] - theirs[name])[shared].max() / max(abs(theirs[name]).max(), 1)

    return {case: float(np.max([*map(difference, group)])) for case, group in signals.items()}


def _run(fmu, interface, names, intervals):
    return fmpy.simulate_fmu(
        str(fmu),
        validate=False,
        fmi_type=interface,
        stop_time=1,
        output_interval=1 / intervals,
        relative_tolerance=_TOLERANCE,
        record_events=False,
        output=names,
    )


def as_an_fmu(source, names, intervals):
    """Built by the OpenModelica back end, and run by FMPy's CVODE."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of start values that are not fixed
        fmu = build_model(source, "openmodelica").path
    return _run(fmu, "ModelExchange", names, intervals)


def by_its_solver(source, names, intervals):
    """By omc's DASSL. Under FMPy, its FMUs miss an event of a valve now and then."""
    result = source.path.with_suffix(".csv")
    settings = f"stopTime=1, numberOfIntervals={intervals}, tolerance={_TOLERANCE}"
    build = f'buildModel(M, {settings}, outputFormat="csv", cflags="-O0")'
    requests = [
        Request("set up", 'setCompiler("gcc")'),
        Request("build", f"true; built := {build}"),  # omc builds only in a statement of its own
        Request("build", f'system("./M -noEventEmit -r={result.as_posix()}") == 0'),
    ]
    answer = openmodelica.ask(source, requests)
    assert answer.refused is None, answer.messages
    with result.open(newline="") as file:
        rows = list(csv.DictReader(file))[: intervals + 1]  # it writes the last one twice
    return {name: np.array([float(row[name]) for row in rows]) for name in ["time", *names]}


def random_differences(folder, seeds):
    bodies = {seed: random_models.random_model(seed) for seed in seeds}
    return differences(folder, bodies, random_models.CLASSES, by_its_solver)


def disagreements(found):
    return {case: size for case, size in found.items() if not size <= AGREEMENT}


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    for start in range(first, first + count, _BATCH):
        seeds = range(start, min(start + _BATCH, first + count))
        with tempfile.TemporaryDirectory() as scratch:
            found = random_differences(Path(scratch), seeds)
        print(
            f"{seeds}: at most {max(found.values()):.1e}, too far: {disagreements(found)}",
            flush=True,
        )
