"""What a PDS3 label says about its tables. pdr parses the label's language."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxrecon.io._errors import InputError, quoted
from jaxrecon.io._labels import (
    MAX_LABEL_BYTES,
    Layout,
    Slot,
    delimiter_named,
    repeated,
    with_slots,
)
from jaxrecon.io._paths import find_file, read_text
from jaxrecon.io._sheet import Field
from jaxrecon.io._units import conversion

_SPECIAL = re.compile(
    r"(CORE_)?((MISSING|INVALID|NULL|UNKNOWN|NOT_APPLICABLE|INFINITY)(_CONSTANT)?"
    r"|(HIGH|LOW)_(INSTR?|REPR)_SAT(URATION)?|VALID_(MINIMUM|MAXIMUM|RANGE))"
)
# Keys that are applied, or that only describe.
_KNOWN = re.compile(
    r"NAME|ALIAS(_NAME)?|\^?DESCRIPTION|NOTE|(COLUMN|FIELD)_NUMBER|DATA_TYPE|FORMAT|UNITS?"
    r"|START_BYTE|BYTES|ITEM(S|_BYTES|_OFFSET|_TYPE)|SCALING_FACTOR|OFFSET|BIT_(MASK|COLUMN)"
    r"|(DERIVED_)?(MINIMUM|MAXIMUM)|(MINIMUM_|MAXIMUM_)?SAMPLING_PARAMETER\w*|END_OBJECT"
)
_BASED = re.compile(r"(=\s*)(\d+#[-+]?\w+#)")


def _parse(text: str) -> Any:
    from pdr.parselabel.pds3 import parse_pvl

    end = re.search(r"(?m)^END[ \t]*$", text)
    # pdr would turn 16#FF7FFFFB# into an integer, where it may be the bits of a real.
    text = _BASED.sub(r"\1'\2'", text[: end.end()] if end else text)
    with warnings.catch_warnings(action="ignore"):
        return parse_pvl(text, deduplicate_pointers=False)[0]


def pds3_tables(text: str, label: Path, files: list[Path]) -> Iterator[Layout]:
    """Each table's layout. The format files that it includes are added to `files`."""
    root = _parse(text)
    for block in (root, *root.getall("FILE", [])):
        for name, table in block.items():
            if name.endswith(("TABLE", "SERIES", "SPREADSHEET")) and not name.startswith("^"):
                yield _layout(block, name, table, label, files)


def _layout(block: Any, name: str, table: Any, label: Path, files: list[Path]) -> Layout:
    pointer = block[f"^{name}"]
    file, start = pointer if isinstance(pointer, tuple | list) else (pointer, 1)
    if not isinstance(file, str):
        file, start = label.name, file
    fault, entries = None, []
    try:
        entries = list(_entries(table, label, files))
    except InputError as error:
        fault = error
    keys = dict(entries) | dict(table)
    prefix, row, suffix = (
        int(_number(keys.get(f"ROW_{part}BYTES"), 0)) for part in ("PREFIX_", "", "SUFFIX_")
    )
    in_bytes, record = isinstance(start, dict), int(_number(block.get("RECORD_BYTES"), 0))
    binary = str(keys.get("INTERCHANGE_FORMAT")).upper() == "BINARY"
    if "COLUMN" in str(keys.get("TABLE_STORAGE_TYPE", "")).upper():
        fault = InputError("a table that is stored by columns is not read")
    layout = Layout(
        name,
        file,
        int(keys["ROWS"]),
        [],
        skip_lines=0 if in_bytes else int(start) - 1,
        skip_bytes=int(start["value"]) - 1 if in_bytes else (int(start) - 1) * record,
        record_bytes=prefix + row + suffix if binary and row else record,
        delimiter=delimiter_named(keys["FIELD_DELIMITER"]) if "SPREADSHEET" in name else None,
        binary=binary,
        is_pds3=True,
        fault=fault,
    )
    shared = {key: value for key, value in entries if _SPECIAL.fullmatch(key)}
    return with_slots(layout, _slots(entries, shared, prefix, label, files))


