"""Prints the figures of docs/performance.md. Name groups to run only those."""

import argparse
import itertools
import os
import tempfile
from pathlib import Path


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads, as the command does
    from benchmarks.checkouts import samples
    from benchmarks.clocks import clocks
    from benchmarks.commands import commands, sweeps
    from benchmarks.controllers import controllers
    from benchmarks.loops import loops
    from benchmarks.microgrids import microgrids
    from benchmarks.parts import parts
    from benchmarks.peers import peers
    from benchmarks.sizes import sizes
    from benchmarks.stepping import stepping
    from benchmarks.verdicts import verdicts
    from benchmarks.volumes import volumes
    from benchmarks.waits import large_tune, waits

    speeds = (loops, peers, controllers, stepping, commands, clocks, parts, sweeps)
    limits = (sizes, microgrids, volumes, verdicts)
    groups = {group.__name__: group for group in (*speeds, *limits)}
    comparisons = {group.__name__: group for group in (waits, large_tune, samples)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="GROUP", help=", ".join(groups))
    parser.add_argument(
        "--against",
        type=Path,
        metavar="FOLDER",
        help=f"another checkout, for the groups {', '.join(comparisons)}; by default the first",
    )
    arguments = parser.parse_args()
    other = arguments.against and arguments.against.absolute()
    known = [*groups, *comparisons]
    if unknown := set(arguments.names) - set(known):
        parser.error(f"There is no group {unknown.pop()}. Choose from {', '.join(known)}.")
    if other and not (other / "kpcosim" / "__init__.py").is_file():
        parser.error(f"{arguments.against} holds no checkout of kpcosim.")
    if not other and (lacking := set(arguments.names) & comparisons.keys()):
        parser.error(f"The group {lacking.pop()} needs --against.")
    print("| work | measured | target | met |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory(prefix="kpcosim-benchmarks-") as folder:
        scratch = Path(folder)
        os.environ["KPCOSIM_CACHE"] = str(scratch / "cache")
        # An installed package has its bytecode, so no command here may compile its sources anew.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ.setdefault("PYTHONPYCACHEPREFIX", str(scratch / "bytecode"))
        names = arguments.names or (["waits"] if other else list(groups))
        tables = [
            groups[name](scratch) if name in groups else comparisons[name](other, scratch)
            for name in names
        ]
        for row in itertools.chain(*tables):
            met = "yes" if row.met else "**no**"
            print(f"| {row.work} | {row.measured} | {row.target} | {met} |", flush=True)


main()
