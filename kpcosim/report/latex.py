"""A table as LaTeX, in ASCII and with no package, so that any journal's template takes it."""

import re
import unicodedata

from kpcosim.report.content import TextTable

_LONGEST_LINE = 44  # characters in a cell; a column with more is set as paragraphs
_PARAGRAPHS = 0.6  # of the line's width, which those columns share

_TEXT = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "[": "{[}",  # after \\ it would begin an argument, as a star would
    "*": "{*}",
    "-": "-{}",  # or the two of --set would make a dash
    "–": "--",
    "—": "---",
    "…": r"\dots{}",
    "‘": "`",
    "’": "'",
    "“": "``",
    "”": "''",
    "\N{NO-BREAK SPACE}": "~",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "æ": r"\ae{}",
    "ł": r"\l{}",
} | {character: "\\" + character for character in "&%$#_{}"}
_MATH = {
    "−": "-",
    "±": r"\pm",
    "×": r"\times",
    "·": r"\cdot",
    "≈": r"\approx",
    "≤": r"\leq",
    "≥": r"\geq",
    "≠": r"\neq",
    "→": r"\rightarrow",
    "∞": r"\infty",
    "∂": r"\partial",
    "√": r"\surd",
    "°": r"^\circ",
    "ᵀ": r"^\top",
    "⁻": "^{-}",
    "½": r"\frac{1}{2}",
}
_ACCENTS = {
    "GRAVE ACCENT": "`",
    "ACUTE ACCENT": "'",
    "CIRCUMFLEX ACCENT": "^",
    "TILDE": "~",
    "MACRON": "=",
    "DOT ABOVE": ".",
    "DIAERESIS": '"',
    "RING ABOVE": "r",
    "CARON": "v",
    "CEDILLA": "c",
}
_GREEK = """
    alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau
    upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega
"""
_MATH |= dict(
    zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", ("\\" + name for name in _GREEK.split()), strict=True)
)
_NUMBER = re.compile(
    r"((?<![\w.-])-?\d+(?:\.\d+)?e[+-]\d+(?![\w-])|(?<![\w.-])-\d+(?:\.\d+)?)", re.ASCII
)


def latex_table(table: TextTable) -> str:
    header = [table.header] if table.header else []
    columns = zip(*header, *table.rows, strict=True)
    is_long = [max(map(len, column)) > _LONGEST_LINE for column in columns]
    paragraph = f"p{{{_PARAGRAPHS / max(sum(is_long), 1):.2f}\\linewidth}}"
    lines = [
        r"\begin{table}",
        r"\centering\footnotesize",
        rf"\caption{{{escaped(table.title)}}}",
        rf"\begin{{tabular}}{{{''.join(paragraph if long else 'l' for long in is_long)}}}",
        r"\hline",
    ]
    for rows in filter(None, (header, table.rows)):
        lines += [" & ".join(map(escaped, row)) + r" \\" for row in rows]
        lines.append(r"\hline")
    lines.append(r"\end{tabular}")
    if table.notes:
        lines.append(rf"\par\smallskip\parbox{{\linewidth}}{{{escaped(' '.join(table.notes))}}}")
    lines.append(r"\end{table}")
    return "\n".join(lines) + "\n"


def escaped(text: str) -> str:
    """A negative number, or one with a power of ten, is set as a formula."""
    pieces = _NUMBER.split(unicodedata.normalize("NFC", text))
    pieces[0::2] = ["".join(map(_character, words)) for words in pieces[0::2]]
    pieces[1::2] = map(_number, pieces[1::2])
    return "".join(pieces)


def _number(text: str) -> str:
    mantissa, _, power = text.partition("e")
    return rf"${mantissa}\times10^{{{int(power)}}}$" if power else f"${mantissa}$"


def _character(character: str) -> str:
    """One that plain LaTeX has no sign for is given by its code, as U+96FB."""
    if character in _TEXT:
        return _TEXT[character]
    if character.isspace():
        return " "
    if character.isascii() and character.isprintable():
        return character
    base, *accents = list(unicodedata.normalize("NFKD", character))
    if symbol := _MATH.get(character) or _MATH.get(base):
        return f"${symbol}$"
    form = unicodedata.decomposition(character)
    if form.startswith("<super>") and base.isascii():
        return rf"\textsuperscript{{{_character(base)}}}"
    if form.startswith("<sub>") and base.isascii():
        return rf"\textsubscript{{{_character(base)}}}"
    if len(accents) == 1 and base.isascii():
        name = unicodedata.name(accents[0]).removeprefix("COMBINING ")
        if name in _ACCENTS:
            return rf"\{_ACCENTS[name]}{{{base}}}"
    return f"U+{ord(character):04X}"
