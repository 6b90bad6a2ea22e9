"""Each wrong scenario is refused with its file, its key and a remedy, before anything is built."""

import re

import pytest

import kpcosim
from kpcosim.base.resources import SCENARIOS

NAN, INF = float("nan"), float("inf")
CASES = [
    ("boost", "sampling.periodd", 1e-4, "unknown key. Did you mean 'period'"),
    ("boost", "grid.period", 1e-4, r"belongs in \[sampling\]"),
    ("boost", "simulaton", {}, "Did you mean 'simulation'"),
    ("boost", "events[1].load_curent", 1.0, "Did you mean 'load_current'"),
    ("boost", "sampling.period", None, "is missing"),
    ("boost", "grid.inductance", [1e-3] * 3, "has 3 values.*a list of 4"),
    ("boost", "grid.line_resistance", [0.1] * 5, "one for each line"),
    ("boost", "events[1].load_current", [1.0, 2.0], "a list of 4"),
    ("boost", "controller.K1", [[1.0, 0.0], [0.0, 1.0]], "2 by 2 matrix"),
    ("boost", "controller.K1", [[1.0, 0.0], [0.0]], "rows of different lengths"),
    ("boost", "grid.capacitance", NAN, "finite"),
    ("boost", "simulation.stop_time", INF, "finite"),
    ("boost", "grid.load_current", [1, 2, INF, 4], "entry 3"),
    ("boost", "grid.inductance", -1e-3, "not physical.*above 0"),
    ("boost", "grid.line_inductance", 0, "not physical"),
    ("boost", "grid.load_conductance", -0.1, "0 or more"),
    ("boost", "events[1].load_conductance", -0.1, "0 or more"),
    ("boost", "events[1].time", -1, "0 or more"),
    ("boost", "sampling.period", 0, "above 0"),
    ("boost", "sampling.period", "100uF", "'uF' is of another kind"),
    ("boost", "sampling.period", True, "a number"),
    ("boost", "grid.nodes", 2.5, "whole number"),
    ("boost", "grid.converter", "cuk", "'boost' or 'buck'"),
    ("boost", "controller.K2", -4e7, "positive definite"),
    ("boost", "grid.lines", [[1, 2], [2, 3], [3, 4], [1, 5]], "node 5, which does not exist"),
    ("boost", "grid.lines", [[0, 1], [1, 2], [2, 3], [0, 3]], "from 1 to 4"),
    ("boost", "grid.lines", [[1, 1], [2, 3], [3, 4], [1, 4]], "to itself"),
    ("boost", "controller.voltage_reference", 250.0, "below its source of 280 V"),
    ("boost", "events[1].voltage_reference", 250.0, "below its source"),
    ("boost", "controller.input_limits", [0.5, 0.9], "Widen"),
    ("boost", "controller.M", 1.0, 'is for kind = "consensus"'),
    ("boost", "format", 2, "Upgrade"),
    ("buck", "controller.links", [[1, 2], [3, 4]], "not connected: node 3"),
    ("buck", "controller.links", [[1, 2], [2, 3], [3, 7]], "does not exist"),
    ("buck", "controller.M", [[1.0] * 4] * 4, "singular"),
    ("buck", "grid.load_power", [0, 0, 0, 1e8], "no equilibrium"),
    ("buck", "grid.buses", 1.5, "whole number"),
    ("boost", "grid.nodes", 10**6, "limit of 2,000"),
    ("boost", "sampling.period", 1e-12, "limit of 1,000,000,000"),
    ("boost", "simulation.record_interval", 1e-8, "limit of 100,000,000"),
]


@pytest.mark.parametrize(("name", "key", "value", "remedy"), CASES)
def test_a_wrong_value(empty_cache, name, key, value, remedy):
    with pytest.raises(kpcosim.InputError) as refusal:
        kpcosim.run(name, {key: value})
    assert str(refusal.value).startswith(f"{SCENARIOS / name}.toml: {key}: ")
    assert re.search(remedy, str(refusal.value))
    assert not empty_cache.exists()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "controller: is missing"),
        (b"[grid\n", "not valid TOML.*line 1"),
        (b"a = 1\na = 2\n", "not valid TOML.*line 2"),
        (b'[plant]\nfmu = "C:\\my\\grid.fmu"\n', "single quotes"),
        (bytes(range(256)) * 4, "not a text file"),
        (b"a = " + b"[" * 100_000, "not valid TOML"),
    ],
    ids=["empty", "syntax", "twice", "backslash", "binary", "deep"],
)
def test_a_broken_file(tmp_path, content, cause):
    (path := tmp_path / "broken.toml").write_bytes(content)
    with pytest.raises(kpcosim.InputError, match=f"(?s)broken.toml: .*{cause}"):
        kpcosim.run(path)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "bost"], "Did you mean 'boost'"),
        (["run", "."], "cannot be read"),
        (["run", "my.fmu"], "kpcosim init my.fmu"),
        (["run", "boost", "--set", "period"], "not KEY=VALUE"),
        (["run", "boost", "--set", "grid.inductance[5]=1e-3"], r"from \[1\] to \[4\]"),
        (["run", "boost", "--runs", "sampeld"], "Did you mean 'sampled'"),
        (["run", "boost", "--out", "/dev/null/out"], "cannot be written"),
        (["run", "boost", "--frobnicate"], "No such option"),
        (["margin", "boost", "--set", "grid.nodes=0"], "grid.nodes"),
        (["check", "boost", "--set", "grid.nodes=0"], "grid.nodes"),
    ],
)
def test_the_command_exits_2_with_no_traceback(shell, tmp_path, arguments, cause):
    code, output, errors = shell(*arguments)
    assert (code, output) == (2, "")
    assert re.search(cause, errors)
    assert "Traceback" not in errors
    assert not list(tmp_path.iterdir())


def test_debug_shows_the_traceback(shell):
    assert "Traceback" in shell("run", "bost", "--debug")[2]
