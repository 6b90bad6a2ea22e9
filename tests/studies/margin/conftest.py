import pytest


@pytest.fixture(autouse=True)
def short_curves(monkeypatch):
    """The curve of the decay rate takes longer than the search that these tests are about."""
    monkeypatch.setattr("kpcosim.studies.margin.study._CURVE_POINTS", 3)
    monkeypatch.setattr("kpcosim.studies.margin.study._NEAR_POINTS", 2)
