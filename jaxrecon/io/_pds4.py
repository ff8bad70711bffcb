"""What a PDS4 label says about its tables."""

import re
from collections.abc import Iterator

from jaxrecon.io._errors import quoted
from jaxrecon.io._labels import Layout, Slot, delimiter_named, repeated, with_slots
from jaxrecon.io._sheet import Field
from jaxrecon.io._xml import Element, parse_xml

_SPECIAL = re.compile(r"\w+_constant|(high|low)_\w+_saturation|valid_(minimum|maximum)")
# Parts of a field that are applied, or that only describe.
_KNOWN = re.compile(
    r"name|description|unit|data_type|field_(number|location|length|format)|maximum_field_length"
    r"|validation_format|scaling_factor|value_offset|local_identifier"
    r"|Special_Constants|Field_Statistics|Packed_Data_Fields"
)


def pds4_tables(text: str) -> Iterator[Layout]:
    for area in parse_xml(text):
        for table in area:
            records = [child for child in table if child.tag.startswith("Record_")]
            if not table.tag.startswith("Table_") or not records:
                continue
            delimiter, binary = _value(table, "field_delimiter", ""), table.tag == "Table_Binary"
            layout = Layout(
                _value(table, "name", _value(table, "local_identifier", table.tag)),
                _value(area, "File/file_name"),
                int(_value(table, "records")),
                [],
                skip_bytes=int(_value(table, "offset", "0")),
                record_bytes=int(_value(records[0], "record_length")) if binary else 0,
                delimiter=delimiter_named(delimiter) if delimiter else None,
                binary=binary,
            )
            yield with_slots(layout, _slots(records[0]))


def _slots(parent: Element) -> Iterator[Slot]:
    for child in parent:
        if child.tag.startswith("Field_"):
            yield _slot(child)
        elif child.tag.startswith("Group_Field_"):
            count, length = int(_value(child, "repetitions")), _value(child, "group_length", "0")
            start = int(_value(child, "group_location", "1")) - 1
            yield from repeated(_slots(child), count, start, int(length) // max(count, 1))


def _slot(column: Element) -> Slot:
    special = [each for child in column if child.tag == "Special_Constants" for each in child]
    unknown = [each for each in special if not _SPECIAL.fullmatch(each.tag)]
    unknown += [child for child in column if not _KNOWN.fullmatch(child.tag)]
    field = Field(
        _value(column, "name"),
        _value(column, "unit", ""),
        scale=float(_value(column, "scaling_factor", "1")),
        offset=float(_value(column, "value_offset", "0")),
        doubts=tuple(
            f"its {quoted(each.tag)} is not understood, and was not applied" for each in unknown
        ),
    )
    start = int(_value(column, "field_location", "1")) - 1
    return Slot(
        field,
        start,
        start + int(_value(column, "field_length", "0")),
        _value(column, "data_type", ""),
        tuple((each.tag, (each.text or "").strip()) for each in special if each not in unknown),
    )


def _value(element: Element, path: str, default: str | None = None) -> str:
    text = element.findtext(path, default)
    if text is None:
        raise KeyError(path)
    return text.strip()
