"""What the remedy of each warning does to a scan that raises it."""

from dataclasses import replace

import numpy as np
from support import patches, sequences
from support.realistic import error, through_scanner, with_feed_through
from support.sharing import shared_pipeline

import chebmpi
from benchmarks.measure import row
from chebmpi.common.notices import warnings_among
from chebmpi.data.scan import MemorySource

FIT = {"method": "chebfit", "estimate_tracer": False}
BRUKER = {"scanner/manufacturer": "Bruker"}


def _with_data(scan, data):
    return replace(scan, source=MemorySource(data.astype(np.float32)))


def _with_tracer_in_background(scan, share):
    data = scan.source.data
    signal = data[~scan.is_background].mean(axis=0) - data[scan.is_background].mean(axis=0)
    return _with_data(scan, data + share * signal * scan.is_background[:, None, None, None])


def _cases():
    """The code, a remark, the scan, its phantom, and the settings that raise the warning."""
    letter, ideal = chebmpi.phantom("letter"), chebmpi.simulate("letter")
    scan, late = through_scanner(ideal), through_scanner(ideal, delay=1.5e-6, phase=0.8)
    unstated = replace(late, transfer_function=None)
    turned = replace(scan, metadata=BRUKER)
    turned = sequences.with_scanner(turned, phase=turned.acquisition.phase + np.pi)
    yield "chain-not-as-stated", "", late, letter, FIT | {"self_calibrate": False}
    yield "chain-assumed-ideal", "", unstated, letter, FIT | {"self_calibrate": False}
    yield (
        "chain-assumed-ideal",
        ", and it is",
        replace(ideal, transfer_function=None),
        letter,
        FIT | {"self_calibrate": False},
    )
    yield "channels-swapped", "", _with_data(ideal, ideal.source.data[:, :, [1, 0, 2]]), letter, FIT
    yield "not-converged", "", scan, letter, FIT | {"max_iterations": 3}
    snake = chebmpi.sample_path("snake")
    yield "isotropic-model", "", snake, chebmpi.phantom("snake"), FIT | {"method": "sm-eq"}
    yield "arbitrary-unit", ", of a voltage", scan, letter, FIT | {"transfer_convention": "moment"}
    yield "gradient-scale-unused", "", scan, letter, FIT | {"gradient_scale": 1.1, "scanner": {}}
    yield "flip-not-applied", "", turned, letter, FIT | {"flip": "xy"}
    yield "flip-after-drive-sign", "", turned, letter, FIT | {"flip": "x"}
    for share in (0.15, 0.5):
        spoilt = _with_tracer_in_background(scan, share)
        yield "tracer-in-background", f", {share:.0%}", spoilt, letter, FIT
        yield "tracer-in-background", f", {share:.0%} and feed-through", with_feed_through(spoilt), letter, FIT

    mosaic, phantom = patches.patch_scan(patches.lattice([-6, 6], [0], [0]), (12, 12, 0), (17, 11, 0))
    yield "separate-patches", "", mosaic, phantom, FIT | {"patches": "separate"}
    raster = sequences.raster()
    phantom = sequences.letter(raster.radius)
    yield "raster-by-lines", "", sequences.record(raster, phantom, noise=0.02), phantom, FIT | {"patches": "separate"}


def _summary(image, phantom):
    limits, parts = image.amount_range, [f"error {error(image, phantom):.2f}"]
    if limits:
        amount = patches.amount(image, phantom)
        parts.append(f"amount {amount:.2f} ({amount * limits.low:.2f} to {amount * limits.high:.2f})")
    return ", ".join([*parts, *(notice.code for notice in warnings_among(image.warnings))])


def remedies(folder):
    for code, remark, scan, phantom, given in _cases():
        pipeline = shared_pipeline(scan)
        before = pipeline.image(**given)
        remedy = next((notice.remedy for notice in before.warnings if notice.code == code), None)
        after = _summary(pipeline.image(**(given | remedy)), phantom) if remedy else "no remedy is offered"
        yield row(f"The remedy of {code}{remark}", f"{_summary(before, phantom)} → {after}")
