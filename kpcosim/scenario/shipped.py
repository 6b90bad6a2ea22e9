"""The scenarios that come with kpcosim."""

from pathlib import Path

from kpcosim.base.resources import SCENARIOS


def shipped_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted(SCENARIOS.glob("*.toml"))}


def example_fmu(written: str) -> Path | None:
    """No binary is shipped, so an FMU that a shipped scenario names is built when it is needed."""
    from kpcosim.backends.choice import build_example

    return build_example("BoostRing").path if written == "fmus/BoostRing.fmu" else None
