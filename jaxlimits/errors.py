"""The errors and the warning of jaxlimits, and the wording that they share."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A model, data set, file or argument cannot be used as given.

    It is a `ValueError`, whose message names the place, the cause and the way out. Where `jit` or `vmap`
    hides the bad value, the result is NaN instead, and its `status` is `Status.INVALID_INPUT`.

    Example:
        >>> try:
        ...     jl.planning.p_to_z(2.0)
        ... except jl.InputError as error:
        ...     print(error)
        p must lie between 0 and 1.
    """


class NoFormulaError(InputError):
    """A statistic or a method has no asymptotic form."""


class ComputationError(RuntimeError):
    """A fit or a search failed, so there is no number to report.

    It is a `RuntimeError`. Under `jit` or `vmap` the result is NaN instead, and its `status` holds the cause.

    Example:
        A curve that stops at CLs = 0.018 warns of that, and has no limit at 99%:

        >>> signals = [0.25 * k for k in range(17)]
        >>> result = jl.curve_densities((signals, [2.718282**-s for s in signals]))
        >>> try:
        ...     result.credible_limit(0.99)
        ... except jl.ComputationError as error:
        ...     print(str(error).split(",")[0])
        the answer lies outside the curve
    """


class ReliabilityWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it.

    It is a `UserWarning`, whose message says what to do. The same text is in the result's `warnings`, which
    is the only place for it after `jit` or `vmap`.

    Example:
        To stop at any such result:

        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jl.ReliabilityWarning)
        ...     result = jl.upper_limit(jl.models.gaussian(1.0), 0.0)
    """


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quoted(name: object) -> str:
    text = str(name)
    return f'"{printable(text[:120])}{"..." if len(text) > 120 else ""}"'


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the known names."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name)[:200], names, n=3, cutoff=0.5)
    if nearest:
        return f"Did you mean {' or '.join(map(quoted, nearest))}?"
    if not names:
        return "There are none."
    return f"Choose from {', '.join(map(quoted, names[:8]))}{', ...' if len(names) > 8 else '.'}"
