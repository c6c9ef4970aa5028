import numpy as np
from numpy.testing import assert_array_equal

from jaxlimits.calculators.exact.recall import Recall, keys_of
from jaxlimits.numerics.objective import Box

BOX = Box(np.zeros(1), np.ones(1))


def outcomes(low, high):
    counts = np.unique(np.random.default_rng(low).integers(low, high, (300, 3)), axis=0).astype(float)
    return counts[np.argsort(keys_of(counts))]


def test_each_outcome_gets_its_own_fit_back_or_none():
    recall, earlier, later = Recall(), outcomes(0, 7), outcomes(3, 12)
    recall.keep(BOX, earlier, 2 * earlier)
    is_known = (later[:, None] == earlier).all(axis=2).any(axis=1)
    assert 0 < is_known.sum() < len(later)
    assert_array_equal(recall.fits(BOX, later, 3), np.where(is_known[:, None], 2 * later, np.nan))


def test_fits_within_other_bounds_are_not_used():
    recall, counts = Recall(), outcomes(0, 7)
    recall.keep(BOX, counts, counts)
    assert np.isnan(recall.fits(BOX._replace(lower=-np.ones(1)), counts, 3)).all()
