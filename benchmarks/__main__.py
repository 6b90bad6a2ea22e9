"""Prints the table of docs/performance.md. Name groups to run only those."""

import argparse
import itertools
import os
import tempfile
from pathlib import Path


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads, as the command does
    from benchmarks.checkouts import against
    from benchmarks.clocks import clocks
    from benchmarks.commands import commands, sweeps
    from benchmarks.controllers import controllers
    from benchmarks.loops import loops
    from benchmarks.microgrids import microgrids
    from benchmarks.parts import parts
    from benchmarks.sizes import sizes
    from benchmarks.volumes import volumes

    every = (loops, controllers, commands, sizes, clocks, microgrids, parts, sweeps, volumes)
    groups = {group.__name__: group for group in every}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="GROUP", help=", ".join(groups))
    parser.add_argument(
        "--against", type=Path, metavar="FOLDER", help="time against this other checkout"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - groups.keys():
        parser.error(f"There is no group {unknown.pop()}. Choose from {', '.join(groups)}.")
    if arguments.against and not (arguments.against / "kpcosim" / "__init__.py").is_file():
        parser.error(f"{arguments.against} holds no checkout of kpcosim.")
    print("| work | measured | target | met |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory(prefix="kpcosim-benchmarks-") as scratch:
        os.environ["KPCOSIM_CACHE"] = str(Path(scratch, "cache"))
        names = arguments.names
        if not names and not arguments.against:
            names = list(groups)
        tables = [groups[name](Path(scratch)) for name in names]
        if arguments.against:
            tables.append(against(arguments.against.absolute()))
        for row in itertools.chain(*tables):
            met = "yes" if row.met else "**no**"
            print(f"| {row.work} | {row.measured} | {row.target} | {met} |", flush=True)


main()
