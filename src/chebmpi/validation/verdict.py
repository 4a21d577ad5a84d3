"""From the figures of the trials to an answer, and to what the user should do next."""

import shlex
from dataclasses import dataclass
from typing import Literal

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.validation.places import view_of
from chebmpi.validation.trial import Outcome, Trial

AS_STATED, GIVEN, FITTED = "fields as stated", "given profile", "profile fitted here"
#: Position errors in pixels of the default grid: at half of the places, and at nine in ten. A sound model stays under
#: half of each, and an offset of half a millimetre or an amplitude that is 5 % off exceeds them.
_POSITION_LIMITS = (("Median position error", 0.5, 0.25), ("Position error at nine in ten places", 0.9, 1.0))
#: Sound models give up to 0.2 by a fit and 0.3 by DCR.
_IMAGE_ERROR = 0.35
#: How far nine in ten amounts may lie from their median.
_UNEVEN = 0.2
#: From this ratio of noise to signal on, single places fail by their noise alone.
_NOISY = 0.5

Answer = Literal["yes", "positions only", "with a profile", "without the profile", "cannot tell", "no"]
_HEADLINES: dict[Answer, str] = {
    "yes": "Yes. The model images this calibration correctly.",
    "positions only": "Positions and shapes, yes. Do not trust the amounts.",
    "with a profile": "Not as it is, but with a scanner profile from this calibration.",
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


def _amount_checks(outcome: Outcome, moment: float | None) -> list[Check]:
    if np.isnan(uneven := outcome.unevenness):
        return []
    checks = [Check("Evenness of amounts", f"±{uneven:.0%}", f"±{_UNEVEN:.0%}", uneven <= _UNEVEN, True)]
    if outcome.is_absolute(moment):
        ratio, limits = quantile(outcome.amounts(moment), 0.5), outcome.first.iron_range()
        low, high = 1 / limits.high, 1 / limits.low
        stated = f"{low:.2f} to {high:.2f}, as images state for {limits.rests_on}"
        checks.append(Check("Amount over the sample's", f"{ratio:.2f}", stated, low <= ratio <= high, True))
    return checks


def checks_of(trial: Trial, moment: float | None) -> list[Check]:
    """For the first method. ``moment`` is the sample's in A m², if it is known."""
    outcome, checks = trial.main, []
    pixel = 1e3 * trial.geometry.sequence.driven(view_of(trial.geometry).spacing[::-1]).mean()
    for name, share, pixels in _POSITION_LIMITS:
        error, limit = 1e3 * quantile(outcome.position_errors, share), pixels * pixel
        checks.append(Check(name, f"{error:.2f} mm", f"{limit:.2f} mm", bool(error <= limit)))
    worst = max(outcome.image_errors.values())
    checks.append(Check("Error of the worst phantom", f"{worst:.2f}", f"{_IMAGE_ERROR:.2f}", worst <= _IMAGE_ERROR))
    codes = ", ".join(notice.code for notice in outcome.warnings if notice.severity == "do not trust")
    checks.append(Check("Warnings not to trust an image", codes or "none", "none", not codes))
    return checks + _amount_checks(outcome, moment)


def images_pass(trial: Trial) -> bool:
    """Whether positions and shapes are right, whatever the amounts."""
    return all(check.passed for check in checks_of(trial, None) if not check.concerns_amounts)


def _median_mm(trial: Trial) -> str:
    return f"{1e3 * quantile(trial.main.position_errors, 0.5):.2f} mm"


def _amount_advice(outcome: Outcome, moment: float | None, failed: bool, name: str) -> list[tuple[str, str]]:
    command = f"chebmpi fit-particles {name} --sample-moment MOMENT -o tracer.toml"
    if failed:
        return [("Check the sample's amount and the transfer function's unit, or weigh against this sample:", command)]
    if moment is None:
        return [("The sample's amount is not stated, so only the evenness of amounts was tested. For their size, run "
                 "again with --sample-moment in A m².", "")]  # fmt: skip
    if not outcome.is_absolute(moment):
        return [("These files give no unit, so only the evenness of amounts was tested. For amounts, weigh against "
                 "this sample:", command)]  # fmt: skip
    return []


def _failure_advice(name: str) -> list[tuple[str, str]]:
    return [
        ("Check that the file's positions, gradient and drive are right, and see the warnings below.", ""),
        (
            "If they are, the tracer is likely immobilised or relaxes slowly, or the fields are not linear. Then image "
            "with the calibration itself, or validate with one of a fluid tracer:",
            f"chebmpi reconstruct SCAN -o image.mdf --method sm-measured --calibration {name}",
        ),
    ]


def judge(trials: dict[str, Trial], flaws: tuple[str, ...], moment: float | None, path: str) -> Verdict:
    """The first of ``trials`` is what the user asked for. ``flaws`` are those that the calibration shows."""
    (label, asked), name = next(iter(trials.items())), shlex.quote(path)
    failed = [check for check in checks_of(asked, moment) if not check.passed]
    method, count = next(iter(asked.outcomes)), asked.judged.sum()
    reasons = [f"By {method}, with the {label}, the median position error at {count} places is {_median_mm(asked)}."]
    reasons += [f"{check.name}: {check.found}, where the limit is {check.limit}." for check in failed]
    if flaws:
        reasons.append(f"The fields are not as the file states: {'; '.join(flaws)}.")
    reasons += [f"With the {other}, the median error is {_median_mm(trials[other])}." for other in list(trials)[1:]]
    fitting = ("Measure the scanner once, and give every command --scanner scanner.toml:",
               f"chebmpi fit-scanner {name} -o scanner.toml")  # fmt: skip
    answer: Answer
    if images_pass(asked):
        answer = "positions only" if failed else "yes"
        advice = [fitting] if label == AS_STATED and FITTED in trials and images_pass(trials[FITTED]) else []
        flag = " --scanner scanner.toml" * (label != AS_STATED or bool(advice))
        advice.append(("Reconstruct your scans:", f"chebmpi reconstruct SCAN -o image.mdf --method {method}{flag}"))
        if not np.isnan(asked.main.unevenness):
            advice += _amount_advice(asked.main, moment, bool(failed), name)
    elif FITTED in trials and images_pass(trials[FITTED]):
        again = f"chebmpi validate {name} --scanner scanner.toml -o with-profile.html"
        answer, advice = "with a profile", [fitting, ("See how each method and the amounts fare with it:", again)]
    elif AS_STATED in trials and images_pass(trials[AS_STATED]):
        answer, advice = "without the profile", [("The fields are as the file states. Leave out --scanner.", "")]
    elif asked.noise_ratio > _NOISY:
        reasons.append(f"At a typical place the noise is {asked.noise_ratio:.0%} of the signal.")
        answer, advice = "cannot tell", [("Use a calibration with more tracer or more averages.", "")]
    else:
        answer, advice = "no", _failure_advice(name)
    return Verdict(answer, tuple(reasons), tuple(advice))
