"""Each scanner here is driven by the images that come, so nothing depends on how fast the machine is."""

import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from dataclasses import replace

import numpy as np
import pytest
from support import courses
from support.command import run
from support.disk import room_for
from support.files import write_bruker
from support.live import BrukerWriter, MdfWriter, reopening_writer, swinging_frames

import chebmpi
from chebmpi.workflows.live.feeds import FrameStream
from chebmpi.workflows.live.following import Watcher, record, record_file
from chebmpi.workflows.live.history import History

FIT = chebmpi.Settings(method="chebfit", estimate_tracer=False)
PATIENT = 120
pytestmark = pytest.mark.filterwarnings("ignore::chebmpi.ChebMPIWarning")


@pytest.fixture
def raw():
    return swinging_frames().source.data


def codes(image):
    return {note.code for note in image.warnings}


def frame_of(image):
    return round(image.times[0] * 2.5e6 / 1632)


def test_a_bruker_scan_is_shown_as_it_grows_and_ends_as_the_finished_one(raw, tmp_path):
    writer, shown = BrukerWriter(tmp_path / "7", raw), {}
    writer.write(10.5)

    def scanner(image):
        if frame_of(image) not in shown:
            shown[frame_of(image)] = courses.centres_mm(image)[0, 0]
            writer.write(40)

    live = chebmpi.follow(writer.folder, FIT, on_image=scanner, idle_s=PATIENT, drive_sign=(1, 1, 1))
    finished = chebmpi.reconstruct(writer.folder, FIT, frames="all", drive_sign=(1, 1, 1))
    assert list(shown) == [9, 49, 89, 119]
    assert list(shown.values()) == pytest.approx([-4 + 8 * frame / 119 for frame in shown], abs=0.4)
    np.testing.assert_array_equal(live.data, finished.data)
    np.testing.assert_array_equal(live.times, finished.times)
    assert live.warnings == finished.warnings
    assert sorted(path.name for path in writer.folder.iterdir()) == ["acqp", "method", "rawdata.job0"]


@pytest.mark.parametrize("mishap", ["shrinks", "vanishes", "is replaced", "stalls", "is stopped", "is interrupted"])
def test_whatever_ends_a_scan_its_whole_frames_are_kept(mishap, raw, tmp_path, monkeypatch):
    monkeypatch.setattr("chebmpi.workflows.live.feeds._PATIENCE", 0.1)
    writer, stop = BrukerWriter(tmp_path / "7", raw), threading.Event()
    writer.write(30.3)

    def interrupt():
        raise KeyboardInterrupt

    acts = {
        "shrinks": lambda: os.truncate(writer.path, 5 * raw[0].nbytes),
        "vanishes": lambda: writer.path.unlink(missing_ok=True),
        "is replaced": lambda: raw[::-1].tofile(writer.path),
        "is stopped": stop.set,
        "is interrupted": interrupt,
    }
    on_image = (lambda _: acts[mishap]()) if mishap in acts else None
    image = chebmpi.follow(writer.folder, FIT, on_image=on_image, stop=stop, idle_s=PATIENT if on_image else 1)
    assert len(np.asarray(image.data)) == 30
    code = "source-lost" if mishap in ("shrinks", "vanishes", "is replaced") else "stopped-early"
    assert "30 of 120 frames" in next(note for note in image.warnings if note.code == code)


@pytest.mark.parametrize("last", [100, 60])
def test_an_mdf_file_in_single_writer_mode(last, tmp_path):
    scan = swinging_frames(empty=8)
    writer, shown = MdfWriter(tmp_path / "scan.mdf", scan), []
    writer.write(28)

    def scanner(image):
        if not shown:
            writer.write(last)
            writer.close()
        shown.append(frame_of(image))

    image = chebmpi.follow(writer.path, FIT, on_image=scanner, idle_s=PATIENT)
    assert (shown[0], shown[-1]) == (19, 19 + last)
    np.testing.assert_array_equal(image.data, chebmpi.reconstruct(writer.path, FIT, frames="all").data)
    assert codes(image) == ({"stopped-early"} if last < 100 else set())


