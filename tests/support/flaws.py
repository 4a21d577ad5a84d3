"""A seeded family of scanners whose fields are not as their files state, with calibrations taken on them."""

from dataclasses import replace

import h5py
import numpy as np

import chebmpi
from chebmpi.data.scan import MemorySource
from chebmpi.operators.kernel import Kernel
from chebmpi.operators.signal_model import system_matrix
from chebmpi.settings import GeometrySettings, ParticleSettings, ScannerFlaws, ScannerProfile
from chebmpi.signal.geometry import imaging_geometry
from support.files import DATA, DRIVE, RECEIVER, TRANSFER, edit
from support.realistic import resonant_chain


def drawn_flaws(random, coupling=0.04):
    """Keywords for `simulate`."""
    return {
        "amplitude_scale": random.uniform(0.88, 1.08, 3),
        "phase_shift_deg": random.uniform(-12, 12, 3),
        "drive_coupling": random.uniform(-coupling, coupling, 6),
        "drive_coupling_quadrature": random.uniform(-coupling, coupling, 6) * 0.7,
        "ffp_offset_mm": random.uniform(-1, 1, 3) * [1, 1, 0.5],
        "gradient_scale": random.uniform(0.96, 1.04, 3),
    }


def calibration_on(scanner, places=0, noise=0.01, **tracer):
    """A calibration through the receive chain of a `family.Scanner`, whose ``sequence`` may hold flaws."""
    scan = chebmpi.simulate("calibration", places=places, background_count=4, noise=noise, **scanner.sequence, **tracer)
    frequencies = np.arange(scan.acquisition.bin_count) / scan.acquisition.cycle
    chain, omega = resonant_chain(frequencies), 2 * np.pi * frequencies
    hidden = np.exp(1j * (scanner.phase - omega * scanner.delay)) / (1 + 1j * omega * scanner.relaxation)
    data = np.fft.irfft(np.fft.rfft(scan.source.data) * chain * hidden, scan.acquisition.samples)
    return replace(
        scan, source=MemorySource(data.astype(np.float32)), transfer_function=chain if scanner.stored else None
    )


def write_lab_calibration(path, size=37, step_mm=(1, 1, 0.5), mirrors=True, **changes):
    """A 2D sequence on a 3D grid of ``size``³ as a converter leaves it: spectra with the frames last, in ADC counts
    through a chain that is not stored, with an empty frame after each line, feed-through, and Bruker's drive signs.

    Planes beside the middle one hold a weaker copy of it. If the file ``mirrors`` that, it gives away a reader that
    takes them; on a fine grid, the check of the frames' order rightly refuses such a file.
    """
    scanner = chebmpi.simulate("dot", phases=(-np.pi / 2, -np.pi / 2, np.pi / 2), **changes)
    settings = chebmpi.SimulationSettings(**changes)
    true = imaging_geometry(scanner, GeometrySettings(scanner=ScannerProfile(**dict(settings.part(ScannerFlaws)))))
    plane = chebmpi.Grid((1, size, size), tuple(np.array(step_mm[::-1]) * 1e-3))
    bins, field = scanner.bins, plane.positions() * true.sequence.gradient + true.offsets[0]
    matrix = system_matrix(Kernel(true.sequence, settings.part(ParticleSettings), (0, 1, 2), False), field, bins)
    frequencies = bins / scanner.acquisition.cycle
    matrix *= 2j * np.pi * bins * resonant_chain(frequencies) * np.exp(-2j * np.pi * frequencies * 1.6e-6)
    lines = np.pad(
        1e4 * matrix.reshape(size, size, 3, -1) / np.abs(matrix[..., 60:]).max(), [(0, 0), (0, 1), (0, 0), (0, 0)]
    )
    chebmpi.save_scan(scanner, path)
    count, random = size * size * (size + 1), np.random.default_rng(0)
    edit(
        path,
        {
            DATA: None,
            TRANSFER: None,
            RECEIVER + "unit": "a.u.",
            RECEIVER + "inductionFactor": None,
            RECEIVER + "dataConversionFactor": None,
            DRIVE + "phase": np.full((1, 3, 1), np.pi / 2),
            "scanner/manufacturer": "Bruker/Philips",
            "acquisition/numFrames": count,
            "measurement/isFourierTransformed": np.int8(1),
            "measurement/isFastFrameAxis": np.int8(1),
            "measurement/isBackgroundFrame": (np.arange(count) % (size + 1) == size).astype(np.int8),
            "calibration/method": "robot",
            "calibration/size": [size] * 3,
            "calibration/order": "xyz",
            "calibration/fieldOfView": np.multiply(step_mm, size * 1e-3),
            "calibration/fieldOfViewCenter": np.zeros(3),
        },
    )
    with h5py.File(path, "r+") as file:
        data = file.create_dataset(DATA, (1, 3, len(bins), count), np.complex64)
        for channel, index in np.ndindex(3, len(bins)):
            own = lines[:, :, channel, index]
            planes = np.array(
                [own if number == size // 2 else 0.5 * own[:: -1 if mirrors else 1] for number in range(size)]
            )
            feed_through = 3e3 * (index % 16 == 0)
            noise = 2 * random.standard_normal(2 * count, np.float32).view(np.complex64)
            data[0, channel, index] = planes.ravel() + feed_through + noise
    return path
