"""Scanners whose fields are not as stated: errors with a fitted profile, and drive phases found on flawless ones."""

from dataclasses import replace

import numpy as np
from support.family import Scanner, clean_scan, random_object
from support.flaws import calibration_on, drawn_flaws
from support.realistic import error

import chebmpi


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


def flawed_scanners():
    for axes, count in ((2, 16), (3, 4)):
        errors = np.array([_errors(20000 + seed, axes) for seed in range(count)])
        flawless, mended = errors.mean(axis=0)
        print(f"{axes}D, {count} scanners: {flawless:.3f} flawless, {mended:.3f} with the profile", end="; ")
        print(f"at worst {np.diff(errors).max():+.3f}", flush=True)


def phases_of_flawless_scanners():
    for axes, count in ((2, 100), (3, 10)):
        scans = (clean_scan(20000 + seed, axes)[0] for seed in range(count))
        chains = [chebmpi.Pipeline(scan).receive_chain(estimate_tracer=False) for scan in scans]
        largest = np.degrees([np.abs(chain.drive_phases).max() for chain in chains])
        print(f"{axes}D: {np.count_nonzero(largest)} of {count} corrected, by at most {largest.max():.2f}°", flush=True)
