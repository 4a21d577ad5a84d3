"""The report: one HTML page with no script, which loads nothing."""

from collections import Counter
from importlib.metadata import version
from typing import Any

import numpy as np

from chebmpi.io.summary import describe_scan
from chebmpi.settings import Settings
from chebmpi.signal.scanner import describe_flaws
from chebmpi.validation.drawing import errors_figure, maps_figure, patterns_figure, phantoms_figure
from chebmpi.validation.markup import Markup, picture, table, tag
from chebmpi.validation.result import Findings
from chebmpi.validation.trial import MethodResult
from chebmpi.validation.verdict import COMMON_FACTOR, GIVEN, checks_of

_STYLE = Markup("""
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1e21; background: #fff; max-width: 1000px; margin: 2em auto;
  padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.5em; margin-bottom: 0 } h2 { font-size: 1.2em; margin-top: 2em; border-bottom: 1px solid #ddd }
img { max-width: 100%; height: auto } .wide { overflow-x: auto } .small { color: #555; font-size: 0.9em }
table { border-collapse: collapse; margin: 0.6em 0; overflow-wrap: break-word }
th, td { text-align: left; vertical-align: top; padding: 0.2em 1.2em 0.2em 0; border-bottom: 1px solid #eee }
code { display: block; background: #f3f4f6; padding: 0.3em 0.6em; margin: 0.3em 0 0.6em; font-size: 0.9em }
.verdict { border-left: 8px solid #b26a00; background: #fff6e5; padding: 0.2em 1.2em; margin: 1em 0 }
.verdict h2 { border: 0; margin: 0.6em 0; font-size: 1.35em }
.yes { border-color: #1b7a3d; background: #ebf7ef } .no { border-color: #b00020; background: #fdeef0 }
.passes { color: #1b7a3d } .fails { color: #b00020; font-weight: bold }
""")
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _small(text: str) -> Markup:
    return tag("p", text, class_="small")


def _verdict(findings: Findings) -> list[Markup]:
    verdict = findings.verdict
    reasons = tag("ul", *(tag("li", reason) for reason in verdict.reasons))
    steps = (tag("li", text, tag("code", command) if command else "") for text, command in verdict.advice)
    checks = [
        (check.name, check.found, check.limit, tag("span", word, class_=word))
        for check in checks_of(findings.asked, findings.moment)
        for word in ["passes" if check.passed else "fails"]
    ]
    colour = verdict.answer if verdict.answer in ("yes", "no") else "partly"
    warnings = [(notice.severity, f"{notice} [{notice.code}]") for notice in findings.warnings]
    return [
        tag("section", tag("h2", verdict.headline), reasons, class_=f"verdict {colour}"),
        tag("h2", "What to do next"),
        tag("ol", *steps),
        tag("h2", "The checks"),
        table(("Check", "Found", "Limit", ""), checks),
        _small("The checks apply to this sequence and this tracer, inside the field of view."),
        *([tag("h2", "Warnings"), table((), warnings)] if warnings else []),
    ]


def _maps(findings: Findings) -> list[Markup]:
    asked = findings.asked
    against = "the sample's known amount" if asked.main.is_absolute(findings.moment) else "its median"
    return [
        tag("h2", f"Each sample position, reconstructed by {next(iter(asked.outcomes))}"),
        picture(maps_figure(findings), "Maps of position error, amount and resolution"),
        _small(
            "Arrows lead from the sample to its image, to scale. The amount ratio is the image's sum divided by "
            f"{against}. At the edge of the field of view some of the image is cut off, which the checks allow for. "
            "The resolution is the image's full width at half maximum, which includes the sample's size. "
            "The dashed line is the field of view. Crosses mark positions that a profile was fitted to; these are not "
            "evaluated."
        ),
    ]


def _why_empty(findings: Findings, outcome: MethodResult) -> str:
    """Why the table lacks a figure of ``outcome``, or "" if it has all."""
    if np.isnan(outcome.widths).all():
        return "No resolution or amount could be measured, since no image of a single position shows a spot."
    if np.isnan(outcome.sums).all():
        return "Amount ratio and variation are empty for a method that gives shapes but no amounts, such as DCR."
    if np.isnan(outcome.unevenness):
        return "Amount variation is empty where every image reaches the edge of the field of view."
    if findings.moment is None:
        return "Amount ratio is empty because neither the file nor the settings state the sample's amount."
    if not outcome.is_absolute(findings.moment):
        return "Amount ratio is empty because the signal has no absolute unit, which needs a transfer function."
    return ""


