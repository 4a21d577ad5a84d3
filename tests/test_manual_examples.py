"""Runs each example of docs/extending.md by itself. Each leaves an ``image`` of the phantom "letter"."""

import re
from pathlib import Path

import pytest
from support.realistic import error

import chebmpi

PAGE = (Path(__file__).parents[1] / "docs" / "extending.md").read_text(encoding="utf-8")
EXAMPLES = {
    f"{section.splitlines()[0]} {number}": code
    for section in PAGE.split("\n## ")
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", section, re.S), start=1)
}


def test_the_page_has_its_examples():
    assert len(EXAMPLES) == PAGE.count("```python") >= 3


@pytest.mark.parametrize("title", EXAMPLES)
def test_an_example_gives_a_good_image(title, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(EXAMPLES[title], names)
    image = names["image"]
    assert error(image, "letter") < 0.18
    assert image.data.sum() == pytest.approx(chebmpi.phantom("letter").data.sum(), rel=0.12)
    assert [notice.code for notice in image.warnings if notice.severity != "note"] == []
