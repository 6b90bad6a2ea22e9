"""What was released keeps working: names, arguments, flags, and saved files."""

import json
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import kpcosim
from tests.project.surface import surface

RELEASED = Path(__file__).with_name("released")
SCENARIOS = sorted(RELEASED.glob("*/*.toml"))
RESULTS = sorted(path.parent for path in RELEASED.glob("*/*/summary.json"))


def test_no_name_argument_or_flag_is_gone():
    now = surface()
    for name, parts in json.loads((RELEASED / "api.json").read_text(encoding="utf-8")).items():
        assert [part for part in now[name] if part in parts] == parts, name


@pytest.mark.parametrize("path", SCENARIOS, ids=lambda path: path.name)
def test_a_released_scenario_runs(path):
    result = kpcosim.run(path, {"simulation.stop_time": 1.1}, runs="surrogate")
    assert result.status == "completed"


@pytest.mark.parametrize("folder", RESULTS, ids=lambda folder: folder.name)
def test_a_released_result_opens_whole(folder):
    matplotlib.use("agg")
    result = kpcosim.load_result(folder)
    saved = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    assert result.summary.items() >= {k: v for k, v in saved.items() if k != "files"}.items()
    rows = {path.stem: len(path.read_text().splitlines()) - 1 for path in folder.glob("*.csv")}
    assert {name: len(table) for name, table in result.tables.items()} == rows
    assert saved["title"] in repr(result)
    assert result.plot()
    pyplot.close("all")


def test_a_released_run_can_be_made_again():
    saved = kpcosim.load_result(RELEASED / "format-1" / "run")
    again = kpcosim.run(saved.summary["scenario"])
    for name in saved.summary["runs"]:
        np.testing.assert_allclose(again.tables[name], saved.tables[name], rtol=1e-6)
