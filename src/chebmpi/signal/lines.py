"""Interference lines, and their removal from spectra.

A sinusoid between two bins leaks into all the others, so leaving out its nearest bins is not enough. Whatever its
amplitude and phase in a frame, its spectrum is a sum of two known shapes. Their amounts are fitted, mostly to the
bins where the tracer is weak, and subtracted.
"""

from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array


def line_shapes(line_bin: float, bins: Array, samples: int) -> Array:
    """Return rfft/samples (2, bins) of the cosine and the sine that make ``line_bin`` oscillations in ``samples``."""

    def of_phasor(distance: Array) -> Array:
        turn = np.exp(1j * np.pi * distance * (samples - 1) / samples)
        return turn * np.sinc(distance) / np.sinc(distance / samples)

    rising, falling = of_phasor(line_bin - bins), of_phasor(-line_bin - bins)
    return np.stack([(rising + falling) / 2, (rising - falling) / 2j])


def amount_estimator(shapes: Array, spread: Array) -> Array:
    """Return E (shapes, bins) such that Re(E·spectrum) are the least-squares amounts of ``shapes`` (shapes, bins).

    ``spread`` (bins,) is the size of all else in each bin, and weights the fit.
    """
    weighted = shapes.conj() / spread**2
    return np.linalg.pinv((weighted @ shapes.T).real, rcond=1e-10, hermitian=True) @ weighted


@dataclass(frozen=True, eq=False)
class Lines:
    """Interference lines at ``frequencies`` in Hz, with their ``shapes`` (2 × lines, bins).

    ``estimators`` (channels, 2 × lines, bins) give their amounts. The bins that are ``spoilt`` (channels, bins) cannot
    be told from the lines, and must be left out.
    """

    frequencies: tuple[float, ...]
    shapes: Array
    estimators: Array
    spoilt: Array

    def removed(self, spectra: Array) -> Array:
        """Return ``spectra`` (..., channels, bins) less the lines, with 0 in the spoilt bins."""
        amounts = np.einsum("cik,...ck->...ci", self.estimators.astype(spectra.dtype), spectra, optimize=True).real
        return (spectra - amounts @ self.shapes.astype(spectra.dtype)) * ~self.spoilt
