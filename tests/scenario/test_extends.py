import pytest

import kpcosim
from kpcosim.scenario.reading import read_scenario


def test_tables_merge_and_lists_and_other_kinds_replace(tmp_path):
    (tmp_path / "base").mkdir()
    (tmp_path / "base" / "a.toml").write_text(
        'extends = "boost"\ncontroller.K2 = 5.0\n[[profiles]]\nfile = "load.csv"'
    )
    (tmp_path / "b.toml").write_text(
        'extends = "base/a.toml"\nevents = []\nsampling.frequency = "20 kHz"'
    )
    scenario = read_scenario(tmp_path / "b.toml")
    tables = scenario.located()
    assert (tables.controller.K1, tables.controller.K2) == (1e6, 5.0)
    assert (tables.events, tables.sampling.period, scenario.title) == ([], 5e-5, "b")
    assert tables.profiles[0].file == str(tmp_path / "base" / "load.csv")
    assert "M" not in read_scenario("buck-droop").document["controller"]


@pytest.mark.parametrize(
    ("first", "cause"),
    [
        ('"b.toml"', "circle: a.toml extends b.toml extends a.toml"),
        ('"a.toml"', "circle"),
        ('"bost"', "a.toml: extends: .*Did you mean 'boost'"),
        ("3", "Write a file or a shipped name"),
    ],
)
def test_a_wrong_base_is_refused(tmp_path, first, cause):
    (tmp_path / "a.toml").write_text(f"extends = {first}")
    (tmp_path / "b.toml").write_text('extends = "a.toml"')
    with pytest.raises(kpcosim.InputError, match=cause):
        kpcosim.run(tmp_path / "a.toml")
