"""The command that repeats one case of a study as a single run."""

import json
import os
import shlex
import subprocess
from collections.abc import Callable, Mapping
from typing import Any

from kpcosim.scenario.overrides import plain
from kpcosim.scenario.reading import ScenarioSource

Command = Callable[[Mapping[str, Any]], str]
"""From a case's overrides to what repeats it."""


def repeating(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any],
    has_controller: bool,
    values: Mapping[str, Any],
) -> str:
    """A shell command, or a line of Python for what no shell can pass."""
    kept = {key: value for key, value in overrides.items() if key not in values}
    given = {key: plain(value) for key, value in (kept | dict(values)).items()}
    name = None if isinstance(scenario, Mapping) else os.fspath(scenario)
    if name is None or has_controller or None in given.values():
        arguments = ["scenario" if name is None else repr(name), repr(given)]
        if has_controller:
            arguments.append("controller=controller")
        return f"kpcosim.run({', '.join(arguments)})"
    words = ["kpcosim", "run", name]
    for key, value in given.items():
        words += ["--set", f"{key}={_toml(value)}"]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{_toml(key)}={_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False)
