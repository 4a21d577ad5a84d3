"""The steps of a validation, and its public face."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from chebmpi.calibration.scale import sample_moment
from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notices, issue, worst_first
from chebmpi.common.runtime import memory_limit
from chebmpi.common.threads import one_blas_thread
from chebmpi.data.image import Image
from chebmpi.data.scan import Scan
from chebmpi.io.exchange.tables import save_table
from chebmpi.io.files import PathLike, atomic_output
from chebmpi.io.opening import open_scan
from chebmpi.io.suffixes import require_suffix
from chebmpi.io.toml.settings import anchored
from chebmpi.methods import all_methods, method_named
from chebmpi.physics.grid import Grid
from chebmpi.pipeline.scanner_fit import ScannerFit
from chebmpi.settings import FrameSettings, Settings
from chebmpi.signal.geometry import imaging_geometry
from chebmpi.validation.calibration_positions import MatrixLayout, Readings, view_of
from chebmpi.validation.matrix_images import matrix_images
from chebmpi.validation.page import page_text
from chebmpi.validation.patterns import compare_patterns
from chebmpi.validation.phantoms import phantom_weights
from chebmpi.validation.plans import (
    FEWEST_JUDGED,
    Plan,
    chain_notes,
    make_plans,
    own_fit,
    sharing_places,
    without_tracer_positions,
)
from chebmpi.validation.result import MAP_TITLES, Findings
from chebmpi.validation.trial import Trial, run_trial
from chebmpi.validation.verdict import FITTED, GIVEN, Verdict, images_pass, judge

#: It gives amounts too, so it is judged unless another is asked for.
_JUDGED_METHOD = "chebfit"


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """How well the model alone images a calibration; get one from `validate`."""

    _findings: Findings

    @property
    def verdict(self) -> Verdict:
        """Its ``answer``, ``headline``, ``reasons`` and ``advice``."""
        return self._findings.verdict

    @property
    def flaws(self) -> tuple[str, ...]:
        """How the fields differ from what the file states, in words."""
        return self._findings.flaws

    @property
    def scanner_fit(self) -> ScannerFit | None:
        """What `fit_scanner` finds from at most half of the positions, or None if the model does not explain those."""
        return self._findings.fit

    @property
    def warnings(self) -> Notices:
        """Those of the calibration and of its phantoms' images."""
        return self._findings.warnings

    def figures(self) -> list[dict[str, Any]]:
        """The medians and the phantoms' errors, for each method under each choice of fields; the judged one first."""
        return [
            {"fields": label, "method": method, "places": int(trial.judged.sum())} | self._findings.figures(outcome)
            for label, trial in self._findings.trials.items()
            for method, outcome in trial.outcomes.items()
        ]

    def table(self) -> list[dict[str, Any]]:
        """A row for each position, with None where it was not judged."""
        return self._findings.table()

    def maps(self) -> dict[str, Image]:
        """Position error, amount and resolution over the view, by title; NaN where no position was judged."""
        findings, maps = self._findings, {}
        for name, column in findings.columns(findings.asked.main).items():
            values, grid = findings.painted(column)
            if np.isfinite(values).any():
                maps[MAP_TITLES[name]] = Image(values[None], grid, scan_name=findings.scan.name, inputs=findings.inputs)
        return maps

    def save(self, path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike] = ()) -> None:
        """Write the report as one HTML page that needs no other file.

        Args:
            path: The .html file.
            overwrite: Whether to replace an existing file. The system matrix is never replaced.
            inputs: Further files that must not be replaced.
        """
        check_page_suffix(path)
        with atomic_output(path, overwrite, [*self._findings.inputs, *inputs]) as temporary:
            temporary.write_text(page_text(self._findings), encoding="utf-8", errors="replace")

    def save_table(self, path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike] = ()) -> None:
        """Write `table` as CSV. ``path``, ``overwrite`` and ``inputs`` are as in `save`."""
        save_table(self.table(), path, overwrite=overwrite, inputs=[*self._findings.inputs, *inputs])

    def __repr__(self) -> str:
        return f"<Validation of {self._findings.scan.name!r}: {self.verdict.headline}>"


def check_page_suffix(path: PathLike) -> None:
    """Refuse now what `Validation.save` would refuse later."""
    require_suffix(path, (".html", ".htm"), "the report")


def _methods(names: Iterable[str]) -> list[str]:
    usual = [method.name for method in all_methods() if method.ticked and not method.needs_calibration]
    methods = [Settings(method=name).method for name in dict.fromkeys(list(names) or [_JUDGED_METHOD, *usual])]
    if needy := [name for name in methods if method_named(name).needs_calibration]:
        raise ChebMPIError(f"A validation tests the model alone, and {needy[0]} would use the calibration itself.")
    return methods


