"""XML that stands on its own: no entities, and nothing fetched from elsewhere."""

from collections.abc import Iterator
from typing import TYPE_CHECKING
from xml.etree import ElementTree
from xml.parsers import expat

from jaxrecon.io._errors import InputError

_MAX_DEPTH = 100
_MAX_ELEMENTS = 10_000_000


class Element(ElementTree.Element):
    """An element that knows its line. Its tag has no namespace."""

    __slots__ = ("line",)
    line: int

    if TYPE_CHECKING:

        def __iter__(self) -> Iterator["Element"]: ...


def parse_xml(text: str) -> Element:
    """The root element. ElementTree's own parser would expand entities, and give no lines."""
    if text.count("<") - text.count("</") > _MAX_ELEMENTS:
        raise InputError(f"has more than the limit of {_MAX_ELEMENTS:,} XML elements")
    body = text.lstrip()
    skipped = text.count("\n", 0, len(text) - len(body))
    parser, builder = expat.ParserCreate(), ElementTree.TreeBuilder(element_factory=Element)
    opened: list[str] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        opened.append(tag.rpartition(":")[2])
        if len(opened) > _MAX_DEPTH:
            raise InputError(f"its XML is nested more than {_MAX_DEPTH} deep")
        element = builder.start(opened[-1], attributes)
        element.line = parser.CurrentLineNumber + skipped  # type: ignore[attr-defined]

    def doctype(name: str, system: str | None, public: str | None, has_subset: bool) -> None:
        if system or public or has_subset:
            raise InputError("XML entities and outside references are refused; remove the DOCTYPE")

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: builder.end(opened.pop())
    parser.CharacterDataHandler = builder.data
    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(body, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise InputError(f"is not valid XML at line {error.lineno + skipped}: {cause}") from error
    return builder.close()  # type: ignore[return-value]
