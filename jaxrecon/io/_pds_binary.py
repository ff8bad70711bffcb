"""Binary PDS tables. pdr knows the types; the rows are cut here, so that flags meet raw values."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrecon.io._errors import InputError, quoted
from jaxrecon.io._labels import Layout, Slot, based_integer, with_constants
from jaxrecon.io._numbers import read_number
from jaxrecon.io._sheet import TEXT_CELLS, Cells, Field

# PDS3 reserves these for N/A and UNK, with no word in the label (Standards Reference, chapter 17).
_RESERVED = {
    "i2": (-32768, 32767),
    "u2": (65533, 65534),
    "i4": (-2147483648, 2147483647),
    "u4": (4294967293, 4294967294),
}
Decoder = Callable[[NDArray[Any]], NDArray[Any]]


def binary_rows(name: str, content: bytes, layout: Layout) -> NDArray[np.uint8]:
    """The table's bytes, a row to each record."""
    size, start = layout.record_bytes, layout.skip_bytes
    if start < 0 or any(not 0 <= slot.start < slot.stop <= size for slot in layout.slots):
        raise InputError(f"{name}: its label puts a column outside the row of {size} bytes")
    if layout.rows <= 0 or size <= 0:
        raise InputError(f"{name}: has no rows")
    if len(content) < start + layout.rows * size:
        raise InputError(
            f"{name}: has {len(content)} bytes where its label needs {start + layout.rows * size};"
            " was it cut short, or copied as text?"
        )
    return np.frombuffer(content, np.uint8, layout.rows * size, start).reshape(-1, size)


def binary_column(
    name: str, rows: NDArray[np.uint8], slot: Slot, is_pds3: bool
) -> tuple[Field, Cells]:
    """One column's stored values, and its field with its constants in the same terms."""
    dtype, decode = _type(name, slot, is_pds3)
    stored = np.ascontiguousarray(rows[:, slot.start : slot.stop]).view(dtype)[:, 0]
    if dtype.kind == "S":
        text = np.strings.decode(stored, "latin-1").astype(TEXT_CELLS)
        return with_constants(slot), np.strings.strip(text, ' "')

    def value_of(text: str) -> float | None:
        if (bits := based_integer(text)) is not None and 0 <= bits < 256**dtype.itemsize:
            pattern = np.array([bits], f"{dtype.str[0]}u{dtype.itemsize}")
            return float(decode(pattern.view(dtype))[0])
        value = read_number(text, ".") if bits is None else float(bits)
        if value is not None and decode(stored[:1]).dtype.str[1:] == "f4":
            return float(np.float32(value))
        return value

    with np.errstate(over="ignore", invalid="ignore"):
        field, values = with_constants(slot, value_of), decode(stored).astype(float)
    doubts = list(field.doubts)
    mask = based_integer(slot.bit_mask)
    if slot.bit_mask not in ("", "N/A") and mask != 256**dtype.itemsize - 1:
        if mask and 0 < mask < 256**dtype.itemsize and "UNSIGNED" in slot.data_type:
            values = np.where(np.isin(values, _numbers(field)), np.nan, stored & mask)
        else:
            doubts.append(f"its BIT_MASK = {quoted(slot.bit_mask)} was not applied")
    if is_pds3 and "INTEGER" in slot.data_type:
        reserved = np.isin(values, _RESERVED.get(dtype.str[1:], ()))
        reserved &= ~np.isin(values, _numbers(field))
        if (reserved := reserved & (field.valid[0] <= values) & (values <= field.valid[1])).any():
            doubts.append(
                f"PDS3 may mean N/A or UNK by {values[reserved][0]:.0f}, which was kept; if so,"
                f" give the file missing = [{values[reserved][0]:.0f}]"
            )
    return replace(field, doubts=tuple(doubts)), values


def _from_vax(stored: NDArray[Any]) -> NDArray[Any]:
    from pdr.pd_utils import convert_vax_reals

    description = pd.DataFrame({"NAME": ["value"], "DATA_TYPE": ["VAX_REAL"]})
    return convert_vax_reals(pd.DataFrame({"value": stored}), description)["value"].to_numpy()


def _numbers(field: Field) -> list[float]:
    return [value for value in field.missing if isinstance(value, float)]


def _type(name: str, slot: Slot, is_pds3: bool) -> tuple[np.dtype, Decoder]:
    """The stored type, and what makes numbers of it if NumPy cannot."""
    from pdr.datatypes import sample_types
    from pdr.np_utils import ibm32_to_np_f32, ibm64_to_np_f64
    from pdr.pds4_tools.reader.data_types import pds_to_numpy_type

    kind, size = slot.data_type.replace(" ", "_"), slot.stop - slot.start
    if kind.startswith(("ASCII_", "UTF8_")):
        return np.dtype(f"S{size}"), np.asarray
    # A string of bits is read as the whole number that it spells.
    kind = kind.replace("_BIT_STRING", "_UNSIGNED_INTEGER")
    kind = kind.replace("UnsignedBitString", f"UnsignedMSB{size}").replace(
        "UnsignedMSB1", "UnsignedByte"
    )
    try:
        dtype = np.dtype(sample_types(kind, size, True) if is_pds3 else pds_to_numpy_type(kind))
    except (KeyError, NotImplementedError, TypeError, ValueError):
        dtype = np.dtype("V1")
    if dtype.itemsize != size or dtype.kind not in "fiuS":
        raise InputError(
            f"{name}, column {quoted(slot.field.heading)}: {size} bytes of"
            f" {quoted(slot.data_type)} are not a type that is read"
        )
    decoders: dict[str, Decoder] = {
        "VAX_REAL": _from_vax,
        "IBM_REAL": ibm32_to_np_f32 if size == 4 else ibm64_to_np_f64,
    }
    return dtype, decoders.get(kind, np.asarray)
