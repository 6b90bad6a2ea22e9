import pytest

from kpcosim.studies.run import study


@pytest.fixture
def runs_only(monkeypatch):
    """Spares a test the margin and the dissipation, which take longer than its runs."""
    monkeypatch.setattr(study, "_add_extras", lambda *arguments: None)
