import codecs

import numpy as np
import pytest

import kpcosim
from kpcosim.base.resources import SCENARIOS
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario

TEXT = (SCENARIOS / "buck.toml").read_text().replace("Current sharing", "Stromaufteilung, 50 µs –")


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
        (b"", "cp1252"),
    ],
)
def test_a_file_reads_the_same_however_it_is_saved(tmp_path, mark, encoding, line_end):
    (path := tmp_path / "saved.toml").write_bytes(
        mark + TEXT.replace("\n", line_end).encode(encoding)
    )
    title = "Stromaufteilung, 50 µs – among four buck converters"
    assert read_scenario(path).tables == read_scenario("buck", {"title": title}).tables


def test_overrides_reach_entries_and_take_numpy_values():
    changes = {"grid.inductance[2]": 5e-3, "grid.load_current": np.arange(4), "events": None}
    experiment = assemble(read_scenario("boost", changes))
    assert list(experiment.plant.nominal.inductance) == [1.12e-3, 5e-3, 1.12e-3, 1.12e-3]
    assert list(experiment.timeline.at(2.0)["load_current"]) == [0, 1, 2, 3]


def test_the_defaults():
    changes = dict.fromkeys(["grid.load_current", "simulation.record_interval", "events"])
    experiment = assemble(read_scenario("boost", changes | {"simulation.stop_time": 1e-3}))
    assert not experiment.timeline.start["load_current"].any()
    np.testing.assert_allclose(experiment.clock.row_times, np.arange(11) * 1e-4)


def test_a_saved_summary_holds_a_scenario_that_repeats_the_run():
    short = {"simulation.stop_time": 0.01, "events[1].time": 0.001}
    first = kpcosim.run("buck", short, runs="surrogate")
    again = kpcosim.run(first.summary["scenario"], runs="surrogate")
    assert again.surrogate.equals(first.surrogate)


@pytest.mark.parametrize("line", ["format\xa0= 1", "title = “Bench 2”"])
def test_text_from_a_web_page_is_named_as_the_cause(tmp_path, line):
    (tmp_path / "pasted.toml").write_text(line, encoding="utf-8")
    with pytest.raises(kpcosim.InputError, match="no-break spaces or curly quotes"):
        kpcosim.run(tmp_path / "pasted.toml")
