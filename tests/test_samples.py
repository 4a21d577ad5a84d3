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
