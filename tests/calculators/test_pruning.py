import numpy as np
import pytest
from scipy import stats

from jaxlimits.calculators.exact.pruning import likely_outcomes

LOWEST, WIDTHS, RATES = np.array([0.0, 0, 3, 0]), np.array([22, 15, 50, 18]), np.array([3.0, 0.5, 20, 1.5])


@pytest.mark.parametrize("observed", [(3, 1, 18, 0), (12, 6, 40, 1)])
def test_the_outcomes_left_out_are_negligible_even_beside_an_unlikely_observation(observed):
    counts = LOWEST + np.stack(np.unravel_index(np.arange(WIDTHS.prod()), WIDTHS, order="F"), axis=1)
    chances = stats.poisson.pmf(counts, RATES).prod(axis=1)
    kept = likely_outcomes(LOWEST, WIDTHS, RATES, np.array(observed), 1e-12)
    lost = np.delete(chances, kept).sum()
    assert 0 < lost < min(1e-12, 1e-6 * stats.poisson.pmf(observed, RATES).prod())


def test_most_of_a_box_is_left_out():
    assert len(likely_outcomes(LOWEST, WIDTHS, RATES, np.array([3, 1, 18, 0]), 1e-12)) < 0.5 * WIDTHS.prod()
