"""The command line: arguments, progress and exit codes. The work is the public API's."""

import atexit
import gc
import os
import signal
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Argument, Option

import kpcosim
from kpcosim.errors import InputError, KpcosimError
from kpcosim.report.progress import progress_bar, say

app = typer.Typer(
    help="See what sampling does to a controller. Start with: kpcosim run boost",
    epilog="Exit codes: 0 done, 1 failed or diverged, 2 bad input, 3 a requirement is not met. "
    "--debug shows tracebacks.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

_ALL_RUNS = "sampled,continuous,surrogate"
_OBJECTS_OF_A_STUDY = 10_000  # between two searches for cycles, which may hold large arrays
_OBJECTS_OF_IMPORTS = 1_000_000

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
Runs = Annotated[str, Option(metavar="NAMES", help="The runs to make.")]
Draws = Annotated[int, Option(metavar="N", help="Cases to draw for the tolerances.")]
Json = Annotated[bool, Option("--json", help="Print the summary as JSON.")]
Force = Annotated[
    bool, Option("--force", help="Replace files that are not kpcosim's own, or were edited.")
]


def _out(default: str) -> Any:
    return Option("--out", metavar="DIR", help=f"The folder to write. [default: {default}]")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"kpcosim {kpcosim.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Options before the command."""
    from kpcosim.host import cache, scratch

    cache.remove_abandoned_drafts()
    context.with_resource(scratch.confined())


@app.command()
def run(
    scenario: Scenario,
    out: Annotated[Path | None, _out("results/NAME; none with --json")] = None,
    set_: Set = None,
    runs: Annotated[
        str | None, Option(metavar="NAMES", help=f"The runs to make. [default: {_ALL_RUNS}]")
    ] = None,
    no_analyses: Annotated[
        bool,
        Option("--no-analyses", help="Only the sampled run and its figures, with no verdict."),
    ] = False,
    backend: Annotated[Backend | None, Option(help="The back end that builds Modelica.")] = None,
    json: Json = False,
    force: Force = False,
) -> None:
    """Run a scenario sampled, continuous and on the surrogate."""
    changes = _overrides(set_)
    if backend:
        changes["plant.backend"] = backend
    work = partial(kpcosim.run, scenario, changes, analyses=not no_analyses)
    if runs is not None:
        work = partial(work, runs=runs)
    _study(work, _folder(out, json, _results(scenario)), force, json)


@app.command()
def compare(
    scenarios: Annotated[
        list[str],
        Argument(metavar="SCENARIO_OR_RESULT...", help="Files, shipped names or saved runs."),
    ],
    out: Annotated[Path | None, _out("results/compare; none with --json")] = None,
    set_: Set = None,
    json: Json = False,
    force: Force = False,
) -> None:
    """Lay the sampled runs of several scenarios side by side."""
    work = partial(kpcosim.compare, scenarios, _overrides(set_))
    _study(work, _folder(out, json, _results("compare")), force, json)


@app.command()
def margin(
    scenario: Scenario,
    max_period: Annotated[
        float | None, Option(metavar="SECONDS", help="The longest period to try.")
    ] = None,
    measure: Annotated[
        bool, Option("--measure", help="Measure the loop margins, even if they can be computed.")
    ] = False,
    at: Annotated[
        str | None,
        Option(metavar="SIGNAL", help="Open the loop here, such as at V or u[2], and measure it."),
    ] = None,
    json: Json = False,
    out: Annotated[Path | None, _out("results/NAME-margin; none with --json")] = None,
    set_: Set = None,
    force: Force = False,
) -> None:
    """Find the phase and gain margins, and the period at which the loop turns unstable."""
    overrides = _overrides(set_)
    work = partial(
        kpcosim.margin, scenario, overrides, max_period=max_period, measure=measure, at=at
    )
    _study(work, _folder(out, json, _results(scenario, "-margin")), force, json)


@app.command()
def impedance(
    scenario: Scenario,
    node: Annotated[
        int | None, Option(metavar="N", help="From 1. Not needed if there is only one.")
    ] = None,
    frequencies: Annotated[
        str | None,
        Option(metavar="VALUES", help="Of the table, in Hz: 10,100,1000 or log:FROM:TO:COUNT."),
    ] = None,
    time: Annotated[
        str | None,
        Option(metavar="T", help="Take the loads from this time on. [default: the first loads]"),
    ] = None,
    measure: Annotated[
        bool, Option("--measure", help="By injection, even if the loop has a linear model.")
    ] = False,
    json: Json = False,
    out: Annotated[Path | None, _out("results/NAME-impedance; none with --json")] = None,
    set_: Set = None,
    force: Force = False,
) -> None:
    """Find the closed loop's impedance at a node, and its margins against the load."""
    from kpcosim.scenario.overrides import parse_value

    work = partial(
        kpcosim.impedance,
        scenario,
        _overrides(set_),
        node=node,
        frequencies=frequencies,
        time=None if time is None else parse_value(time),
        measure=measure,
    )
    _study(work, _folder(out, json, _results(scenario, "-impedance")), force, json)


@app.command()
def check(
    scenario: Scenario,
    json: Json = False,
    out: Annotated[Path | None, _out("results/NAME-check; none with --json")] = None,
    set_: Set = None,
    force: Force = False,
) -> None:
    """Check that the plant is Krasovskii passive, and what sampling does to that."""
    work = partial(kpcosim.check, scenario, _overrides(set_))
    _study(work, _folder(out, json, _results(scenario, "-check")), force, json)


@app.command()
def sweep(
    scenario: Scenario,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUES",
            help="A list 1e-4,2e-4; a range lin:FROM:TO:COUNT or log:FROM:TO:COUNT; or a random "
            "tolerance tol:10%. Several give their product.",
        ),
    ] = None,
    outages: Annotated[
        bool, Option("--outages", help="Open each line and stop each converter, in turn.")
    ] = False,
    outage_time: Annotated[
        str | None,
        Option(metavar="TIME", help="When an outage begins. [default: halfway to the first event]"),
    ] = None,
    out: Annotated[Path | None, _out("results/NAME-sweep")] = None,
    set_: Set = None,
    runs: Runs = _ALL_RUNS,
    draws: Draws = 100,
    seed: Annotated[int, Option(metavar="N", help="The seed of those draws.")] = 0,
    workers: Annotated[
        int | None, Option(metavar="N", help="Local processes. [default: one a core]")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run on instead.")
    ] = None,
    json: Json = False,
    force: Force = False,
) -> None:
    """Run a scenario over many values of its keys. Run again, it resumes."""
    from kpcosim.scenario.overrides import parse_value, split_assignments

    if not vary and not outages:
        raise InputError("Nothing is varied. Give --vary KEY=VALUES, or --outages.")
    work = partial(
        kpcosim.sweep,
        scenario,
        split_assignments(vary or ()),
        _overrides(set_),
        outages=outages,
        outage_time=None if outage_time is None else parse_value(outage_time),
        runs=runs,
        draws=draws,
        seed=seed,
        workers=workers,
        scheduler=scheduler,
    )
    _study(work, out or _results(scenario, "-sweep"), force, json)


