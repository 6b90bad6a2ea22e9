"""Text for a stream that is not Unicode, such as redirected output on Windows."""

import unicodedata
from typing import TextIO

_IN_ASCII = {
    **dict.fromkeys("\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}", "u"),
    **dict.fromkeys("\N{OHM SIGN}\N{GREEK CAPITAL LETTER OMEGA}", "Ohm"),
    **dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}", "-"),
    **dict.fromkeys("·×", "*"),
    "δ": "delta",
    "Δ": "Delta ",
    "∂": "d",
    "ẋ": "dx/dt",
    "ᵀ": "'",
    "²": "^2",
    "°": " deg",
    "±": "+/-",
    "≈": "~",
    "≠": "!=",
    "≤": "<=",
    "≥": ">=",
    "→": "->",
    "∞": "inf",
    "√": "sqrt ",
    "…": "...",
}


def spelled_for(stream: TextIO | None, text: str) -> str:
    """With each character that the stream cannot encode spelled out, or else as an escape."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    if _can_encode(text, encoding):
        return text
    return "".join(each if _can_encode(each, encoding) else _spelling(each) for each in text)


def _can_encode(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return False
    return True


def _spelling(character: str) -> str:
    if unicodedata.category(character) == "Zs":  # a space of some width
        return " "
    return _IN_ASCII.get(character) or character.encode("ascii", "backslashreplace").decode()
