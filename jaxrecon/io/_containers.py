"""Tables in pandas frames, and Python's values as the text of cells."""

import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxrecon.io._sheet import TEXT_CELLS, Cells, Field, Sheet, check_size


def read_frame(frame: pd.DataFrame) -> Sheet:
    """Units come from the column names, from a second header level, or from `attrs["units"]`."""
    check_size("the data frame", *frame.shape)
    units = frame.attrs.get("units")
    units = units if isinstance(units, dict) else {}
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    fields = [
        Field(str(name[0]), str(name[-1]))
        if isinstance(name, tuple)
        else Field(str(name), "s" if dtype.kind == "m" else str(units.get(name, "")))
        for name, dtype in frame.dtypes.items()
    ]
    rows = np.arange(len(frame))
    return Sheet("the data frame", fields, lambda i: _cells(frame.iloc[:, i]), rows, "row")


def _cells(column: pd.Series) -> Cells:
    kind = column.dtype.kind
    if kind == "M":
        return pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy()
    if kind == "m":
        return column.dt.total_seconds().to_numpy()
    if kind in "fiub":
        return column.to_numpy(float, na_value=np.nan)
    return text_cells(column)


def text_cells(cells: Iterable[Any]) -> Cells:
    return np.array([cell_text(cell) for cell in cells], TEXT_CELLS)


def cell_text(cell: Any) -> str:
    if cell is None:
        return ""
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if isinstance(cell, datetime.timedelta):
        return f"{'-' * (cell.days < 0)}PT{abs(cell.total_seconds()):.9f}S"
    return " ".join((cell.decode("latin-1") if isinstance(cell, bytes) else str(cell)).split())
