"""The one self-contained HTML page."""

import base64
import json
from collections.abc import Mapping, Sequence
from pathlib import Path

from kpcosim.report.content import Chart, tables
from kpcosim.report.findings import Findings


def page(findings: Findings, charts: Sequence[Chart], images: Mapping[str, bytes]) -> str:
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    environment = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    scenario = findings.summary.get("scenario", {})
    lines = (f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in scenario.items())
    return environment.get_template("report.html").render(
        summary=findings.summary,
        tables=tables(findings),
        charts=[(chart, base64.b64encode(images[chart.name]).decode()) for chart in charts],
        scenario="\n\n".join(lines),
    )
