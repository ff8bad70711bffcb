"""Numbers from cells of text, with either decimal mark and never a guess between them."""

import re
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from jaxrecon.io._errors import InputError, quoted
from jaxrecon.io._sheet import Cells

MISSING = frozenset(
    {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "nat", "null", "none", "unk", "-", "--"}
)
_PLAIN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?", re.ASCII)
_GROUPS = " '\u00a0\u202f\u2009\u2019"
_GROUPED = {
    mark: re.compile(
        rf"[-+]?[1-9]\d{{0,2}}([{other}{_GROUPS}])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?"
    )
    for mark, other in (".,", ",.")
}
_SPELLING = str.maketrans({"\u2212": "-", "\u2013": "-", "d": "e"})


def read_number(cell: str, mark: str) -> float | None:
    """The number in a cell whose decimal mark is `mark`, or None if it holds none."""
    cell = cell.lower().translate(_SPELLING)
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^-+\d{mark}]", "", cell)
    if mark == ",":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    return float(cell) if len(cell) < 400 and _PLAIN.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return read_number(cell, ".") is not None or read_number(cell, ",") is not None


def decimal_mark(columns: Iterable[Cells]) -> str | None:
    """The one mark that the cells prove. None if they prove both, or could mean either."""
    texts = [cells for cells in columns if cells.dtype.kind == "T"]
    if not any(_contains(cells, ",") for cells in texts):
        return "."
    proven: set[str] = set()
    for cells in texts:
        for cell in cells[:: len(cells) // 20_000 + 1].tolist():
            marks = [mark for mark in ".," if read_number(cell, mark) is not None]
            proven.update(marks if len(marks) == 1 else ())
    return proven.pop() if len(proven) == 1 else None


def mark_of_column(cells: Cells, of_table: str | None) -> str | None:
    """The table's mark, unless this column has the other one and does not prove it a separator."""
    if of_table and not _contains(cells, "," if of_table == "." else "."):
        return of_table
    return of_table if decimal_mark([cells]) == of_table else None


def parse_numbers(
    cells: Cells, mark: str | None, where: Callable[[int], str]
) -> NDArray[np.float64]:
    """A column of numbers, NaN where a cell is empty. With no `mark`, each cell must be clear."""
    if mark and not _contains(cells, "_", "," if mark == "." else "."):
        try:
            plain = cells if mark == "." else np.strings.replace(cells, ",", ".")
            return np.where(plain == "", "nan", plain).astype(float)
        except ValueError:
            pass
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells.tolist()):
        if not cell:
            continue
        readings = {read_number(cell, each) for each in mark or ".,"} - {None}
        if len(readings) > 1:
            raise InputError(
                f"{where(row)}: {quoted(cell)} may have a decimal mark or a thousands separator;"
                ' give the file decimal = "," or decimal = "."'
            )
        if not readings:
            advice = f"if it marks a gap, give the file missing = [{quoted(cell)}]"
            if re.search(r"\d", cell) and not cell.startswith("#"):
                advice = "write it like -1234.5, with any unit in the header"
            raise InputError(f"{where(row)}: {quoted(cell)} is not a number; {advice}")
        values[row] = readings.pop()
    return values


def _contains(cells: Cells, *letters: str) -> bool:
    return any((np.strings.find(cells, letter) >= 0).any() for letter in letters)
