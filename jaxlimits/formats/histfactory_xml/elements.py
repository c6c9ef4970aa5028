"""From an XML file to its elements, each with its line. No entity is expanded, and no DTD is fetched."""

import math
import re
from dataclasses import dataclass, field
from typing import Any, NoReturn
from xml.parsers import expat

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.files.text import describe, read_plain_text

# docs/other-formats.md states these. The last is of all files together.
MAX_BYTES, MAX_ELEMENTS = 64 << 20, 1_000_000

_HISTOGRAM = ("InputFile", "HistoPath", "HistoName")
_VARIATIONS = tuple(f"Histo{part}{side}" for part in ("File", "Path", "Name") for side in ("High", "Low"))
# For each element, its attributes and its children.
_SCHEMA: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "": ((), ("Combination", "Channel")),
    "Combination": (("OutputFilePrefix", "Mode"), ("Function", "Input", "Measurement")),
    "Function": (("Name", "Expression", "Dependents"), ()),
    "Input": ((), ()),
    "Measurement": (
        ("Name", "Lumi", "LumiRelErr", "BinLow", "BinHigh", "Mode", "ExportOnly"),
        ("POI", "ParamSetting", "ConstraintTerm", "Asimov"),
    ),
    "POI": ((), ()),
    "ParamSetting": (("Val", "Const"), ()),
    "ConstraintTerm": (("Type", "RelativeUncertainty"), ()),
    "Asimov": (("Name", "FixParams"), ()),
    "Channel": (("Name", *_HISTOGRAM), ("Data", "StatErrorConfig", "Sample")),
    "Data": (("Name", *_HISTOGRAM), ()),
    "StatErrorConfig": (("RelErrorThreshold", "ConstraintType"), ()),
    "Sample": (
        ("Name", "NormalizeByTheory", *_HISTOGRAM),
        ("StatError", "HistoSys", "OverallSys", "ShapeSys", "NormFactor", "ShapeFactor"),
    ),
    "StatError": (("Activate", *_HISTOGRAM), ()),
    "HistoSys": (("Name", "InputFile", *_VARIATIONS), ()),
    "OverallSys": (("Name", "High", "Low"), ()),
    "ShapeSys": (("Name", "ConstraintType", *_HISTOGRAM), ()),
    "NormFactor": (("Name", "Val", "High", "Low", "Const"), ()),
    "ShapeFactor": (("Name", "Const", "Val", "High", "Low", *_HISTOGRAM), ()),
}
_WITH_TEXT = ("Input", "POI", "ParamSetting", "ConstraintTerm")
_IGNORED = re.compile(r"(?s)<!--.*?(?:-->|\Z)|<\?xml\b.*?(?:\?>|\Z)")
_ENTITY = re.compile(r"<!ENTITY|&(?!#|(?:lt|gt|amp|quot|apos);)[\w.:-]{1,100};")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


@dataclass
class Element:
    tag: str
    attributes: dict[str, str]
    place: str  # the file and the line
    children: list["Element"] = field(default_factory=list)
    text: str = ""

    def fail(self, cause: str) -> NoReturn:
        name = f" {quoted(self.attributes['Name'])}" if self.attributes.get("Name") else ""
        raise InputError(f"{self.place}: {self.tag}{name}: {cause}")

    def all(self, tag: str) -> list["Element"]:
        return [child for child in self.children if child.tag == tag]

    def single(self, tag: str) -> "Element | None":
        found = self.all(tag)
        if len(found) > 1:
            found[1].fail(f"appears twice in one {self.tag}.")
        return found[0] if found else None

    def word(self, key: str) -> str:
        return self.attributes.get(key) or self.fail(f"needs the attribute {key}.")

    def number(self, key: str, default: float | None = None) -> float:
        if default is not None and key not in self.attributes:
            return default
        return self.as_number(self.word(key), key)

    def as_number(self, text: str, what: str) -> float:
        if len(text) > 100 or not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
            self.fail(f"{what} must be a finite number, not {quoted(text)}.")
        return float(text)

    def flag(self, key: str, default: bool) -> bool:
        text = self.attributes.get(key, str(default))
        if text.lower() not in ("true", "false"):
            self.fail(f"{key} must be True or False, not {quoted(text)}.")
        return text.lower() == "true"

    def names(self) -> list[str]:
        """Those in its text."""
        return self.text.replace("\\", " ").split()


class Parser:
    def __init__(self) -> None:
        self._count = 0

    def parse(self, path: Any) -> Element:
        label = describe(path, "XML file")
        text = read_plain_text(path, label, MAX_BYTES)
        if len(text) > MAX_BYTES:
            raise InputError(f"{label}: larger than the limit of {MAX_BYTES >> 20} MiB, uncompressed.")
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        text = _IGNORED.sub(lambda found: "\n" * found[0].count("\n"), text)
        # expat would drop an entity that an unread DTD might define, and say nothing.
        if entity := _ENTITY.search(text):
            line = text.count("\n", 0, entity.start()) + 1
            raise InputError(f"{label}, line {line}: XML entities are not expanded. Write their text out.")
        return self._tree(text, label)

    def _tree(self, text: str, label: str) -> Element:
        parser, open_elements = expat.ParserCreate("utf-8"), [Element("", {}, label)]
        parser.buffer_text, parser.buffer_size, parser.specified_attributes = True, 1 << 20, True

        def start(tag: str, attributes: dict[str, str]) -> None:
            place, parent = f"{label}, line {parser.CurrentLineNumber}", open_elements[-1]
            self._count += 1
            if self._count > MAX_ELEMENTS:
                raise InputError(f"{place}: the files have more than the limit of {MAX_ELEMENTS:,} elements.")
            if tag not in (allowed := _SCHEMA[parent.tag][1]):
                where = f"in a {parent.tag}" if parent.tag else "as HistFactory XML"
                hint = suggestion(tag, allowed) if allowed else "Is a closing tag missing?"
                raise InputError(f"{place}: the element {quoted(tag)} is not supported {where}. {hint}")
            element = Element(tag, {key: value.strip() for key, value in attributes.items()}, place)
            for key in attributes:
                if key not in _SCHEMA[tag][0]:
                    element.fail(f"has no attribute {quoted(key)}. {suggestion(key, _SCHEMA[tag][0])}")
            parent.children.append(element)
            open_elements.append(element)

        def characters(piece: str) -> None:
            if (element := open_elements[-1]).tag in _WITH_TEXT:
                element.text += piece
            elif piece.strip():
                element.fail(f"holds the stray text {quoted(piece.strip())}.")

        parser.StartElementHandler, parser.CharacterDataHandler = start, characters
        parser.EndElementHandler = lambda _: open_elements.pop()
        try:
            parser.Parse(text.encode(errors="replace"), True)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            raise InputError(f"{label}, line {error.lineno}: broken XML: {cause}.") from None
        return open_elements[0].children[0]
