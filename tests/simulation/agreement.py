"""The reference trajectories, and the agreement that is asked of each run."""

import tomllib

import numpy as np
import pandas as pd

from kpcosim.base.resources import SCENARIOS
from tests.paths import REFERENCE


def shipped(name):
    return tomllib.loads((SCENARIOS / f"{name}.toml").read_text(encoding="utf-8"))


def assert_agrees(table, wanted, converter, run):
    """`wanted` has some of the table's times."""
    rows = np.searchsorted(table["time"], wanted["time"] - 1e-9)
    np.testing.assert_allclose(table["time"].iloc[rows], wanted["time"], atol=1e-9, rtol=0)
    state = 1e-6 if run == "surrogate" else 2e-4
    allowed = {"I": state, "V": state, "I_line": 5e-3, "u": 1e-6 if converter == "boost" else 2e-4}
    for column in wanted.columns[1:]:
        tolerance = allowed[column.partition("[")[0]]
        np.testing.assert_allclose(
            table[column].iloc[rows], wanted[column], atol=tolerance, rtol=0, err_msg=column
        )


def assert_matches_reference(table, converter, run):
    assert_agrees(table, pd.read_csv(REFERENCE / f"{converter}-{run}.csv"), converter, run)
