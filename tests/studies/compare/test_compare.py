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
    assert [mark.label for mark in first.panels[0].marks] == ["buck", "heavy", "event"]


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


def test_a_column_has_one_meaning_and_the_answer_says_which_is_better():
    result = kpcosim.compare(["buck", "buck-droop"], SHORT)
    table = result.table.set_index("scenario")
    errors = [result.tables[f"sampled-{n}"].filter(like="V[").iloc[-1] - 380 for n in (1, 2)]
    assert list(table["regulation_error"]) == pytest.approx([abs(e).max() for e in errors])
    mean = table["regulation_error (weighted mean)"]
    assert mean["buck"] == pytest.approx(abs(errors[0].mean()))
    assert pd.isna(mean["buck-droop"])

    said = {s.text.split()[0]: s.text for s in result.answer() if " is better in " in s.text}
    assert "peak deviation" in said[table["peak_deviation"].idxmin()]
    assert "decay rate" in said[table["decay_rate"].idxmax()]
    assert "peak deviation" not in said[table["peak_deviation"].idxmax()]


def test_equal_runs_have_no_winner_and_keep_their_own_meaning():
    run = kpcosim.run("buck", SHORT, runs="sampled")
    result = kpcosim.compare([run, run])
    assert "No scenario is ahead" in str(result)
    assert result.table["regulation_error"][0] == run.merits["sampled"]["regulation_error"]


def test_a_data_file_is_refused_as_what_it_is(tmp_path):
    (tmp_path / "scope.CSV").write_text("time,V\n0,380\n")
    with pytest.raises(kpcosim.InputError, match=r"is a data file.*scenarios and the folders"):
        kpcosim.compare(["buck", tmp_path / "scope.CSV"])
    kpcosim.run("buck", SHORT, runs="sampled", out=tmp_path / "saved")
    with pytest.raises(kpcosim.InputError, match="Give that result's folder") as refusal:
        kpcosim.compare(["buck", tmp_path / "saved" / "sampled.csv"])
    folder = str(refusal.value).split("folder: ")[1]
    assert len(kpcosim.compare([folder, folder]).table) == 2
