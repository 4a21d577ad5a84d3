"""A seeded family of scanners whose fields are not as their files state, with calibrations taken on them."""

from dataclasses import replace

import numpy as np

import chebmpi
from chebmpi.data.scan import MemorySource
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
