"""Scans of several patches, of objects that reach beyond each."""

import itertools
from dataclasses import replace

import numpy as np

import chebmpi
from support import family


def lattice(*axes_mm):
    """Patch centres (patches, 3) in mm, from their places along x, y and z."""
    return np.array(list(itertools.product(*axes_mm)), float)


def patch_scan(centres_mm, amplitudes_mt, half_widths_mm, kind="discs", seed=0, noise=0.02, points=None, **scanner):
    """A scan of one full frame after an empty one, and its phantom, which is a volume if no half-width is 0."""
    random = np.random.default_rng(seed)
    fixed = {"sequence": {"amplitudes_mt": amplitudes_mt, "gradient": (-1, -1, 2)}, "tracers": [{}]}
    fixed |= {"delay": 0, "phase": 0, "relaxation": 0, "stored": True} | scanner
    setup = family.Scanner(random, **fixed)
    phantom = family.random_object(random, np.array(half_widths_mm) * 1e-3, kind, points)
    offsets = -np.asarray(centres_mm) * setup.sequence["gradient"]
    periods = [setup.signal(phantom, tuple(offset)) for offset in offsets]
    return setup.scan([periods], noise, (1, 0), offsets_mt=offsets, integers=False), phantom


def amount(image, phantom):
    return float(image.mean().sum() / phantom.resampled(image.grid).sum())


def repeated_mosaic(count):
    """``count`` patches in a row or rows, all with the signal of one F: its cost is that of a real mosaic."""
    scan, columns = chebmpi.simulate("letter", noise=0.02), min(count, 8)
    centres = np.array([(index % columns, index // columns, 0) for index in range(count)]) * 24e-3
    acquisition = replace(scan.acquisition, periods=count, offset=centres[:, None])
    return replace(scan, acquisition=acquisition, source=replace(scan.source, data=scan.source.data.repeat(count, 1)))
