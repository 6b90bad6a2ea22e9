"""Each example of the README and the manual runs. `docs/contributing.md` has the rules."""

import doctest
import re
import shlex
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
import pytest
from markdown_it import MarkdownIt
from matplotlib import pyplot

import kpcosim
from tests.paths import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]

FILE_COMMENT = re.compile(r"(?:#|//|/\*) (add to )?([\w./-]+\.\w+)(?: \*/)?\n")
NOT_RUN = re.compile(r"<!-- not run: \w.* -->")


class Block(NamedTuple):
    language: str
    text: str


def examples_of(markdown):
    """The blocks of code in their order, but for those that say why they cannot run."""
    blocks = []
    excused = False
    for token in MarkdownIt().parse(markdown):
        is_indented_command = token.type == "code_block" and "kpcosim " in token.content
        if token.type == "fence" and not excused:
            blocks.append(Block(token.info, token.content))
        elif is_indented_command and not excused:
            blocks.append(Block("sh", token.content))
        excused = token.type == "html_block" and NOT_RUN.match(token.content.strip())
    return blocks


def uses(block, path):
    comment = FILE_COMMENT.match(block.text)
    is_that_file = comment and Path(comment[2]) == path
    return not is_that_file and path.name in block.text


class Reader:
    """Follows a page from top to bottom, in one folder and one Python session."""

    def __init__(self, shell, change_folder):
        self.shell = shell
        self.change_folder = change_folder
        self.python_names = {}
        self.last_output = ""

    def follow(self, blocks):
        for block in blocks:
            if comment := FILE_COMMENT.match(block.text):
                path = Path(comment[2])
                assert any(uses(other, path) for other in blocks), f"No example uses {path}."
                self.save(path, block.text, append=bool(comment[1]))
            elif block.language == "toml":
                self.run_scenario(block.text)
            elif block.language == "sh":
                for line in block.text.replace("\\\n", " ").strip().splitlines():
                    self.run_command(line)
            elif block.language == "python":
                self.run_python(block.text)
            elif block.language == "text":
                self.check_output(block.text)
            else:
                pytest.fail(f"Name its file, or say why it is not run:\n{block.text}")

    def save(self, path, text, append):
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a" if append else "w", encoding="utf-8") as file:
            file.write(text)

    def run_scenario(self, text):
        self.save(Path("example.toml"), text, append=False)
        self.run_command("kpcosim run example.toml --runs sampled --json")

    def run_command(self, line):
        program, *arguments = shlex.split(line, comments=True)
        if program == "cd":
            self.change_folder(*arguments)
            return
        if program == "kpcosim":  # in this process, which saves the imports
            code, output, errors = self.shell(*arguments)
        else:
            done = subprocess.run(line, shell=True, capture_output=True, text=True)
            code, output, errors = done.returncode, done.stdout, done.stderr
        stated = re.search(r"# exits (\d)", line)
        assert code == (int(stated[1]) if stated else 0), f"{line}\n{output}\n{errors}"
        self.last_output = output

    def run_python(self, text):
        exec(text, self.python_names)
        result = self.python_names.get("result")
        assert getattr(result, "status", "completed") == "completed", text

    def check_output(self, text):
        printed = " ".join(self.last_output.split())
        for line in text.splitlines():
            assert " ".join(line.split()) in printed, self.last_output


@pytest.fixture
def reader(shell, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    matplotlib.use("agg")
    yield Reader(shell, monkeypatch.chdir)
    pyplot.close("all")


EXAMPLES = {
    page.relative_to(ROOT).as_posix(): examples_of(page.read_text(encoding="utf-8"))
    for page in PAGES
}


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page, blocks in EXAMPLES.items() if blocks])
def test_the_page(page, reader):
    reader.follow(EXAMPLES[page])


@pytest.mark.parametrize(
    "markdown",
    [
        "```sh\nkpcosim run no-such-scenario\n```",
        "1. A step.\n\n        kpcosim run no-such-scenario",
        "```sh\nkpcosim --version  # exits 3\n```",
        "```sh\nkpcosim --version\n```\n```text\nThe loop is stable.\n```",
        "```toml\n[sampling]\nperiod = 1e-4\n```",
        "```toml\n# unused.toml\nextends = 'buck'\n```",
        "```toml\n# unused.toml\n```\n```toml\n# add to unused.toml\n```",
        "```python\nassert False\n```",
        "```c\nint unnamed;\n```",
        "<!-- not run: -->\n```sh\nkpcosim run no-such-scenario\n```",
        "<!-- not run: a reason -->\n```sh\nfalse\n```\n```sh\nkpcosim no-such-command\n```",
    ],
)
def test_a_broken_example_is_noticed(markdown, reader):
    with pytest.raises((AssertionError, pytest.fail.Exception)):
        reader.follow(examples_of(markdown))


DOCSTRINGS = {name: getattr(kpcosim, name).__doc__ or "" for name in kpcosim.__all__}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, text in DOCSTRINGS.items() if ">>>" in text])
def test_the_docstring(name, reader):
    """`docs/api.md` shows these. Only an output that the example states is compared."""
    import control  # slow to import, and each test process imports this module

    docstring = DOCSTRINGS[name]
    if "my.fmu" in docstring:
        (fmu,) = kpcosim.build("examples/Supply.mo", "Supply.Circuit")
        fmu.rename("my.fmu")
    if "results/boost" in docstring:
        kpcosim.run("boost", analyses=False, out="results/boost")
    names = {"kpcosim": kpcosim, "np": np, "control": control}
    for example in doctest.DocTestParser().get_examples(docstring):
        if example.want:
            assert repr(eval(example.source, names)) == example.want.strip()
        else:
            exec(example.source, names)
