"""Modelica to FMU, by the back end that the user chose or that suits the model."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

from kpcosim.backends import openmodelica
from kpcosim.backends.openmodelica_failures import EMBEDDED_HINT
from kpcosim.backends.source import ModelicaSource
from kpcosim.base.resources import MODELICA_LIBRARY
from kpcosim.errors import BuildError, InputError, NotCoveredError, suggestion
from kpcosim.host.cache import cached

Backend = Literal["auto", "openmodelica", "embedded"]
Example = Literal["BoostRing", "BuckRing"]


@dataclass(frozen=True)
class BuiltFmu:
    """An FMU in the build cache, to be read or copied, and the back end that made it."""

    path: Path
    backend: str


def build_model(source: ModelicaSource, backend: Backend = "auto") -> BuiltFmu:
    """`auto` takes the embedded back end, and OpenModelica for Modelica that is beyond it."""
    _check_choice("back end", backend, get_args(Backend))
    if backend == "openmodelica":
        return BuiltFmu(openmodelica.export(source), "openmodelica")
    from kpcosim.backends.embedded.export import export

    try:
        return BuiltFmu(export(source), "embedded")
    except NotCoveredError as refusal:
        if backend == "embedded" or not openmodelica.find_omc():
            raise
        return _build_refused(source, refusal)


def build_text(model: str, text: str, backend: Backend = "auto") -> BuiltFmu:
    """A model that we have wired from the library's parts."""
    name = f"{model}.mo"

    def write(folder: Path) -> None:
        (folder / name).write_text(text, encoding="utf-8")

    folder = cached("modelica", [text], write)
    return _build_ours(ModelicaSource(folder / name, model), backend)


def build_example(name: Example, backend: Backend = "auto") -> BuiltFmu:
    """One of the library's two rings."""
    _check_choice("example", name, get_args(Example))
    return _build_ours(ModelicaSource(MODELICA_LIBRARY, f"Microgrid.Examples.{name}"), backend)


def _build_ours(source: ModelicaSource, backend: Backend) -> BuiltFmu:
    """omc can differentiate our library. A stiff grid's linearization needs that accuracy."""
    if backend == "openmodelica":
        return BuiltFmu(openmodelica.export(source, derivatives=True), "openmodelica")
    return build_model(source, backend)


def _build_refused(source: ModelicaSource, refusal: NotCoveredError) -> BuiltFmu:
    """The user has not asked for OpenModelica, so an error says why it was tried."""
    from kpcosim.backends.embedded.problems import OPENMODELICA_HINT

    try:
        return build_model(source, "openmodelica")
    except (InputError, BuildError) as error:
        reason = str(refusal).replace(OPENMODELICA_HINT, "").strip()
        failure = str(error).replace(EMBEDDED_HINT, "").strip()
        raise type(error)(f"{reason} So OpenModelica was tried.\n{failure}") from error


def _check_choice(kind: str, chosen: str, choices: Sequence[str]) -> None:
    if chosen not in choices:
        raise InputError(
            f"There is no {kind} '{chosen}'. Choose from {', '.join(choices)}."
            + suggestion(chosen, choices)
        )
