"""A calibration as a test of the model: the figures, the verdict, the page and the table."""

import csv
import json
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from support.command import run
from support.family import Scanner
from support.files import edit
from support.flaws import calibration_on, write_lab_calibration
from support.reference import needs_shared, reference_path

import chebmpi
from chebmpi.common.notices import collected
from chebmpi.data.scan import MemorySource
from chebmpi.io.layouts import Hdf5Source
from chebmpi.settings import ScannerProfile
from chebmpi.signal.matrix_order import in_checked_order
from chebmpi.validation.matrix_images import matrix_images
from chebmpi.validation.phantoms import image_error
from chebmpi.validation.spots import is_cut_off, spot_centre, spot_width

GIVEN = chebmpi.Settings(estimate_tracer=False)
HOSTILE = "<script>alert(1)</script><img src=x onerror=alert(2)>\"'&amp;$\\frac$"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@collected()
def quickly(scan, settings=GIVEN, **changes):
    return chebmpi.validate(scan, settings, method="chebfit", **changes)


def column(rows, name):
    return np.array([np.nan if row[name] in (None, "") else float(row[name]) for row in rows])


def line_calibration(noise=0.002, **flaws):
    """One driven axis keeps a validation under a second."""
    return chebmpi.simulate("calibration", amplitudes_mt=(12, 0, 0), noise=noise, background_count=4, **flaws)


def test_a_gaussian_spot_has_its_centre_and_its_width():
    grid = chebmpi.Grid((1, 21, 31), (1e-3, 1e-3, 0.5e-3), (0, 2e-3, -1e-3))
    centre, deviation = np.array([1.3e-3, -0.4e-3, 0]), 1.5e-3
    spot = np.exp(-((grid.positions() - centre) ** 2).sum(axis=1) / (2 * deviation**2)).reshape(grid.shape)
    assert not is_cut_off(spot)
    spot[0, -1, 0] = 0.6
    assert is_cut_off(spot)
    assert spot_centre(spot, grid) == pytest.approx(centre, abs=3e-5)
    assert spot_width(spot, grid) == pytest.approx(np.sqrt(8 * np.log(2)) * deviation, rel=0.04)


