"""Whole processes: start-up, a run, its memory, and a sweep."""

import shutil
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import Row, process


def commands(scratch: Path) -> Iterator[Row]:
    run = ("run", "buck", "--out", scratch / "out")
    cache = scratch / "cold"
    cold = process(*run, cache=cache).seconds
    yield Row("`run buck`, cold cache", f"{cold:.1f} s", "about 20 s", cold <= 20)
    warm = min(process(*run, cache=cache).seconds for _ in range(3))
    yield Row("`run buck`, warm cache", f"{warm:.1f} s", "about 5 s", warm <= 5)
    start = min(process("--help").seconds for _ in range(5))
    yield Row("`--help`", f"{start:.2f} s", "0.3 s", start <= 0.3)
    for name in ("boost", "buck"):
        margin = min(process("margin", name, "--out", scratch / "out").seconds for _ in range(2))
        yield Row(f"`margin {name}`", f"{margin:.1f} s", "a few seconds", margin <= 5)

    def megabytes(period: float) -> float:
        changes = ("--set", "simulation.record_detail=0", "--set", f"sampling.period={period}")
        return process(*run, *changes, cache=cache).megabytes

    few = megabytes(1e-5)
    many = megabytes(1e-6)
    measured = f"{many / few:.2f}× ({many:.0f} against {few:.0f} MB)"
    yield Row("peak memory, 8e6 against 8e5 samples", measured, "the same", many <= 1.05 * few)


def sweeps(scratch: Path) -> Iterator[Row]:
    def seconds(workers: int, cases: int) -> float:
        shutil.rmtree(scratch / "sweep", ignore_errors=True)
        varied = ("--vary", f"controller.K=lin:0.3:0.8:{cases}", "--set", "sampling.period=2e-5")
        return process(
            "sweep", "buck", *varied, "--workers", str(workers), "--out", scratch / "sweep"
        ).seconds

    seconds(1, 2)  # fills the cache
    one = seconds(1, 200)
    two = seconds(2, 200)
    measured = f"{one / two:.2f}× ({two:.1f} against {one:.1f} s)"
    yield Row(
        "200 cases of buck at 20 µs, two workers", measured, "at least 1.7×", one / two >= 1.7
    )