def _neutral(settings: Settings) -> Settings:
    """Without what belongs to a scan of an object. A flip would mirror the positions along with their images."""
    return settings.replace(**dict(FrameSettings()), flip="", calibration=None)


def _trials(
    readings: Readings, plans: dict[str, Plan], methods: list[str], view: Grid
) -> tuple[dict[str, Trial], dict[str, Array]]:
    """Run the first plan with all ``methods`` and the others with the first. Also returns the phantoms' weights."""
    wanted = np.isin(np.arange(len(readings.layout.frames)), readings.indices)
    plans, shared = sharing_places(plans, wanted)
    phantoms, trials = phantom_weights(readings.layout, shared, view), dict[str, Trial]()
    for label, plan in plans.items():
        # A second profile is worth its time only if the given one fails.
        if not (label == FITTED and GIVEN in trials and images_pass(trials[GIVEN])):
            chosen = methods[:1] if trials else methods
            trials[label] = run_trial(readings, phantoms, wanted & plan.free, plan.fitted, plan.settings, chosen)
    return trials, phantoms


def _findings(scan: Scan, settings: Settings, methods: list[str], size_mm: float) -> Findings:
    layout = MatrixLayout.of(scan, settings, size_mm)
    fit, fit_notes = own_fit(layout, settings, size_mm)
    plans, plan_notes = make_plans(layout, settings, fit)
    plans, tracer_notes = without_tracer_positions(plans, layout, settings)
    asked = next(iter(plans.values()))
    if (count := asked.free.sum()) < FEWEST_JUDGED:
        raise scan.refusal(
            f"a validation needs the sample at {FEWEST_JUDGED} or more positions in the field of view that no "
            f"profile was fitted to, and this calibration has {count}."
        )
    view = view_of(imaging_geometry(scan, asked.settings))
    readings = Readings.of(layout, layout.thinned(asked.free), settings)
    trials, phantoms = _trials(readings, plans, methods, view)
    moment = sample_moment(scan, settings)
    notes = layout.calibration.notes + fit_notes + plan_notes + tracer_notes + next(iter(trials.values())).main.warnings
    return Findings(
        layout,
        trials,
        fit,
        moment,
        compare_patterns(readings, view, trials),
        matrix_images(readings, phantoms, settings),
        judge(trials, fit, moment, str(scan.path or scan.name)),
        worst_first(notes + chain_notes(scan, settings)),
        tuple(settings.input_paths(scan.path)),
    )


@one_blas_thread()
def validate(
    calibration: Scan | PathLike,
    settings: Settings | None = None,
    *,
    method: str | Iterable[str] = (),
    sample_size_mm: float = 0.0,
    **changes: Any,
) -> Validation:
    """Test whether the model alone can image your scanner's data, using a measured system matrix as the truth.

    Each position of the system matrix is a scan of a point sample, and sums of them are scans of phantoms. These are
    reconstructed without the matrix, and their position, amount and resolution are compared with what is known.

    Args:
        calibration: The system matrix, as a `Scan` or a path for `open_scan`.
        settings: The settings to test, such as a scanner profile.
        method: One or several methods, of which the first is judged. The default is chebfit, with DCR beside it.
        sample_size_mm: The edge of the cubic sample. With 0, the size that the file states is used.
        **changes: Single settings, which override those in ``settings``.

    Returns:
        The verdict, with its figures, maps and report.

    Raises:
        ChebMPIError: If the scan is no system matrix or has too few positions, or if a method needs the matrix itself.

    Examples:
        >>> import chebmpi
        >>> validation = chebmpi.validate(chebmpi.simulate("calibration", places=12), method="chebfit")
        >>> validation.verdict.answer
        'yes'
        >>> validation.figures()[0]["median_position_error_mm"] < 0.3
        True
    """
    settings = _neutral(anchored((settings or Settings()).replace(**changes), Path.cwd()))
    methods = _methods([method] if isinstance(method, str) else method)
    with memory_limit(settings.memory_limit_gb):
        scan = calibration if isinstance(calibration, Scan) else open_scan(calibration)
        if not 0 <= sample_size_mm < np.inf:
            raise scan.refusal(f"the sample's size cannot be {sample_size_mm:g} mm.")
        validation = Validation(_findings(scan, settings, methods, sample_size_mm))
    issue(validation.warnings)
    return validation
