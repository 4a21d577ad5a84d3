"""Settings of a simulated scan."""

from typing import Annotated, Literal

from pydantic import Field

from chebmpi.settings.base import CrossTalk, Vector, cross_talk_setting, setting
from chebmpi.settings.scanner import ScannerFlaws
from chebmpi.settings.tracer import ParticleSettings

#: Width given to a picture that is used as a phantom: the default drive field of view.
PICTURE_WIDTH_MM = 24.0


class SimulationSettings(ScannerFlaws, ParticleSettings):
    """The scanner and the tracer of a simulated scan, for `simulate`. The defaults are a 2D Bruker sequence.

    Give any of the settings as keywords. A name that ends in a unit is in that unit, and vectors are (x, y, z). The
    object cannot be changed; `replace` makes a changed copy.

    Raises:
        ChebMPIError: For an unknown name, or a value that is out of range.

    Examples:
        >>> import chebmpi
        >>> line = chebmpi.SimulationSettings(amplitudes_mt=(12, 0, 0), noise=0.01)
        >>> chebmpi.simulate("dot", line).acquisition.samples  # One period of the x drive
        102
    """

    sequence: Literal["lissajous", "turning-line", "swept-line", "raster"] = setting(
        "lissajous", "Sequence", "lissajous: a field-free point. turning-line: a field-free line, with the x and y "
        "drive as a fast and a slow sine along z. swept-line: the fast sine alone, with offset fields. raster: a "
        "field-free point with the x drive and offset fields.", advanced=True,
    )  # fmt: skip
    angles: int = setting(
        20, "Angles", "Number of angles of a field-free line, over 180°.", advanced=True, ge=2, le=1800
    )
    sweep_mt: float = setting(
        14.0, "Sweep", "The largest offset field of a swept line or a raster.", "mT", advanced=True, gt=0, le=500
    )
    sweep_steps: int = setting(
        21, "Sweep steps", "Number of offset fields along each swept axis.", advanced=True, ge=5, le=1000
    )
    amplitudes_mt: Vector = setting(
        (12.0, 12.0, 0.0), "Drive", "Amplitudes (x, y, z) of the drive field; 0 turns an axis off.", "mT"
    )
    gradient: Vector = setting(
        (-1.0, -1.0, 2.0), "Gradient", "Diagonal (x, y, z) of the selection field's gradient.", "T/m"
    )
    noise: float = setting(
        0.0, "Noise", "Noise per sample, relative to the RMS signal above the third harmonic.", ge=0, le=1000
    )
    relaxation: bool = setting(
        False, "Néel relaxation", "Let the moment lag behind the field. Only for 1D and 2D scans; it can take minutes."
    )
    random_axes: bool = setting(
        False, "Random easy axes", "Immobilise the tracer with easy axes in all directions, as in tissue. It takes 16 "
        "times as long.", advanced=True,
    )  # fmt: skip
    damping: float = setting(0.1, "Damping", "Gilbert's damping, for Néel relaxation.", advanced=True, ge=1e-3, le=1)
    cross_talk: CrossTalk = cross_talk_setting()
    frame_count: int = setting(1, "Frames", "Number of frames with tracer.", ge=1, le=10**7)
    background_count: int = setting(
        0, "Background frames", "Number of empty frames before the tracer, and again after it.", ge=0, le=10**6
    )
    places: int = setting(
        0, "Positions", "For the phantom calibration, a system matrix: this many scattered positions, or with 0 a "
        "grid.", advanced=True, ge=0, le=10**5,
    )  # fmt: skip
    dividers: tuple[Annotated[int, Field(ge=2, le=10**6)], ...] = setting(
        (102, 96, 99), "Dividers", "Base frequency divided by each drive frequency (x, y, z).", advanced=True,
        min_length=3, max_length=3,
    )  # fmt: skip
    base_frequency_khz: float = setting(
        2500.0, "Base frequency", "Frequency that the dividers divide. It is also the sampling rate.", "kHz",
        advanced=True, ge=1, le=1e6,
    )  # fmt: skip
    phases: Vector = setting(
        (1.5707963267948966,) * 3, "Phases", "Phases (x, y, z) of the sine drive; π/2 is a cosine.", "rad",
        advanced=True,
    )  # fmt: skip
    offset_mt: Vector = setting(
        (0.0, 0.0, 0.0), "Offset field", "Homogeneous static field (x, y, z), which moves the field of view.", "mT",
        advanced=True,
    )  # fmt: skip
    seed: int = setting(
        0, "Seed", "Seed of the random noise, and of scattered positions.", advanced=True, ge=0, le=2**31 - 1
    )
