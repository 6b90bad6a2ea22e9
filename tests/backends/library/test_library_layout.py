"""What Modelica editors ask of a library on disk, and the front ends let pass."""

import re
from xml.etree import ElementTree

import pytest

from kpcosim.base.resources import MODELICA_LIBRARY

FILES = sorted(MODELICA_LIBRARY.rglob("*.mo"))


def test_each_package_lists_its_members():
    for package in MODELICA_LIBRARY.rglob("package.mo"):
        members = {path.stem for path in package.parent.iterdir()} - {"package"}
        assert sorted(package.with_suffix(".order").read_text().split()) == sorted(members)


@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parent.name}/{file.name}")
def test_a_file_holds_the_documented_class_that_its_place_names(file):
    place = file.parent if file.name == "package.mo" else file.with_suffix("")
    within = ".".join(place.parent.relative_to(MODELICA_LIBRARY.parent).parts)
    text = file.read_text(encoding="utf-8")
    assert re.match(rf"within ?{within};\n(partial )?\w+ {place.name} ", text)
    assert not re.search(r"\bModelica\.", re.sub(r'(?s)"(\\.|[^"\\])*"', "", text))
    if within != "Microgrid.SI":
        (page,) = re.findall(r'(?s)Documentation\(info = "(<html>.*?</html>)"\)', text)
        assert ElementTree.fromstring(page.replace('\\"', '"')).find("p") is not None
