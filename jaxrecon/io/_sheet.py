"""What every table format is reduced to, and how a column is found in it by name."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxrecon.io._errors import InputError
from jaxrecon.io._units import unit_of_suffix

MAX_ROWS = 10_000_000
MAX_COLUMNS = 2_000
TEXT_CELLS = np.dtypes.StringDType()

Cells = NDArray[Any]  # floats, datetime64 or strings
Request = tuple[str, str | None]  # a column's name, and the unit it must be like (None for text)


@dataclass(frozen=True)
class Field:
    """A column as its file describes it."""

    heading: str  # may end with a unit in brackets
    unit: str = ""  # from a units row, a label or an attribute
    missing: tuple[float | str, ...] = ()  # these and `valid` are stored values, before `scale`
    scale: float = 1.0
    offset: float = 0.0
    valid: tuple[float, float] = (-math.inf, math.inf)
    calendar: str = ""  # as CF names it
    time_scale: str = ""
    doubts: tuple[str, ...] = ()  # warnings for whoever reads this column


@dataclass
class Sheet:
    """A table's cells, before they are given a meaning."""

    name: str
    fields: Sequence[Field]
    cells: Callable[[int], Cells]  # of one column
    lines: NDArray[np.integer]  # where each row is in the file
    line_word: str = "line"
    files: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    code_page_assumed: bool = False

    def where(self, row: int) -> str:
        return f"{self.name}, {self.line_word} {self.lines[row]}"


def check_size(name: str, rows: int = 0, columns: int = 0) -> None:
    for count, limit, things in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if count > limit:
            raise InputError(f"{name}: has more than the limit of {limit:,} {things}")


def fold(name: str) -> str:
    """A name without its letter case, spaces and punctuation. A leading sign is kept."""
    name = unicodedata.normalize("NFKC", name).casefold().strip()
    return "_".join(re.findall(r"^[-+]|[^\W_]+", name))


def split_heading(heading: str) -> tuple[str, str]:
    """`speed [m/s]` or `speed (m/s)` as a name and a unit."""
    heading = heading.strip()
    opening = {"]": "[", ")": "(", "}": "{", ">": "<"}.get(heading[-1:])
    depth = 0
    for index in range(len(heading) - 1, -1, -1) if opening else ():
        depth += (heading[index] == heading[-1]) - (heading[index] == opening)
        if depth == 0:
            return heading[:index].strip(), heading[index + 1 : -1].strip()
    return heading, ""


def find_columns(headings: Sequence[str], request: Request) -> list[tuple[int, str]]:
    """The columns that a name can mean, each with the unit that its heading gives."""
    asked, like = request
    whole, name = fold(asked), fold(split_heading(asked)[0])
    parts = [split_heading(heading) for heading in headings]
    names = [fold(part[0]) for part in parts]
    found = [i for i, heading in enumerate(headings) if heading.strip() == asked.strip()]
    if whole != name:
        found = found or [i for i, heading in enumerate(headings) if fold(heading) == whole]
    if whole == name or not found:
        found = [i for i, other in enumerate(names) if other == name and name]
        exact = [i for i in found if parts[i][0] == split_heading(asked)[0]]
        found = exact or found  # "T" and "t" may both be there
    if like is None:
        return [(i, "") for i in found]
    if found:
        return [(i, parts[i][1] or _unit_in_name(names[i], like)) for i in found]
    suffixes = {
        i: unit_of_suffix(other[len(name) + 1 :], like)
        for i, other in enumerate(names)
        if other.startswith(name + "_")
    }
    return [(i, parts[i][1] or unit) for i, unit in suffixes.items() if unit]


def _unit_in_name(name: str, like: str) -> str:
    words = name.removesuffix("_std").split("_")[-5:]
    units = (unit_of_suffix("_".join(words[i:]), like) for i in range(1, len(words)))
    return next(filter(None, units), "")
