import os
import signal
import sys
import tempfile
import warnings

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    # Two test processes on two cores leave no room for BLAS threads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if "KPCOSIM_CACHE" not in os.environ:  # workers inherit it, and so share their builds
        # Windows cannot remove a library that this process has loaded.
        cache = tempfile.TemporaryDirectory(prefix="kpcosim-tests-", ignore_cleanup_errors=True)
        os.environ["KPCOSIM_CACHE"] = cache.name
        config.add_cleanup(cache.cleanup)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("openmodelica"):
            item.fixturenames.insert(0, "omc")  # before any fixture that would build with it


@pytest.fixture(scope="session")
def omc():
    """The path of OpenModelica's compiler. Each test with the marker `openmodelica` gets it."""
    from kpcosim.backends.openmodelica import find_omc

    if found := find_omc():
        return found
    if os.environ.get("KPCOSIM_TESTS_NEED_OMC"):
        pytest.fail("KPCOSIM_TESTS_NEED_OMC is set, and omc is not installed")
    pytest.skip("omc is not installed")


@pytest.fixture(autouse=True, scope="session")
def png_drawing():
    """PNG files are left blank, since each takes 30 ms. This is the function that draws them."""
    from kpcosim.report import raster

    with pytest.MonkeyPatch.context() as patch:
        real = raster.png
        patch.setattr(raster, "png", lambda chart: b"")
        yield real


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("KPCOSIM_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def no_compiler(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")


@pytest.fixture
def heeds_ctrl_c():
    """A shell's background job ignores SIGINT, and so would each process that a test starts."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    """The command line, in this process and in an empty folder: (exit code, output, errors)."""
    from kpcosim.cli import main

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["kpcosim", *map(str, arguments)])
        before = signal.getsignal(signal.SIGTERM)
        with warnings.catch_warnings(), pytest.raises(SystemExit) as end:
            main()
        signal.signal(signal.SIGTERM, before)
        return end.value.code or 0, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    return run


@pytest.fixture
def runs_only(monkeypatch):
    """Spares a test the margin and the dissipation, which take longer than its runs."""
    monkeypatch.setattr("kpcosim.studies.run.study._add_extras", lambda *arguments: None)
