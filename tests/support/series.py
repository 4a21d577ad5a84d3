"""Long simulated series, written as scanners write them."""

from dataclasses import replace
from functools import cache

import h5py
import numpy as np

import chebmpi
from chebmpi.data.scan import MemorySource
from chebmpi.simulation.simulator import empty_scanner

PHASES = 50


@cache
def moving_tracer():
    """Periods (PHASES, 3, samples) and phantoms of a bar and a disc that circle the centre."""
    scanner = chebmpi.simulate("dot")
    matrix = chebmpi.Pipeline(scanner).system_matrix(grid="40x40", margin=0)
    grid = matrix.calibration.grid
    x, y, _ = grid.positions().T * 1e3
    angle = np.linspace(0, 2 * np.pi, PHASES, endpoint=False)[:, None]
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    inside = ((np.abs(along - 4) < 1.5) & (np.abs(across) < 7)) | (np.hypot(along + 5, across) < 3)
    periods = np.fft.irfft(np.tensordot(inside.astype(float), matrix.source.data[:, 0], 1))
    return periods, [chebmpi.Image(item.reshape(1, *grid.shape).astype(float), grid) for item in inside]


def write_series(path, count, noise=0.01):
    """``count`` int16 frames of `moving_tracer` between 10 and 10 empty ones."""
    periods, _ = moving_tracer()
    gain = np.abs(periods).max() / 25000
    level = noise * np.fft.irfft(np.fft.rfft(periods) * (np.arange(817) > 52))[:, :2].std()
    random = np.random.default_rng(0)
    data = np.empty((count + 20, 1, 3, 1632), np.int16)
    is_background = np.abs(np.arange(count + 20) - (count + 19) / 2) > count / 2
    for frame, empty in enumerate(is_background):
        signal = 0 if empty else periods[(frame - 10) % PHASES]
        data[frame] = np.rint((signal + level * random.standard_normal((3, 1632), np.float32)) / gain)
    scan = replace(
        chebmpi.simulate("dot"),
        source=MemorySource(data),
        is_background=is_background,
        acquired=np.arange(len(data)),
        gain=np.full(3, gain),
    )
    chebmpi.save_scan(scan, path)
    return path


@cache
def turning_volumes():
    """Periods (4, 3, samples) and phantoms of a helix at four turns about its axis, under the 3D Bruker sequence."""
    helix = chebmpi.phantom("helix")
    phantoms = [replace(helix, data=np.flip(helix.data, axes)) for axes in ((), (1,), (1, 2), (2,))]
    return np.array(
        [chebmpi.simulate(item, amplitudes_mt=(12, 12, 12)).source.data[0, 0] for item in phantoms]
    ), phantoms


def write_volumes(path, count, noise=0.05):
    """``count`` int16 frames of `turning_volumes` between 4 and 4 empty ones, written frame by frame."""
    periods, _ = turning_volumes()
    gain = np.abs(periods).max() / 25000
    level = noise * np.fft.irfft(np.fft.rfft(periods) * (np.arange(26929) > 1723)).std()
    is_background, random = np.abs(np.arange(count + 8) - (count + 7) / 2) > count / 2, np.random.default_rng(0)

    class Source:
        def read(self, frames, *_):
            signal = np.array([periods[(n - 4) % 4] * ~is_background[n] for n in range(frames.start, frames.stop)])
            return np.rint((signal + level * random.standard_normal(signal.shape, "f4")) / gain).astype("i2")[:, None]

    scanner = empty_scanner(chebmpi.SimulationSettings(amplitudes_mt=(12, 12, 12)))
    marks = {"is_background": is_background, "acquired": np.arange(count + 8)}
    chebmpi.save_scan(replace(scanner, source=Source(), gain=np.full(3, gain), **marks), path)
    return path


def write_open_mpi_look_alike(path, repetitions):
    """Shaped like OpenMPIData's 2D scan: an empty and a full frame, 19 slices along z, no transfer function."""
    cone = chebmpi.phantom("icecream")
    coarse = replace(cone, grid=chebmpi.Grid((1, 48, 48), (1e-3, 5e-4, 5e-4)))
    coarse = replace(coarse, data=cone.resampled(coarse.grid)[None])
    scan = chebmpi.simulate(coarse)
    heights = (np.arange(19) - 9) * 1e-3
    offsets = np.repeat(np.outer(-2 * heights, [0, 0, 1]), repetitions, axis=0)[:, None]
    period = np.roll(scan.source.data[0, 0], 3, axis=-1) * (15000 / np.abs(scan.source.data).max())
    header = replace(
        scan,
        source=MemorySource(np.zeros((2, 1, 3, 1632), np.int16)),
        is_background=np.array([False, True]),
        acquired=np.arange(2),
        transfer_function=None,
    )
    chebmpi.save_scan(header, path)
    random = np.random.default_rng(0)
    with h5py.File(path, "r+") as file:
        for name in ("measurement/data", "acquisition/offsetField", "acquisition/numPeriodsPerFrame"):
            del file[name]
        file["acquisition/offsetField"], file["acquisition/numPeriodsPerFrame"] = offsets, len(offsets)
        data = file.create_dataset("measurement/data", (2, len(offsets), 3, 1632), np.int16)
        for index in range(19):
            rows = slice(index * repetitions, (index + 1) * repetitions)
            background = 300 * np.sin(np.arange(1632) * 2 * np.pi * 5 / 102 + index)
            for frame, amount in enumerate(((index + 1) / 19, 0)):
                data[frame, rows] = np.rint(
                    amount * period + background + random.uniform(-1, 1, (repetitions, 3, 1632))
                )
    return path
