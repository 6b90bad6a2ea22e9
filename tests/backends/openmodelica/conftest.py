import pytest

from kpcosim.backends.source import ModelicaSource


@pytest.fixture
def lag(tmp_path):
    file = tmp_path / "models" / "Lag.mo"
    file.parent.mkdir()
    file.write_text(
        "model Lag\n  input Real u(start = 1);\n  output Real y(start = 0, fixed = true);\n"
        "equation\n  der(y) = u - y;\nend Lag;\n"
    )
    return ModelicaSource(file, "Lag")
