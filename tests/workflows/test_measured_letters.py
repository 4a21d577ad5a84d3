import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image as Pillow
from support.command import run
from support.download import LETTERS, letters_mirror
from support.reference import needs_shared

import chebmpi


@pytest.fixture
def values(random):
    return {letter: random.standard_normal((20, 2, 109)) for letter in "AC"}


@pytest.fixture
def mirror(monkeypatch, tmp_path, values):
    with letters_mirror(monkeypatch, tmp_path, values) as server:
        yield server


@pytest.fixture
def offline(monkeypatch, tmp_path, values):
    """The mirror that is named has shut down."""
    with letters_mirror(monkeypatch, tmp_path, values):
        pass


def spectra(scan):
    return scan.source.read(slice(0, 1), slice(0, 20), None)


@needs_shared
def test_the_real_files_convert_to_the_reference_mdf(monkeypatch, tmp_path):
    with letters_mirror(monkeypatch, tmp_path):
        paths = chebmpi.fetch_measured_letters()
    assert list(paths) == ["A", "C"]
    for path in paths.values():
        ours, theirs = chebmpi.open_scan(path), chebmpi.open_scan(LETTERS / path.name)
        np.testing.assert_array_equal(spectra(ours), spectra(theirs))
        for name in ("stored_bins", "is_background", "background_corrected", "in_volts", "transfer_function"):
            np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))
        for name in ("gradient", "offset", "strength", "phase", "dividers", "base_frequency", "cycle", "samples"):
            np.testing.assert_allclose(getattr(ours.acquisition, name), getattr(theirs.acquisition, name), atol=1e-12)


def test_files_of_that_layout_become_mdf_with_credit(mirror, values, tmp_path):
    steps = []
    paths = chebmpi.fetch_measured_letters(tmp_path / "new" / "folder", progress=steps.append)
    assert mirror.requests == [("/PhantomA%20.mat", "napari-chebmpi"), ("/PhantomC.mat", "napari-chebmpi")]
    assert any(step.done == step.total > 30000 for step in steps)
    assert sorted(path.name for path in paths["A"].parent.iterdir()) == ["letter-A.mdf", "letter-C.mdf"]
    for letter, path in paths.items():
        scan = chebmpi.open_scan(path)
        expected = values[letter][:, 0, :75] + 1j * values[letter][:, 1, :75]
        np.testing.assert_allclose(spectra(scan)[0, :, 0], expected, rtol=1e-6)
        acquisition = scan.acquisition
        kilohertz = scan.stored_bins / acquisition.cycle / 1e3
        np.testing.assert_allclose(kilohertz[[0, 6, 7, 49, 50, 74]], [28.5, 31.5, 38.5, 92, 98, 122])
        degrees = np.degrees(np.arctan2(acquisition.gradient[:, 0, 2, 1], acquisition.gradient[:, 0, 2, 0])) % 360
        np.testing.assert_allclose(degrees[[0, 1, 2, 3, 4, 19]], [180, 315, 270, 225, 189, 261])
        np.testing.assert_allclose(acquisition.strength[0], [[0, 0], [0, 0], [30e-3, 5e-3]])
        np.testing.assert_allclose(acquisition.base_frequency / acquisition.dividers[2], [10e3, 500])
        assert (acquisition.topology, scan.is_simulated, scan.notes) == ("FFL", False, ())
        assert "github.com/jerrywei2801/PR-MPI-Data" in scan.metadata["study/description"]
        assert "inferred" in scan.metadata["experiment/description"]


def test_only_what_is_missing_is_downloaded(mirror):
    paths = chebmpi.fetch_measured_letters()
    mirror.requests.clear()
    assert chebmpi.fetch_measured_letters() == paths
    assert not mirror.requests
    paths["C"].unlink()
    assert chebmpi.fetch_measured_letters()["C"].is_file()
    assert [path for path, _ in mirror.requests] == ["/PhantomC.mat"]


@pytest.mark.parametrize(("content", "cause"), [(b"<html>Sign in</html>", "wrong checksum"), (None, "404")])
def test_a_bad_second_file_leaves_nothing(mirror, tmp_path, content, cause):
    (tmp_path / "PhantomC.mat").unlink()
    if content:
        (tmp_path / "PhantomC.mat").write_bytes(content)
    with pytest.raises(chebmpi.ChebMPIError, match=rf"PhantomC\.mat.*{cause}"):
        chebmpi.fetch_measured_letters()
    assert not (tmp_path / "cache").exists()


def test_a_mirror_that_is_no_address_is_not_called_a_wrong_checksum(monkeypatch, tmp_path):
    monkeypatch.setenv("CHEBMPI_LETTERS_URL", str(tmp_path))
    with pytest.raises(chebmpi.ChebMPIError, match=r"could not be fetched.*Invalid URL"):
        chebmpi.fetch_measured_letters(tmp_path)


def test_another_scan_of_that_name_is_neither_replaced_nor_taken_for_the_letter(mirror, scan_file, clean_file):
    own = scan_file.rename(scan_file.with_name("letter-A.mdf"))
    with pytest.raises(chebmpi.ChebMPIError, match="another scan"):
        chebmpi.fetch_measured_letters(own.parent)
    assert own.read_bytes() == clean_file.read_bytes()


def test_a_folder_that_cannot_be_made_is_named(mirror, scan_file):
    with pytest.raises(chebmpi.ChebMPIError, match="folder cannot be made"):
        chebmpi.fetch_measured_letters(scan_file)


@pytest.mark.parametrize("flags", [(), ("-o", "letters.png")])
def test_offline_the_demo_says_one_line(offline, monkeypatch, tmp_path, flags):
    monkeypatch.chdir(tmp_path)
    (line,) = run("demo", "--measured", *flags, status=1).output.splitlines()
    assert line.startswith("Error: The measured letters could not be fetched")
    assert line.endswith("refused). Check the connection, or name a mirror in CHEBMPI_LETTERS_URL.")
    assert not [*tmp_path.glob("*.png"), *tmp_path.glob("cache")]


def test_the_measured_demo_is_not_live():
    assert "either --live or --measured" in run("demo", "--measured", "--live", status=1).output


def test_with_no_display_the_demo_draws_both_scans_under_the_credit(clean_file, monkeypatch, tmp_path):
    """Simulated scans stand in for the letters, so that this needs no data from outside."""
    paths, figures, save = {"A": clean_file, "C": chebmpi.sample_path("snake")}, [], Figure.savefig
    monkeypatch.setattr("chebmpi.workflows.measured_letters.fetch_measured_letters", lambda: paths)
    monkeypatch.setattr("chebmpi.plugin.hooks.display.window_problem", lambda: "There is no display.")
    monkeypatch.setattr(Figure, "savefig", lambda *given, **more: (figures.append(given[0]), save(*given, **more)))
    monkeypatch.chdir(tmp_path)
    assert "written as a PNG" in run("demo", "--measured").output
    assert np.asarray(Pillow.open(tmp_path / "chebmpi-demo.png")).std() > 10
    (figure,) = figures
    assert "jerrywei2801/PR-MPI-Data" in figure.get_suptitle()
    assert "inferred" in figure.get_suptitle()
    assert [axes.get_title() for axes in figure.axes] == ["Letter A", "Letter C"]
    for axes, name in zip(figure.axes, ("letter", "snake"), strict=True):
        drawn = axes.images[0].get_array()
        grid = chebmpi.Grid.from_extent((1, *drawn.shape), np.array([0, 0.024, 0.024]), np.zeros(3))
        assert np.corrcoef(drawn.ravel(), chebmpi.phantom(name).resampled(grid).ravel())[0, 1] > 0.8