@app.command()
def limit(
    scenario: Scenario,
    vary: Annotated[
        list[str],
        Option(metavar="KEY=LOW:HIGH", help="A key and its range: grid.capacitance=0.1mF:2mF."),
    ],
    out: Annotated[Path | None, _out("results/NAME-limit; none with --json")] = None,
    set_: Set = None,
    json: Json = False,
    force: Force = False,
) -> None:
    """Find how far a key can go before the design fails."""
    from kpcosim.scenario.overrides import split_assignments

    work = partial(kpcosim.limit, scenario, split_assignments(vary), _overrides(set_))
    _study(work, _folder(out, json, _results(scenario, "-limit")), force, json)


@app.command()
def tune(
    scenario: Scenario,
    vary: Annotated[
        list[str] | None,
        Option(metavar="KEY=VALUES", help="Cases in which the gains must hold too, as in sweep."),
    ] = None,
    slowest: Annotated[
        bool, Option("--slowest", help="Find the longest period that meets the requirements.")
    ] = False,
    gain: Annotated[
        list[str] | None, Option(metavar="NAME", help="A gain to tune. [default: all]")
    ] = None,
    draws: Draws = 100,
    seed: Annotated[int, Option(metavar="N", help="The seed of the draws and the search.")] = 0,
    out: Annotated[Path | None, _out("results/NAME-tune; none with --json")] = None,
    set_: Set = None,
    json: Json = False,
    force: Force = False,
) -> None:
    """Find gains that meet the requirements, or else the fastest decay."""
    from kpcosim.scenario.overrides import split_assignments

    work = partial(
        kpcosim.tune,
        scenario,
        _overrides(set_),
        vary=split_assignments(vary or ()),
        slowest=slowest,
        gains=gain or (),
        draws=draws,
        seed=seed,
    )
    _study(work, _folder(out, json, _results(scenario, "-tune")), force, json)


