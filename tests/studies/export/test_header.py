"""The header says what a board must know of the signals."""

import pytest

import kpcosim
from tests.studies.passivity import converters


def header_of(scenario, overrides, folder):
    """As one line."""
    kpcosim.export(scenario, overrides, to="c", out=folder)
    (header,) = folder.glob("*.h")
    return header.read_text().replace("\n * ", " ")


def test_it_says_what_u_is_and_with_which_delay_and_source_it_was_tried(tmp_path):
    overrides = {"sampling.delay_periods": 1, "simulation.stop_time": 0.01, "events": []}
    header = header_of("single-boost", overrides, tmp_path)
    assert "The u of a boost converter is the duty ratio" in header
    assert "applied its u with sampling.delay_periods = 1," in header
    assert "from that sample until the next" not in header
    assert "grid.source_voltage = " in header


@pytest.mark.slow
def test_it_names_each_element_of_the_state(tmp_path):
    header = header_of(converters.scenario("Cuk", samples=100), None, tmp_path)
    assert "in this order: i1, i2, v1, v2." in header
