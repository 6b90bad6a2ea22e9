import pandas as pd
import pytest

import kpcosim
from tests.laws.test_own_laws import LeadLag, Plain

SHORT = {"simulation.stop_time": 0.02, "events[1].time": 0.002}
pytestmark = pytest.mark.usefixtures("runs_only")


def test_scenarios_and_saved_results_give_the_rows_of_their_own_runs(shell, tmp_path):
    alone = kpcosim.run("buck", SHORT, runs="sampled", out="first")
    (tmp_path / "heavy.toml").write_text(
        'extends = "buck-droop"\n[grid]\nline_resistance = 0.07\n[simulation]\nstop_time = 0.02\n'
        "[[events]]\ntime = 0.002\nload_power = 9000.0"
    )
    code, output, _ = shell("compare", "first", "heavy.toml")
    assert code == 0
    result = kpcosim.load_result("results/compare")
    assert list(result.table["scenario"]) == ["buck", "heavy"]
    assert result.table["peak_deviation"][0] == alone.merits["sampled"]["peak_deviation"]
    pd.testing.assert_frame_equal(result.tables["sampled-1"], alone.sampled)
    keys = {difference["key"] for difference in result.summary["differences"]}
    assert keys == {"grid.line_resistance", "events[1].load_power"}
    assert "The plants or events differ" in output
    assert "voltage range" in output
    first, *_ = result.charts()
    assert [mark.label for mark in first.panels[0].marks] == ["buck", "heavy"]


def test_one_scenario_under_several_controllers():
    result = kpcosim.compare("buck", SHORT, controller=[None, LeadLag(), Plain()])
    assert list(result.table["scenario"]) == ["buck", "buck with LeadLag", "buck with Plain"]
    assert result.table["peak_deviation"].nunique() == 3
    assert result.summary["differences"] == []


def test_what_cannot_be_compared_is_refused(tmp_path):
    saved = kpcosim.run("buck", SHORT, runs="surrogate")
    with pytest.raises(kpcosim.InputError, match="no sampled run"):
        kpcosim.compare([saved, "buck"])
    with pytest.raises(kpcosim.InputError, match="two scenarios or more"):
        kpcosim.compare(["buck"])
    kpcosim.run("buck", SHORT, runs="sampled", out=tmp_path)
    with pytest.raises(kpcosim.InputError, match="cannot be changed"):
        kpcosim.compare([tmp_path, "buck"], SHORT)
    with pytest.raises(kpcosim.InputError, match="another folder"):
        kpcosim.compare([tmp_path, "buck"], out=tmp_path)
