"""The command line: arguments, progress and exit codes. The work is the public API's."""

import os
import signal
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Argument, Option

import kpcosim
from kpcosim.errors import InputError, KpcosimError

if TYPE_CHECKING:
    from kpcosim.protocols import Progress

app = typer.Typer(
    help="See what sampling does to a controller. Start with: kpcosim run boost",
    epilog="Exit codes: 0 done, 1 failed or diverged, 2 bad input. --debug shows tracebacks.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


Backend = Literal["auto", "openmodelica", "embedded"]
Scenario = Annotated[
    str, Argument(metavar="SCENARIO", help="A file, or a shipped scenario such as boost or buck.")
]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a key, as in sampling.period=1e-3."),
]
Platforms = Annotated[
    list[str] | None,
    Option(
        "--platform",
        metavar="NAME",
        help="Add a binary to the FMU: win64, linux64, darwin64, aarch64-darwin, ... Needs Zig.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print the summary as JSON.")]


def _out(default: str) -> Any:
    return Option("--out", metavar="DIR", help=f"The folder to write. [default: {default}]")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"kpcosim {kpcosim.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Options before the command."""


@app.command()
def run(
    scenario: Scenario,
    out: Annotated[Path | None, _out("results/NAME")] = None,
    set_: Set = None,
    runs: Annotated[
        str, Option(metavar="NAMES", help="The runs to make.")
    ] = "sampled,continuous,surrogate",
    backend: Annotated[Backend | None, Option(help="The back end that builds Modelica.")] = None,
) -> None:
    """Run a scenario sampled, continuous and on the surrogate."""
    changes = _overrides(set_) | ({"plant.backend": backend} if backend else {})
    folder = out or Path("results", Path(scenario).stem)
    _answer(lambda bar: kpcosim.run(scenario, changes, runs=runs, out=folder, progress=bar), folder)


@app.command()
def margin(
    scenario: Scenario,
    max_period: Annotated[
        float | None, Option(metavar="SECONDS", help="The longest period to try.")
    ] = None,
    json: Json = False,
    out: Annotated[Path | None, _out("results/NAME-margin; none with --json")] = None,
    set_: Set = None,
) -> None:
    """Find the sampling period at which the loop turns unstable."""
    folder = out or (None if json else Path("results", f"{Path(scenario).stem}-margin"))
    changes = _overrides(set_)
    _answer(
        lambda bar: kpcosim.margin(
            scenario, changes, max_period=max_period, out=folder, progress=bar
        ),
        folder,
        json,
    )


@app.command()
def check(
    scenario: Scenario,
    json: Json = False,
    out: Annotated[Path | None, _out("results/NAME-check; none with --json")] = None,
    set_: Set = None,
) -> None:
    """Check that the plant is Krasovskii passive, and what sampling does to that."""
    folder = out or (None if json else Path("results", f"{Path(scenario).stem}-check"))
    changes = _overrides(set_)
    _answer(lambda bar: kpcosim.check(scenario, changes, out=folder, progress=bar), folder, json)


@app.command()
def sweep(
    scenario: Scenario,
    vary: Annotated[
        list[str],
        Option(
            metavar="KEY=VALUES",
            help="A list 1e-4,2e-4; a range lin:FROM:TO:COUNT or log:FROM:TO:COUNT; or a random "
            "tolerance tol:10%. Several give their product.",
        ),
    ],
    out: Annotated[Path | None, _out("results/NAME-sweep")] = None,
    set_: Set = None,
    runs: Annotated[
        str, Option(metavar="NAMES", help="The runs to make in each case.")
    ] = "sampled,continuous,surrogate",
    draws: Annotated[int, Option(metavar="N", help="Cases to draw for the tolerances.")] = 100,
    seed: Annotated[int, Option(metavar="N", help="The seed of those draws.")] = 0,
    workers: Annotated[
        int | None, Option(metavar="N", help="Local processes. [default: one a core]")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run on instead.")
    ] = None,
) -> None:
    """Run a scenario over many values of its keys. Run again, it resumes."""
    from kpcosim.scenario.overrides import split_assignments

    folder = out or Path("results", f"{Path(scenario).stem}-sweep")
    varied, changes = split_assignments(vary), _overrides(set_)
    _answer(
        lambda bar: kpcosim.sweep(
            scenario,
            varied,
            changes,
            runs=runs,
            draws=draws,
            seed=seed,
            workers=workers,
            scheduler=scheduler,
            out=folder,
            progress=bar,
        ),
        folder,
    )


