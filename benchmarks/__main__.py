"""Prints the table of docs/performance.md. Name groups to run only those."""

import os
import sys
import tempfile
from pathlib import Path


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads, as the command does
    from benchmarks.commands import commands, sweeps
    from benchmarks.loops import loops
    from benchmarks.sizes import sizes
    from benchmarks.volumes import volumes

    groups = {group.__name__: group for group in (loops, commands, sizes, sweeps, volumes)}
    if unknown := set(sys.argv[1:]) - groups.keys():
        sys.exit(f"There is no group {unknown.pop()}. Choose from {', '.join(groups)}.")
    print("| work | measured | target | met |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory(prefix="kpcosim-benchmarks-") as scratch:
        os.environ["KPCOSIM_CACHE"] = str(Path(scratch, "cache"))
        for name in sys.argv[1:] or groups:
            for row in groups[name](Path(scratch)):
                print(f"| {' | '.join(row[:3])} | {'yes' if row.met else '**no**'} |", flush=True)


main()
