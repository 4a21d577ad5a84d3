"""Follows "Add a method" in docs/development.md, in a copy of the package."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import chebmpi

CHECK = """
import chebmpi
from chebmpi.methods import all_methods
from chebmpi.settings import Settings, choices
assert "chebfit-eq" in choices(Settings.model_fields["method"]), "the widgets' box lacks it"
assert all_methods()[-1].name == "chebfit-eq", "Compare lacks it"
"""


def test_one_file_makes_a_method(tmp_path, clean_file):
    manual = (Path(__file__).parents[2] / "docs" / "development.md").read_text(encoding="utf-8")
    package = shutil.copytree(Path(chebmpi.__file__).parent, tmp_path / "chebmpi")
    (package / "methods" / "chebfit_eq.py").write_text(
        re.search(r"Add a method.*?```python\n(.*?)```", manual, re.S)[1]
    )
    command = ["-m", "chebmpi", "reconstruct", clean_file, "-o", "image.nii", "--method", "chebfit-eq"]
    for arguments in (["-c", CHECK], command):
        result = subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(tmp_path)},
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stderr
    assert re.search(r"Method +chebfit-eq.*µg of iron", result.stdout, re.S)
