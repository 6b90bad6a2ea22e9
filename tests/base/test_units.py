"""The table of units, against the definitions of the SI."""

import math

import pytest

from kpcosim.base.units import Unit, base_unit, declared_unit, parse_unit

OHM = {"kg": 1, "m": 2, "s": -3, "A": -2}
HENRY = OHM | {"s": -2}


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("1,V/V", {}),
        ("%", {"factor": 0.01}),
        ("Ohm,ohm,Ohms,\u03a9,\u2126,V/A,1/S,W/A2,W / A^2,W·A⁻²", OHM),
        ("mΩ,mOhm,milliohms,mV/A,V/kA", OHM | {"factor": 1e-3}),
        ("MΩ", OHM | {"factor": 1e6}),
        ("uH,\u00b5H,\u03bcH,V.us/A,V*us/A,mVs/kA", HENRY | {"factor": 1e-6}),
        ("V/(A.s),V/A/s,V/(A s),V/As", OHM | {"s": -4}),
        ("J/(kg.K)", {"m": 2, "s": -2, "K": -1}),
        ("mm2", {"m": 2, "factor": 1e-6}),
        ("kHz,1/ms", {"s": -1, "factor": 1e3}),
        ("kWh", {"kg": 1, "m": 2, "s": -2, "factor": 3.6e6}),
        ("rpm", {"s": -1, "rad": 1, "factor": math.tau / 60}),
        ("degC,°C", {"K": 1, "offset": 273.15}),
    ],
)
def test_a_unit_in_base_units(names, expected):
    for name in names.split(","):
        assert base_unit(name) == pytest.approx(expected, rel=1e-15), name


@pytest.mark.parametrize("name", ["", "mh", "Ms", "KHz", "V/A.s", "V/", "2", "pF99", "V." * 500])
def test_what_is_no_unit_or_is_in_doubt(name):
    assert parse_unit(name) is None


def test_a_known_name_counts_for_more_than_an_fmus_definition():
    ampere, empty = parse_unit("A"), Unit((0,) * 8)
    assert declared_unit("kA", ampere).factor == 1000
    assert declared_unit("Strom", ampere) == ampere
    assert declared_unit("Strom", empty) is None