def _figures(findings: Findings, heading: str, outcomes: dict[str, MethodResult]) -> list[Markup]:
    """A row for each of ``outcomes``, and under the table the reason for each empty cell."""

    def text(value: Any, form: str) -> str:
        return "–" if value is None else form.format(value)

    forms = {
        "median_position_error_mm": ("Median position error", "{:.2f} mm"),
        "nine_in_ten_position_error_mm": ("90th percentile", "{:.2f} mm"),
        "median_resolution_mm": ("Resolution", "{:.1f} mm"),
        "median_amount_ratio": ("Amount ratio", "{:.2f}"),
        "amount_unevenness": ("Amount variation", "±{:.0%}"),
    }
    rows = []
    for label, outcome in outcomes.items():
        figures = findings.figures(outcome)
        figures |= {} if figures["amount_is_absolute"] else {"median_amount_ratio": None}
        cells = [text(figures[name], form) for name, (_, form) in forms.items()]
        rows.append([label, *cells, f"{max(outcome.image_errors.values()):.2f}"])
    reasons = dict.fromkeys(_why_empty(findings, outcome) for outcome in outcomes.values())
    titles = (heading, *(title for title, _ in forms.values()), "Largest phantom error")
    return [table(titles, rows), *map(_small, filter(None, reasons))]


def _matrix_remark(findings: Findings) -> Markup:
    if reason := findings.by_matrix.reason:
        return _small(f"There is no column for the system matrix: {reason}")
    return _small(
        "The column “system matrix” is the usual reconstruction with this calibration (sm-measured). It is a best "
        "case, because the phantoms are sums of the same measurements, with the same noise. The other columns use "
        "only the model."
    )


def _methods(findings: Findings) -> list[Markup]:
    asked = findings.asked
    compared = {method: (asked, outcome) for method, outcome in asked.outcomes.items()}
    return [
        tag("h2", "The methods side by side"),
        *_figures(findings, "Method", asked.outcomes),
        *(tag("p", f"{method} was skipped: {reason}") for method, reason in asked.skipped.items()),
        *([picture(errors_figure(findings, compared), "Position errors by method")] if len(compared) > 1 else []),
        tag("h2", "Phantoms: the system matrix beside the model"),
        picture(phantoms_figure(asked.outcomes, findings.by_matrix), "Phantoms and their images by each method"),
        _matrix_remark(findings),
        _small(
            "The signal is linear in the tracer, so a sum over sample positions is the scan of a known object. "
            "Each image is scaled to its own maximum. Gaps are positions that a profile was fitted to. "
            "An error of 0 is exact and 1 is unrelated, once the truth is blurred to the image's resolution."
            + " A volume is shown as its maximum along z."
            * (len(findings.layout.axes) == 3)
        ),
    ]


def _patterns(findings: Findings) -> list[Markup]:
    if findings.patterns is None:
        return []
    return [
        tag("h2", "Rows of the system matrix beside the model's"),
        picture(patterns_figure(findings, findings.patterns), "Rows of the system matrix and of the model"),
        _small(
            "Each column shows one frequency of one receive coil at all sample positions, or at those in one plane of "
            "a 3D grid. The model uses the tracer values of the first phantom. Each pattern is normalised, so a "
            "correlation of 1 means the same pattern up to a factor. It cannot reveal a mirrored axis; the maps do."
        ),
    ]


def _profile(findings: Findings) -> list[Markup]:
    trials, parts = findings.trials, [tag("h2", "The effect of a scanner profile")]
    given = trials[GIVEN].settings.scanner_profile if GIVEN in trials else None
    held = tuple(describe_flaws(given)) if given else ()
    lists = {"This calibration shows:": findings.flaws, f"The given {given} holds:": held}
    lists = {f"This calibration shows what the given {given} holds:": held} if held == findings.flaws else lists
    for title, flaws in lists.items():
        parts += [tag("p", title), tag("ul", *(tag("li", flaw) for flaw in flaws))] if flaws else []
    parts.append(_small(COMMON_FACTOR))
    if len(trials) == 1:
        return [*parts, tag("p", "The fields show no deviation that a scanner profile could correct.")]
    outcomes = {label: trial.main for label, trial in trials.items()}
    compared = {label: (trial, trial.main) for label, trial in trials.items()}
    return [
        *parts,
        *_figures(findings, "Fields", outcomes),
        picture(errors_figure(findings, compared), "Position errors with and without a profile"),
        picture(phantoms_figure(outcomes, findings.by_matrix), "Phantoms with and without a profile"),
    ]


def _source(findings: Findings) -> list[Markup]:
    image, counts = findings.asked.main.first, Counter(findings.status().tolist())
    rows = {
        **describe_scan(findings.scan, image.settings or Settings()),
        "Sample positions": ", ".join(f"{count} {status}" for status, count in counts.most_common()),
        "Tracer found": str(image.tracer),
        "Receive chain found": "; ".join(image.findings) or "as stated",
    }
    return [
        tag("h2", "The calibration"),
        table((), rows.items()),
        _small(f"Made by napari-chebmpi {version('napari-chebmpi')}."),
    ]


def page_text(findings: Findings) -> str:
    """The whole page."""
    scan = findings.scan
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"Validation of {scan.name}"),
        tag("style", _STYLE),
    )
    body = [
        tag("h1", "Can I trust ChebMPI on this scanner?"),
        _small(f"Tested on the {'simulated ' * scan.is_simulated}calibration {scan.name}, by the model alone."),
    ]
    for section in (_verdict, _maps, _methods, _patterns, _profile, _source):
        body += section(findings)
    return f"<!DOCTYPE html>\n{tag('html', head, tag('body', *body), lang='en')}\n"
