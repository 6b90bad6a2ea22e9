"""The one self-contained HTML page."""

import base64
import json
from collections.abc import Mapping, Sequence
from pathlib import Path

from kpcosim.report.charts import (
    Chart,
)
from kpcosim.report.content import TextTable
from kpcosim.report.summary import Summary


def page(summary: Summary, tables: Sequence[TextTable], images: Mapping[Chart, bytes]) -> str:
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    environment = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    scenario = getattr(summary, "scenario", {})
    lines = (f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in scenario.items())
    return environment.get_template("report.html").render(
        summary=summary,
        tables=tables,
        charts=[(chart, base64.b64encode(image).decode()) for chart, image in images.items()],
        scenario="\n\n".join(lines),
    )
