"""The one table reader: columns by name, in SI, in order."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrecon.io._columns import Column, ColumnReader, is_missing
from jaxrecon.io._containers import read_frame
from jaxrecon.io._delimited import read_delimited
from jaxrecon.io._errors import InputError
from jaxrecon.io._netcdf import read_netcdf
from jaxrecon.io._paths import decode, find_file, is_code_page_assumed, read_bytes
from jaxrecon.io._pds import is_label, label_beside, read_pds
from jaxrecon.io._sheet import Request, Sheet, check_size
from jaxrecon.io._times import Time
from jaxrecon.io._workbook import read_workbook

_TIME = "<time>"  # no caller's key
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook; save it as xlsx or CSV",
    b"CDF\x05": "netCDF in its 64-bit data form; convert it to netCDF 4",
    b"PAR1": "Parquet; read it with pandas and pass the frame, or save it as CSV",
    b"%PDF": "a PDF; save the table as CSV",
}


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Columns in SI, with NaN for a missing value. `len` counts the rows."""

    name: str
    columns: Mapping[str, NDArray[Any]]
    time: NDArray[np.float64]  # empty if no time column was asked for
    dated: bool  # whether `time` came from dates, and so counts from 2000-01-01T00:00
    notes: tuple[str, ...]  # what had to be mended
    files: tuple[Path, ...]
    _lines: NDArray[np.integer]
    _line_word: str = "line"
    time_scale: str = ""  # of the dates, if the file declares it

    def __getitem__(self, key: str) -> NDArray[Any]:
        return self.columns[key]

    def __contains__(self, key: str) -> bool:
        return key in self.columns

    def get(self, key: str, default: Any = None) -> Any:
        """An optional column, or `default` if the file has none."""
        return self.columns.get(key, default)

    def __len__(self) -> int:
        return len(self._lines)

    def __repr__(self) -> str:
        return f"{self.name}: {len(self)} rows of {', '.join(self.columns)}"

    def where(self, row: int) -> str:
        """A row's place in the file, for a message."""
        return f"{self.name}, {self._line_word} {self._lines[row]}"

    def seconds(self, time: Time, key: str = "the time") -> float:
        """A time from a case on this table's clock. Both must be dates, or both seconds."""
        if time.dated != self.dated:
            forms = ("in seconds", "a date")
            raise InputError(
                f"{key} is {forms[time.dated]}, but each time in {self.name} is"
                f" {forms[self.dated]}; give both in the same form"
            )
        return time.seconds


