"""What PDS3 and PDS4 labels have in common: a table's layout, and its special values."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from jaxrecon.io._errors import InputError, quoted
from jaxrecon.io._numbers import MISSING, read_number
from jaxrecon.io._sheet import Field, check_size

MAX_LABEL_BYTES = 2**24
_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "bar": "|"}
_BASED = re.compile(r"(2|8|16)#([-+]?[0-9a-f]{1,64})#|0x([0-9a-f]{1,16})", re.IGNORECASE)


class Slot(NamedTuple):
    """A column, where it lies in a row (from zero), and the label's name for its type."""

    field: Field
    start: int
    stop: int
    data_type: str
    constants: tuple[tuple[str, str], ...] = ()  # the label's key, and its value as written
    bit_mask: str = ""

    @property
    def is_text(self) -> bool:
        return bool(re.search("(?i)character|string", self.data_type))


@dataclass(frozen=True)
class Layout:
    """One table, as its label describes it."""

    name: str
    file: str
    rows: int
    slots: list[Slot]
    skip_lines: int = 0
    skip_bytes: int = 0
    record_bytes: int = 0
    delimiter: str | None = None
    binary: bool = False
    is_pds3: bool = False
    fault: InputError | None = None  # raised only if this is the table that is wanted

    @property
    def headings(self) -> list[str]:
        return [slot.field.heading for slot in self.slots]


def delimiter_named(name: object) -> str:
    return _DELIMITERS[re.split(r"[ _]", str(name).lower())[-1]]


def repeated(slots: Iterable[Slot], count: int, start: int, stride: int) -> Iterator[Slot]:
    """The columns of a group, container or array. Its repeats are NAME_1, NAME_2 and so on."""
    slots = list(slots)
    check_size("the table", columns=count * max(len(slots), 1))
    for index in range(count):
        for slot in slots:
            name, _, inner = slot.field.heading.partition("\0")
            heading = f"{name}\0_{index + 1}{inner}" if count > 1 else slot.field.heading
            shift = start + index * stride
            yield slot._replace(
                field=replace(slot.field, heading=heading),
                start=slot.start + shift,
                stop=slot.stop + shift,
            )


def with_slots(layout: Layout, slots: Iterable[Slot]) -> Layout:
    """`layout` with its columns under distinct names, or with the fault that they have."""
    found: list[Slot] = []
    try:
        for slot in slots:
            found.append(slot)
            check_size("the table", columns=len(found))
    except InputError as fault:
        layout = replace(layout, fault=fault)
    names = [slot.field.heading.replace("\0", "") for slot in found]
    for index, name in enumerate(names):
        heading = f"{name}_{names[: index + 1].count(name)}" if names.count(name) > 1 else name
        found[index] = found[index]._replace(field=replace(found[index].field, heading=heading))
    return replace(layout, slots=found)


def based_integer(text: str) -> int | None:
    """The value of 16#FF7F# or 0xFF7F."""
    match = _BASED.fullmatch(text.strip())
    try:
        return match and int(match[2] or match[3], int(match[1] or 16))
    except ValueError:
        return None


def plain_value(text: str) -> float | None:
    """What a constant stands for in a column of text."""
    based = based_integer(text)
    return read_number(text, ".") if based is None else float(based)


def with_constants(slot: Slot, value_of: Callable[[str], float | None] = plain_value) -> Field:
    """The column's field, with its flags for bad values and its valid range, as stored values."""
    missing: list[float | str] = []
    doubts, limits = list(slot.field.doubts), {"minimum": -math.inf, "maximum": math.inf}
    for key, text in slot.constants:
        value, limit = value_of(text), key.lower().removeprefix("valid_")
        if limit not in limits:
            missing += [text] if value is None else [value] + [text] * slot.is_text
        elif value is not None:
            limits[limit] = value
        elif text.lower() not in MISSING:
            doubts.append(f"its {key} = {quoted(text)} is not a number, and was not applied")
    low, high = limits.values()
    if (slot.field.scale, slot.field.offset) != (1, 0) and math.isfinite(min(-low, high)):
        doubts.append("its valid range was applied before its scaling; PDS leaves the order open")
    return replace(slot.field, missing=tuple(missing), valid=(low, high), doubts=tuple(doubts))
