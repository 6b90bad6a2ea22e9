"""The report of `kpcosim run`."""

from collections.abc import Iterator

from kpcosim.fmi.description import INTERFACE_NAMES
from kpcosim.report.content import Chart, Table, duration, quantity
from kpcosim.report.findings import Findings, Summary
from kpcosim.studies.margin import report as margin
from kpcosim.studies.passivity import report as check
from kpcosim.studies.run import charts as signal_charts
from kpcosim.studies.run.charts import run_label


def tables(findings: Findings) -> Iterator[Table]:
    summary = findings.summary
    if summary["runs"]:
        yield _merits(summary)
    if any(summary["gaps"].values()):
        yield _gaps(summary)
    yield _conditions(summary)
    if summary.get("passivity"):
        yield from check.run_tables(summary["passivity"])
    yield _methods(summary)


def charts(findings: Findings) -> Iterator[Chart]:
    yield from signal_charts.charts(findings)
    if findings.summary.get("passivity"):
        yield from check.run_charts(findings.summary["passivity"], findings.tables)


def _merits(summary: Summary) -> Table:
    units, runs = summary["units"], summary["runs"]
    voltage = "V" if "V" in units else ""
    lines = {
        "regulation_error": ("regulation error", "V"),
        "input_error": ("distance of u from u*", units["u"]),
        "sharing_error": ("sharing error", units.get("I", "")),
        "peak_deviation": ("peak deviation", voltage),
    }
    merits = [run["merits"] for run in runs.values()]
    rows = [
        [label, *(quantity(m.get(key), unit) for m in merits)]
        for key, (label, unit) in lines.items()
        if any(key in m for m in merits)
    ]
    rows.append(["settling time", *map(_settling, runs.values())])
    rows.append(["input range", *(_input_range(m, units["u"]) for m in merits)])
    if summary["status"] != "completed":
        ends = (f"{run['status']} at {duration(run['end_time'])}" for run in runs.values())
        rows.insert(0, ["status", *ends])
    notes = [f"No {name} run. {reason}" for name, reason in summary["left_out"].items()]
    return Table(
        "Figures of merit", ["", *(run_label(summary, name) for name in runs)], rows, notes
    )


def _settling(run: Summary) -> str:
    time = run["merits"].get("settling_time")
    return "not settled" if time is None and run["status"] == "completed" else duration(time)


def _input_range(merits: Summary, unit: str) -> str:
    if not merits:
        return quantity(None)
    return f"{merits['lowest_input']:.5g} to {quantity(merits['highest_input'], unit, 5)}"


def _gaps(summary: Summary) -> Table:
    gaps, units = summary["gaps"], summary["units"]
    rows = [
        [f"in {name}", *(quantity(gap.get(name), unit) for gap in gaps.values())]
        for name, unit in units.items()
        if any(name in gap for gap in gaps.values())
    ]
    notes = []
    if summary["status"] != "completed":
        notes.append("Each gap is taken up to where the first of its two runs ended.")
    scenario = summary["scenario"]
    ratio = scenario["simulation"]["record_interval"] / scenario["sampling"]["period"]
    if "surrogate" in gaps and ratio < 1 - 1e-9:
        notes.append("Between samples the surrogate is a straight line, and the gap includes that.")
    for name, run in summary["runs"].items():
        errors = [
            f"{quantity(e, units[s], 2)} in {s}" for s, e in (run["error_estimate"] or {}).items()
        ]
        if errors:
            notes.append(
                f"The {name} run is {run['method']}. Its own error: about {', '.join(errors)}."
            )
    header = ["", *(f"to {run_label(summary, name)}" for name in gaps)]
    return Table("Largest gap, sampled", header, rows, notes)


def _conditions(summary: Summary) -> Table:
    scenario, fmu = summary["scenario"], summary["fmu"]
    controller, sampling = scenario["controller"], scenario["sampling"]
    law = f"{controller['kind']} law, {controller['realization']}"
    if controller["realization"] == "predictive":
        law += f" ({controller.get('predictor', 'grid')} predictor)"
    rows = [["controller", summary["controller"] or law], ["period", duration(sampling["period"])]]
    if summary.get("margin"):
        rows.append(["first unstable period", margin.headline(summary["margin"])])
    if hardware := _hardware(sampling):
        rows.append(["hardware", hardware])
    if fmu:
        maker = (
            f"built by the {fmu['backend']} back end" if fmu["backend"] else f"from {fmu['tool']}"
        )
        rows.append(["plant", f"{fmu['model']}, {maker}, by {INTERFACE_NAMES[fmu['interface']]}"])
    because = summary["python_loop_reason"]
    rows.append(["loop", f"Python, because {because}" if because else "compiled"])
    return Table("Conditions", [], rows)


def _hardware(sampling: Summary) -> str:
    parts = {
        f"a delay of {sampling['delay_periods']:g} δ": sampling["delay_periods"],
        f"sensors on {', '.join(sampling.get('sensors', ()))}": sampling.get("sensors"),
        f"{100 * sampling['loss_probability']:g}% of samples lost": sampling["loss_probability"],
        "input resolution": sampling.get("actuator", {}).get("resolution"),
        "input limits": sampling.get("actuator", {}).get("limits"),
        "PWM": sampling.get("pwm"),
    }
    return "; ".join(text for text, present in parts.items() if present)


def _methods(summary: Summary) -> Table:
    rows = [
        [run_label(summary, name), f"{run['method']}; {run['rows']:,} rows"]
        for name, run in summary["runs"].items()
    ]
    if fmu := summary["fmu"]:
        rows.append(
            ["FMU", f"FMI {fmu['fmi_version']}, {fmu['tool']}, SHA-256 {fmu['sha256'][:16]}…"]
        )
    notes = [
        "Figures of merit and gaps are taken over the recorded rows. The errors are those of the "
        "last row. The settling time runs from the last change of a load or reference until the "
        "outputs stay within 2% of their largest deviation."
    ]
    return Table("How each run was made", [], rows, notes, page_only=True)
