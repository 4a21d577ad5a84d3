"""The method learned: errors and times through the command line, and a family of lagging tracers."""

import os
import time
from dataclasses import replace
from unittest import mock

import numpy as np
from support import lagging
from support.command import run
from support.realistic import error, resonant_chain
from support.reference import reference_path, score

import chebmpi
from benchmarks.measure import row, whole_process
from chebmpi.data.scan import CalibrationGrid, MemorySource
from chebmpi.signal.geometry import imaging_geometry
from chebmpi.workflows.sample_positions import proposed_positions

MOMENT = ("--sample-moment", 4e-7)
#: The reference tracers, with the phantoms of each.
TRACERS = {
    "neel-wide": ("snake", "icecream", "blobs"),
    "axes-free": ("letter", "blobs"),
    "axes-bound": ("letter", "icecream"),
}
VOLUME = {"amplitudes_mt": (12, 12, 12), "core_diameter_nm": 22, "anisotropy": 2500}


def _scores(folder, name, *flags):
    run("reconstruct", reference_path(name), "-o", folder / "image.mdf", "--overwrite", *flags)
    images = chebmpi.open_image(folder / "image.mdf").contrasts
    return [score(image, f"{name}-{index}" if len(images) > 1 else name) for index, image in enumerate(images)]


def _listed(scores):
    return "; amounts ".join(", ".join(f"{value:.3f}" for value in values) for values in zip(*scores, strict=True))


def _excerpt(name, places, path, is_calibration=True):
    """The frames of a calibration's grid that are nearest to ``places``, with the empty ones."""
    scan = chebmpi.open_scan(reference_path(name))
    layout, positions = scan.calibration, scan.calibration.grid.positions()
    nearest = np.unique(np.linalg.norm(positions - places[:, None], axis=2).argmin(axis=1))
    nearest = nearest[np.argsort(layout.frames.ravel()[nearest])]
    kept = np.union1d(layout.frames.ravel()[nearest], scan.frames(background=True))
    scattered = CalibrationGrid(None, None, sample_size=layout.sample_size, scattered=positions[nearest])
    excerpt = replace(
        scan,
        source=MemorySource(scan.source.read(slice(None), slice(None), None)[kept]),
        is_background=scan.is_background[kept],
        acquired=np.argsort(np.argsort(scan.acquired[kept])),
        calibration=scattered if is_calibration else None,
    )
    chebmpi.save_scan(excerpt, path, overwrite=True)
    return path


def _twenty(tracer, folder):
    if tracer != "neel-wide":
        return reference_path(f"{tracer}-points")
    places = proposed_positions(
        imaging_geometry(chebmpi.open_scan(reference_path("neel-wide-dot")), chebmpi.Settings())
    )
    return _excerpt("neel-wide-calibration", places, folder / "twenty.mdf")


def _profile(tracer, folder):
    """Flags for the profile of one sample at x = y = 6 mm, or None if the fit is refused."""
    sample = _excerpt(f"{tracer}-calibration", np.array([[6e-3, 6e-3, 0]]), folder / "one.mdf", is_calibration=False)
    try:
        fitted = chebmpi.fit_particles(sample, position_mm=(6, 6), sample_size_mm=2, sample_moment=4e-7)
    except chebmpi.ChebMPIError:
        return None
    chebmpi.save_settings(fitted.settings, folder / "profile.toml", overwrite=True)
    return "--method", "chebfit", "--settings", folder / "profile.toml"


def ways_to_calibrate(folder):
    for tracer, phantoms in TRACERS.items():
        full = reference_path(f"{tracer}-calibration")
        ways = {
            "nothing": ("--method", "chebfit"),
            "one sample": _profile(tracer, folder),
            "twenty places": ("--method", "learned", "--calibration", _twenty(tracer, folder), *MOMENT),
            "the full grid, learned": ("--method", "learned", "--calibration", full, *MOMENT),
            "the full grid, sm-measured": ("--method", "sm-measured", "--calibration", full, *MOMENT),
        }
        for way, flags in ways.items():
            scores = flags and [_scores(folder, f"{tracer}-{phantom}", *flags)[0] for phantom in phantoms]
            yield row(f"`{tracer}-` {', '.join(phantoms)} from {way}", _listed(scores) if scores else "refused")


def two_tracers(folder):
    for method, kind in (("learned", "points"), ("sm-measured", "calibration")):
        paths = [
            item for name in ("bound", "free") for item in ("--calibration", reference_path(f"axes-{name}-{kind}"))
        ]
        yield row(
            f"`axes-pair` by `{method}`", _listed(_scores(folder, "axes-pair", "--method", method, *paths, *MOMENT))
        )


def _behind_unknown_chain(scan, path):
    frequencies = np.arange(scan.acquisition.bin_count) / scan.acquisition.cycle
    chain = resonant_chain(frequencies) * np.exp(1j * (0.4 - 2e-6 * np.pi * frequencies))
    data = np.fft.irfft(np.fft.rfft(scan.source.data) * chain).astype(np.float32)
    chebmpi.save_scan(replace(scan, source=MemorySource(data), transfer_function=None), path, overwrite=True)
    return path


