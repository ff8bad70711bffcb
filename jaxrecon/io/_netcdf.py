"""Tables in netCDF files, with what the CF conventions let a variable declare."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxrecon.io._containers import text_cells
from jaxrecon.io._errors import InputError, quoted
from jaxrecon.io._paths import MAX_FILE_BYTES, unpacked
from jaxrecon.io._sheet import Cells, Field, Request, Sheet, check_size, find_columns
from jaxrecon.io._units import conversion, is_blank, measures

# What the library leaves in cells that were never written. Bytes use all their values.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
# The names in capitals are those of space physics (ISTP).
_FILLS = ("_FillValue", "missing_value", "FILLVAL")
_LOWS, _HIGHS = ("valid_min", "VALIDMIN"), ("valid_max", "VALIDMAX")
_PACKING = ("scale_factor", "add_offset")
_FLAGS = ("flag_values", "flag_masks", "flag_meanings")
_APPLIED = {*_FILLS, *_LOWS, *_HIGHS, *_PACKING, *_FLAGS, "valid_range", "time_scale"}
_BEARS_ON_VALUES = re.compile(
    r"fill|missing|valid|flag|scal(e|ing)(?!m|typ)|offset|slope|intercept|bad|no_?data|saturat",
    re.IGNORECASE,
)
_BAD = {"bad", "fail", "failed", "failure", "invalid", "missing", "fill", "saturated"}
_GOOD = {"good", "ok", "pass", "passed", "valid", "nominal"}


def read_netcdf(path: Path, requests: Sequence[Request], is_hdf: bool) -> Sheet:
    """The variables along one dimension. Only those asked for are loaded, or even decoded."""
    from xarray import backends

    # A store, unlike a dataset, loads neither coordinates nor strings on opening.
    try:
        source: Any = unpacked(path)
        source = str(source) if isinstance(source, Path) else source
        store: Any = (
            backends.H5NetCDFStore.open(source, phony_dims="access")
            if is_hdf
            else backends.ScipyDataStore(source)
        )
        with contextlib.closing(store):
            return _sheet(path.name, store.get_variables(), requests)
    except InputError:
        raise
    except Exception as error:  # the HDF5 and netCDF readers have no one error type
        raise InputError(f"{path.name}: cannot be read as netCDF: {error}") from error


def _sheet(file: str, variables: Mapping[str, Any], requests: Sequence[Request]) -> Sheet:
    names = [
        name
        for name, variable in variables.items()
        if variable.ndim == 1 or (variable.ndim == 2 and variable.dtype == "S1")
    ]
    found = {i: names[i] for request in requests for i, _ in find_columns(names, request)}
    axes = sorted({str(variables[name].dims[0]) for name in found.values()})
    if len(axes) > 1:
        raise InputError(f"{file}: the columns lie along {' and '.join(axes)}")
    rows = max((variables[name].shape[0] for name in found.values()), default=1)
    check_size(file, rows, len(names))
    if sum(variables[name].nbytes for name in found.values()) > MAX_FILE_BYTES:
        raise InputError(f"{file}: these columns unpack to over {MAX_FILE_BYTES >> 20} MiB")
    fields, columns = [Field(name) for name in names], {}
    for index, name in found.items():
        fields[index], columns[index] = _column(name, variables)
    return Sheet(file, fields, columns.__getitem__, np.arange(rows), "index")


def _column(name: str, variables: Mapping[str, Any]) -> tuple[Field, Cells]:
    stored, attributes = np.array(variables[name].values), variables[name].attrs
    field = Field(
        name,
        _unit(attributes),
        calendar=str(attributes.get("calendar", "")).strip().lower(),
        time_scale=str(attributes.get("time_scale", "")).strip().upper(),
    )
    if stored.ndim == 2:
        stored = np.ascontiguousarray(stored).view(f"S{stored.shape[1]}")[:, 0]
    if stored.dtype.kind not in "fiub":
        words = text_cells(attributes[key] for key in _FILLS if key in attributes)
        return replace(field, missing=tuple(words.tolist())), text_cells(stored.tolist())

    doubts = [
        f"its {key} = {quoted(value)} is not part of CF, and was not applied"
        for key, value in attributes.items()
        if key not in _APPLIED and _BEARS_ON_VALUES.search(key)
    ]
    if str(attributes.get("positive", "")).lower() == "down" and measures(field.unit, "m"):
        doubts.append("it is positive downward, and was read as it stands")
    declared = _Declared(attributes, stored.dtype, doubts)
    values = declared.as_stored(stored).astype(float)
    fills = [fill for key in _FILLS for fill in declared.numbers(key)]
    if "_FillValue" not in attributes and stored.dtype.str[1:] in _DEFAULT_FILLS:
        fills += declared.as_stored(np.array([_DEFAULT_FILLS[stored.dtype.str[1:]]])).tolist()
    if not is_blank(field.unit) and "flag_masks" not in attributes:
        fills += declared.numbers("flag_values")  # codes among the measurements
    values[np.isin(values, fills)] = np.nan
    for other in str(attributes.get("ancillary_variables", "")).split():
        if other in variables and variables[other].dims == variables[name].dims:
            values[_flagged_bad(other, variables[other], np.isfinite(values), doubts)] = np.nan
    scale, offset = declared.packing()
    valid = declared.valid_range(scale, offset)
    return replace(field, scale=scale, offset=offset, valid=valid, doubts=tuple(doubts)), values


def _unit(attributes: Mapping[str, Any]) -> str:
    (unit,) = text_cells([attributes.get("units", attributes.get("UNITS", ""))]).tolist()
    if "difference" in str(attributes.get("units_metadata")) and measures(unit, "K"):
        return "K" if np.isclose(conversion(unit, "K").scale, 1) else "degR"  # no offset
    return unit


class _Declared:
    """A variable's numeric attributes. One that holds no numbers is added to `doubts`."""

    def __init__(self, attributes: Mapping[str, Any], dtype: np.dtype, doubts: list[str]) -> None:
        self._attributes, self._dtype, self._doubts = attributes, dtype, doubts
        self._unsigned = dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"

    def as_stored(self, values: NDArray[Any]) -> NDArray[Any]:
        """Rounded as the data are, so that a float64 attribute can equal a float32 cell."""
        if self._dtype.kind == "f":
            with np.errstate(over="ignore"):
                return values.astype(self._dtype)
        if self._unsigned:
            return np.where(values < 0, values.astype(float) + 256.0**self._dtype.itemsize, values)
        return values

    def _raw(self, key: str, count: int | None) -> NDArray[Any]:
        given = np.ravel(self._attributes.get(key, []))
        try:
            values = given if given.dtype.kind in "fiu" else given.astype(float)
        except ValueError:
            values = np.empty(0)
        if key in self._attributes and (not len(values) or len(values) != (count or len(values))):
            stated = quoted(self._attributes[key])
            self._doubts.append(f"its {key} = {stated} is not understood, and was not applied")
            return np.empty(0)
        return values

    def numbers(self, key: str) -> list[float]:
        return self.as_stored(self._raw(key, None)).astype(float).tolist()

    def packing(self) -> tuple[float, float]:
        # Through text, so that a float32 0.01 is not 0.009999999776.
        scale, offset = ([float(str(x)) for x in self._raw(key, 1)] for key in _PACKING)
        return (*scale, 1.0)[0], (*offset, 0.0)[0]

    def valid_range(self, scale: float, offset: float) -> tuple[float, float]:
        """In stored values. Writers do give the real limits of packed integers, against CF."""
        both = self._raw("valid_range", 2)
        lows = [*both[:1], *(x for key in _LOWS for x in self._raw(key, 1))]
        highs = [*both[1:], *(x for key in _HIGHS for x in self._raw(key, 1))]
        low, high = max(lows, default=-np.inf), min(highs, default=np.inf)
        is_real = any(isinstance(limit, np.floating) for limit in lows + highs)
        if is_real and self._dtype.kind in "iu" and scale and (scale, offset) != (1, 0):
            low, high = sorted(round((float(x) - offset) / scale, 2) for x in (low, high))
            return low, high
        low, high = (
            float(self.as_stored(np.array(x))) if np.isfinite(x) else x for x in (low, high)
        )
        return low, high


