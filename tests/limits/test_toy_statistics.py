import chex
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl

ON_OFF, DATA = jl.models.on_off(1.0), {"n": 8, "m": 5}


def toys(n, mu=7.3, **settings):
    return jl.toy_statistics(ON_OFF, DATA, mu, calculator=jl.Toys(n, **settings))


def test_toys_do_not_depend_on_how_the_work_is_split():
    whole, merged = toys(9000), toys(1).merge(toys(4999, first=1), toys(4000, first=5000))
    chex.assert_trees_all_equal([merged.signal, merged.background], [whole.signal, whole.background])
    test = jl.hypotest(ON_OFF, DATA, 7.3, calculator=jl.Toys(9000))
    assert merged.hypotest().to_dict() == test.to_dict()
    assert_allclose(test.clsb, np.mean(whole.signal >= whole.observed - 1e-9))


def test_a_toy_cannot_be_merged_twice():
    both = toys(100).merge(toys(100, key=1))
    with pytest.raises(jl.InputError, match="count twice"):
        both.merge(toys(100, key=1, first=99))


def test_toys_of_different_tests_are_not_merged():
    with pytest.raises(jl.InputError, match="different tests"):
        toys(100).merge(toys(100, mu=7.0, key=1))
