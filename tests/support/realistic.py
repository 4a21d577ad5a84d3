"""Simulated scans with what real ones bring: other particles, relaxation, a receive chain, noise and background."""

from dataclasses import replace

import numpy as np

import chebmpi
from chebmpi.data.scan import MemorySource


def resonant_chain(frequencies):
    """A made-up transfer function (3, bins): a high-pass, and a resonance above the band."""
    s = 1j * frequencies
    resonance = np.array([[560e3], [680e3], [640e3]])
    high_pass = (s / 45e3) ** 2 / (1 + s / 45e3 + (s / 45e3) ** 2)
    return np.array([[0.5], [2.5], [1.8]]) * high_pass / (1 + s / resonance / 8 + (s / resonance) ** 2)


def slab_signal(phantom, diameter=21, anisotropy=2000, spread=0.0, thickness=0.0, **sequence):
    """An ideal scan of a mixture of two core sizes in a slab of ``thickness`` metres."""
    image = chebmpi.phantom(phantom) if isinstance(phantom, str) else phantom
    image = replace(image, grid=replace(image.grid, centre=(thickness / np.sqrt(12), 0, 0)))
    sizes = sorted({diameter * (1 - spread), diameter * (1 + spread)})
    scans = [chebmpi.simulate(image, core_diameter_nm=size, anisotropy=anisotropy, **sequence) for size in sizes]
    return replace(scans[0], source=MemorySource(np.mean([scan.source.data for scan in scans], axis=0)))


def through_scanner(scan, delay=0.0, phase=0.0, polarity=(1, 1, 1), relaxation=0.0, noise=0.01, stored=True, seed=0):
    """The first period of ``scan`` in 8 frames between 4 and 4 empty ones, with a drifting background."""
    random, samples = np.random.default_rng(seed), scan.acquisition.samples
    frequencies = np.arange(scan.acquisition.bin_count) / scan.acquisition.cycle
    chain = resonant_chain(frequencies)
    omega = 2 * np.pi * frequencies
    hidden = np.array(polarity)[:, None] * np.exp(1j * (phase - omega * delay)) / (1 + 1j * omega * relaxation)
    spectrum = np.fft.rfft(scan.source.data[0, 0]) * chain * hidden
    level = np.fft.irfft(spectrum * (frequencies > 80e3), samples)[:2].std()
    is_background = np.abs(np.arange(16) - 7.5) > 4
    harmonic = np.cos(2 * np.pi * 4 * np.arange(samples) / scan.acquisition.dividers[0, 0])
    data = level * (noise * random.standard_normal((16, 1, 3, samples)))
    data += level * np.linspace(1, 1.1, 16)[:, None, None, None] * harmonic
    data[~is_background] += np.fft.irfft(spectrum, samples)
    return replace(
        scan,
        source=MemorySource(data.astype(np.float32)),
        is_background=is_background,
        acquired=np.arange(16),
        transfer_function=chain if stored else None,
    )


def with_feed_through(scan):
    """A 2D ``scan`` with three harmonics of its drive, each as strong as the whole signal, in every frame."""
    angles = 2 * np.pi * np.outer([4 * 16, 5 * 17, 7 * 16], np.arange(1632)) / 1632 + [[0.3], [2], [4]]
    return replace(scan, source=MemorySource(scan.source.data + scan.source.data.std() * np.cos(angles).sum(axis=0)))


def error(image, phantom):
    """Relative distance to the phantom after clipping and the best scale."""
    truth = (chebmpi.phantom(phantom) if isinstance(phantom, str) else phantom).resampled(image.grid).ravel()
    shown = np.maximum(image.mean().ravel().astype(float), 0)
    return float(np.sqrt(max(1 - (shown @ truth) ** 2 / (shown @ shown) / (truth @ truth), 0)))
