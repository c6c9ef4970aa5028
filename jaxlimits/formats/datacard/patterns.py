"""The wildcards and the regular expressions by which a card chooses names."""

import re
import warnings
from collections.abc import Collection
from fnmatch import fnmatchcase

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.formats.datacard.card import MAX_NAME

# The time of a match can grow as a power of the first, and doubles with each of the second.
MAX_REPEATS, MAX_CHOICES = 4, 6


def globbed(pattern: str, names: Collection[str], kind: str, place: str) -> list[str]:
    """At least one name."""
    found = [pattern] if pattern in names else [name for name in names if fnmatchcase(name, pattern)]
    if not found:
        raise InputError(f"{place}: no {kind} matches {quoted(pattern)}. {suggestion(pattern, names)}")
    return found


def expression(pattern: str, place: str) -> re.Pattern[str]:
    """Refuses those whose match could take for ever."""
    bare = re.sub(r"\\\D", "", pattern[: 10 * MAX_NAME]).replace("(?:", "(")
    repeats, choices = (sum(map(bare.count, signs)) for signs in ("*+{", "(?"))
    is_nested = re.search(r"\)[*+{]|\\\d|\(\?", bare) is not None
    if len(pattern) > 10 * MAX_NAME or is_nested or repeats > MAX_REPEATS or choices > MAX_CHOICES:
        raise InputError(
            f"{place}: the pattern {quoted(pattern)} is past the limit of {MAX_REPEATS} repeats and "
            f"{MAX_CHOICES} groups or optional parts, or it repeats or refers to a group. Use simpler ones."
        )
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            return re.compile(pattern)
    except (re.error, OverflowError) as error:
        raise InputError(f"{place}: {quoted(pattern)} is no regular expression: {quoted(error)}.") from None


def matched(pattern: str, names: Collection[str], place: str) -> set[str]:
    """Those that a name, a lone * or a whole regular expression stands for."""
    if pattern in names or pattern == "*":
        return set(names) if pattern == "*" else {pattern}
    return set(filter(expression(pattern, place).fullmatch, names))
