"""docs/theory.md and docs/passivity.md name only what exists, and their examples run."""

import pkgutil
import re

import kpcosim
from kpcosim import theory
from tests.paths import ROOT

THEORY, PASSIVITY = (
    (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8") for name in ("theory", "passivity")
)


def test_each_row_of_the_papers_table_names_code_and_a_test_that_exist():
    section = THEORY.partition("## From the paper to the code")[2]
    rows = [line.split("|")[1:-1] for line in section.splitlines() if line.startswith("| ")][2:]
    assert len(rows) > 20
    for _, _, code, tests in rows:
        names, cases = re.findall("`(.+?)`", code), re.findall(r"`(.+?)::(.+?)`", tests)
        assert names
        assert cases
        for name in names:
            assert callable(pkgutil.resolve_name(f"kpcosim.{name}"))
        for file, test in cases:
            assert f"\ndef {test}(" in (ROOT / "tests" / file).read_text(encoding="utf-8")


def test_the_examples_print_what_their_comments_say(capsys):
    namespace = {}
    for example in re.findall(r"```python\n(.*?)```", PASSIVITY, re.DOTALL):
        exec(example, namespace)
        promised = re.findall(r"^ *print\(.*\)  # (.*)$", example, re.MULTILINE)
        assert capsys.readouterr().out.splitlines() == promised
    assert "theory" in namespace


def test_every_public_name_and_summary_key_is_described():
    summary = kpcosim.check("buck", {"simulation.stop_time": 0.01}).summary
    (point,) = summary["linearization"]["points"]
    keys = {*summary["runs"]["sampled"], *summary["load_condition"], *point}
    keys |= summary.keys() - {"format", "kpcosim", "command", "name", "title"}
    assert [name for name in (*theory.__all__, *keys) if f"`{name}" not in PASSIVITY] == []
