import itertools

import numpy as np
import pytest
from support.physics import LINE, PLANE, SKEW, SPACE

from chebmpi.forward_models.blurred import chosen_bins
from chebmpi.physics.orders import lowest_orders

BAND = np.arange(53, 294)


def test_bruker_orders_follow_the_corrected_closed_form():
    shift = np.round((2 * 16 + 1) * BAND / (2 * 16**2 + 2 * 16 + 1))
    np.testing.assert_array_equal(lowest_orders(PLANE, BAND), np.stack([BAND - 16 * shift, 17 * shift - BAND], axis=1))


def test_the_papers_band_leaves_137_bins_for_the_blurred_image():
    assert len(chosen_bins(lowest_orders(PLANE, BAND), np.ones(len(BAND), bool))) == 137


@pytest.mark.parametrize("sequence", [LINE, SKEW, SPACE])
def test_orders_are_the_lowest_that_reach_each_bin(sequence):
    bins, harmonics = (
        np.unique(np.arange(1, 19) * max(sequence.harmonics) // 2 + 1),
        sequence.driven(sequence.harmonics),
    )
    everything = np.array(list(itertools.product(range(-20, 21), repeat=len(harmonics))))
    orders = lowest_orders(sequence, bins)
    np.testing.assert_array_equal(orders @ harmonics, bins)
    least = [(everything[everything @ harmonics == item] ** 2).sum(axis=1).min() for item in bins]
    np.testing.assert_array_equal((orders**2).sum(axis=1), least)
