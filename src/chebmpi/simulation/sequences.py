"""The fields of the simulator's sequences, as a file would state them."""

import math
from dataclasses import replace

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import require_memory
from chebmpi.data.scan import Acquisition
from chebmpi.settings import SimulationSettings

#: The fast tone of a turning line oscillates this often while the slow one does once.
_TONE_RATIO = 20


def _lissajous(settings: SimulationSettings) -> Acquisition:
    samples = math.lcm(
        *(d for d, amplitude in zip(settings.dividers, settings.amplitudes_mt, strict=True) if amplitude)
    )
    require_memory(200 * samples, f"A cycle of {samples} samples")
    return Acquisition(
        topology="FFP",
        base_frequency=settings.base_frequency_khz * 1e3,
        dividers=np.reshape(settings.dividers, (3, 1)),
        strength=np.reshape(settings.amplitudes_mt, (1, 3, 1)) * 1e-3,
        phase=(np.reshape(settings.phases, (1, 3, 1)) + np.pi) % (2 * np.pi) - np.pi,
        waveforms=np.full((3, 1), "sine"),
        cycle=samples / (settings.base_frequency_khz * 1e3),
        gradient=np.diag(settings.gradient)[None, None],
        offset=np.reshape(settings.offset_mt, (1, 1, 3)) * 1e-3,
        samples=samples,
        channels=3,
    )


def _raster(one_tone: Acquisition, sweep: Array) -> Acquisition:
    offsets = np.stack(np.broadcast_arrays(sweep, sweep[:, None], 0), axis=-1).reshape(-1, 1, 3)
    return replace(one_tone, offset=one_tone.offset + offsets, periods=len(offsets))


def _line(one_tone: Acquisition, settings: SimulationSettings, tones: int, sweep: Array) -> Acquisition:
    """Build a field-free line with H_z = g n·r and H_n = g z, for its normal n and the largest gradient value g."""
    angles = np.repeat(np.arange(settings.angles) * np.pi / settings.angles, len(sweep))
    gradients = np.zeros((len(angles), 1, 3, 3))
    gradients[:, 0, 2, :2] = np.column_stack([np.cos(angles), np.sin(angles)]) * np.abs(settings.gradient).max()
    dividers = one_tone.samples * np.array([1, _TONE_RATIO])[:tones]
    along_z = np.array([0, 0, 1])[:, None]
    return replace(
        one_tone,
        topology="FFL",
        dividers=np.tile(dividers, (3, 1)),
        strength=(along_z * settings.amplitudes_mt[:tones])[None] * 1e-3,
        phase=np.tile(one_tone.phase[0, :tones, 0], (1, 3, 1)),
        waveforms=np.full((3, tones), "sine"),
        cycle=dividers[-1] / one_tone.base_frequency,
        gradient=gradients + gradients.mT,
        offset=one_tone.offset + np.tile(sweep, settings.angles)[:, None, None] * along_z.T,
        samples=int(dividers[-1]),
        periods=len(angles),
    )


def simulated_acquisition(settings: SimulationSettings) -> Acquisition:
    """Describe the fields of the setting ``sequence``, with a receive channel along each axis."""
    if settings.sequence == "lissajous":
        return _lissajous(settings)
    if not settings.amplitudes_mt[0]:
        raise ChebMPIError(
            f"The sequence {settings.sequence} takes its frequency and amplitude from the x drive, which is zero. "
            "Give amplitudes_mt an x amplitude."
        )
    one_tone = _lissajous(settings.replace(amplitudes_mt=(settings.amplitudes_mt[0], 0, 0)))
    sweep = np.linspace(-1, 1, settings.sweep_steps) * settings.sweep_mt * 1e-3
    if settings.sequence == "raster":
        return _raster(one_tone, sweep)
    if settings.sequence == "swept-line":
        return _line(one_tone, settings, 1, sweep)
    return _line(one_tone, settings, 2 if settings.amplitudes_mt[1] else 1, np.zeros(1))
