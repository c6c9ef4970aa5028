import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlimits.numerics.crossing import Outcome, Sample, find_crossing


def search(height, slope, guess=1.0, risen=np.True_):
    def evaluate(d, effort, calls):
        return Sample(np.float64(height(d)), np.float64(slope(d)), risen), calls + 1

    with np.errstate(all="ignore"):
        return find_crossing(evaluate, 0, np.float64(guess), np.float64(1), np.float64(np.inf))


@pytest.mark.parametrize("guess", [1e-6, 1.0, 1e6])
def test_a_crossing_is_found_from_any_guess(guess):
    found = search(lambda d: np.log(d / 7), lambda d: 1 / d, guess)
    assert found.outcome == Outcome.CROSSED
    assert_allclose(found.distance, 7, rtol=1e-10)


def test_a_straight_line_needs_few_samples():
    assert search(lambda d: d - 2, lambda d: 1).memory <= 3


def test_a_function_that_levels_off_never_crosses():
    assert search(lambda d: -0.1 - 1 / (1 + d), lambda d: (1 + d) ** -2).outcome == Outcome.NEVER


def test_the_slope_of_a_flat_function_does_not_hold_the_search_back():
    assert search(lambda d: -1, lambda d: 100 / d, risen=np.False_).outcome == Outcome.NEVER


def test_the_end_of_the_domain_is_an_edge():
    found = search(lambda d: d - 5 if d < 3 else np.nan, lambda d: 1)
    assert found.outcome == Outcome.EDGE
    assert_allclose(found.distance, 3, rtol=1e-9)