def _cost(scan, flags, output):
    """CPU seconds and peak megabytes of a first run, which finds nothing in the cache on disk."""
    with mock.patch.dict(os.environ, CHEBMPI_CACHE_GB="0"):
        before = os.times().children_user + os.times().children_system
        megabytes = whole_process("reconstruct", scan, "-o", output, *flags, repeats=1)[1]
    return os.times().children_user + os.times().children_system - before, megabytes


def _seconds_per_frame(scan, **settings):
    series = chebmpi.Pipeline(scan).image(frames="all", **settings).data
    series[0].compute(scheduler="synchronous")
    start = time.process_time()
    series.compute(scheduler="synchronous")
    return (time.process_time() - start) / len(series)


def _against_chebfit(what, scan, series, points, folder):
    ours = _cost(scan, ("--method", "learned", "--calibration", points), folder / "learned.mdf")
    theirs = _cost(scan, ("--method", "chebfit"), folder / "chebfit.mdf")
    yield row(f"First {what}", f"{ours[0]:.1f} s, {ours[0] / theirs[0]:.2f} of chebfit's; {ours[1]:.0f} MB")
    ours, theirs = (_seconds_per_frame(series, method=name, calibration=points) for name in ("learned", "chebfit"))
    yield row(f"Each further {what}", f"{ours * 1e3:.2f} ms, {ours / theirs:.2f} of chebfit's")


def learned_plane(folder):
    points, scan = folder / "points.mdf", folder / "letter.mdf"
    chebmpi.save_scan(
        chebmpi.simulate("calibration", places=20, noise=0.01, background_count=3), points, overwrite=True
    )
    series = chebmpi.simulate("letter", noise=0.02, frame_count=4000, background_count=3)
    chebmpi.save_scan(chebmpi.simulate("letter", noise=0.02, frame_count=8, background_count=3), scan, overwrite=True)
    yield from _against_chebfit("image", scan, series, points, folder)


def learned_volume(folder):
    points = chebmpi.simulate("calibration", places=40, noise=0.01, background_count=3, **VOLUME)
    points = _behind_unknown_chain(points, folder / "points.mdf")
    scan = chebmpi.simulate("helix", noise=0.02, background_count=2, **VOLUME)
    series = chebmpi.simulate("helix", noise=0.02, frame_count=96, background_count=2, **VOLUME)
    series = _behind_unknown_chain(series, folder / "series.mdf")
    yield from _against_chebfit("volume", _behind_unknown_chain(scan, folder / "helix.mdf"), series, points, folder)
    known = chebmpi.Pipeline(scan).image(method="chebfit", core_diameter_nm=22, anisotropy=2500)
    errors = [error(image, "helix") for image in (chebmpi.open_image(folder / "learned.mdf"), known)]
    yield row(
        "A helix with no transfer function", "{:.3f}, and {:.3f} by chebfit with true tracer and chain".format(*errors)
    )


def lagging_family(folder):
    """Seeds on which nothing was chosen."""
    results = {}
    for seed, tracer in enumerate(("bound", "loose", "viscous", "quick", "free") * 2, start=20100):
        random = np.random.default_rng(seed)
        scanner, flat = lagging.Scanner.drawn(random), np.array([1, 1, 0])
        places, phantoms = scanner.places(), [scanner.phantom(kind) for kind in ("bars", "discs", "blobs")]
        pipelines = [chebmpi.Pipeline(scanner.scan([scanner.signal(item, tracer)] * 4, 0.02)) for item in phantoms]
        by_hand, swapped = places + random.normal(0, 0.5e-3, places.shape) * flat, places.copy()
        pair = random.choice(20, 2, replace=False)
        swapped[pair] = swapped[pair[::-1]]
        kinds = {
            "20 proposed places": (places, None),
            "20 random places": (random.uniform(-11.5e-3, 11.5e-3, places.shape) * flat, None),
            "10 proposed places": (places[:10], None),
            "40 proposed places": (scanner.places(40), None),
            "20 by hand, 0.5 mm off along each axis": (by_hand, places),
            "20, of which two are swapped": (places, swapped),
        }
        for index, (kind, (true, stated)) in enumerate(kinds.items()):
            path = folder / f"places-{seed}-{index}.mdf"
            chebmpi.save_scan(scanner.calibration(tracer, true, stated=stated), path)
            for pipeline, phantom in zip(pipelines, phantoms, strict=True):
                image = pipeline.image(method="learned", calibration=path, check_scan=False, self_calibrate=False)
                share, codes = phantom.data.sum() / image.data.sum(), {notice.code for notice in image.warnings}
                is_in_range = image.amount_range.low <= share <= image.amount_range.high
                found = (
                    error(image, phantom),
                    abs(1 / share - 1),
                    is_in_range,
                    "place-disagrees" in codes,
                    "places-refined" in codes,
                )
                results.setdefault(kind, []).append(found)
    for kind, found in results.items():
        text = "error {:.3f}, amount off by {:.1%}, in range {:.0%}; a place named {:.0%}, refined {:.0%}"
        yield row(kind, text.format(*np.mean(found, axis=0)))
