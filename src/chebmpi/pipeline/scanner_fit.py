"""A scanner profile from a calibration, or from a point sample at a few positions."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from chebmpi.common.notices import Notice, Notices, issue
from chebmpi.common.runtime import memory_limit
from chebmpi.common.threads import one_blas_thread
from chebmpi.data.scan import Scan
from chebmpi.estimation.scanner_fit import FoundScanner, first_phases, fit_fields
from chebmpi.io.files import PathLike
from chebmpi.io.opening import open_scan
from chebmpi.io.toml.scanner import save_scanner
from chebmpi.pipeline.samples import Recorded, misfit_notes, of_calibration, sample_model
from chebmpi.settings import ParticleSettings, ScannerProfile, Settings
from chebmpi.settings.origin import require_trusted
from chebmpi.signal.conditions import origin_of
from chebmpi.signal.scanner import describe_flaws, drive_kilohertz, scanner_label
from chebmpi.signal.signs import drive_signs, signs_as_text

#: With fewer positions, the amplitude and the offset along an axis cannot be told apart.
FEWEST_PLACES = 3
_CORRECTIONS = ("scanner", "flip", "gradient_scale", "drive_phase", "drive_sign")
_ADVICE = (
    "Check that the positions are the sample's, in the scanner's coordinates. If its tracer is immobilised or relaxes "
    "slowly, use a calibration of a fluid one."
)


@dataclass(frozen=True)
class ScannerFit:
    """A scanner profile and how well it fits its sample. Get one from `fit_scanner`.

    Attributes:
        profile: The corrections of the fields, for the setting ``scanner``.
        residual: The relative misfit of the sample's spectra with those corrections.
        flaws: How the fields differ from what the file states, in words.
        notes: The warnings about the system matrix and the fit.
        inputs: The files that the fit was made from.
    """

    profile: ScannerProfile
    residual: float
    flaws: tuple[str, ...]
    notes: Notices = ()
    inputs: tuple[Path, ...] = ()

    def save(self, path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike] = ()) -> None:
        """Write the profile as TOML.

        Args:
            path: The file.
            overwrite: Whether to replace an existing file. The files that the fit was made from are never replaced.
            inputs: Further files that must not be replaced.
        """
        save_scanner(self.profile, path, overwrite=overwrite, inputs=[*self.inputs, *inputs])

    def __str__(self) -> str:
        found = "; ".join(self.flaws) or "the fields are as stated"
        return f"{found}; residual {self.residual:.3f}"


def _profile(found: FoundScanner, recorded: Recorded, scan: Scan, notes: Notices) -> ScannerProfile:
    sample, origin = recorded.sample, origin_of(scan, recorded.settings).with_warnings(notes)
    flaws: dict[str, Any] = {name: (np.round(value, 4) + 0.0).tolist() for name, value in found.flaws}
    return ScannerProfile(
        **flaws,
        drive_sign=(found.signs * drive_signs(scan, recorded.settings)).tolist(),
        name=scanner_label(scan, "name"),
        facility=scanner_label(scan, "facility"),
        frequencies_khz=drive_kilohertz(sample.geometry.sequence).round(4).tolist(),
        calibration_name=scan.name,
        residual=round(found.residual, 4),
        places_mm=(((sample.positions + sample.geometry.centres[0]) * 1e3).round(3) + 0.0).tolist(),
        uncertainty=found.uncertainty,
        # A stray field moves the field-free point less under a stronger gradient. The other flaws are shares.
        origin=origin.depending_on("gradient") if any(flaws["ffp_offset_mm"]) else origin.depending_on(),
    )


def as_stated(settings: Settings) -> tuple[Settings, Notices]:
    """A profile is relative to what the files state, so no other correction of the fields may come between."""
    given = {name: value for name, value in Settings() if name in _CORRECTIONS and getattr(settings, name) != value}
    message = f"The fit determines the fields itself, so it did not use {' or '.join(given)}."
    return settings.replace(**given), (Notice("corrections-unused", "note", message),) if given else ()


@one_blas_thread()
def fitted_scanner(
    calibration: Scan | PathLike, settings: Settings, size_mm: float = 0.0, most_places: int | None = None
) -> ScannerFit:
    """The best fit, even if it is not to be trusted. ``most_places`` spares the other positions for a test of it."""
    settings, unused = as_stated(settings)
    with memory_limit(settings.memory_limit_gb):
        scan = calibration if isinstance(calibration, Scan) else open_scan(calibration)
        if not 0 <= size_mm < np.inf:
            raise scan.refusal(f"the sample's size cannot be {size_mm:g} mm.")
        recorded = of_calibration(scan, settings, np.full(3, size_mm * 1e-3))
        sample = recorded.sample.thinned(most_places or len(recorded.sample.positions))
        recorded = replace(recorded, sample=sample)
        if (count := len(np.unique(sample.positions, axis=0))) < FEWEST_PLACES:
            raise scan.refusal(
                f"fitting the fields needs the sample at {FEWEST_PLACES} or more positions that the field-free point "
                f"sweeps (6 are better), and this calibration has {count}."
            )
        turn = first_phases(sample)
        model = sample_model(replace(sample, geometry=sample.geometry.turned(turn)), scan)
        found = fit_fields(model, turn, settings.part(ParticleSettings))
    # The fields do not depend on the sample's amount, so images with this profile need no warning about it.
    of_fields = tuple(note for note in recorded.notes if note.code != "sample-iron-implausible")
    notes = unused + of_fields + misfit_notes(found.unexplained, scan, _ADVICE)
    profile, flaws = _profile(found, recorded, scan, notes), []
    if (found.signs < 0).any():
        flaws.append(
            f"drive sign {signs_as_text(profile.drive_sign or ())}, not {signs_as_text(drive_signs(scan, settings))}"
        )
    flaws += describe_flaws(profile)
    inputs = tuple(settings.input_paths(scan.path))
    return ScannerFit(profile, found.residual, tuple(flaws), notes, inputs)


def fit_scanner(
    calibration: Scan | PathLike, settings: Settings | None = None, *, sample_size_mm: float = 0.0, **changes: Any
) -> ScannerFit:
    """Fit the scanner's true fields to a system matrix, or to scans of a small sample at a few known positions.

    The fit finds how the drive fields, the gradient and the position of the field-free point differ from what the files
    state. A difference that the data do not support is left at zero. The sample may hold any tracer. The profile keeps
    the fit's warnings, and every image made with it shows them.

    Args:
        calibration: A system matrix as a `Scan` or a path for `open_scan`, with at least 3 positions and better 6.
        settings: How to read it. Other corrections of the fields are ignored, with a note.
        sample_size_mm: The edge of the cubic sample. With 0, the size that the file states is used.
        **changes: Single settings, which override those in ``settings``.

    Returns:
        The fit, whose ``profile`` goes into the setting ``scanner``.

    Raises:
        ChebMPIError: If there are too few positions, the signal is too weak, or the fit is not to be trusted.

    Examples:
        A scanner whose x drive is 5 % stronger than it says:

        >>> import chebmpi
        >>> matrix = chebmpi.simulate("calibration", places=6, amplitude_scale=(1.05, 1, 1))
        >>> fit = chebmpi.fit_scanner(matrix)
        >>> [round(value, 2) for value in fit.profile.amplitude_scale]
        [1.05, 1.0, 1.0]
        >>> fit.save("scanner.toml")
    """
    fit = fitted_scanner(calibration, (settings or Settings()).replace(**changes), sample_size_mm)
    require_trusted(fit.notes, f"{fit.profile.calibration_name} gives no scanner profile.")
    issue(fit.notes)
    return fit
