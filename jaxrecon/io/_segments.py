"""The frame that CCSDS messages share: segments, each with its metadata and then its data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from jaxrecon.io._ephemeris import Line, split_lines
from jaxrecon.io._errors import InputError, quoted
from jaxrecon.io._paths import read_text
from jaxrecon.io._xml import Element, parse_xml

_UNIT = re.compile(r"\[([^\[\]]*)\]$")
_STATE = {"X": "km", "Y": "km", "Z": "km", "X_DOT": "km/s", "Y_DOT": "km/s", "Z_DOT": "km/s"}


@dataclass
class Segment:
    start: Line
    metadata: dict[str, Line] = field(default_factory=dict)  # each line holds the value alone
    data: list[Line] = field(default_factory=list)  # as KVN spells them
    ends_mid_line: bool = False

    def declare(self, key: str, value: Line) -> None:
        key = key.replace("USABLE_", "USEABLE_")  # a dictionary's spelling, not the standard's
        if self.metadata.setdefault(key, value).text != value.text:
            raise value.error(f"{key} is given twice")

    def get(self, key: str, default: str | None = None) -> str:
        """A value as written. Without a default, the key is required."""
        if key in self.metadata:
            return self.metadata[key].text
        if default is None:
            raise self.start.error(f"this segment has no {key}")
        return default

    def word(self, key: str, default: str | None = None) -> str:
        """A value that is one of the standard's words, in capitals."""
        return self.get(key, default).upper()

    def number(self, key: str, unit: str) -> float:
        """A value in the `unit` that the standard fixes for it. Zero unless given."""
        line = self.metadata.get(key)
        return line.number(without_unit(line, unit)) if line else 0.0

    def date(self, key: str) -> str | None:
        line = self.metadata.get(key)
        return line.date(line.text) if line and line.text else None

    def unknown(self, known: str) -> list[str]:
        """A warning for each key that the pattern `known` does not match."""
        return [
            f"{line.file}: {quoted(key)} is not a keyword of the standard, and was not applied"
            for key, line in self.metadata.items()
            if not re.fullmatch(known, key)
        ]


def without_unit(line: Line, unit: str) -> str:
    """The text before any [unit], which can only repeat the one that the standard fixes."""
    if not (stated := _UNIT.search(line.text)):
        return line.text
    if stated[1].strip().lower() not in (unit, "", "n/a"):
        raise line.error(
            f"the standard has this value in {unit or 'no unit'}, not in {quoted(stated[1])}"
        )
    return line.text[: stated.start()]


def key_and_value(line: Line) -> tuple[str, str]:
    key, equals, value = line.text.partition("=")
    if not (equals and key.strip()):
        raise line.error(f"expected KEYWORD = value, but found {quoted(line.text)}")
    return key.strip().upper(), value.strip()


def read_segments(path: str | Path, kind: str) -> list[Segment]:
    """The segments of a message of this kind, without their comments."""
    name, text = Path(path).name, read_text(path)
    if re.match(r"\s*<", text):
        return _from_xml(name, text, kind)
    segments = _from_kvn(split_lines(name, text), kind)
    segments[-1].ends_mid_line = not text[-1].isspace()
    return segments


def _from_kvn(lines: list[Line], kind: str) -> list[Segment]:
    segments: list[Segment] = []
    in_metadata = False
    for line in lines:
        word = line.text.upper()
        if word.startswith("COMMENT"):
            continue
        if word == ("META_STOP" if in_metadata else "META_START"):
            in_metadata = not in_metadata
            if in_metadata:
                segments.append(Segment(line))
        elif in_metadata:
            key, value = key_and_value(line)
            segments[-1].declare(key, line._replace(text=value))
        elif segments:
            segments[-1].data.append(line)
        elif (other := re.match(r"CCSDS_(\w+)_VERS", word)) and other[1] != kind:
            raise line.error(f"this is a CCSDS {other[1]}, but {kind} was expected")
    if not segments:
        raise InputError(f"{lines[0].file} has no META_START, so it is not a CCSDS {kind}")
    if in_metadata:
        raise segments[-1].start.error("this segment has no META_STOP: the file was cut short")
    return segments


def _from_xml(name: str, text: str, kind: str) -> list[Segment]:
    try:
        root = parse_xml(text)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    messages = [each for each in (root, *root) if each.tag.upper() == kind]  # alone or in an NDM
    segments = [
        _xml_segment(name, element, kind)
        for message in messages
        for body in _children(name, message, "BODY", ignored="HEADER")
        for element in _children(name, body, "SEGMENT")
    ]
    if not segments:
        raise InputError(f"{name}: this XML is a {quoted(root.tag)} with no CCSDS {kind} segment")
    return segments


def _xml_segment(name: str, element: Element, kind: str) -> Segment:
    segment = Segment(Line(name, element.line, ""))
    for part in _children(name, element, "METADATA", "DATA"):
        if part.tag.upper() == "METADATA":
            for key, value in _values(name, part):
                segment.declare(key, value)
        elif kind == "OEM":
            states = _children(name, part, "STATEVECTOR", ignored="COVARIANCEMATRIX")
            segment.data += (_xml_record(name, state, _STATE) for state in states)
        else:
            records = [_xml_record(name, each) for each in _children(name, part, "OBSERVATION")]
            start, stop = (Line(name, part.line, word) for word in ("DATA_START", "DATA_STOP"))
            segment.data += [start, *records, stop]
    return segment


def _children(name: str, parent: Element, *tags: str, ignored: str = "") -> Iterator[Element]:
    """Any other child could hold data, or stand for data in another file."""
    for child in parent:
        if child.tag.upper() in tags:
            yield child
        elif child.tag.upper() not in ("COMMENT", ignored):
            line = Line(name, child.line, "")
            raise line.error(f"{quoted(child.tag)} does not belong in {quoted(parent.tag)}")


def _values(name: str, parent: Element) -> Iterator[tuple[str, Line]]:
    for child in parent:
        if child.tag.upper() != "COMMENT":
            unit = f" [{child.attrib['units']}]" if "units" in child.attrib else ""
            yield child.tag.upper(), Line(name, child.line, (child.text or "").strip() + unit)


def _xml_record(name: str, element: Element, units: dict[str, str] | None = None) -> Line:
    """A state whose parts have these `units`, or else one reading, as KVN would spell it."""
    line, pairs = Line(name, element.line, ""), list(_values(name, element))
    values = dict(pairs)
    if len(values) < len(pairs):
        raise line.error(f"this {element.tag} gives a value twice")
    if lacking := [key for key in ("EPOCH", *(units or ())) if key not in values]:
        raise line.error(f"this {element.tag} has no {lacking[0]}")
    epoch = values.pop("EPOCH")
    date = epoch.date(epoch.text)
    if units:
        numbers = (values[key].number(without_unit(values[key], units[key])) for key in units)
        return line._replace(text=" ".join([date, *map(repr, numbers)]))
    if len(values) != 1:
        raise line.error("an observation needs an EPOCH and one value")
    ((keyword, value),) = values.items()
    return value._replace(text=f"{keyword} = {date} {value.text}")