def read_table(
    source: str | os.PathLike[str] | pd.DataFrame,
    columns: Mapping[str, str | Column],
    *,
    time: str | None = None,
    sort_by: str | None = None,
    repeats: bool | Sequence[str] = False,
    missing: Sequence[float | str] = (),
    sheet: str | None = None,
    header: Sequence[str] | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read columns from text, a PDS3 or PDS4 label, xlsx, netCDF or a data frame.

    Any file may be gzipped. Values that it flags as bad, or declares invalid, are NaN.

    `columns` maps each name to a unit like the one expected (`""` for a plain number), to `TEXT`
    or to a `Column`. Rows are put in the order of the `time` column, or of the key `sort_by`,
    and exact repeats are dropped. Different rows at one time are refused, unless `repeats` is
    true or names the keys that tell them apart. The other arguments settle what a file leaves open.
    """
    wanted = {key: Column(c) if isinstance(c, str) else c for key, c in columns.items()}
    if time is not None:
        wanted = {_TIME: Column("s", name=time), **wanted}
    if decimal not in (None, ".", ","):
        raise InputError('decimal must be "." or ","')
    requests = {key: (c.name or key, c.unit) for key, c in wanted.items()}
    raw = _open(source, list(requests.values()), sheet, header, encoding)
    if not len(raw.lines):
        raise InputError(f"{raw.name}: has no rows of data")
    reader = ColumnReader(raw, requests, missing, decimal, date_format)
    values: dict[str, NDArray[Any]] = {}
    problems: list[str] = []
    for key, column in wanted.items():
        try:
            if column.required or reader.has(key):
                values[key] = reader.times(key) if key == _TIME else reader.read(key, column)
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    axis = _TIME if time is not None else sort_by
    rows = _rows_in_use(raw, values, axis if axis in values else None, time or sort_by)
    for key, column in wanted.items():
        if not column.gaps and key in values and (gaps := is_missing(values[key][rows])).any():
            raise InputError(f"{raw.where(rows[gaps][0])}: {requests[key][0]} has no value")
    if axis in values:
        rows = _ordered(raw, values, rows, axis, repeats, time or axis)
    values = {key: column[rows] for key, column in values.items()}
    times = values.pop(_TIME, np.empty(0))
    notes, files = tuple(raw.notes), tuple(raw.files)
    return Table(
        raw.name,
        values,
        times,
        reader.dated,
        notes,
        files,
        raw.lines[rows],
        raw.line_word,
        reader.time_scale,
    )


def _open(
    source: Any,
    requests: Sequence[Request],
    sheet: str | None,
    header: Sequence[str] | None,
    encoding: str | None,
) -> Sheet:
    """The format is told from the file's first bytes, not from its name."""
    if isinstance(source, pd.DataFrame):
        return read_frame(source)
    path = find_file(os.fspath(source), Path())
    head = read_bytes(path, count=4096)
    for signature, description in _UNREAD.items():
        if head.startswith(signature):
            raise InputError(f"{path.name}: is {description}")
    if head.startswith(b"PK\x03\x04"):
        raw = read_workbook(path, requests, header, sheet)
    elif head.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
        raw = read_netcdf(path, requests, is_hdf=head[1:4] == b"HDF")
    elif label := (path if is_label(head) else None if header else label_beside(path)):
        raw = read_pds(label, requests, sheet)
    else:
        lines, assumed = _text_lines(path, encoding)
        raw = read_delimited(path.name, lines, requests, header)
        raw.code_page_assumed = assumed
    raw.files.append(path)
    return raw


def _text_lines(path: Path, encoding: str | None) -> tuple[list[str], bool]:
    content = read_bytes(path)
    assumed, text = not encoding and is_code_page_assumed(content), decode(content, path, encoding)
    del content
    check_size(path.name, rows=text.count("\n"))
    return text.split("\n"), assumed


def _rows_in_use(
    raw: Sheet, values: Mapping[str, NDArray[Any]], axis: str | None, axis_name: str | None
) -> NDArray[np.intp]:
    used = np.zeros(len(raw.lines), bool)
    for column in values.values():
        used |= ~is_missing(column)
    if axis is not None and (adrift := np.flatnonzero(used & is_missing(values[axis]))).size:
        used[adrift] = False
        raw.notes.append(
            f"{len(adrift)} row(s) with no {axis_name} were left out, the first at"
            f" {raw.where(adrift[0])}."
        )
    if not used.any():
        raise InputError(f"{raw.name}: has no rows of data")
    return np.flatnonzero(used)


def _ordered(
    raw: Sheet,
    values: Mapping[str, NDArray[Any]],
    rows: NDArray[np.intp],
    axis: str,
    repeats: bool | Sequence[str],
    axis_name: str,
) -> NDArray[np.intp]:
    """The rows in order along `axis`, each once. The file's own order changes nothing."""
    if (np.diff(values[axis][rows]) > 0).all():
        return rows
    identity = [axis, *(() if isinstance(repeats, bool) else (k for k in repeats if k in values))]
    keys = [*identity, *(key for key in values if key not in identity)]
    frame = pd.DataFrame({key: values[key][rows] for key in keys}, index=rows)
    frame = frame.drop_duplicates().sort_values(keys, kind="stable")
    if repeats is not True and (clashes := np.flatnonzero(frame.duplicated(identity))).size:
        first, second = sorted(frame.index[clashes[0] - 1 : clashes[0] + 1])
        raise InputError(
            f"{raw.where(second)}: has the same {axis_name} as {raw.line_word} {raw.lines[first]}"
            " but different values; remove or correct one of them"
        )
    return frame.index.to_numpy()