def test_a_phantoms_error_forgives_blur_but_no_shift():
    from scipy.ndimage import gaussian_filter

    truth = np.zeros((1, 21, 21))
    truth[0, 5, 7] = truth[0, 14, 12] = 1
    assert image_error(gaussian_filter(truth, 1.3), truth) < 0.1
    assert image_error(np.roll(gaussian_filter(truth, 1.3), 2, axis=2), truth) > 0.6


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """From the command line, with how much of the file was read. The field-free point lies at (0.9, -0.6) mm."""
    folder, sizes, of_matrix, read = tmp_path_factory.mktemp("lab"), [], [], Hdf5Source.read
    path = write_lab_calibration(folder / "<b>lab&.mdf", size=9, step_mm=(3.4, 3.4, 2), ffp_offset_mm=(0.9, -0.6, 0))
    edit(path, {"scanner/name": HOSTILE, "experiment/name": HOSTILE})

    def counted(*arguments):
        sizes.append((values := read(*arguments)).nbytes)
        return values

    def counted_apart(function, own_sizes):
        def wrapper(*arguments):
            start, result = len(sizes), function(*arguments)
            own_sizes.extend(sizes[start:])
            del sizes[start:]
            return result

        return wrapper

    of_order = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("chebmpi.validation.run.matrix_images", counted_apart(matrix_images, of_matrix))
        patch.setattr("chebmpi.calibration.reading.in_checked_order", counted_apart(in_checked_order, of_order))
        patch.setattr(Hdf5Source, "read", counted)
        outputs = ("-o", folder / "report.html", "--table", folder / "table.csv")
        result = run("validate", path, *outputs, "--json", "--no-estimate-tracer")
    with (folder / "table.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    shares = [sum(part) / path.stat().st_size for part in (sizes, of_matrix, of_order)]
    return json.loads(result.stdout), rows, Page(folder / "report.html"), shares


def test_an_offset_is_seen_named_and_mended_in_a_converted_bruker_file(lab):
    document, rows, _, (share_read, share_for_matrix, share_for_order) = lab
    assert document["answer"] == "with a profile"
    assert [flaw.split(" ± ")[0] for flaw in document["flaws"]] == [
        "field-free point along x +0.90",
        "field-free point along y -0.60",
    ]
    assert "chebmpi fit-scanner" in document["advice"][0]["command"]
    # An image that trusts the file shows the sample where it lies from the true centre.
    shifts = [np.nanmedian(column(rows, f"shift_{axis}_mm")) for axis in "xy"]
    assert shifts == pytest.approx([-0.9, 0.6], abs=0.1)
    assert np.nanmedian(column(rows, "position_error_mm_profile_fitted_here")) < 0.2
    assert [item["method"] for item in document["figures"]] == ["chebfit", "dcr-eqanis", "dcr-eq", "chebfit"]
    assert not document["figures"][0]["amount_is_absolute"]
    assert share_read < 0.2
    assert 0 < share_for_matrix < 1.2 / 9  # One of the nine planes, once.
    assert 0 < share_for_order < 0.05


def test_the_table_has_every_place_and_figures_only_in_the_view(lab):
    rows = lab[1]
    x, y, z = (column(rows, f"{axis}_mm") for axis in "xyz")
    inside = (np.abs(x) < 12) & (np.abs(y) < 12) & (z == 0)
    assert (len(rows), inside.sum()) == (729, 49)
    assert np.array_equal(np.isfinite(column(rows, "position_error_mm")), inside)
    expected = np.select([inside, z == 0], ["judged", "outside the view"], "not swept")
    assert [row["status"] for row in rows] == expected.tolist()
    assert np.isfinite(column(rows, "position_error_mm_profile_fitted_here")).sum() <= 49 - 24


def test_the_page_needs_no_other_file_and_names_stay_text(lab):
    page = lab[2]
    assert page.text.count(HOSTILE) == 2
    assert "<b>lab&.mdf" in page.text
    assert not {"script", "b", "link", "a"} & {tag for tag, _ in page.tags}
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == 6
    assert all(source.startswith("data:image/png;base64,") for source in sources)
    assert lab[0]["headline"] in page.text


def test_the_page_has_the_system_matrix_the_common_factor_and_a_reason_for_each_empty_column(lab, tmp_path):
    assert "The column “system matrix” is the usual reconstruction" in lab[2].text
    assert "Amount ratio is empty because" in lab[2].text
    assert "empty for a method that gives shapes but no amounts" in lab[2].text
    scan = line_calibration(amplitude_scale=0.9)
    chebmpi.save_scan(scan, tmp_path / "line.mdf")
    result = quickly(tmp_path / "line.mdf")
    assert 0 < result._findings.by_matrix.errors["dots"] < 0.3 < result.figures()[0]["phantom_errors"]["dots"]
    assert any("known only up to a common factor" in reason for reason in result.verdict.reasons)
    assert "no regular grid" in quickly(line_calibration(places=6))._findings.by_matrix.reason


def test_wrong_drive_signs_are_named():
    """As in a Bruker file that does not name its maker."""
    sequence = {"amplitudes_mt": (12, 12, 0), "phase_shift_deg": (180, 180, 0)}
    result = quickly(calibration_on(Scanner(np.random.default_rng(0), sequence, [{}]), places=12))
    assert (result.verdict.answer, result.flaws) == ("with a profile", ("drive sign -1,-1,1, not 1,1,1",))
    assert result.figures()[0]["median_position_error_mm"] > 5


def test_a_wrong_amount_is_not_passed():
    scan = line_calibration()
    right = quickly(scan)
    assert (right.verdict.answer, right.flaws) == ("yes", ())
    assert right.figures()[0]["median_amount_ratio"] == pytest.approx(1, abs=0.1)
    assert quickly(scan, sample_moment=1e-7).verdict.answer == "positions only"
    growing = np.pad(np.linspace(0.5, 1.5, 25), 4, constant_values=1)[:, None, None, None]
    uneven = quickly(replace(scan, source=MemorySource(scan.source.data * growing)))
    assert uneven.verdict.answer == "positions only"
    amounts = uneven.maps()["Amount ratio"]
    expected = 1 + amounts.grid.coordinates(2) / 25e-3
    assert amounts.data.ravel()[2:-2] == pytest.approx(expected[2:-2], rel=0.12)


def test_what_no_profile_mends_is_not_passed():
    scan = line_calibration()
    data, frames = scan.source.data.copy(), scan.frames()
    data[frames] = np.random.default_rng(0).permutation(data[frames])
    shuffled = quickly(replace(scan, source=MemorySource(data)))
    assert (shuffled.verdict.answer, shuffled.scanner_fit) == ("no", None)
    assert quickly(line_calibration(noise=5)).verdict.answer == "cannot tell"
    assert quickly(scan, scanner=ScannerProfile(ffp_offset_mm=(1, 0, 0))).verdict.answer == "without the profile"


def test_places_that_were_fitted_are_not_judged():
    grid, few = (line_calibration(amplitude_scale=0.9, places=places) for places in (0, 12))
    half = quickly(grid).scanner_fit.profile
    result = quickly(grid, scanner=half)
    fitted = [row for row in result.table() if row["status"] == "fitted"]
    assert [row["x_mm"] for row in fitted] == pytest.approx([place[0] for place in half.places_mm], abs=1e-3)
    assert (result.verdict.answer, {row["position_error_mm"] for row in fitted}) == ("yes", {None})
    errors = result.maps()["Position error (mm)"]
    is_fitted = np.isin((1e3 * errors.grid.coordinates(2)).round(4), [row["x_mm"] for row in fitted])
    assert np.array_equal(np.isnan(errors.data.ravel()), is_fitted)
    whole = chebmpi.fit_scanner(few).profile
    for name, code in ((few.name, "profile-refitted"), ("other.mdf", "not-independent")):
        assert code in [notice.code for notice in quickly(few, scanner=whole.replace(calibration_name=name)).warnings]


def test_a_tracer_profile_from_the_same_file_uses_up_its_places():
    scan = line_calibration(places=40)
    rows = quickly(scan, chebmpi.fit_particles(scan).settings).table()
    assert [row["status"] for row in rows].count("fitted") == 24


def test_a_folder_of_point_scans(tmp_path):
    places, lines = [-9, -6, -3.5, -1, 2, 4, 6.5, 9], ["file,x_mm,y_mm"]
    for number, place in enumerate(places):
        grid = chebmpi.Grid((1, 1, 1), (1e-3,) * 3, (0, 0, place * 1e-3))
        point = chebmpi.Image(np.full((1, 1, 1, 1), 1e-6), grid)
        scan = chebmpi.simulate(point, amplitudes_mt=(12, 0, 0), noise=0.002, background_count=2, frame_count=3)
        chebmpi.save_scan(scan, tmp_path / f"{number}.mdf")
        lines.append(f"{number}.mdf,{place + 3 * (number == 2)},0")
    (tmp_path / "places.csv").write_text("\n".join(lines))
    shifts = column(quickly(tmp_path).table(), "shift_x_mm")
    assert shifts == pytest.approx([0, 0, -3, 0, 0, 0, 0, 0], abs=0.3)


def test_refusals_come_before_the_work_and_leave_no_file(tmp_path, clean_file):
    two, report = tmp_path / "two.mdf", tmp_path / "report.html"
    chebmpi.save_scan(line_calibration(places=2), two)
    for arguments, message in (
        ((clean_file, "-o", report), "not a calibration scan"),
        ((two, "-o", report), "3 or more positions in the field of view"),
        ((two, "-o", report, "--method", "sm-measured"), "would use the calibration itself"),
        ((two, "-o", tmp_path / "report.pdf"), "Use .html"),
        ((two, "-o", report, "--table", two, "--overwrite"), "inputs are never overwritten"),
        ((two, "-o", tmp_path / "both", "--table", tmp_path / "both"), "a file each"),
    ):
        assert message in run("validate", *arguments, status=1).stderr
    assert list(tmp_path.iterdir()) == [two]


@needs_shared
def test_an_independently_simulated_scanner():
    with pytest.warns(chebmpi.ChebMPIWarning, match="drive phases"):
        result = chebmpi.validate(reference_path("skewed-calibration"), method="chebfit")
    stated, mended = (item["median_position_error_mm"] for item in result.figures())
    assert (result.verdict.answer, stated > 0.9, mended <= 0.07) == ("with a profile", True, True)
