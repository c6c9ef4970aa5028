"""The numbers of a shapesys, a staterror and a histosys, in one meaning whichever program wrote them."""

import numpy as np

from jaxlimits.formats.hs3.conventions import Conventions, Values, settled
from jaxlimits.formats.hs3.nodes import Node

# Numbers above this in every bin are hardly relative errors.
_LARGEST_LIKELY_ERROR = 2.0


def _meaning_of_values(modifier: Node, kind: str, values: np.ndarray, conventions: Conventions) -> Values:
    meaning = conventions.poisson_values if kind == "Poisson" else conventions.normal_values
    # Only ROOT reads the standard's spelling with one "parameter", and it takes relative errors.
    if "parameter" in modifier and meaning in (None, "absolute"):
        if not values.any() or values[values > 0].min() <= _LARGEST_LIKELY_ERROR:
            return "relative"
        modifier.fail(
            f'its "vals" would be relative errors of over {_LARGEST_LIKELY_ERROR:.0%} in every bin. If they '
            'are errors in events, divide them by the sample\'s contents. If not, list its "parameters".'
        )
    doubt = (
        'its "vals" are relative errors for ROOT 6.30 and later, counts for ROOT 6.28, and errors in events '
        "for pyhs3."
    )
    return settled(meaning, modifier, doubt)


def shapesys_errors(modifier: Node, kind: str, nominal: np.ndarray, conventions: Conventions) -> np.ndarray:
    """The relative error of each parameter, which is zero for a bin that has none."""
    values = modifier.child("data").numbers("vals", len(nominal))
    if (values < 0).any():
        modifier.fail('its "vals" must not be negative.')
    meaning = _meaning_of_values(modifier, kind, values, conventions)
    if meaning == "relative":
        return values
    if meaning == "count":
        return np.divide(1.0, np.sqrt(values), out=np.zeros_like(values), where=values > 0)
    return np.divide(values, abs(nominal), out=np.zeros_like(values), where=nominal != 0)


def sample_errors(sample: Node, staterror: Node, size: int, conventions: Conventions) -> np.ndarray:
    """The statistical errors of a sample, in events."""
    own = staterror.optional_child("data")
    if "uncertainties" in own:
        return abs(own.numbers("uncertainties", size))
    data = sample.child("data")
    if "errors" in data:
        return abs(data.numbers("errors", size))
    doubt = (
        'has a staterror but no "errors". ROOT takes the roots of its contents, and others zero. Add them.'
    )
    if settled(conventions.implies_errors, sample, doubt):
        return np.sqrt(abs(data.numbers("contents", size)))
    return np.zeros(size)


def shifted_histograms(
    histosys: Node, nominal: np.ndarray, conventions: Conventions
) -> tuple[np.ndarray, np.ndarray]:
    """The sample at +1σ and at −1σ."""
    data = histosys.child("data")
    high, low = (data.child(side).numbers("contents", len(nominal)) for side in ("hi", "lo"))
    # No program uses the errors of a shifted histogram.
    for side in ("hi", "lo"):
        data.child(side).pass_over("errors")
    middle = (high + low) / 2
    if abs(middle).sum() < abs(middle - nominal).sum():
        doubt = (
            'its "hi" and "lo" look like differences from the sample, as in the standard\'s example, but '
            "ROOT and pyhs3 take them as whole histograms. If they are not, add the sample's contents."
        )
        settled(conventions.has_whole_histograms, histosys, doubt)
    return high, low
