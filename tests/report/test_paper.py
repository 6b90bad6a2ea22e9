"""Charts in the user's axes and as files for a paper, and tables as LaTeX."""

import re
import shutil
import subprocess

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

from kpcosim import InputError
from kpcosim.report.charts import Axis, Chart, Panel, ReferenceLine, Trace
from kpcosim.report.content import TextTable
from kpcosim.report.latex import escaped
from tests.report.support import MadeUp, every_mark

TIME = Axis("time (s)", link="time")
LINES = [Panel([Trace([0, 1], [k, 5], label="V_$1")], TIME, Axis(f"y{k}")) for k in (1, 2)]
RESULT = MadeUp(charts=[Chart("lines", "Lines", "", LINES), every_mark(r"$\nonsense{$ δ")])


def test_a_chart_goes_into_the_users_axes_in_the_users_style():
    with matplotlib.rc_context({"font.size": 7}):
        mine = Figure().subplots(2, 2)
        assert RESULT.draw("lines", mine[:, 1]) == list(mine[:, 1])
    assert [axes.lines[0].get_ydata().tolist() for axes in mine[:, 1]] == [[1, 5], [2, 5]]
    assert (mine[1, 1].get_xlabel(), mine[1, 1].get_ylabel()) == ("time (s)", "y2")
    assert mine[1, 1].yaxis.label.get_size() == 7
    assert len(mine[1, 1].legend().texts) == 1
    assert not mine[0, 0].lines

    RESULT.draw("lines", mine[0, 0], panel=1)
    assert mine[0, 0].lines[0].get_ydata().tolist() == [2, 5]


def test_the_legend_names_the_runs_and_the_annotations_can_be_left_out():
    marks = [
        Trace([0, 1], [1, 2], label="u", run="sampled"),
        Trace([0, 1], [1, 2], "dotted", label="u", run="continuous"),
        ReferenceLine("y", 9, label="required", annotation=True),
    ]
    result = MadeUp(charts=[Chart("u", "", "", [Panel(marks, TIME, Axis())])])
    (full,) = result.draw("u", Figure().subplots())
    (plain,) = result.draw("u", Figure().subplots(), annotations=False)
    assert full.get_legend_handles_labels()[1] == ["u", "required", "sampled", "continuous"]
    assert plain.get_legend_handles_labels()[1] == ["u", "sampled", "continuous"]
    assert plain.get_ylim()[1] < 9 < full.get_ylim()[1]


def test_one_subplot_is_divided_among_the_panels():
    left, right = Figure().subplots(1, 2)
    room = right.get_position().padded(1e-9)
    drawn = RESULT.draw("marks", right)
    assert len(drawn) == 4
    assert all(room.count_contains(axes.get_position().corners()) == 4 for axes in drawn)
    assert left.axison


def test_a_saved_figure_is_as_wide_as_asked_with_fonts_that_publishers_take(tmp_path):
    with matplotlib.rc_context({"savefig.bbox": "tight"}):
        pdf = RESULT.save_figure("marks", tmp_path / "new" / "marks.pdf").read_bytes()
        svg = RESULT.save_figure("lines", tmp_path / "a.SVG", width=7, height=2, panel=0)
    assert float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf)[1]) == 3.5 * 72
    assert b"/Type3" not in pdf
    assert 'width="504pt" height="144pt"' in svg.read_text("utf-8")


def test_an_oscillation_that_is_too_fast_to_draw_is_filled():
    x = np.linspace(0, 1, 100_000)
    panel = Panel([Trace(x, np.sin(1e5 * x))], TIME, Axis())
    (axes,) = MadeUp(charts=[Chart("fast", "", "", [panel])]).draw("fast", Figure().subplots())
    corners = np.concatenate([path.vertices for path in axes.collections[0].get_paths()])
    assert [*corners.min(axis=0), *corners.max(axis=0)] == pytest.approx([0, -1, 1, 1], abs=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: RESULT.draw("line", None), "no chart 'line'.*It has lines, marks"),
        (lambda _: RESULT.draw("lines", Figure()), "must be Matplotlib axes"),
        (lambda _: RESULT.draw("lines", Figure().subplots(3)), "2 panel.* ax has 3"),
        (lambda path: RESULT.save_figure("lines", path / "a.pdf", panel=2), "from 0 to 1"),
        (lambda path: RESULT.save_figure("lines", path / "a.doc"), r"\.pdf, \.svg"),
        (lambda path: RESULT.save_figure("lines", path / "a.pdf", width=88), "in inches"),
    ],
)
def test_a_wrong_request_names_its_cause(call, message, tmp_path):
    with pytest.raises(InputError, match=message):
        call(tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("5% of a_b & #1 {$}", r"5\% of a\_b \& \#1 \{\$\}"),
        (r"\input ~^", r"\textbackslash{}input \textasciitilde{}\textasciicircum{}"),
        ("100 µs, 52°, 3 Ω, δ", r"100 $\mu$s, 52$^\circ$, 3 $\Omega$, $\delta$"),
        ("-9.02e-06 V to -3 V", r"$-9.02\times10^{-6}$ V to $-3$ V"),
        ("case-2 --set", "case-{}2 -{}-{}set"),
        ("[1] V*", "{[}1] V{*}"),
        ("Müller ẏ V² 電", r"M\"{u}ller \.{y} V\textsuperscript{2} U+96FB"),
    ],
)
def test_text_is_escaped(text, latex):
    assert escaped(text) == latex


def test_a_table_has_its_title_cells_and_notes():
    table = TextTable("Gaps", ["", "to I_line"], [["in V", "0.5 V"]], ["Within 2%."])
    latex = MadeUp(text_tables=[table]).latex()["Gaps"]
    assert "\\hline\n & to I\\_line \\\\\n\\hline\nin V & 0.5 V \\\\\n\\hline\n" in latex
    assert r"\caption{Gaps}" in latex
    assert r"Within 2\%." in latex


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_a_table_of_any_characters(tmp_path):
    text = "".join(map(chr, [*range(0x500), *range(0x1D00, 0x2300)]))
    rows = [[f"[{i}", "*", text[i : i + 60]] for i in range(0, len(text), 60)]
    table = MadeUp(text_tables=[TextTable(text[:128], [], rows, [text[:128]])]).latex()[text[:128]]
    source = f"\\documentclass{{article}}\\begin{{document}}\n{table}\\end{{document}}"
    (tmp_path / "paper.tex").write_text(source, "ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout
