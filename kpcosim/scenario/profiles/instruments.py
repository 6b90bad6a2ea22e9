"""Files whose first lines state the time step or the names of the columns in a form of their own.

Each becomes a page with a plain header, and with every line where it was.
"""

import re

from kpcosim.scenario.profiles.sheet import LineProblem, Page, split_line

_NUMBER = r"[-+]?\d+[.,]?\d*(?:[eE][-+]?\d\d?\d?)?"
_START_AND_INCREMENT = re.compile(r"X([,;\t])(.+)\1 ?Start\1 ?Increment\1*", re.IGNORECASE)
_T0_AND_TINC = re.compile(
    rf"(.+?)([,;\t]) *t0 *= *({_NUMBER}) *s?\2 *tInc *= *({_NUMBER}) *s?\2*", re.IGNORECASE
)
_SETTINGS_LINES = 40  # Yokogawa's headers have 15 or so
_SPICE_STEP = "Step Information:"


def instrument_page(lines: list[str], time_column: object) -> Page | None:
    """None for any other file."""
    if len(lines) < 2:
        return None
    return (
        _with_start_and_increment(lines, time_column)
        or _with_t0_and_tinc(lines)
        or _with_trace_settings(lines)
        or _of_a_stepped_simulation(lines)
    )


def _number(text: str) -> float | None:
    return float(text.replace(",", ".")) if re.fullmatch(_NUMBER, text) else None


def _with_start_and_increment(lines: list[str], time_column: object) -> Page | None:
    """Rigol: `X,CH1,Start,Increment` over `Sequence,Volt,-1e-3,1e-6`. X counts the samples."""
    header = _START_AND_INCREMENT.fullmatch(lines[0].replace('"', "").strip())
    if header is None:
        return None
    mark, channels = header.groups()
    cells = [cell.strip() for cell in split_line(lines[1].rstrip(f"{mark} "), mark)]
    if len(cells) < 4:
        return None
    start = _number(cells[-2])
    step = _number(cells[-1])
    if start is None or step is None or step <= 0:
        return None
    counter = "X" if time_column == "X" else "time"
    head = [mark.join([counter, channels]), mark.join(["", *cells[1:-2]])]
    return Page(head + lines[2:], mark, time_step=step, start_time=start)


def _with_t0_and_tinc(lines: list[str]) -> Page | None:
    """Rigol: `CH1V,t0 =-2e-03, tInc = 4e-07`, over rows that have the samples alone."""
    header = _T0_AND_TINC.fullmatch(lines[0][:1000].replace('"', "").strip())
    if header is None:
        return None
    names, mark, start, step = header.groups()
    page = [names, *lines[1:]]
    if names.lower().startswith("time"):
        if not lines[1].lstrip().startswith(mark):  # the rows have times of their own
            return Page(page, mark)
        page[0] = mark + names.partition(mark)[2]
    return Page(page, mark, time_step=_number(step), start_time=_number(start) or 0.0)


def _with_trace_settings(lines: list[str]) -> Page | None:
    """Yokogawa: a line for each setting, as `TraceName`, `VUnit` and `HResolution`, and no header.

    The first column of a row has the time, or is empty.
    """
    head = lines[:_SETTINGS_LINES]
    marks = [found[1] for line in head if (found := re.match(r'"?TraceName *"? *([,;\t])', line))]
    if not marks:
        return None
    mark = marks[0]
    settings = {}
    for body_start, line in enumerate(head):  # noqa: B007
        name, *values = [cell.strip() for cell in split_line(line, mark)] or [""]
        if name[:1].isalpha():
            settings[name] = values
        elif any(values):
            break
    else:
        return None

    units = settings.get("VUnit", []) + [""] * len(settings["TraceName"])
    traces = zip(settings["TraceName"], units, strict=False)
    headers = [f"{trace} ({unit})" if unit else trace for trace, unit in traces if trace]
    time_unit = _first_value(settings, "HUnit") or "s"
    has_times = bool(name)
    header = mark.join([f"time ({time_unit})" if has_times else "", *headers])
    page = [""] * (body_start - 1) + [header] + lines[body_start:]
    if has_times or time_unit != "s":
        return Page(page, mark)
    step = _number(_first_value(settings, "HResolution"))
    start = _number(_first_value(settings, "HOffset"))
    return Page(page, mark, time_step=step, start_time=start or 0.0)


def _first_value(settings: dict[str, list[str]], name: str) -> str:
    return (settings.get(name) or [""])[0]


def _of_a_stepped_simulation(lines: list[str]) -> Page | None:
    """LTspice writes each run of a `.step` after a line that names it."""
    if not lines[1].startswith(_SPICE_STEP):
        return None
    for number, line in enumerate(lines[2:], 3):
        if line.startswith(_SPICE_STEP):
            cause = "begins a second run of a stepped simulation. Keep the rows of one run."
            raise LineProblem(number, cause)
    return Page([lines[0], "", *lines[2:]])
