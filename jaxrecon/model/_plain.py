"""Numbers as people hold them, made plain: no masks, no None, no foreign byte order."""

import sys
from datetime import date, timedelta
from numbers import Number
from typing import Any

import jax
import numpy as np

_PYTHON_NUMBERS = {float, int, bool}
_NOT_A_NUMBER = float("nan")


def is_missing(value: Any) -> bool:
    pandas = sys.modules.get("pandas")  # if it is not loaded, none of its values can exist
    return (
        value is None
        or value is np.ma.masked
        or (pandas is not None and (value is pandas.NA or value is pandas.NaT))
    )


def plain_numbers(value: Any, field: str) -> Any:
    """The same numbers in a form that JAX takes, with NaN for each missing one.

    Time differences become seconds. Python's numbers and lists stay so, and keep their weak type.
    """
    if type(value) in _PYTHON_NUMBERS or isinstance(value, jax.Array):
        return value
    if is_missing(value):
        return _NOT_A_NUMBER
    if isinstance(value, list | tuple):
        return _plain_rows(value, field)
    if isinstance(value, np.ma.MaskedArray):
        hidden = np.ma.getmaskarray(value)
        given = np.where(hidden, np.nan, value.data) if value.dtype == object else value.data
        return np.where(hidden, np.nan, plain_numbers(given, field))
    if hasattr(value, "__array__") or isinstance(value, range):
        return _plain_array(np.asarray(value), field)
    if isinstance(value, timedelta):
        return value / timedelta(seconds=1)
    if isinstance(value, Number) and not isinstance(value, complex):
        return int(value) if isinstance(value, int) else float(value)  # type: ignore[arg-type]
    if isinstance(value, str | bytes):
        raise TypeError(
            f"{field} must be an array of numbers, and holds the text {value!r}. Convert it, as "
            "pandas.to_numeric and pandas.to_datetime do, or leave it out"
        )
    if isinstance(value, date):
        raise _holds_dates(field)
    return value


def _plain_rows(rows: list | tuple, field: str) -> Any:
    if set(map(type, rows)) <= _PYTHON_NUMBERS:
        return rows
    plain = [plain_numbers(row, field) for row in rows]
    whole = next((row for row in plain if row is not _NOT_A_NUMBER), _NOT_A_NUMBER)
    if any(row is _NOT_A_NUMBER for row in plain) and np.ndim(whole):
        gap = np.full(np.shape(whole), np.nan).tolist()  # one None stands for a whole row
        return [gap if row is _NOT_A_NUMBER else row for row in plain]
    return plain


def _plain_array(array: np.ndarray, field: str) -> Any:
    kind = array.dtype.kind
    if kind == "M":
        raise _holds_dates(field)
    if kind == "m":
        return np.asarray(array / np.timedelta64(1, "s"))
    if kind in "OUST":
        plain = plain_numbers(array.tolist(), field)
        try:
            return np.asarray(plain)
        except ValueError:
            raise TypeError(f"{field} must be an array, and its rows differ in length") from None
    if kind == "f" and array.itemsize > 8:
        return array.astype(np.float64)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _holds_dates(field: str) -> TypeError:
    return TypeError(
        f"{field} must be an array of numbers, and holds dates. Only the time may: subtract a "
        "date from them, which gives seconds, or leave them out"
    )
