import tempfile

import pytest

from kpcosim.host import isolation
from tests.studies.sweep.support import workers_of


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The folder for temporary files. The test must leave nothing in it, and no worker."""
    isolation.workers.stop_idle()  # which an earlier test without forks has kept for its next job
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield folder
    assert not list(folder.iterdir())
    assert not workers_of()
