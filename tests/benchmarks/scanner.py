"""Scanners whose fields are not as stated: errors with a fitted profile, drive phases, and the validation."""

import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
from support.family import Scanner, clean_scan, random_object
from support.flaws import calibration_on, drawn_flaws, write_lab_calibration
from support.realistic import error
from support.reference import reference_path

import chebmpi
from benchmarks.measure import row, whole_process


def _errors(seed, axes):
    """By chebfit with the true tracer: on the flawless scanner, and on the flawed one with its fitted profile."""
    random = np.random.default_rng(seed)
    scanner = replace(Scanner.drawn(random, axes), tracers=[{}])
    kind = random.choice(["bars", "discs", "filled"])
    phantom = random_object(random, scanner.half_widths * 0.85, kind, 12 if axes == 3 else None)
    flawless = scanner.scan([scanner.signal(phantom)] * 4)
    scanner.sequence |= drawn_flaws(random)
    flawed = scanner.scan([scanner.signal(phantom)] * 4)
    profile = chebmpi.fit_scanner(calibration_on(scanner, places=8, core_diameter_nm=23, anisotropy=1500)).profile
    settings = chebmpi.Settings(method="chebfit", estimate_tracer=False)
    images = chebmpi.Pipeline(flawless).image(settings), chebmpi.Pipeline(flawed).image(settings, scanner=profile)
    return [error(image, phantom) for image in images]


def flawed_scanners(_):
    for axes, count in ((2, 12), (3, 3)):
        errors = np.array([_errors(20000 + seed, axes) for seed in range(count)])
        flawless, mended = errors.mean(axis=0)
        yield row(
            f"{count} flawed {axes}D scanners, each with a profile from 8 places of another tracer",
            f"error {mended:.3f}, against {flawless:.3f} without the flaws; at worst {np.diff(errors).max():+.3f}",
        )


def drive_phases(_):
    for axes, count in ((2, 40), (3, 3)):
        scans = (clean_scan(20000 + seed, axes)[0] for seed in range(count))
        chains = [chebmpi.Pipeline(scan).receive_chain(estimate_tracer=False) for scan in scans]
        largest = np.degrees([np.abs(chain.drive_phases).max() for chain in chains])
        yield row(
            f"Drive phases of {count} flawless {axes}D scanners",
            f"{np.count_nonzero(largest)} corrected, by at most {largest.max():.2f}°",
        )


def _answer(seed, is_flawed):
    random = np.random.default_rng(seed)
    scanner = Scanner.drawn(random)
    scanner.sequence |= drawn_flaws(random) if is_flawed else {}
    calibration = calibration_on(scanner, places=20 * (seed % 2), noise=0.03, **scanner.tracers[0])
    with warnings.catch_warnings(action="ignore", category=chebmpi.ChebMPIWarning):
        return chebmpi.validate(calibration, method="chebfit").verdict.answer


def verdicts(_):
    for first, kind in ((20100, "flawless"), (20200, "flawed")):
        answers = Counter(_answer(seed, kind == "flawed") for seed in range(first, first + 8))
        yield row(f"Answers for 8 {kind} 2D scanners", ", ".join(f"{name}: {count}" for name, count in answers.items()))


def calibration_commands(folder):
    first, _ = whole_process("reconstruct", reference_path("skewed-letter"), "-o", folder / "image.mdf", repeats=1)
    flaws = {"amplitude_scale": (0.9, 0.93, 1), "phase_shift_deg": (3, -2, 0)}
    large = write_lab_calibration(folder / "large.mdf", mirrors=False, **flaws)
    for name, path in (("`skewed-calibration`", reference_path("skewed-calibration")), ("37³ places, 1 GB", large)):
        for command, output in (("fit-scanner", "scanner.toml"), ("validate", "report.html")):
            seconds, peak = whole_process(command, path, "-o", folder / output, repeats=1)
            yield row(f"`{command}` of {name}", f"{seconds:.1f} s, {seconds / first:.1f} first images; {peak:.0f} MB")


def volume_validation(folder):
    """Simulating each system matrix takes longer than validating it."""
    flaws = {"amplitude_scale": (0.9, 0.93, 1), "phase_shift_deg": (3, -2, 0), "core_diameter_nm": 23}
    for name, changes in (("flawless", {}), ("flawed", flaws)):
        scan = chebmpi.simulate("calibration", amplitudes_mt=(12, 12, 12), background_count=4, noise=0.01, **changes)
        chebmpi.save_scan(scan, folder / "volume.mdf", overwrite=True)
        seconds, peak = whole_process("validate", folder / "volume.mdf", "-o", folder / "report.html", repeats=1)
        yield row(f"`validate` of a {name} 3D scanner, 7³ positions", f"{seconds:.1f} s, {peak:.0f} MB")
