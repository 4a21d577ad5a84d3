"""From the figures of the trials to an answer, and to what the user should do next."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.shell import command_line
from chebmpi.pipeline.scanner_fit import ScannerFit
from chebmpi.settings import ScannerFlaws
from chebmpi.validation.calibration_positions import view_of
from chebmpi.validation.trial import MethodResult, Trial

AS_STATED, GIVEN, FITTED = "fields as stated", "given profile", "profile fitted here"
#: The share of the positions, and the position error there in pixels of the default grid. Tighter limits fail flawless
#: scanners for the error of the tracer's estimate; looser ones pass an offset of half a millimetre.
_POSITION_LIMITS = (("Median position error", 0.5, 1 / 3), ("Position error, 90th percentile", 0.9, 1.0))
#: Small cores blur too much to place a sample that well, so a pixel counts as at least this share of the resolution.
_OF_RESOLUTION = 0.3
#: A correct model gives up to 0.35 by a fit. DCR gives about this much, so it passes only narrowly.
_IMAGE_ERROR = 0.5
#: How far nine in ten amounts may lie from their median.
_UNEVEN = 0.2
#: Their median must lie in the range that images state, and even where that is wider, within this factor.
_AMOUNT_FACTOR = 2
#: From this ratio of noise to signal on, a calibration can fail by its noise alone.
_NOISY = 0.12
COMMON_FACTOR = (
    "The drive amplitudes and the gradient are known only up to a common factor, since stronger fields give the same "
    "signal as larger cores. The amplitudes given here assume that the file states the mean gradient correctly."
)

#: Sentences, each with a command or with "".
Advice = list[tuple[str, str]]
Answer = Literal["yes", "positions only", "with a profile", "without the profile", "cannot tell", "no"]
_HEADLINES: dict[Answer, str] = {
    "yes": "Yes. The model reconstructs this calibration correctly.",
    "positions only": "Positions and shapes, yes. Do not trust the amounts.",
    "with a profile": "Only with a scanner profile, which can be fitted to this calibration.",
    "cannot tell": "This calibration is too noisy to tell.",
    "without the profile": "Not with this scanner profile, but without it.",
    "no": "No. The model does not describe this calibration.",
}


@dataclass(frozen=True)
class Check:
    """One condition of the verdict, with what was ``found`` and the ``limit`` in words."""

    name: str
    found: str
    limit: str
    passed: bool
    concerns_amounts: bool = False


@dataclass(frozen=True)
class Verdict:
    """An ``answer`` for programs, ``reasons`` for it, and ``advice`` as sentences, each with a command or with ""."""

    answer: Answer
    reasons: tuple[str, ...]
    advice: tuple[tuple[str, str], ...]

    @property
    def headline(self) -> str:
        """The answer for people."""
        return _HEADLINES[self.answer]


def quantile(values: Array, share: float) -> float:
    """Of those ``values`` that are known, and NaN if none is."""
    known = values[np.isfinite(values)]
    return float(np.quantile(known, share)) if len(known) else np.nan


def _amount_checks(outcome: MethodResult, moment: float | None) -> list[Check]:
    if np.isnan(uneven := outcome.unevenness):
        return []
    checks = [Check("Amount variation", f"±{uneven:.0%}", f"±{_UNEVEN:.0%}", uneven <= _UNEVEN, True)]
    if outcome.is_absolute(moment):
        ratio, limits = quantile(outcome.amounts(moment), 0.5), outcome.first.iron_range()
        low, high = max(1 / limits.high, 1 / _AMOUNT_FACTOR), min(1 / limits.low, _AMOUNT_FACTOR)
        stated = f"{low:.2f} to {high:.2f} for {limits.rests_on}"
        checks.append(Check("Amount ratio", f"{ratio:.2f}", stated, low <= ratio <= high, True))
    return checks


def checks_of(trial: Trial, moment: float | None) -> list[Check]:
    """For the first method. ``moment`` is the sample's in A m², if it is known."""
    outcome, checks = trial.main, []
    pixel = 1e3 * trial.geometry.sequence.driven(view_of(trial.geometry).spacing[::-1]).mean()
    pixel = np.fmax(pixel, 1e3 * _OF_RESOLUTION * quantile(outcome.widths, 0.5))
    for name, share, pixels in _POSITION_LIMITS:
        error, limit = 1e3 * quantile(outcome.position_errors, share), pixels * pixel
        checks.append(Check(name, f"{error:.2f} mm", f"{limit:.2f} mm", bool(error <= limit)))
    worst = max(outcome.image_errors.values())
    checks.append(Check("Error of the worst phantom", f"{worst:.2f}", f"{_IMAGE_ERROR:.2f}", worst <= _IMAGE_ERROR))
    codes = ", ".join(notice.code for notice in outcome.warnings if notice.severity == "do not trust")
    checks.append(Check("Warnings of the kind “do not trust”", codes or "none", "none", not codes))
    return checks + _amount_checks(outcome, moment)


def images_pass(trial: Trial) -> bool:
    """Whether positions and shapes are right, whatever the amounts."""
    return all(check.passed for check in checks_of(trial, None) if not check.concerns_amounts)


