import tempfile

import pytest

from tests.studies.sweep.support import workers_of


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The folder for temporary files. The test must leave nothing in it, and no worker."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield folder
    assert not list(folder.iterdir())
    assert not workers_of()
