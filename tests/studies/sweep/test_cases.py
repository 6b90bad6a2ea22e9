import numpy as np
import pytest
from scipy.stats import kstest

from kpcosim.errors import InputError
from kpcosim.scenario.reading import read_scenario
from kpcosim.studies.sweep.cases import cases_of
from kpcosim.studies.sweep.tolerances import Drawn


def listed(vary, draws=100, seed=0, scenario="boost"):
    cases = cases_of(read_scenario(scenario), vary, draws, seed)
    return [cases.values(case) for case in range(len(cases))]


def test_the_last_key_changes_fastest():
    found = listed({"controller.K1": "1,2", "controller.K2": [3, 4, 5]})
    assert [tuple(v.values()) for v in found] == [(1, 3), (1, 4), (1, 5), (2, 3), (2, 4), (2, 5)]


def test_each_element_is_drawn_evenly_and_on_its_own():
    found = listed({"grid.inductance": "tol:10%", "grid.line_resistance": "tol:20%"}, draws=1000)
    L = np.array([v["grid.inductance"] for v in found]) / 1.12e-3
    R = np.array([v["grid.line_resistance"] for v in found]) / [0.07, 0.05, 0.08, 0.06]
    errors = np.hstack([(L - 1) / 0.1, (R - 1) / 0.2])
    assert errors.shape == (1000, 8)
    assert abs(errors).max() <= 1
    assert min(kstest(e, "uniform", (-1, 2)).pvalue for e in errors.T) > 1e-3
    assert abs(np.corrcoef(errors.T) - np.eye(8)).max() < 0.12


def test_draws_depend_on_the_seed_and_on_nothing_else():
    def drawn(vary=None, **options):
        vary = {**(vary or {}), "grid.capacitance": "tol:5%"}
        return [values["grid.capacitance"] for values in listed(vary, **options)]

    three = drawn(draws=3)
    assert drawn(draws=5)[:3] == three
    assert drawn({"grid.inductance": "tol:1%"}, draws=3) == three
    assert drawn({"controller.K1": "1,2"}, draws=3) == three + three
    assert not np.isin(drawn(draws=3, seed=1), three).any()


def test_one_element_is_drawn_about_its_own_value():
    found = [
        v["grid.inductance[3]"] for v in listed({"grid.inductance[3]": "tol:1%"}, scenario="buck")
    ]
    assert 2.97e-3 <= min(found) < 2.98e-3 < 3.02e-3 < max(found) <= 3.03e-3


@pytest.mark.parametrize("sign", [1, -1])
def test_a_matrix_keeps_its_symmetry(sign):
    nominal = np.array([[0.0, 2.0], [sign * 2.0, 0.0]])
    value = np.array(Drawn("port_hamiltonian.J", 0.1, nominal, 0).value(0))
    assert (value == sign * value.T).all()
    assert value[0, 1] != 2.0


@pytest.mark.parametrize(
    ("vary", "options", "complaint"),
    [
        ({}, {}, "at least one key"),
        ({"grid.inductanc": "tol:5%"}, {}, "Did you mean 'inductance'"),
        ({"grid.load_power": "tol:5%"}, {}, "no value in the scenario"),
        ({"grid.nodes": "tol:5%"}, {}, "cannot have a tolerance"),
        ({"grid.converter": "tol:5%"}, {}, "cannot have a tolerance"),
        ({"sampling.delay_periods": "tol:5%"}, {}, "is 0"),
        ({"grid.inductance[2]": "1,2", "grid.inductance": "1,2"}, {}, "Vary one of the two"),
        ({"grid.inductance": "tol:5%"}, {"draws": 0}, "draws is 0"),
        ({"grid.inductance": "tol:5%"}, {"seed": 0.5}, "seed is 0.5"),
        ({"controller.K1": "lin:1:2:400", "controller.K2": "lin:1:2:400"}, {}, "160,000 cases"),
    ],
)
def test_refusals(vary, options, complaint):
    with pytest.raises(InputError, match=complaint):
        listed(vary, **options)