@pytest.mark.parametrize("layout", ["filled", "appended", "counted"])
def test_a_writer_that_reopens_its_file_is_not_disturbed_and_is_followed_to_the_end(layout, tmp_path):
    scan, path = swinging_frames(36, empty=4), tmp_path / "scan.mdf"
    writer = reopening_writer(path, scan, layout, pause=0.04)
    # Only a writer that states no plan needs the silence after it.
    recorded = record_file(path, FIT, Watcher(idle_s=3 if layout == "counted" else PATIENT))
    assert writer.communicate()[0].strip() == "0"
    np.testing.assert_array_equal(recorded.source.read(slice(0, 40), slice(0, 1), None), scan.source.data)
    np.testing.assert_array_equal(recorded.is_background, scan.is_background)
    assert recorded.notes == ()


@pytest.mark.parametrize("has_chain", [False, True])
def test_frames_from_an_iterable_that_starts_with_no_tracer(has_chain, tmp_path):
    scan, shown, has_waited = swinging_frames(empty=40), [], threading.Event()
    settings = FIT
    if has_chain:
        chebmpi.save_chain(chebmpi.Pipeline(scan).receive_chain(FIT), tmp_path / "chain.h5")
        settings = FIT.replace(transfer_function=tmp_path / "chain.h5")

    def frames():
        yield from scan.source.data[:40, 0]
        assert has_waited.wait(PATIENT)
        yield from scan.source.data[40:, 0]
        while not (shown and "awaiting-tracer" not in codes(shown[-1]) and frame_of(shown[-1]) == 149):
            time.sleep(0.02)

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda *_, **__: has_waited.set()
        image = chebmpi.follow(scan, settings, source=frames(), empty_frames=10, on_image=shown.append, idle_s=PATIENT)
    assert ("awaiting-tracer" in codes(shown[0])) == has_chain
    assert shown[-1].data.sum() == pytest.approx(4e-7, rel=0.15)
    marked = replace(scan, is_background=np.arange(160) < 10)
    np.testing.assert_array_equal(image.data, chebmpi.reconstruct(marked, settings, frames="all").data)


def test_a_faulty_iterable_loses_nothing_and_a_refused_gating_gives_all_frames(raw):
    image = chebmpi.follow(swinging_frames(), FIT, source=[*raw[:12], raw[0, 0, :2]], gate=4)
    assert (len(image.data), codes(image)) == (12, {"source-lost", "all-frames-instead"})
    with pytest.raises(chebmpi.ChebMPIError, match=r"no frame came.*shape \(2, 1632\), not \(1, 3, 1632\)"):
        chebmpi.follow(swinging_frames(), source=[raw[0, 0, :2]])


def test_a_full_disk_ends_the_recording_and_keeps_what_fitted(raw):
    with room_for(round(1000.5 * raw[0].nbytes)):
        scan = record(FrameStream(swinging_frames(), [raw[0]] * 1100, 0), FIT, Watcher(idle_s=PATIENT))
    assert (len(scan.acquired), [note.code for note in scan.notes]) == (1000, ["source-lost"])
    np.testing.assert_array_equal(scan.source.read(slice(999, 1000), slice(0, 1), None), raw[:1])


def test_a_scan_that_never_starts_is_refused_with_the_cause(raw, tmp_path):
    folder = BrukerWriter(tmp_path / "7", raw).folder
    result = run("reconstruct", folder, "-o", tmp_path / "image.mdf", "--follow", "--idle-s", "0.3", status=1)
    assert "no frame came" in result.stderr
    assert "rawdata.job0: this data file is missing" in result.stderr


