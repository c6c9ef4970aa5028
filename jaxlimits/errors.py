"""The errors and the warning of jaxlimits, and the wording that they share."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A model, data set, file or argument cannot be used as given."""


class ComputationError(RuntimeError):
    """A fit or a search failed, so there is no number to report."""


class ReliabilityWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""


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
