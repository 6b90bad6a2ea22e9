"""The scenarios that come with kpcosim."""

from pathlib import Path

from kpcosim.resources import SCENARIOS


def shipped_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted(SCENARIOS.glob("*.toml"))}
