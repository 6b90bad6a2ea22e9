"""Modelica to FMU, by the back end that the user chose or that suits the model."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

from kpcosim.backends import openmodelica
from kpcosim.backends.source import ModelicaSource
from kpcosim.base.resources import MODELICA_LIBRARY
from kpcosim.errors import InputError, suggestion
from kpcosim.host.cache import cached

Backend = Literal["auto", "openmodelica", "embedded"]
Example = Literal["BoostRing", "BuckRing"]


@dataclass(frozen=True)
class BuiltFmu:
    """An FMU in the build cache, to be read or copied, and the back end that made it."""

    path: Path
    backend: str


def build_model(source: ModelicaSource, backend: Backend = "auto") -> BuiltFmu:
    """A user's model. `auto` takes OpenModelica where there is an omc."""
    _check_choice("back end", backend, get_args(Backend))
    if backend == "openmodelica" or (backend == "auto" and openmodelica.find_omc()):
        return BuiltFmu(openmodelica.export(source), "openmodelica")
    from kpcosim.backends.embedded.export import export

    return BuiltFmu(export(source), "embedded")


def build_text(model: str, text: str, backend: Backend = "auto") -> BuiltFmu:
    """A model that we have wired from the library's parts."""
    name = f"{model}.mo"

    def write(folder: Path) -> None:
        (folder / name).write_text(text, encoding="utf-8")

    return _build_ours(ModelicaSource(cached("modelica", [text], write) / name, model), backend)


def build_example(name: Example, backend: Backend = "auto") -> BuiltFmu:
    """One of the library's two rings."""
    _check_choice("example", name, get_args(Example))
    return _build_ours(ModelicaSource(MODELICA_LIBRARY, f"Microgrid.Examples.{name}"), backend)


def _build_ours(source: ModelicaSource, backend: Backend) -> BuiltFmu:
    """For our own library the embedded back end is the tested one, so `auto` keeps to it."""
    return build_model(source, "embedded" if backend == "auto" else backend)


def _check_choice(kind: str, chosen: str, choices: Sequence[str]) -> None:
    if chosen not in choices:
        raise InputError(
            f"There is no {kind} '{chosen}'. Choose from {', '.join(choices)}."
            + suggestion(chosen, choices)
        )
