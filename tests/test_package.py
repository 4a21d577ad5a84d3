"""What a user is told when a part of the installation is missing or too old."""

import importlib
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import chebmpi
import chebmpi.plugin
from chebmpi.plugin.hooks.display import window_problem

ROOT = Path(__file__).parents[1]
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["optional-dependencies"]


@pytest.mark.parametrize("version", ["0.4.19.post1", "0.5.6", "0.9.1", "0.9"])
def test_an_old_napari_is_named_with_the_way_to_upgrade_it(version, monkeypatch):
    expected = rf'needs napari 0\.9\.2 or later, but napari {version} is.*pip install "napari-chebmpi\[gui\]"'
    monkeypatch.setitem(sys.modules, "napari", SimpleNamespace(__version__=version))
    with pytest.raises(chebmpi.ChebMPIError, match=expected) as refusal:
        importlib.reload(chebmpi.plugin)
    monkeypatch.setattr("importlib.metadata.version", lambda _: version)
    assert window_problem.__wrapped__() == str(refusal.value)


@pytest.mark.parametrize("version", ["0.9.2", "0.9.3rc1", "0.10.0", "1.0", "not-installed"])
def test_a_later_napari_is_accepted(version):
    assert chebmpi.plugin.version_problem(version) is None


def test_the_window_needs_the_napari_that_it_checks_for_and_no_ffmpeg():
    assert f"napari[pyqt6]>={chebmpi.plugin.OLDEST_NAPARI}" in EXTRAS["gui"]
    assert not [item for item in EXTRAS["gui"] if "movie" in item or "ffmpeg" in item]


def test_mp4_without_ffmpeg_says_how_to_get_it_and_leaves_no_file(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "imageio_ffmpeg", None)
    series = chebmpi.Image(np.ones((2, 1, 4, 4)), chebmpi.Grid((1, 4, 4), (1e-3, 1e-3, 1e-3)))
    with pytest.raises(chebmpi.ChebMPIError, match=r'GIF.*pip install "napari-chebmpi\[movie\]"'):
        chebmpi.save_image(series, tmp_path / "movie.mp4")
    assert not list(tmp_path.iterdir())


def test_one_place_says_how_to_install():
    sources = (path for path in (ROOT / "src").rglob("*.py") if "pip install" in path.read_text(encoding="utf-8"))
    assert [path.name for path in sources] == ["extras.py"]
