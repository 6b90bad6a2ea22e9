import numpy as np
import pytest

from kpcosim.errors import InputError
from kpcosim.studies.sweep.values import Tolerance, parse_values


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ("1e-4,2e-4", [1e-4, 2e-4]),
        (" .5 , 3 ", [0.5, 3]),
        ("1e-4", [1e-4]),
        ("[1e-4, 2e-4]", [1e-4, 2e-4]),
        ("shifted,predictive", ["shifted", "predictive"]),
        ("true,false", [True, False]),
        ("[1,2],[3, 4]", [[1, 2], [3, 4]]),
        ("[[1,2],[2,3]],[[1,2]]", [[[1, 2], [2, 3]], [[1, 2]]]),
        ("""'a,[b.csv',"c,d" """, ["a,[b.csv", "c,d"]),
        (r"C:\a.fmu,D:\b.fmu", [r"C:\a.fmu", r"D:\b.fmu"]),
        ("{bits=8,noise=0.1},{bits=12}", [{"bits": 8, "noise": 0.1}, {"bits": 12}]),
        ("lin:0.1:0.5:5", [0.1, 0.2, 0.3, 0.4, 0.5]),
        ("lin:-0.1:0.2:4", [-0.1, 0.0, 0.1, 0.2]),
        ("lin:8:2:4", [8, 6, 4, 2]),
        ("lin:0:1:3", [0.0, 0.5, 1.0]),
        ("log:1e-5:1e-2:4", [1e-5, 1e-4, 1e-3, 1e-2]),
        ("LOG: -1 : -100 : 3", [-1, -10, -100]),
        (np.array([1.0, 2.0]), [1.0, 2.0]),
        (np.eye(2), [[1.0, 0.0], [0.0, 1.0]]),
        (range(2), [0, 1]),
        ((x / 2 for x in (1, 3)), [0.5, 1.5]),
    ],
)
def test_values_and_their_types(given, values):
    assert repr(parse_values("key", given)) == repr(values)


def test_a_tolerance_is_in_percent():
    assert parse_values("key", "tol:2.5%") == Tolerance(0.025)


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ("", "no values"),
        ([], "no values"),
        ("1,,2", "empty entry"),
        ("[1,2", "brackets"),
        ("1],[2", "brackets"),
        ("lin:1:2", "no range"),
        ("lin:1:inf:3", "no range"),
        ("lin:nan:1:3", "no range"),
        ("lin:a:b:3", "no range"),
        ("lin:1:2:3,4", "no range"),
        ("logg:1:2:3", "no range"),
        ("1e-4:1e-3:5", "no range"),
        ("lin:1:2:1", "2 or more"),
        ("lin:1:2:2.5", "whole COUNT"),
        ("lin:1:1:3", "different ends"),
        ("log:0:1:3", "reaches 0"),
        ("log:-1:1:3", "reaches 0"),
        ("lin:0:1:1e15", "limit of 100,000"),
        (range(10**15), "limit of 100,000"),
        ("tol:10", "no tolerance"),
        ("tol:100%", "no tolerance"),
        ("tol:-5%", "no tolerance"),
        (1e-4, "Give a list"),
        (np.array(1.0), "Give a list"),
        ({1, 2}, "Give a list"),
    ],
)
def test_a_bad_spec_names_its_key(given, complaint):
    with pytest.raises(InputError, match=f"^grid.x: .*{complaint}"):
        parse_values("grid.x", given)