def _flagged_bad(
    name: str, flags: Any, present: NDArray[np.bool_], doubts: list[str]
) -> NDArray[np.bool_]:
    """CF leaves a flag's meaning to its words. Plain ones are acted on, and the rest reported."""
    bad = np.zeros(len(present), bool)
    if not any(key in flags.attrs for key in _FLAGS):
        return bad
    meanings = str(flags.attrs.get("flag_meanings", "")).split()
    codes, masks = (np.ravel(flags.attrs.get(key, [])) for key in _FLAGS[:2])
    lists = [each for each in (codes, masks) if len(each)]
    if not lists or any(len(a) != len(meanings) or a.dtype.kind not in "fiu" for a in lists):
        doubts.append(f"its flags in {quoted(name)} are not understood, and were not applied")
        return bad
    status = np.nan_to_num(np.array(flags.values), nan=-1).astype(np.int64)
    known = ~np.isin(flags.values, flags.attrs.get("_FillValue", []))
    for index, meaning in enumerate(meanings):
        bits = status & int(masks[index]) if len(masks) else status
        raised = present & known & (bits == codes[index] if len(codes) else bits != 0)
        words = set(re.split(r"[\W_]+", meaning.lower()))
        denied = bool(words & {"no", "not", "non"})
        if raised.any() and (denied or words & _BAD or not words & _GOOD):
            is_bad = bool(words & _BAD) and not denied
            bad |= raised & is_bad
            fate = "left out" if is_bad else "kept"
            doubts.append(f"{raised.sum()} value(s) that {name} flags as {meaning} were {fate}")
    return bad
