"""The wildcards and the regular expressions by which a card chooses names."""

import re
import warnings
from collections.abc import Collection
from fnmatch import fnmatchcase

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.formats.datacard.card import MAX_NAME
from jaxlimits.model.failure import warn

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


def matched(pattern: str, names: Collection[str], place: str, as_read: str | None = None) -> set[str]:
    """Those that a lone * or a regular expression stands for in an edit. Combine may alter it to `as_read`.

    Combine takes the first match at the start of a name, and only then asks whether that is the whole name.
    So W|WW misses WW, and the name W+jets misses itself.
    """
    if pattern == "*":
        return set(names)
    if pattern in names and re.fullmatch(r"[\w-]+", pattern):
        return {pattern}
    try:
        read = expression(as_read or pattern, place)
    except InputError:
        if pattern in names:
            return {pattern}
        raise
    found = {name for name in names if (start := read.match(name)) and start.end() == len(name)}
    if pattern in names:
        slips = found ^ {pattern}
    else:
        slips = set(filter(expression(pattern, place).fullmatch, names)) - found
    if slips:
        name = min(slips)
        outcome = "also matches" if name in found else "misses"
        warn(
            f"{place}: as Combine reads it, the pattern {quoted(pattern)} {outcome} {quoted(name)}. If that "
            "is not meant, put longer alternatives first, and write .* for any text and [+] for a plus."
        )
    return found
