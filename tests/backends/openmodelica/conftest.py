import pytest

from kpcosim.backends.source import ModelicaSource


@pytest.fixture
def model(tmp_path):
    """Writes a model M of this body, which starts in line 2."""

    def write(body):
        file = tmp_path / "models" / "M.mo"
        file.parent.mkdir(exist_ok=True)
        file.write_text(f"model M\n{body}\nend M;\n", encoding="utf-8")
        return ModelicaSource(file, "M")

    return write


@pytest.fixture
def lag(model):
    return model("input Real u(start = 1); output Real y(fixed = true); equation der(y) = u - y;")


@pytest.fixture
def clocked(model):
    """y counts the ticks at 0, 0.1, 0.2, ... s. The embedded back end has no clocks."""
    return model(
        "input Real u; Real n(start = 0); Real y; output Real x(fixed = true); equation\n"
        "when Clock(0.1) then n = previous(n) + 1; end when; y = hold(n); der(x) = y + u;"
    )


@pytest.fixture
def no_libraries(tmp_path, monkeypatch):
    """Whatever this machine has installed, the search path has only the folder returned."""
    for variable in ("MODELICAPATH", "OPENMODELICALIBRARY"):
        monkeypatch.delenv(variable, raising=False)
    for variable in ("HOME", "APPDATA"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    folder = tmp_path / "home" / ".openmodelica" / "libraries"
    folder.mkdir(parents=True)
    return folder
