import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import sequences
from support.command import run
from support.download import letters_mirror
from support.reference import needs_shared

import chebmpi
from chebmpi.figures.stages import draw_spectrum

# The scanner, and its kind, angles, offsets and field of view in mm, which is the swept field over the gradient.
CASES = {
    "tones": (sequences.turning_line(angles=10), "turning field-free line", 10, 1, [52 / 3] * 2),
    "swept": (sequences.swept_line(angles=4, steps=9), "swept field-free line", 4, 9, [62 / 2.5] * 2),
    "drive": (sequences.line_with_turning_drive(angles=6), "turning field-free line", 6, 1, [40 / 1.5] * 2),
    "raster": (sequences.raster(steps=(3, 12)), "raster", 0, 36, [32, 26]),
}


def saved(name, folder):
    scanner = CASES[name][0]
    scan = sequences.record(scanner, sequences.dot(scanner.radius, 2e-3, 1e-3), noise=0.01)
    chebmpi.save_scan(scan, path := folder / f"{name}.mdf")
    return path


@pytest.mark.parametrize("name", CASES)
def test_info_describes_the_sequence_and_the_image_that_it_gives(name, tmp_path):
    path, (scanner, kind, angles, offsets, view) = saved(name, tmp_path), CASES[name]
    scan = json.loads(run("info", path, "--json", "--no-check-scan").stdout)["scan"]
    sequence = scan["sequence"]
    assert scan["imaging"]["dimensions"] == 2
    assert scan["imaging"]["field_of_view_mm"] == pytest.approx([*view, None])
    assert (sequence["kind"], sequence["offsets"], scan["prediction_error"]) == (kind, offsets, None)
    assert (sequence["angles_deg"] or []) == pytest.approx(np.linspace(0, 180, angles, endpoint=False))
    assert sequence["gradient_strength_t_per_m"] == pytest.approx(np.linalg.norm(scanner.gradients[0], 2))
    tones = sorted((tone["amplitude_mt"], tone["frequency_khz"]) for tone in sequence["tones"])
    assert np.allclose(tones, sorted((size * 1e3, count / scanner.cycle / 1e3) for _, size, count in scanner.tones))

    pipeline, settings = chebmpi.Pipeline(path), chebmpi.Settings(estimate_tracer=False, check_scan=False)
    image = pipeline.image(settings, self_calibrate=False, max_iterations=1)
    assert (sequence["default_method"], sequence["default_grid"]) == (image.settings.method, [*image.grid.shape[::-1]])
    draw_spectrum(axes := Figure().subplots(), pipeline.spectrum(settings), settings)
    shaded = axes.patches[0].get_path().get_extents(axes.patches[0].get_transform() - axes.transData)
    assert shaded.intervalx == pytest.approx(sequence["band_khz"])
    used = pipeline.receive_chain(settings, self_calibrate=False).frequencies / 1e3
    assert used[[0, -1]] == pytest.approx(sequence["band_khz"], abs=1 / scanner.cycle / 1e3)
    assert f"{kind}, 2D, field of view {view[0]:.3g} × {view[1]:.3g} mm" in run("info", tmp_path).stdout


def test_info_gives_the_figure_of_the_left_out_periods(tmp_path):
    path = saved("tones", tmp_path)
    error = json.loads(run("info", path, "--json", "--no-estimate-tracer").stdout)["scan"]["prediction_error"]
    text = run("info", path, "--no-estimate-tracer").stdout
    assert 0 < error < 0.6
    for part in (f"an error of {error:.0%}", "20 mT at 12 kHz along z", "3 T/m across", "10 angles from 0° to 162°"):
        assert part in text


@needs_shared
def test_the_measured_demo_draws_the_real_letters(monkeypatch, tmp_path):
    with letters_mirror(monkeypatch, tmp_path):
        result = run("demo", "--measured", "-o", tmp_path / "letters.png")
    assert "PR-MPI-Data" in result.stdout
    assert "Warning" not in result.stderr
    assert (tmp_path / "letters.png").read_bytes().startswith(b"\x89PNG")
