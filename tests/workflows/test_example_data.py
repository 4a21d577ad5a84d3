import pytest
from support.download import look_alike_archive
from support.realistic import error

import chebmpi


def test_download_with_progress_and_only_once(monkeypatch, tmp_path, clean_file):
    steps = []
    with look_alike_archive(monkeypatch, tmp_path, clean_file):
        paths = chebmpi.fetch_paper_data(progress=steps.append)
    assert steps[-1].done == steps[-1].total > 0
    assert chebmpi.fetch_paper_data() == paths
    assert not list(tmp_path.rglob("escaped"))
    assert error(chebmpi.reconstruct(paths["snake"], method="chebfit", background=paths["empty"]), "letter") < 0.2


def test_the_authors_settings_lie_beside_the_scans_and_an_edited_copy_is_kept(monkeypatch, tmp_path, clean_file):
    with look_alike_archive(monkeypatch, tmp_path, clean_file):
        paths = chebmpi.fetch_paper_data(tmp_path / "data")
    assert {path.suffix for path in paths.values()} == {".mdf"}
    folder = (tmp_path / "data").rename(tmp_path / "moved")
    file = folder / "paper-settings.toml"
    expected = chebmpi.Settings(
        core_diameter_nm=19,
        anisotropy=3500,
        gradient_scale=(1.15, 1.15, 1),
        background=folder / "paper-empty.mdf",
        calibration=folder / "paper-calibration.mdf",
    )
    assert chebmpi.load_settings(file) == expected
    file.write_text("anisotropy = 3000")
    chebmpi.fetch_paper_data(folder)
    assert file.read_text() == "anisotropy = 3000"
    file.unlink()
    chebmpi.fetch_paper_data(folder)
    assert chebmpi.load_settings(file) == expected


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"sha256": "0" * 64}, "wrong checksum"),
        ({"name": "gone"}, "could not be fetched"),
        ({"scans": 6}, r"lacks .*7\.mdf"),
    ],
)
def test_failures_are_named(monkeypatch, tmp_path, clean_file, fault, message):
    with (
        look_alike_archive(monkeypatch, tmp_path, clean_file, **fault),
        pytest.raises(chebmpi.ChebMPIError, match=message),
    ):
        chebmpi.fetch_paper_data(tmp_path / "data")