@app.command()
def export(
    scenario: Scenario,
    to: Annotated[
        Literal["c", "fmu", "ssp"],
        Option(help="C99 sources, an FMI 2.0 co-simulation FMU, or SSP with the plant."),
    ],
    precision: Annotated[Literal["double", "single"], Option(help="Of the arithmetic.")] = "double",
    platforms: Platforms = None,
    per_node: Annotated[
        bool, Option("--per-node", help="C for each converter apart, with messages between them.")
    ] = False,
    plant_only: Annotated[
        bool, Option("--plant-only", help="SSP of the plant's parts alone.")
    ] = False,
    out: Annotated[Path | None, _out("results/NAME-export")] = None,
    json: Json = False,
    set_: Set = None,
    force: Force = False,
) -> None:
    """Write the simulated controller as C or as an FMU."""
    work = partial(
        kpcosim.export,
        scenario,
        _overrides(set_),
        to=to,
        precision=precision,
        per_node=per_node,
        plant_only=plant_only,
        platforms=platforms or (),
    )
    _study(work, out or _results(scenario, "-export"), force, json)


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
    force: Force = False,
) -> None:
    """Build an FMU from Modelica. With no file, the paper's two rings."""
    with progress_bar() as bar:
        paths = kpcosim.build(
            file,
            model,
            libraries=library or (),
            backend=backend,
            platforms=platforms or (),
            out=out,
            force=force,
            progress=bar,
        )
    from kpcosim.fmi.description import describe

    say(f"Built by {describe(paths[0], validate=False).tool}")
    say("\n".join(f"Wrote {path}" for path in paths), answer=True)


@app.command()
def inspect(fmu: Annotated[Path, Argument(metavar="FMU")], json: Json = False) -> None:
    """Show what an FMU or an SSP archive holds, and whether it can run here."""
    _answer(kpcosim.inspect(fmu), None, json)


@app.command()
def init(
    source: Annotated[
        str, Argument(metavar="FMU|SSP|FILE.mo|NAME", help="A plant, or a name such as buck.")
    ],
    model: Annotated[
        str | None, Option(metavar="NAME", help="The plant's class in a Modelica package.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="The file to write. [default: NAME.toml]")
    ] = None,
    force: Force = False,
) -> None:
    """Write a scenario to start from: one for your plant, or a copy of a shipped one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", category=RuntimeWarning, module="kpcosim.cli")
        path = kpcosim.init(source, model=model, out=out, force=force)
    for warning in caught:
        say(f"warning: {warning.message}")
    say(f"Wrote {path}. Read it, then: kpcosim run {path}", answer=True)


def _overrides(assignments: list[str] | None) -> dict[str, Any]:
    from kpcosim.scenario.overrides import parse_value, split_assignments

    texts = split_assignments(assignments or (), repeats=True)
    return {key: parse_value(text) for key, text in texts.items()}


def _results(scenario: str, suffix: str = "") -> Path:
    return Path("results", Path(scenario).stem + suffix)


def _folder(out: Path | None, json: bool, default: Path) -> Path | None:
    """With --json, nothing is saved unless --out asks for it."""
    if out is not None:
        return out
    return None if json else default


def _study(
    work: Callable[..., "kpcosim.Result"], out: Path | None, force: bool, json: bool
) -> None:
    """The work saves its result, and only then is anything of it printed."""
    gc.freeze()  # the work's modules are imported by now
    gc.set_threshold(_OBJECTS_OF_A_STUDY)
    try:
        with progress_bar() as bar:
            result = work(out=out, force=force, progress=bar)
    except KeyboardInterrupt as interruption:
        if not isinstance(interruption, kpcosim.Interrupted):
            raise
        result = interruption.result
    _answer(result, out, json)


def _answer(result: "kpcosim.Result", out: Path | None, json: bool) -> None:
    from kpcosim.report.files import as_json
    from kpcosim.report.ownership import REPORT

    if json:
        text = as_json(result.summary).rstrip()
    elif out:
        text = f"{result}\n\nReport: {out / REPORT}"
    else:
        text = str(result)
    say(text, answer=True)
    for warning in result.warnings:
        say(f"warning: {warning}")
    if result.status != "completed":
        say(f"error: {result.message}")
        raise typer.Exit(1)
    if result.requirements_met is False:
        raise typer.Exit(3)


def _format_warning(message: Warning | str, *_: object, **__: object) -> str:
    """Without the line of our code that raised it, which tells a user nothing."""
    return f"warning: {message}\n"


def main() -> None:
    # The matrices are small, and worker processes want the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Most objects come from imports and live to the end. Searching them for cycles, again and again
    # and once more at the exit, would take a tenth of a short command.
    gc.set_threshold(_OBJECTS_OF_IMPORTS)
    atexit.register(gc.freeze)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # δ and µ in a legacy code page
    debug = "--debug" in sys.argv
    if not debug:
        warnings.simplefilter("ignore", RuntimeWarning)
        warnings.formatwarning = _format_warning
    try:
        app([word for word in sys.argv[1:] if word != "--debug"], prog_name="kpcosim")
    except SystemExit as done:
        if done.code == 130:  # Typer's code for Ctrl-C
            say("error: Interrupted.")
            sys.exit(1)
        raise
    except Exception as error:
        if debug:
            import traceback

            traceback.print_exc()
        if isinstance(error, KpcosimError | OSError):
            say(f"error: {error}")
        else:
            advice = "This is a fault in kpcosim. --debug shows where."
            say(f"error: {type(error).__name__}: {error}\n{advice}")
        sys.exit(2 if isinstance(error, InputError) else 1)