def _answer(trials: dict[str, Trial], failed: list[Check]) -> Answer:
    """``failed`` are the checks that the first of ``trials`` has failed."""
    asked, passing = next(iter(trials.values())), [label for label, trial in trials.items() if images_pass(trial)]
    if images_pass(asked):
        return "positions only" if failed else "yes"
    if passing:
        return "with a profile" if FITTED in passing else "without the profile"
    return "cannot tell" if asked.noise_ratio > _NOISY else "no"


def _median(trial: Trial) -> float:
    return quantile(trial.main.position_errors, 0.5)


def _median_mm(trial: Trial) -> str:
    return f"{1e3 * _median(trial):.2f} mm"


def _amount_advice(outcome: MethodResult, moment: float | None, failed: bool, name: str) -> Advice:
    command = f"chebmpi fit-particles {name} --sample-moment MOMENT -o tracer.toml"
    if failed:
        return [("Check the sample's amount and the transfer function's unit, or calibrate with this sample:", command)]
    if moment is None:
        return [("The sample's amount is not stated, so only the variation of amounts was tested. To test their "
                 "size, validate again with --sample-moment in A m².", "")]  # fmt: skip
    if not outcome.is_absolute(moment):
        return [("These files give no unit, so only the variation of amounts was tested. To get amounts, calibrate "
                 "with this sample:", command)]  # fmt: skip
    return []


def _failure_advice(fit: ScannerFit | None, name: str) -> Advice:
    """A ``fit`` shows that the model can explain the sample, and so that only the blind estimates have failed."""
    measured = f"chebmpi reconstruct SCAN -o image.mdf --method learned --calibration {name}"
    if fit is None:
        return [
            ("Check that the file's positions, gradient and drive are right, and read the warnings.", ""),
            (
                "If they are, the tracer is likely immobilised or relaxes slowly, or the fields are not linear. Then "
                "validate with a fluid tracer, or reconstruct with the calibration itself:",
                measured,
            ),
        ]
    scanner = " --scanner scanner.toml" * bool(fit.flaws)
    return [
        (
            "The model fits if the sample positions are given. So take the tracer and the receive chain from them:",
            f"chebmpi fit-particles {name}{scanner} -o tracer.toml",
        ),
        ("Validate again with that profile:", f"chebmpi validate {name} --settings tracer.toml -o with-tracer.html"),
        ("If that fails too, reconstruct with the calibration itself:", measured),
    ]


def _reasons(trials: dict[str, Trial], failed: list[Check], flaws: tuple[str, ...], moment: float | None) -> list[str]:
    (label, asked), *others = trials.items()
    method, count = next(iter(asked.outcomes)), asked.judged.sum()
    reasons = [f"By {method}, with the {label}, the median position error at {count} positions is {_median_mm(asked)}."]
    if asked.main.is_absolute(moment):
        ratio = quantile(asked.main.amounts(moment), 0.5)
        held = f"{ratio:.0f} times" if ratio > 3 else f"{ratio:.0%} of" if ratio > 0.1 else f"only {ratio:.2g} of"
        reasons.append(f"The images hold {held} the sample's stated amount.")
    reasons += [f"{check.name}: {check.found}, where the limit is {check.limit}." for check in failed]
    reasons += [f"The fields are not as the file states: {'; '.join(flaws)}."] if flaws else []
    return reasons + [f"With the {other}, the median error is {_median_mm(trial)}." for other, trial in others]


def judge(trials: dict[str, Trial], fit: ScannerFit | None, moment: float | None, path: str) -> Verdict:
    """The first of ``trials`` is what the user asked for, and ``fit`` is what the calibration shows of the fields."""
    (label, asked), name, flaws = next(iter(trials.items())), command_line([path]), fit.flaws if fit else ()
    failed = [check for check in checks_of(asked, moment) if not check.passed]
    reasons, answer = _reasons(trials, failed, flaws, moment), _answer(trials, failed)
    fitting = "Fit a scanner profile once, and use it for every scan:"
    if fit and fit.profile.amplitude_scale != ScannerFlaws().amplitude_scale:
        reasons.append(COMMON_FACTOR)
    is_better = FITTED in trials and _median(trials[FITTED]) < _median(asked)
    needs_profile = bool(flaws) and (not images_pass(asked) or (label == AS_STATED and is_better))
    advice = [(fitting, f"chebmpi fit-scanner {name} -o scanner.toml")] if needs_profile else []
    if answer in ("yes", "positions only"):
        command = f"chebmpi reconstruct SCAN -o image.mdf --method {next(iter(asked.outcomes))}"
        command += " --scanner scanner.toml" if needs_profile else " --scanner PROFILE" * (label != AS_STATED)
        advice.append(("Reconstruct your scans, with any other settings that you gave here:", command))
        advice += [] if np.isnan(asked.main.unevenness) else _amount_advice(asked.main, moment, bool(failed), name)
    elif answer == "with a profile":
        again = f"chebmpi validate {name} --scanner scanner.toml -o with-profile.html"
        advice.append(("Validate again with that profile:", again))
    elif answer == "without the profile":
        advice = [("The given scanner profile makes the images worse. Leave out --scanner.", "")]
    elif answer == "cannot tell":
        reasons.append(f"At a typical position the noise is {asked.noise_ratio:.0%} of the signal.")
        advice.append(("Validate with a calibration of more tracer or more averages.", ""))
    else:
        advice += _failure_advice(fit, name)
    return Verdict(answer, tuple(reasons), tuple(advice))
