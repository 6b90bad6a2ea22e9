"""The one HTML page, which needs nothing else.

Its charts are drawn in the browser by BokehJS, from the installed Bokeh package. Bokeh's Python
side is not imported: that and building its models would add seconds to every command.
"""

import base64
import json
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from kpcosim.errors import KpcosimError
from kpcosim.report.chart_data import chart_data
from kpcosim.report.charts import Chart
from kpcosim.report.content import Sketch, Statement, TextTable
from kpcosim.report.diagram import one_line_diagram
from kpcosim.report.parts_diagram import parts_diagram
from kpcosim.report.summary import Summary

if TYPE_CHECKING:
    from kpcosim.scenario.schema import ScenarioFile

_TEMPLATES = Path(__file__).with_name("templates")
_MOST_BYTES = 9_000_000  # so that a page can be sent by mail
_FEWEST_CHART_BYTES = 1_000_000


def page(
    summary: Summary,
    answer: Sequence[Statement],
    tables: Sequence[TextTable],
    images: Mapping[Chart, bytes | None],
    sketches: Sequence[Sketch] = (),
) -> bytes:
    """In UTF-8. A chart's image stands in for it on paper, and where scripts do not run."""
    from jinja2 import Environment, FileSystemLoader, StrictUndefined
    from pydantic_core import to_json

    environment = Environment(
        loader=FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    scenario: ScenarioFile | None = getattr(summary, "scenario", None)
    coupling = getattr(getattr(summary, "fmu", None), "coupling", None)
    stated = summary.model_dump(include={"scenario"}).get("scenario", {})
    lines = (f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in stated.items())
    figures = [(chart, png and base64.b64encode(png).decode()) for chart, png in images.items()]
    content = environment.get_template("report.html").render(
        style=(_TEMPLATES / "report.css").read_text("utf-8"),
        summary=summary,
        answer=answer,
        badges=_badges(summary, answer),
        tables=tables,
        diagram=one_line_diagram(scenario) if scenario else None,
        parts=parts_diagram(list(coupling.parts), coupling.connections) if coupling else None,
        charts=figures,
        sketches=sketches,
        scenario="\n\n".join(lines),
    )
    pieces = [content.encode(errors="replace")]
    if images:
        scripts = [b"<script>%b</script>" % path.read_bytes() for path in _scripts()]
        room = _MOST_BYTES - sum(map(len, pieces + scripts))
        described = chart_data(list(images), max(room, _FEWEST_CHART_BYTES))
        data = to_json(described, inf_nan_mode="null", fallback=np.generic.item)
        data = data.replace(b"<", rb"\u003c")  # so that no label can end the element
        pieces += [b'<script type="application/json" id="chart-data">%b</script>' % data, *scripts]
    return b"\n".join([*pieces, b"</body>\n</html>\n"])


def _badges(summary: Summary, answer: Sequence[Statement]) -> dict[str, str]:
    """Their tones by their texts."""
    badges: dict[str, str] = {} if summary.status == "completed" else {summary.status: "bad"}
    badges |= {statement.badge: statement.tone for statement in answer if statement.badge}
    if "bad" in (*badges.values(), *(statement.tone for statement in answer)):
        return {text: "plain" if tone == "good" else tone for text, tone in badges.items()}
    return badges or {summary.status: "plain"}


def _scripts() -> list[Path]:
    package = find_spec("bokeh")
    if package is None or package.origin is None:
        raise KpcosimError("The report needs Bokeh. Install it with: pip install bokeh")
    folder = Path(package.origin).parent / "server" / "static" / "js"
    drawing = [_TEMPLATES / name for name in ("marks.js", "readout.js", "charts.js")]
    return [folder / "bokeh.min.js", folder / "bokeh-api.min.js", *drawing]
