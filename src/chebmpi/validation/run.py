"""The steps of a validation, and its public face."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from chebmpi.calibration.scale import sample_moment
from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices, has_code, issue, worst_first
from chebmpi.common.runtime import memory_limit
from chebmpi.common.threads import one_blas_thread
from chebmpi.data.image import Image
from chebmpi.data.scan import Scan
from chebmpi.estimation.sources import possible_calibrations
from chebmpi.io.exchange.tables import save_table
from chebmpi.io.files import PathLike, atomic_output
from chebmpi.io.opening import open_scan
from chebmpi.io.suffixes import require_suffix
from chebmpi.io.toml.settings import anchored
from chebmpi.methods import all_methods, method_named
from chebmpi.pipeline.samples import of_calibration
from chebmpi.pipeline.scanner_fit import FEWEST_PLACES, ScannerFit, as_stated, fitted_scanner
from chebmpi.settings import FrameSettings, ScannerProfile, Settings
from chebmpi.signal.geometry import imaging_geometry
from chebmpi.validation.page import page_text
from chebmpi.validation.patterns import compare_patterns
from chebmpi.validation.phantoms import phantom_weights
from chebmpi.validation.places import Places, Readings, view_of
from chebmpi.validation.result import MAP_TITLES, Findings
from chebmpi.validation.trial import Trial, run_trial
from chebmpi.validation.verdict import AS_STATED, FITTED, GIVEN, Verdict, images_pass, judge

#: It gives amounts too, so it is judged unless another is asked for.
_JUDGED_METHOD = "chebfit"
#: With fewer places to judge, a median says little.
_FEWEST_JUDGED = 3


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
        """What `fit_scanner` finds from at most half of the places, or None if the model does not explain those."""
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
        """A row for each place, with None where it was not judged."""
        return self._findings.table()

    def maps(self) -> dict[str, Image]:
        """Position error, amount and resolution over the view, by title; NaN where no place was judged."""
        findings, maps = self._findings, {}
        for name, column in findings.columns(findings.asked.main).items():
            values, grid = findings.painted(column)
            if np.isfinite(values).any():
                maps[MAP_TITLES[name]] = Image(values[None], grid, scan_name=findings.scan.name, inputs=findings.inputs)
        return maps

    def save(self, path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike] = ()) -> None:
        """Write the report as one HTML page that needs no other file."""
        check_page_suffix(path)
        with atomic_output(path, overwrite, [*self._findings.inputs, *inputs]) as temporary:
            temporary.write_text(page_text(self._findings), encoding="utf-8", errors="replace")

    def save_table(self, path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike] = ()) -> None:
        """Write `table` as CSV."""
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
    """Without what belongs to a scan of an object. A flip would mirror the places along with their images."""
    return settings.replace(**dict(FrameSettings()), flip="", calibration=None)


def _own_fit(scan: Scan, settings: Settings, size_mm: float, inside: Array) -> tuple[ScannerFit | None, Notices]:
    """The scanner from at most half of the places in the view, if that can be done."""
    half = int(inside.sum()) // 2

    def unfitted(reason: str) -> tuple[None, Notices]:
        return None, (Notice("scanner-not-fitted", "note", f"No scanner profile could be fitted: {reason}"),)

    if half < max(FEWEST_PLACES, _FEWEST_JUDGED):
        return unfitted(f"{inside.sum()} places in the view are too few to fit some and judge the others.")
    try:
        fit = fitted_scanner(scan, as_stated(settings)[0], size_mm, half)
    except ChebMPIError as error:
        return unfitted(str(error).removeprefix(str(scan.refusal(""))))
    if has_code(fit.notes, "profile-unexplained"):
        return unfitted(f"the best one leaves {fit.residual:.0%} of the signal.")
    return fit, ()


def _fitted_places(places: Places, profile: ScannerProfile | None) -> Array:
    return places.among(1e-3 * np.reshape(profile.places_mm if profile else (), (-1, 3)))


def _tracer_places(places: Places, settings: Settings) -> Array:
    """A tracer profile does not name its sample, so these are the places that it took if it came from this file."""
    if not settings.sample_response:
        return places.among(np.zeros((0, 3)))
    sample = of_calibration(places.calibration.scan, settings, places.size).sample
    return places.among(sample.positions + sample.geometry.centres[0])


def _not_independent(reason: str) -> Notice:
    message = f"{reason}, so this test may flatter it. Validate without it, or with another calibration."
    return Notice("not-independent", "warning", message)


@dataclass(frozen=True, eq=False)
class _Plan:
    """The ``settings`` of a trial, the places ``inside`` its view, and those ``fitted``; both are (places,)."""

    settings: Settings
    inside: Array
    fitted: Array

    @classmethod
    def of(cls, places: Places, settings: Settings) -> "_Plan":
        view = view_of(imaging_geometry(places.calibration.scan, settings))
        return cls(settings, places.inside(view), _fitted_places(places, settings.scanner_profile))

    @property
    def free(self) -> Array:
        return self.inside & ~self.fitted


def _plans(places: Places, settings: Settings, fit: ScannerFit | None) -> tuple[dict[str, _Plan], Notices]:
    """The trials by label, with the user's own first."""
    scan, notes = places.calibration.scan, []
    plans = {GIVEN: _Plan.of(places, settings)} if settings.scanner else {}
    plans[AS_STATED] = _Plan.of(places, settings.replace(scanner=None))
    if fit:
        plans[FITTED] = _Plan.of(places, as_stated(settings)[0].replace(scanner=fit.profile))
    if (profile := settings.scanner_profile) and plans[GIVEN].free.sum() < _FEWEST_JUDGED:
        if profile.calibration_name != scan.name:
            notes.append(_not_independent(f"The {profile} was fitted at these very places, perhaps to these scans"))
            plans[GIVEN] = _Plan(settings, plans[GIVEN].inside, _fitted_places(places, None))
        elif fit:
            message = (
                "The given profile was fitted to nearly all these places, so they cannot test it. One that was fitted "
                "in the same way to half of them was judged instead."
            )
            notes.append(Notice("profile-refitted", "warning", message))
            return {FITTED: plans[FITTED], AS_STATED: plans[AS_STATED]}, tuple(notes)
    if fit and not fit.flaws:
        del plans[FITTED]
    return plans, tuple(notes)