@app.command()
def export(
    scenario: Scenario,
    to: Annotated[
        Literal["c", "fmu"], Option(help="C99 sources, or an FMI 2.0 co-simulation FMU.")
    ],
    precision: Annotated[Literal["double", "single"], Option(help="Of the arithmetic.")] = "double",
    platforms: Platforms = None,
    out: Annotated[Path | None, _out("results/NAME-export")] = None,
    set_: Set = None,
) -> None:
    """Write the simulated controller as C or as an FMU."""
    folder, changes = out or Path("results", f"{Path(scenario).stem}-export"), _overrides(set_)
    _answer(
        lambda bar: kpcosim.export(
            scenario,
            changes,
            to=to,
            precision=precision,
            platforms=platforms or (),
            out=folder,
            progress=bar,
        )
    )


@app.command()
def build(
    file: Annotated[
        Path | None, Argument(metavar="[FILE.mo]", help="A Modelica file or package folder.")
    ] = None,
    model: Annotated[str | None, Option(metavar="NAME", help="The class to build.")] = None,
    library: Annotated[
        list[Path] | None, Option(metavar="DIR", help="A Modelica library that it uses.")
    ] = None,
    backend: Annotated[Backend, Option(help="What builds it.")] = "auto",
    platforms: Platforms = None,
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write.")] = Path("fmus"),
) -> None:
    """Build an FMU from Modelica. With no file, the paper's two rings."""
    from kpcosim.report.progress import progress_bar

    with progress_bar() as bar:
        paths = kpcosim.build(
            file,
            model,
            libraries=library or (),
            backend=backend,
            platforms=platforms or (),
            out=out,
            progress=bar,
        )
    print(*(f"Wrote {path}" for path in paths), sep="\n")


@app.command()
def inspect(fmu: Annotated[Path, Argument(metavar="FMU")], json: Json = False) -> None:
    """Show what an FMU holds, and whether it can run here."""
    _answer(lambda _: kpcosim.inspect(fmu), json=json)


@app.command()
def init(
    source: Annotated[
        str, Argument(metavar="FMU|SHIPPED_SCENARIO", help="An FMU, or a name such as buck.")
    ],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="The file to write. [default: NAME.toml]")
    ] = None,
) -> None:
    """Write a scenario to start from: one for an FMU, or a copy of a shipped one."""
    path = kpcosim.init(source, out=out)
    print(f"Wrote {path}. Read it, then: kpcosim run {path}")


def _overrides(assignments: list[str] | None) -> dict[str, Any]:
    from kpcosim.scenario.overrides import parse_value, split_assignments

    texts = split_assignments(assignments or (), repeats=True)
    return {key: parse_value(text) for key, text in texts.items()}


def _answer(
    work: Callable[["Progress"], "kpcosim.Result"], folder: Path | None = None, json: bool = False
) -> None:
    from kpcosim.report.files import REPORT, as_json
    from kpcosim.report.progress import progress_bar

    try:
        with progress_bar() as bar:
            result = work(bar)
    except KeyboardInterrupt as interruption:
        if not isinstance(interruption, kpcosim.Interrupted):
            raise
        result = interruption.result
    if json:
        print(as_json(result.summary), end="")
    else:
        print(result, *([f"Report: {folder / REPORT}"] if folder else []), sep="\n\n")
    sys.stdout.flush()
    for warning in result.warnings:
        _say(f"warning: {warning}")
    if result.status != "completed":
        _say(f"error: {result.message}")
        raise typer.Exit(1)


def _say(message: str) -> None:
    from kpcosim.textfiles import printable

    print(printable(message), file=sys.stderr)


def main() -> None:
    # The matrices are small, and worker processes want the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # δ and µ in a legacy code page
    debug = "--debug" in sys.argv
    if not debug:
        warnings.simplefilter("ignore", RuntimeWarning)
    try:
        app([word for word in sys.argv[1:] if word != "--debug"], prog_name="kpcosim")
    except SystemExit as done:
        if done.code == 130:  # Typer's code for Ctrl-C
            _say("error: Interrupted.")
            sys.exit(1)
        raise
    except Exception as error:
        if debug:
            import traceback

            traceback.print_exc()
        known = isinstance(error, KpcosimError | OSError)
        hint = f"{type(error).__name__}: {error}\nThis is a fault in kpcosim. --debug shows where."
        _say(f"error: {error if known else hint}")
        sys.exit(2 if isinstance(error, InputError) else 1)
