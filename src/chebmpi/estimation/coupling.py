"""Removes the coupling between the drive axes before the receive chain is known.

Removing it needs the chain, and finding the chain needs data without the coupling, so the two alternate.
"""

from dataclasses import replace

import numpy as np

from chebmpi.estimation.phase import estimate_phase, phase_degree, phaseless_moments
from chebmpi.signal.chain import ReceiveChain
from chebmpi.signal.spectrum import Spectrum

#: The first round sees phases that the coupling has scattered; the second is right to a degree or so.
_ROUNDS = 2


def roughly_decoupled(spectrum: Spectrum, chain: ReceiveChain) -> Spectrum:
    """Return ``spectrum`` without its coupling, using ``chain`` and an estimate of the phase that it lacks."""
    if not spectrum.geometry.sequence.coupling:
        return spectrum
    current, bins = spectrum, spectrum.bins
    for _ in range(_ROUNDS):
        measurement, values, suspect = phaseless_moments(current, chain)
        errors = [
            estimate_phase(row, noise, bins, phase_degree(chain), insist=True)
            for row, noise in zip(values * ~suspect, measurement.noise, strict=True)
        ]
        rotation = np.exp(1j * np.array([error.phase if error else 0 * bins for error in errors]))
        current = spectrum.decoupled(replace(chain, transfer=chain.transfer * rotation * ~suspect).inverse)
    return current
