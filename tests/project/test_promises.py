"""What was released keeps working: names, arguments, flags, and saved files."""

import csv
import json
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import kpcosim
from kpcosim.report.files import as_json
from tests.project.surface import breaks, recorded_surface, surface

RELEASED = Path(__file__).with_name("released")
SCENARIOS = sorted(RELEASED.glob("*/*.toml"))
RESULTS = sorted(path.parent for path in RELEASED.glob("*/*/summary.json"))


def label(path):
    return f"{path.parent.name}/{path.name}"


def lost(saved, opened, place="summary"):
    """The places, at any depth, at which a saved value is gone or changed. New keys may be."""
    if isinstance(saved, dict) and isinstance(opened, dict):
        pairs = {f"{place}.{key}": (item, opened.get(key, ...)) for key, item in saved.items()}
    elif isinstance(saved, list) and isinstance(opened, list) and len(saved) == len(opened):
        pairs = {f"{place}[{i}]": pair for i, pair in enumerate(zip(saved, opened, strict=True))}
    else:
        return [] if saved == opened else [place]
    return [found for inner, pair in pairs.items() for found in lost(*pair, inner)]


def test_no_name_argument_or_flag_is_gone():
    assert breaks(recorded_surface(), surface()) == []


def test_each_name_argument_and_flag_is_recorded():
    """What is not in the record could go unnoticed."""
    assert recorded_surface() == surface(), "Run: python -m tests.project.surface"


@pytest.mark.parametrize(
    ("now", "is_a_break"),
    [
        (["a", "b=1", "*c=2"], False),
        (["a=0", "b=1", "d=3", "*e=4", "*c=2"], False),
        (["a", "b=1", "c=2"], False),
        (["a", "d=3", "b=1", "*c=2"], True),
        (["a", "*b=1", "*c=2"], True),
        (["a", "b=5", "*c=2"], True),
        (["a", "b=1", "*c=2", "*d"], True),
        (["a", "b=1"], True),
    ],
)
def test_which_changes_of_a_function_break_its_callers(now, is_a_break):
    assert bool(breaks({"kpcosim.f": ["a", "b=1", "*c=2"]}, {"kpcosim.f": now})) == is_a_break


@pytest.mark.parametrize("path", SCENARIOS, ids=label)
def test_a_released_scenario_runs(path):
    changes = {"simulation.stop_time": 1.1} if path.parent.name == "format-1" else {}
    assert kpcosim.run(path, changes, runs="surrogate").status == "completed"


@pytest.mark.parametrize("folder", RESULTS, ids=label)
def test_a_released_result_opens_whole(folder):
    matplotlib.use("agg")
    result = kpcosim.load_result(folder)
    saved = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    files = saved.pop("files")
    saved.pop("checksums", None)
    assert result.summary == saved
    # `summary` is the file itself. The answer, the tables and the charts are made of `record`.
    assert lost(saved, json.loads(as_json(result.record.model_dump()))) == []

    assert set(result.tables) == {Path(name).stem for name in files if name.endswith(".csv")}
    for name, table in result.tables.items():
        assert_holds(table, folder / f"{name}.csv")
    sources = [name for name in files if name.endswith((".c", ".h", ".toml"))]
    assert result.attachments == {name: (folder / name).read_bytes() for name in sources}

    assert saved["title"] in repr(result)
    assert set(result.plot()) >= {Path(name).stem for name in files if name.endswith(".png")}
    pyplot.close("all")


def assert_holds(table, path):
    with path.open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert list(table.columns) == header
    for row, values in zip(rows, table.itertuples(index=False), strict=True):
        for cell, value in zip(row, values, strict=True):
            if isinstance(value, float):
                np.testing.assert_equal(value, float(cell or "nan"))
            else:
                assert str(value).lower() == cell.lower()


def test_a_released_run_can_be_made_again():
    saved = kpcosim.load_result(RELEASED / "format-1" / "run")
    again = kpcosim.run(saved.summary["scenario"])
    for name in saved.summary["runs"]:
        np.testing.assert_allclose(again.tables[name], saved.tables[name], rtol=1e-6)
