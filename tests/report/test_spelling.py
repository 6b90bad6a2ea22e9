"""Output to a stream in a legacy code page, as a pipe or a file is on Windows."""

import io
import sys

import pytest

from kpcosim.report.console import as_text
from kpcosim.report.content import TextTable
from kpcosim.report.progress import say


def printed(monkeypatch, encoding, action):
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding, newline="")
    monkeypatch.setattr(sys, "stdout", stream)
    action()
    stream.flush()
    return stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("utf-8", "−3 dB at δ ≤ 5 µs, 2 mΩ, 45°, Łódź"),
        ("cp1252", "-3 dB at delta <= 5 µs, 2 mOhm, 45°, \\u0141ód\\u017a"),
        ("ascii", "-3 dB at delta <= 5 us, 2 mOhm, 45 deg, \\u0141\\xf3d\\u017a"),
    ],
)
def test_a_message_loses_no_sign_and_no_unit(monkeypatch, encoding, expected):
    text = "−3 dB at δ ≤ 5 µs, 2 mΩ, 45°, Łódź"
    assert printed(monkeypatch, encoding, lambda: say(text, answer=True)) == expected + "\n"


def test_a_result_can_be_printed_and_keeps_its_columns(monkeypatch):
    table = TextTable(title="Margin", header=[], rows=[["first δ", "1 ms"], ["peak", "2 Ω"]])
    text = printed(monkeypatch, "cp1252", lambda: print(as_text("Δt", [], [table])))
    assert text.splitlines() == [
        "Delta t",
        "",
        "Margin",
        "  first delta   1 ms",
        "  peak          2 Ohm",
    ]
