"""Which trials are run, and which positions each may judge: never those that one of its profiles was fitted to."""

from dataclasses import dataclass, replace

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices, has_code
from chebmpi.data.scan import Scan
from chebmpi.pipeline.samples import of_calibration
from chebmpi.pipeline.scanner_fit import FEWEST_PLACES, ScannerFit, as_stated, fitted_scanner
from chebmpi.settings import ScannerProfile, Settings
from chebmpi.signal.geometry import imaging_geometry
from chebmpi.validation.calibration_positions import MatrixLayout, view_of
from chebmpi.validation.verdict import AS_STATED, FITTED, GIVEN

#: With fewer positions to judge, a median says little.
FEWEST_JUDGED = 3


def _is_own_chain(scan: Scan, settings: Settings) -> bool:
    return any(scan.path and path.exists() and path.samefile(scan.path) for path in settings.transfer_function)


def own_fit(layout: MatrixLayout, settings: Settings, size_mm: float) -> tuple[ScannerFit | None, Notices]:
    """The scanner from at most half of the positions in the view, if that can be done."""
    scan, inside = layout.calibration.scan, Plan.of(layout, settings).inside
    half = int(inside.sum()) // 2
    if _is_own_chain(scan, settings):  # That function would take in some of the flaws.
        settings = settings.replace(transfer_function=())

    def unfitted(reason: str) -> tuple[None, Notices]:
        return None, (Notice("scanner-not-fitted", "note", f"No scanner profile could be fitted: {reason}"),)

    if half < max(FEWEST_PLACES, FEWEST_JUDGED):
        return unfitted(f"{inside.sum()} positions in the field of view are too few to fit some and test the rest.")
    try:
        fit = fitted_scanner(scan, as_stated(settings)[0], size_mm, half)
    except ChebMPIError as error:
        return unfitted(str(error).removeprefix(str(scan.refusal(""))))
    if has_code(fit.notes, "profile-unexplained"):
        return unfitted(f"the best one leaves {fit.residual:.0%} of the signal.")
    return fit, ()


def _fitted_positions(layout: MatrixLayout, profile: ScannerProfile | None) -> Array:
    return layout.among(1e-3 * np.reshape(profile.places_mm if profile else (), (-1, 3)))


def _not_independent(reason: str) -> Notice:
    message = f"{reason}, so this result may be too good. Validate without it, or with another calibration."
    return Notice("not-independent", "warning", message)


@dataclass(frozen=True, eq=False)
class Plan:
    """The ``settings`` of a trial, the positions ``inside`` its view, and those ``fitted``; both are (positions,)."""

    settings: Settings
    inside: Array
    fitted: Array

    @classmethod
    def of(cls, layout: MatrixLayout, settings: Settings) -> "Plan":
        """With the positions of the scanner profile in ``settings``."""
        view = view_of(imaging_geometry(layout.calibration.scan, settings))
        return cls(settings, layout.inside(view), _fitted_positions(layout, settings.scanner_profile))

    @property
    def free(self) -> Array:
        """Those that may be judged."""
        return self.inside & ~self.fitted


def make_plans(layout: MatrixLayout, settings: Settings, fit: ScannerFit | None) -> tuple[dict[str, Plan], Notices]:
    """The trials by label, with the user's own first."""
    scan, notes = layout.calibration.scan, []
    plans = {GIVEN: Plan.of(layout, settings)} if settings.scanner else {}
    plans[AS_STATED] = Plan.of(layout, settings.replace(scanner=None))
    if fit:
        plans[FITTED] = Plan.of(layout, as_stated(settings)[0].replace(scanner=fit.profile))
    if (profile := settings.scanner_profile) and plans[GIVEN].free.sum() < FEWEST_JUDGED:
        if profile.calibration_name != scan.name:
            notes.append(_not_independent(f"The {profile} was fitted at these same positions, perhaps to these scans"))
            plans[GIVEN] = Plan(settings, plans[GIVEN].inside, _fitted_positions(layout, None))
        elif fit:
            message = (
                "The given profile was fitted to nearly all these positions, so they cannot test it. One that was "
                "fitted in the same way to half of them was tested instead."
            )
            notes.append(Notice("profile-refitted", "warning", message))
            return {FITTED: plans[FITTED], AS_STATED: plans[AS_STATED]}, tuple(notes)
    if fit and not fit.flaws:
        del plans[FITTED]
    return plans, tuple(notes)


def without_tracer_positions(
    plans: dict[str, Plan], layout: MatrixLayout, settings: Settings
) -> tuple[dict[str, Plan], Notices]:
    """A tracer profile does not name its sample, so leave out the positions that it would take from this file."""
    if not settings.sample_response:
        return plans, ()
    sample = of_calibration(layout.calibration.scan, settings, layout.size).sample
    taken = layout.among(sample.positions + sample.geometry.centres[0])
    if (next(iter(plans.values())).free & ~taken).sum() < FEWEST_JUDGED:
        return plans, (_not_independent("The tracer profile may come from these positions"),)
    return {label: replace(plan, fitted=plan.fitted | taken) for label, plan in plans.items()}, ()


def sharing_places(plans: dict[str, Plan], wanted: Array) -> tuple[dict[str, Plan], Array]:
    """The plans that together leave enough of the ``wanted`` positions free for the phantoms, and those positions."""
    kept = {}
    for label, plan in plans.items():
        if (wanted & plan.free).sum() >= FEWEST_JUDGED:
            kept[label], wanted = plan, wanted & plan.free
    return kept, wanted


def chain_notes(scan: Scan, settings: Settings) -> Notices:
    """Such a function is fitted to places all over the view, so none can be kept free of it."""
    reason = "The transfer function is fitted to this calibration"
    return (_not_independent(reason),) if _is_own_chain(scan, settings) else ()
