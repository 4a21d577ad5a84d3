"""What the fits of the tracer and of the scanner share: sample spectra from a system matrix, and misfit warnings."""

from dataclasses import dataclass, replace

import numpy as np

from chebmpi.calibration.reading import Calibration, spread_voxels
from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.scan import Scan
from chebmpi.estimation.sample_fit import Sample, SampleModel
from chebmpi.estimation.sources import given_transfer_function
from chebmpi.settings import Settings
from chebmpi.signal.chain import ReceiveChain, stated_chain
from chebmpi.signal.spectrum import Spectrum

#: Positions of a system matrix that are fitted, by number of driven axes. Each costs as much as a point sample.
_POSITIONS = {1: 24, 2: 24, 3: 6}
#: They lie within this share of the field of view, or else are the `_FEWEST_POSITIONS` nearest to its centre.
_WITHIN = 0.9
_FEWEST_POSITIONS = 6
#: Relaxation leaves up to this share of a sample's signal unexplained, so more gets a warning.
_SUSPICIOUS = 0.2
#: Beyond this share no model describes the sample.
_HOPELESS = 0.4


@dataclass(frozen=True, eq=False)
class Recorded:
    """A ``sample`` with its ``band``, its ``stated`` chain, and the ``settings`` under which they were read."""

    sample: Sample
    band: Spectrum
    stated: ReceiveChain
    settings: Settings
    notes: Notices


def of_calibration(scan: Scan, settings: Settings, size: Array) -> Recorded:
    """The sample at some positions of the system matrix ``scan``, spread over the field of view.

    ``size`` (x, y, z) is the sample's in metres, or 0 for what the file states.
    """
    matched = Calibration.matching(scan, scan, settings)
    band = matched.spectrum(scan.bins, np.zeros((len(matched.geometry.channels), len(scan.bins)))).in_band(settings)
    reach = matched.reach.max(axis=1)
    inside = np.flatnonzero(reach <= max(_WITHIN, np.sort(reach)[:_FEWEST_POSITIONS][-1]))
    voxels = spread_voxels(inside, _POSITIONS[len(matched.geometry.sequence.axes)])
    spectra = matched.voxel_spectra(voxels, band.bins)
    if not spectra.any():
        raise scan.refusal("the system matrix holds no signal in the frequency band.")
    band = replace(band, values=np.abs(spectra).max(axis=0, keepdims=True))
    stated = stated_chain(band, settings, given_transfer_function(band, settings))
    if not size.any() and matched.sample_size:
        size = np.array(matched.sample_size)
    noise = band.noise * np.abs(stated.inverse)
    sample = Sample(matched.geometry, band.bins, spectra * stated.inverse, noise, matched.positions[voxels], size)
    return Recorded(sample, band, stated, settings, matched.notes)


def sample_model(sample: Sample, scan: Scan) -> SampleModel:
    """The model of ``sample``. If it has too little signal to fit, the error names ``scan``."""
    model = SampleModel(sample)
    if not model.is_strong.any():
        raise scan.refusal("the signal is too weak to fit, or it is not that of a tracer near equilibrium.")
    return model


def misfit_notes(unexplained: float, scan: Scan, advice: str) -> Notices:
    """A warning if the ``unexplained`` share of the signal, beyond the noise, is large; an error if hopeless."""
    problem = f"model leaves {unexplained:.0%} of the sample's signal unexplained, so the fit is unreliable. {advice}"
    if unexplained > _HOPELESS:
        raise scan.refusal(f"the {problem}")
    if unexplained > _SUSPICIOUS:
        return (Notice("profile-unexplained", "do not trust", f"The {problem}"),)
    return ()