def _entries(block: Any, label: Path, files: list[Path]) -> Iterator[tuple[str, Any]]:
    """A block's keys and values, with its format files read in their place."""
    for key, value in block.items():
        if key == "^STRUCTURE":
            files.append(_structure_file(value, label))
            if len(files) > 100:
                raise InputError(f"{value} includes itself")
            included = _parse(read_text(files[-1], limit=MAX_LABEL_BYTES))
            yield from _entries(included, label, files)
        else:
            yield key, value


def _structure_file(name: str, label: Path) -> Path:
    """A format file lies beside its label, or in its volume's LABEL folder."""
    places = [(name, label.parent)] + [(f"label/{name}", up) for up in label.resolve().parents]
    for relative, folder in places:
        for suffix in ("", ".gz"):
            try:
                return find_file(relative + suffix, folder)
            except InputError:
                continue
    raise InputError(f"its format file {quoted(name)} is missing; put it beside the label")


def _slots(
    entries: list[tuple[str, Any]],
    shared: dict[str, Any],
    shift: int,
    label: Path,
    files: list[Path],
) -> Iterator[Slot]:
    for key, value in entries:
        if key not in ("COLUMN", "FIELD", "CONTAINER"):
            continue
        start, size = shift + int(_number(value.get("START_BYTE"), 1)) - 1, value.get("BYTES")
        if key == "CONTAINER":
            inner = _slots(list(_entries(value, label, files)), shared, 0, label, files)
            yield from repeated(inner, int(value["REPETITIONS"]), start, int(_number(size, 0)))
        else:
            items = int(_number(value.get("ITEMS"), 1))
            size = int(_number(value.get("ITEM_BYTES"), _number(size, 0) // items))
            stride = int(_number(value.get("ITEM_OFFSET"), size))
            yield from repeated([_slot(shared | dict(value), size)], items, start, stride)


def _slot(column: dict[str, Any], size: int) -> Slot:
    unit = str(column.get("UNIT", column.get("UNITS", "")))
    constants, doubts = [], []
    for key, value in column.items():
        try:
            if _SPECIAL.fullmatch(key):
                constants += _constants(key.removeprefix("CORE_"), value, unit)
            elif not _KNOWN.fullmatch(key):
                raise InputError("not a keyword of a column")
        except InputError:
            doubts.append(f"its {key} = {quoted(value)} is not understood, and was not applied")
    field = Field(
        str(column["NAME"]),
        unit,
        scale=_number(column.get("SCALING_FACTOR"), 1.0),
        offset=_number(column.get("OFFSET"), 0.0),
        doubts=tuple(doubts),
    )
    data_type = str(column.get("DATA_TYPE", column.get("ITEM_TYPE", ""))).upper()
    return Slot(field, 0, size, data_type, tuple(constants), str(column.get("BIT_MASK", "")))


def _constants(key: str, value: Any, unit: str) -> list[tuple[str, str]]:
    values = list(value) if isinstance(value, tuple | list | set) else [value]
    keys = ["VALID_MINIMUM", "VALID_MAXIMUM"] if key == "VALID_RANGE" else [key] * len(values)
    if len(keys) != len(values) or (key.startswith("VALID_M") and len(values) > 1):
        raise InputError("not one limit")
    return [(name, _in_unit(each, unit)) for name, each in zip(keys, values, strict=True)]


def _in_unit(value: Any, unit: str) -> str:
    """A constant as text. One with a unit of its own is taken to the column's."""
    if not isinstance(value, dict):
        return str(value)
    if not unit or value["units"].casefold() == unit.casefold():
        return str(value["value"])
    own, wanted = conversion(value["units"], unit), conversion(unit, unit)
    return f"{(value['value'] * own.scale + own.offset - wanted.offset) / wanted.scale:.15g}"


def _number(value: Any, default: float) -> float:
    value = value["value"] if isinstance(value, dict) else value
    return default if value in (None, "N/A") else float(value)
