"""`kpcosim.build` and `kpcosim.init`."""

import os
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import cast, get_args

from kpcosim.backends import choice as backends
from kpcosim.backends.source import PACKAGE_FILE, ModelicaSource, top_level_name
from kpcosim.base.protocols import Progress, no_progress
from kpcosim.errors import InputError, suggestion
from kpcosim.report.files import check_writable, refuse, write_whole
from kpcosim.report.ownership import is_own_fmu, sealed_fmu
from kpcosim.report.result import PathLike
from kpcosim.runtime.archive import with_platforms
from kpcosim.runtime.platforms import other_platforms
from kpcosim.scenario.reading import read_scenario
from kpcosim.scenario.shipped import shipped_scenarios


def build(
    file: PathLike | None = None,
    model: str | None = None,
    *,
    libraries: Iterable[PathLike] = (),
    backend: str = "auto",
    platforms: Iterable[str] = (),
    out: PathLike = "fmus",
    force: bool = False,
    progress: Progress | None = None,
) -> list[Path]:
    """Build an FMU from Modelica.

    Args:
        file: A .mo file or a package folder. With none, the paper's two rings are built.
        model: The class to build. By default, the one that the file is named after.
        libraries: Modelica libraries that it uses, such as the Modelica Standard Library.
        backend: `auto`, `embedded` or `openmodelica`.
        platforms: Those that the FMU gets a binary for besides this machine's, such as `win64`.
        out: The folder to write to.
        force: Also replace an FMU that kpcosim did not build, or that was changed since.
        progress: Is called with what is being done, and the fraction of it that is done.

    Returns:
        The paths of the FMUs.

    Raises:
        InputError: The model is wrong or cannot be built by this back end, or a file is in the way.
        BuildError: The compiler or the back end is missing, or has failed.

    Example:
        >>> (fmu,) = kpcosim.build("examples/Supply.mo", "Supply.Circuit")
    """
    if platforms and backend == "openmodelica":
        raise InputError("Only the embedded back end builds for another platform. Choose that one.")
    others = other_platforms(platforms)
    folder = Path(out)
    progress = progress or no_progress
    chosen = cast(backends.Backend, "embedded" if others and backend == "auto" else backend)
    roots = tuple(map(Path, [libraries] if isinstance(libraries, str | os.PathLike) else libraries))
    jobs: dict[str, Callable[[], backends.BuiltFmu]]
    if file is not None:
        model = model or top_level_name(Path(file).resolve())
        source = ModelicaSource(Path(file), model, roots)
        jobs = {model.rpartition(".")[2]: partial(backends.build_model, source, chosen)}
    elif model is not None or roots:
        raise InputError("A model or a library is named, but no file. Give the .mo file or folder.")
    else:
        jobs = {n: partial(backends.build_example, n, chosen) for n in get_args(backends.Example)}
    check_writable(folder)
    paths = [folder / f"{''.join(c if c.isalnum() else '_' for c in name)}.fmu" for name in jobs]
    _refuse_others_fmus(paths, force)
    for done, (path, (name, job)) in enumerate(zip(paths, jobs.items(), strict=True)):
        progress(f"building {name}", done / len(jobs))
        archive = sealed_fmu(with_platforms(job().path.read_bytes(), others, progress))
        _refuse_others_fmus([path], force)  # a build can take minutes
        write_whole(path, archive)
    return paths


def _refuse_others_fmus(paths: list[Path], force: bool) -> None:
    others = [path.name for path in paths if os.path.lexists(path) and not is_own_fmu(path)]
    refuse(paths[0].parent, dict.fromkeys(others, "is not an FMU as kpcosim built it"), force)


def init(
    source: PathLike, *, model: str | None = None, out: PathLike | None = None, force: bool = False
) -> Path:
    """Write a scenario to start from.

    For a plant of your own, it finds the operating point and the time scale from the plant's
    response to steps, chooses a law, a period and gains, and tries them.

    Args:
        source: An FMU, an SSP archive, a Modelica file, or the name of a shipped scenario, which is
            copied with the files that it names. A Modelica package may be a folder.
        model: The Modelica class of the plant. By default, the one that the file is named after.
        out: The file to write, or its folder. By default NAME.toml.
        force: Replace a file that is there.

    Returns:
        The path of the scenario. If no gains were found that work, or no period at all, its first
        lines say so, and so does a RuntimeWarning.

    Raises:
        InputError: The source is none of these, has no input or output, or cannot run on this
            machine, or the file exists.

    Example:
        >>> kpcosim.run(kpcosim.init("my.fmu"))
    """
    name = os.fspath(source)
    shipped = shipped_scenarios()
    is_modelica = name.endswith(".mo") or (Path(name) / PACKAGE_FILE).is_file()
    if model is not None and not is_modelica:
        raise InputError(f"A model is named, but {name} is no .mo file or package folder.")
    target = Path(f"{Path(name).stem}.toml" if out is None else out)
    if target.is_dir():
        target /= f"{Path(name).stem}.toml"
    if os.path.lexists(target):
        refuse(target.parent, {target.name: "exists"}, force)
    check_writable(target.parent)
    if name in shipped:
        _copy_shipped(shipped[name], target, force)
    elif is_modelica or name.lower().endswith(".fmu") or Path(name).is_file():
        if is_modelica and not model:
            model = top_level_name(Path(name).resolve())
        text, problem = _starter(Path(name), model, target)
        write_whole(target, text.encode())
        if problem:
            warnings.warn(
                f"{target} may not work as it is. {problem}", RuntimeWarning, stacklevel=2
            )
    else:
        raise InputError(
            f"{name} is neither an FMU nor a shipped scenario.{suggestion(name, shipped)} "
            f"The shipped ones are {', '.join(shipped)}."
        )
    return target


def _copy_shipped(path: Path, target: Path, force: bool) -> None:
    """The scenario, and beside it the files that it names."""
    scenario = read_scenario(path)
    folder = target.parent
    copies = {}
    for file in scenario.named_files():
        content = scenario.path(file).read_bytes()
        if not (folder / file).is_file() or (folder / file).read_bytes() != content:
            copies[file] = content
    taken = (file for file in copies if os.path.lexists(folder / file))
    refuse(folder, dict.fromkeys(taken, "is not the shipped file of that name"), force)
    for file, content in copies.items():
        write_whole(folder / file, content)
    write_whole(target, path.read_bytes())


def _starter(file: Path, model: str | None, target: Path) -> tuple[str, str | None]:
    from kpcosim.coupling.overview import description_to_control, is_ssp
    from kpcosim.fmi.description import describe
    from kpcosim.studies.models.starter import starter

    key = "ssp" if is_ssp(file) else "fmu"
    named = {}
    fmu = file
    if model:
        key = "modelica"
        named = {"model": model}
        fmu = backends.build_model(ModelicaSource(file, model)).path
    if key == "ssp":
        description = description_to_control(file)
    else:
        description = describe(fmu, validate=False)
        if obstacle := description.obstacle():  # no period or gain could be tried
            raise InputError(f"{file}: {obstacle}")
    try:
        written = Path(os.path.relpath(file.resolve(), target.parent.resolve()))
    except ValueError:  # on another drive
        written = file.resolve()
    return starter(description, {key: str(file), **named}, {key: written.as_posix(), **named})
