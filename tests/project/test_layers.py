"""Imports go one way, as the table of docs/architecture.md says."""

import re

from tests.paths import ROOT


def test_a_package_imports_only_from_later_rows():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    table = page.split("## Packages")[1].split("\n## ")[0]
    order = re.findall(r"`(\w+)(?:/|\.py)`", " ".join(re.findall(r"^\|[^|]*", table, re.M)))
    packages = {path.parent.name for path in ROOT.glob("kpcosim/*/__init__.py")}
    assert set(order) == packages | {"cli"}
    for rank, package in enumerate(order):
        for file in ROOT.glob(f"kpcosim/{package}/**/*.py"):
            used = re.findall(r"(?:from|import) kpcosim\.(\w+)", file.read_text(encoding="utf-8"))
            assert not set(used) & set(order[:rank]), file
