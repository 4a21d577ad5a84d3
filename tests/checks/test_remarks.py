"""Sound scans whose image still needs a remark, and amounts that no longer rest on their sample."""

import numpy as np
import pytest
from support.family import Scanner, moved
from support.sharing import shared_pipeline

import chebmpi


def codes(scan, **changes):
    return [notice.code for notice in shared_pipeline(scan).check(estimate_tracer=False, **changes).warnings]


@pytest.fixture(scope="module")
def periods():
    """A scanner, and the signals of discs at rest, 3 mm further, and with a dot 5 mm beyond the edge."""
    scanner = Scanner(np.random.default_rng(4), {"amplitudes_mt": (12, 12, 0), "gradient": (-1, -1, 2)}, [{}])
    discs, dot = scanner.phantom("discs"), chebmpi.phantom("dot")
    still, shifted = scanner.signal(discs), scanner.signal(moved(discs, (2e-3, -1e-3, 0)))
    outside = scanner.signal(moved(dot, (-9e-3, -22e-3, 0))) * 0.4 * discs.data.sum() / dot.data.sum()
    return scanner, still, shifted, still + outside


@pytest.mark.parametrize("course", ["bolus", "wash-out", "movement"])
def test_the_mean_of_a_changing_scan_offers_the_series(periods, course):
    scanner, still, shifted, _ = periods
    frames = {
        "bolus": [still * (index in (17, 18, 19)) for index in range(40)],
        "wash-out": [still * share for share in np.linspace(1, 0.3, 10)],
        "movement": [still] * 5 + [shifted] * 5,
    }
    scan = scanner.scan(frames[course], noise=0.003)
    assert codes(scan) == ["changes-over-time"]
    assert codes(scan, frames="all") == []


@pytest.mark.parametrize("noise", [0.001, 0.15])
def test_a_still_scan_gets_no_remark(periods, noise):
    scanner, still, *_ = periods
    assert codes(scanner.scan([still] * 20, noise)) == []


def test_tracer_outside_is_named(periods):
    assert codes(periods[0].scan([periods[3]] * 4)) == ["tracer-outside"]
