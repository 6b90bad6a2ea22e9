"""What the command line prints as it works: messages, and the progress bar."""

import errno
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from kpcosim.base.textfiles import printable
from kpcosim.report.spelling import spelled_for

_REDRAW_SECONDS = 0.1


def say(text: str, *, answer: bool = False) -> None:
    """On standard error, unless it is the answer. A reader that leaves early stops nothing."""
    stream = sys.stdout if answer else sys.stderr
    try:
        print(spelled_for(stream, printable(text)), file=stream, flush=True)
    except OSError as error:
        if answer and error.errno not in (errno.EPIPE, errno.EINVAL):  # the second is Windows's
            raise
        with open(os.devnull, "w") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), stream.fileno())


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """A bar in a terminal. In a log, a line as each stage begins."""
    if not sys.stderr.isatty():
        seen: set[str] = set()

        def log(stage: str, fraction: float) -> None:
            if stage not in seen:
                seen.add(stage)
                say(f"{stage} ...")

        yield log
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

    columns = ("{task.description}", BarColumn(), TaskProgressColumn(), TimeRemainingColumn())
    # No refreshing thread, since the plant's process may be forked from this one.
    with Progress(
        *columns,
        console=Console(stderr=True),
        transient=True,
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as bar:
        task = bar.add_task("starting")
        shown = ""
        drawn = 0.0

        def draw(stage: str, fraction: float) -> None:
            nonlocal shown, drawn
            if stage != shown:
                bar.reset(task, total=1.0, description=stage)
            if stage != shown or time.monotonic() - drawn > _REDRAW_SECONDS:
                bar.update(task, completed=fraction, refresh=True)
                shown = stage
                drawn = time.monotonic()

        yield draw