def _findings(scan: Scan, settings: Settings, methods: list[str], size_mm: float) -> Findings:
    places = Places.of(scan, settings, size_mm)
    asked = _Plan.of(places, settings)
    fit, notes = _own_fit(scan, settings, size_mm, asked.inside)
    plans, more = _plans(places, settings, fit)
    asked, notes = next(iter(plans.values())), places.calibration.notes + notes + more
    spent = _tracer_places(places, settings)
    if (asked.free & ~spent).sum() < _FEWEST_JUDGED and spent.any():
        notes, spent = (*notes, _not_independent("The tracer profile may come from these places")), ~np.ones_like(spent)
    if scan.path and any(path.exists() and path.samefile(scan.path) for path in possible_calibrations(settings)):
        notes += (_not_independent("The transfer function is fitted to this calibration"),)
    wanted = places.thinned(asked.free & ~spent)
    if wanted.sum() < _FEWEST_JUDGED:
        raise scan.refusal(
            f"a validation needs the sample at {_FEWEST_JUDGED} or more places in the field of view that no profile "
            f"was fitted to, and this calibration has {wanted.sum()}."
        )
    # All trials get the same phantoms, so none of them may hold a place that any was fitted to.
    shared = wanted
    for label, plan in list(plans.items()):
        if (shared & plan.free).sum() < _FEWEST_JUDGED:
            del plans[label]
        else:
            shared = shared & plan.free
    view = view_of(imaging_geometry(scan, asked.settings))
    readings, phantoms = Readings.of(places, wanted, settings), phantom_weights(places, shared, view)
    moment = sample_moment(scan, settings)
    trials: dict[str, Trial] = {}
    for label, plan in plans.items():
        # A second profile is worth its time only if the given one fails.
        if label == FITTED and GIVEN in trials and images_pass(trials[GIVEN]):
            continue
        own = methods if plan is asked else methods[:1]
        trials[label] = run_trial(readings, phantoms, wanted & plan.free, plan.fitted | spent, plan.settings, own)
    fitted = np.any([trial.fitted for trial in trials.values()], axis=0)
    notes += next(iter(trials.values())).main.warnings
    return Findings(
        places,
        trials,
        fit,
        moment,
        compare_patterns(readings, view, trials, fitted),
        judge(trials, fit, moment, str(scan.path or scan.name)),
        worst_first(notes),
        tuple(settings.input_paths(scan.path)),
    )


@one_blas_thread()
def validated(
    calibration: Scan | PathLike, settings: Settings, methods: Iterable[str] = (), size_mm: float = 0.0
) -> Validation:
    """`validate` without issuing its warnings."""
    settings, chosen = _neutral(anchored(settings, Path.cwd())), _methods(methods)
    with memory_limit(settings.memory_limit_gb):
        scan = calibration if isinstance(calibration, Scan) else open_scan(calibration)
        if not 0 <= size_mm < np.inf:
            raise scan.refusal(f"the sample's size cannot be {size_mm:g} mm.")
        return Validation(_findings(scan, settings, chosen, size_mm))


def validate(
    calibration: Scan | PathLike,
    settings: Settings | None = None,
    *,
    method: str | Iterable[str] = (),
    sample_size_mm: float = 0.0,
    **changes: Any,
) -> Validation:
    """Image the places of a calibration and their sums by the model alone, and judge the result against the truth.

    ``method`` names one or several, of which the first is judged; by default chebfit, with DCR beside it. Keywords
    change single settings, such as ``scanner``. ``sample_size_mm`` replaces the edge that the file states.
    """
    methods = [method] if isinstance(method, str) else method
    validation = validated(calibration, (settings or Settings()).replace(**changes), methods, sample_size_mm)
    issue(validation.warnings)
    return validation
