"""Any law as C and as an FMU: its names, its references, and samples that it cannot use."""

import ctypes
import subprocess

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose

from kpcosim.exporter import c_source, replays
from kpcosim.exporter.definition import Label
from kpcosim.exporter.fmu import controller_fmu
from kpcosim.exporter.linked import linked_controller
from kpcosim.host.compiler import require_compiler
from tests.exporter.laws import define, integrator

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-Wdouble-promotion", "-Wshadow"]
MEASURED = ["I", "i", "bus.V", "int", "NAN", "2ξ", "fault", "period", "a*/b"]
WEIGHTS = np.arange(1.0, len(MEASURED) + 1)


def awkward():
    """u = weights·y + state − out·time + I of the sample before."""
    return define(
        MEASURED,
        ["state", "time", "out"],
        ["I", "u"],
        lambda y, r: [y[0], 0],
        lambda m, y, r: ([y[0], m[1] + 1], y.T @ WEIGHTS + r[0] - r[2] * r[1] + m[0]),
        labels={"bus.V": Label("voltage of */ the bus", "kV"), "I": Label("current", "A")},
    )


def awkward_vectors():
    rows = np.random.default_rng(1).normal(size=(5, len(MEASURED) + 4))
    rows[:, 0] = 1e-3 * np.arange(5)
    time, y, state, out = rows[:, 0], rows[:, 1:-3], rows[:, -3], rows[:, -2]
    rows[:, -1] = y @ WEIGHTS + state - out * time + y[[0, 0, 1, 2, 3], 0]
    return rows


CASES = {
    "awkward names": (awkward, awkward_vectors()),
    "no memory and no reference": (
        lambda: define(["y"], [], [], lambda y, r: [], lambda m, y, r: ([], -2 * y[0])),
        np.array([[0, 3, -6], [1e-3, 1, -2]]),
    ),
    "no input at all": (
        lambda: define([], [], ["n"], lambda y, r: [5], lambda m, y, r: ([m[0] + 1], m[0])),
        np.array([[0, 5], [1e-3, 6]]),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_c_the_fmu_and_the_linked_kernels_give_the_law(tmp_path, case):
    make, rows = CASES[case]
    definition = make()
    sources = c_source.controller_sources(definition)
    files = sources | {"replay.c": c_source.replay_source(definition, len(rows), 1e-12)}
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    np.savetxt(tmp_path / "vectors.csv", rows, delimiter=",", header="names")
    command = [*STRICT, "-include", "complex.h", "replay.c", "own.c", "-o", "replay", "-lm"]
    subprocess.run([*require_compiler(), *command], cwd=tmp_path, check=True)
    subprocess.run([tmp_path / "replay"], cwd=tmp_path, check=True, capture_output=True)

    (tmp_path / "own.fmu").write_bytes(archive := controller_fmu(definition, sources))
    assert validate_fmu(str(tmp_path / "own.fmu")) == []
    assert_allclose(replays.replay_fmu(definition, archive, rows), rows[:, -1:], rtol=1e-13)

    linked, traced = linked_controller(definition, sources), definition.controller
    given = [np.linspace(1, 2, size) for size in traced.step.input_sizes]
    assert_allclose(linked.start(*given[1:])[0], traced.start(*given[1:])[0])
    assert_allclose(np.hstack(linked.step(*given)), np.hstack(traced.step(*given)))


def test_a_memory_does_not_take_the_label_of_a_signal_of_its_name():
    header = c_source.controller_sources(awkward())["own.h"]
    assert "own_real i[1]; /* current (A) */" in header and "own_real i__[1]; /* I */" in header


def test_the_fmu_keeps_the_names_and_the_labels(tmp_path):
    definition = awkward()
    archive = controller_fmu(definition, c_source.controller_sources(definition))
    (tmp_path / "own.fmu").write_bytes(archive)
    found = {v.name: v for v in fmpy.read_model_description(tmp_path / "own.fmu").modelVariables}
    assert list(found) == [*MEASURED, "state", "out", "u[1]", "period_", "fault_"]
    assert (found["bus.V"].description, found["bus.V"].unit) == ("voltage of */ the bus", "kV")


DRIVER = """
#include "own.h"
void drive(int count, const double *y, const double *r, double *rows) {
    own_state state;
    for (int k = 0; k < count; k++) {
        const own_samples samples = {{(own_real)y[k]}};
        const own_real reference = (own_real)r[k];
        own_real u;
        if (k == 0) own_init(&state, &samples, &reference);
        state.r[0] = reference;
        own_step(&state, &samples, &u);
        *rows++ = u, *rows++ = state.fault, *rows++ = (double)state.fault_count;
    }
}
"""


def compiled(definition, folder):
    """(samples, references) -> u, fault and the count of faults, at each sample."""
    for name, text in (c_source.controller_sources(definition) | {"drive.c": DRIVER}).items():
        (folder / name).write_text(text, encoding="utf-8")
    command = ["-O2", "-shared", "-fPIC", "own.c", "drive.c", "-o", "own.so", "-lm"]
    subprocess.run([*require_compiler(), *command], cwd=folder, check=True)
    function = ctypes.CDLL(str(folder / "own.so")).drive

    def drive(y, r=2.0):
        y, rows = np.array(y, dtype=float), np.zeros((len(y), 3))
        r = np.array(np.broadcast_to(r, y.shape), dtype=float)
        function(len(y), y.ctypes, r.ctypes, rows.ctypes)
        return rows.T.tolist()

    return drive


@pytest.mark.parametrize("real", ["double", "float"])
def test_a_sample_that_cannot_be_used_holds_u_and_the_memory(tmp_path, real):
    drive = compiled(integrator(real=real), tmp_path)
    for bad in (np.nan, np.inf, -np.inf, 1e200, 0):  # 1/0 overflows x, and u's limit would hide it
        u, fault, count = drive([1, *[bad] * 5, 1, 1])
        assert u == [3, 3, 3, 3, 3, 3, 4, 5]
        assert (fault, count[-1]) == ([0, 1, 1, 1, 1, 1, 0, 0], 5)
    assert drive([1, 1, 1], [2, np.nan, 2])[:2] == [[3, 3, 4], [0, 1, 0]]
    # With no good sample yet, u is the scenario's, and the law starts with the first good one.
    assert drive([np.nan, np.inf, 1, 1])[:2] == [[1, 1, 3, 4], [1, 1, 0, 0]]
    assert drive([1, 1], [np.nan, 5])[:2] == [[1, 6], [1, 0]]


def test_a_memory_that_overflows_whatever_comes_is_started_again(tmp_path):
    def step(x, y, r):
        return [x[0] ** 2 * y[0]], x[0]

    drive = compiled(define(["y"], ["r"], ["x"], lambda y, r: [1], step), tmp_path)
    u, fault, _ = drive([2.0**400, 1, 1, 1, 1, 1])
    assert (u, fault) == ([1, *[2.0**400] * 3, 1, 1], [0, 0, 1, 1, 0, 0])