def test_ctrl_c_leaves_a_valid_file(raw, tmp_path):
    writer = BrukerWriter(tmp_path / "7", raw)
    writer.write(50.5)
    command = [sys.executable, "-m", "chebmpi", "reconstruct", writer.folder, "-o", tmp_path / "image.mdf", "--follow"]
    flags = ["--idle-s", str(PATIENT), "--no-estimate-tracer"]
    with subprocess.Popen([*command, *flags], stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True) as process:
        next(line for line in process.stderr if "peak" in line)
        process.send_signal(signal.SIGINT)
        process.communicate()
    assert (process.returncode, len(chebmpi.open_image(tmp_path / "image.mdf").data)) == (0, 50)


def test_a_folder_is_followed_scan_by_scan_and_a_rerun_skips_what_is_done(raw, tmp_path):
    write_bruker(tmp_path / "study" / "1", raw[:6])
    flags = ("-o", tmp_path / "images", "--follow", "--no-estimate-tracer")

    def next_scan():
        while not (tmp_path / "images" / "1.mdf").exists():
            time.sleep(0.02)
        writer = BrukerWriter(tmp_path / "study" / "2", raw[:9])
        for _ in range(3):
            time.sleep(0.2)
            writer.write(3)

    scanner = threading.Thread(target=next_scan)
    scanner.start()
    run("reconstruct", tmp_path / "study", *flags, "--idle-s", "3")
    scanner.join()
    assert [len(chebmpi.open_image(tmp_path / "images" / f"{name}.mdf").data) for name in "12"] == [6, 9]
    assert "Wrote" not in run("reconstruct", tmp_path / "study", *flags, "--idle-s", "0.2").stdout


def test_the_history_spans_the_scan_in_bounded_memory(clean_image):
    history = History()
    for index in range(1300):
        history.add(replace(clean_image, times=np.array([float(index)])))
    series = history.series()
    assert 256 <= len(series.data) <= 512
    assert (series.times[0], series.times[-1], np.diff(series.times).max()) == (0, 1299, 4)


def last_live_image(scan, **changes):
    """The preview of ``scan``, whose frames keep coming until there is one."""
    shown, data = [], scan.source.read(slice(None), slice(None), None)

    def frames():
        yield from data[scan.is_background]
        yield from data[~scan.is_background]
        end = time.monotonic() + PATIENT
        while not shown and time.monotonic() < end:
            time.sleep(0.02)

    options = {"empty_frames": int(scan.is_background.sum()), "on_image": shown.append, "idle_s": PATIENT}
    return chebmpi.follow(scan, source=frames(), estimate_tracer=False, **options, **changes), shown[-1]


@pytest.mark.parametrize("sequence", [{}, {"sequence": "turning-line"}, {"sequence": "raster"}])
def test_live_images_give_amounts_by_default(sequence):
    scan = chebmpi.simulate(courses.dot((3, -2, 0)), frame_count=2, **sequence)
    for image in last_live_image(scan):
        assert (image.settings.method, image.unit) == ("chebfit", "A m²")
        assert np.asarray(image.data[-1]).sum() == pytest.approx(4e-7, rel=0.15)


def test_the_default_method_is_live_only_when_named_and_then_with_a_warning():
    series, live = last_live_image(swinging_frames(), method="dcr-eqanis")
    assert series.settings.method == live.settings.method == "dcr-eqanis"
    assert "curves-not-quantitative" in codes(live)


@pytest.mark.parametrize(("flags", "method"), [((), "chebfit"), (("--method", "dcr-eqanis"), "dcr-eqanis")])
def test_the_command_line_follows_with_chebfit_unless_a_method_is_named(flags, method, raw, tmp_path):
    write_bruker(tmp_path / "1", raw[:6])
    run("reconstruct", tmp_path / "1", "-o", tmp_path / "image.mdf", "--follow", "--no-estimate-tracer", *flags)
    assert chebmpi.open_image(tmp_path / "image.mdf").settings.method == method
