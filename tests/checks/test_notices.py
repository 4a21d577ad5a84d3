import ast
import pickle
import re
from dataclasses import replace
from pathlib import Path

import pytest

import chebmpi
from chebmpi import Notice

ROOT = Path(__file__).parents[2]
SWAPPED = Notice("channels-swapped", "do not trust", "Größe: y, x.", {"receive_axes": "yxz", "drive_sign": [1, -1, 1]})


def calls(name):
    for path in Path(chebmpi.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == name:
                yield node.args


def test_the_manual_lists_every_code_with_its_severity():
    issued = {(code.value, level.value) for code, level, *_ in calls("Notice") if isinstance(code, ast.Constant)}
    manual = (ROOT / "docs" / "checks.md").read_text(encoding="utf-8")
    tables = [table.partition("\n") for table in manual.split("\n### Severity: ")[1:]]
    assert {(code, level) for level, _, rows in tables for code in re.findall(r"\n\| `([a-z-]+)` ", rows)} == issued
    assert len(dict(issued)) == len(issued)
    assert {code.value for _, *codes in calls("has_code") for code in codes} <= dict(issued).keys()


@pytest.mark.parametrize("name", ["image.mdf", "image.nii.gz", "image.ome.tif"])
def test_warnings_are_stored_with_the_image(clean_image, tmp_path, name):
    image = replace(clean_image, notes=(SWAPPED, "My own remark."))
    chebmpi.save_image(image, tmp_path / name)
    again = chebmpi.open_image(tmp_path / name)
    assert again.notes == ("Größe: y, x.", "My own remark.")
    assert [notice.as_dict() for notice in again.warnings] == [
        SWAPPED.as_dict(),
        {"code": "uncoded", "severity": "warning", "message": "My own remark.", "remedy": {}},
    ]


def test_a_notice_reaches_another_process_whole():
    assert pickle.loads(pickle.dumps(SWAPPED)).as_dict() == SWAPPED.as_dict()
