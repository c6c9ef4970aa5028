"""What the heading of a column says in a table of cross sections."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

from jaxlimits.densities.reading.columns import names_error, says_percent

# The size of each unit, within its kind.
BARNS = {"ab": 1.0, "fb": 1e3, "pb": 1e6, "nb": 1e9, "ub": 1e12, "mb": 1e15}
ELECTRONVOLTS = {"kev": 1.0, "mev": 1e3, "gev": 1e6, "tev": 1e9}

Role = Literal["mass", "cross section", "error", "other", "unknown"]
Side = Literal["up", "down"]


def _words(pattern: str) -> re.Pattern[str]:
    """A pattern for whole words, which an underscore or a digit may end."""
    return re.compile(rf"(?<![a-z])(?:{pattern})(?![a-z])")


# An energy such as 13 TeV is no unit of a mass, and a luminosity such as 139/fb none of a cross section.
_ENERGY = re.compile(r"(?<![a-z_\d.])\d[\d.]* ?tev")
_LUMINOSITY = re.compile(r"\d ?/ ?[afpn]b|[afpn]b ?\$?\^?\{? ?-1")
# The charges in a process, as in "sigma(pp -> x+ x0)", are no signs of an error.
_PROCESS = re.compile(r"\([^()]{0,60}(?:->|\u2192|\u03c7|chi)[^()]{0,60}\)")
_MASS_UNIT = _words("[kmgt]ev")
_BARN = _words(r"([afpnum])b|(atto|femto|pico|nano)barns?")
_MASS = re.compile(r"mass|^\W*m(?:(?![a-z])|gl|go|st(?!w)|sq|sb|sl|lsp|ch|[hnxz](?![a-z]))")
_CROSS_SECTION = _words(r"cross[ _-]?sec\w*|x[ _-]?sec[a-z]*|xs|sigma|\u03c3|n*lo|n+ll")
_OTHER = _words(r"br|bf|branching|eff[a-z]*|acc[a-z]*|k|kfactor|n?events|width|sqrts?|√s?|energy|ecm|index")
_SOURCE = _words(r"scales?|pdfs?|alpha_?s?|\u03b1_?s?|stat[a-z]*|sys[a-z]*")
_CHANGE = re.compile(r"(?<![a-z])(?:delta|d[ _]?(?:sigma|\u03c3|xs))|\u03b4|±")
_UP = re.compile(rf"{_words('up|upper|plus|high|hi|max').pattern}|(?<!\w)\+(?! [a-z])|\+(?![ ]?[a-z\u03b1])")
_DOWN = re.compile(rf"{_words('down|dn|lower|minus|low|min').pattern}|(?<![a-z\d])-(?! [a-z])|-(?![ ]?[a-z])")
_RELATIVE = _words("rel|relative|frac|fraction|fractional")
_ABSOLUTE = _words("abs|absolute")
_TOTAL = _words("tot|total|combined")
_RESCALED = re.compile(r"(?<![a-z])(?:log|ln)(?![a-z])|10 ?(?:\^|\*\*|-\d)|\de[+-]?\d|[x*\u00d7] ?10|1000")


class Heading(NamedTuple):
    text: str
    role: Role
    unit: str | None = None  # "%", or a key of `BARNS` or of `ELECTRONVOLTS`
    side: Side | None = None
    is_relative: bool = False
    is_absolute: bool = False
    may_be_shifted: bool = False  # whether it may hold the cross section with the error added
    is_total: bool = False
    sources: frozenset[str] = frozenset()  # of an error, such as the scale or the PDFs
    is_rescaled: bool = False  # by a power of ten or a logarithm


def _plain(text: str) -> str:
    # A capital may start a word, as in "xsecErrUp", but not in "GeV".
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text)
    text = unicodedata.normalize("NFKC", text).lower().replace("\u03bcb", "ub").replace("\u2212", "-")
    return _LUMINOSITY.sub("", _ENERGY.sub("", text))


def barns_in(text: str) -> set[str]:
    """The units of a cross section that a text names."""
    return {(short or long)[0] + "b" for short, long in _BARN.findall(_plain(text))}


def label_in(text: str, labels: Sequence[str]) -> str | None:
    """The label of a scan that a heading names, whatever its capitals, its punctuation and its unit."""

    def key(name: str) -> str:
        return re.sub(r"[\W_]|\b(?:in )?[kmgt]ev\b", "", _plain(name).replace("_", " "))

    if text in labels:
        return text
    return next((label for label in labels if key(label) and key(label) == key(text)), None)


def _side(words: str) -> Side | None:
    words = words.replace("^-", "")
    is_up = bool(_UP.search(words))
    is_down = bool(_DOWN.search(words))
    return None if is_up == is_down else "up" if is_up else "down"


def _role(words: str, is_label: bool) -> Role:
    if is_label:
        return "mass"
    if _OTHER.search(words) and not (barns_in(words) or _CROSS_SECTION.search(words)):
        return "other"
    if _MASS_UNIT.search(words) or (_MASS.search(words) and not barns_in(words)):
        return "other" if names_error(words) else "mass"
    if names_error(words) or _CHANGE.search(words) or _side(words) or words.strip("[]() ") == "%":
        return "error"
    if _CROSS_SECTION.search(words):
        return "error" if says_percent(words) else "cross section"
    if _SOURCE.search(words) or _RELATIVE.search(words):
        return "error"
    if _TOTAL.search(words) and says_percent(words):
        return "error"
    return "cross section" if barns_in(words) else "unknown"


def heading_of(text: str, labels: Sequence[str]) -> Heading:
    """Read one heading. `labels` are those of the scan, any of which may stand for the mass."""
    words = _PROCESS.sub("", _plain(text))
    role = _role(words, label_in(text, labels) is not None)
    if role == "mass":
        found = _MASS_UNIT.search(words)
        return Heading(text, role, found[0] if found else None, is_rescaled=bool(_RESCALED.search(words)))
    unit = "%" if says_percent(words) else min(barns_in(words), default=None)
    may_be_shifted = not (names_error(words) or _CHANGE.search(words))
    return Heading(
        text,
        role,
        unit,
        side=_side(words),
        is_relative=bool(_RELATIVE.search(words)),
        is_absolute=bool(_ABSOLUTE.search(words)),
        may_be_shifted=may_be_shifted,
        is_total=bool(_TOTAL.search(words)),
        sources=frozenset(source[:3] for source in _SOURCE.findall(words)),
        is_rescaled=bool(_RESCALED.search(words)),
    )
