"""Where the shipped Modelica library and scenarios are, in a wheel and in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
_ROOT = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent

MODELICA_LIBRARY = _ROOT / "modelica" / "Microgrid"
SCENARIOS = _ROOT / "scenarios"
