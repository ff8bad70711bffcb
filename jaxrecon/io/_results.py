"""A result's table, and its stored forms: CSV, JSON and netCDF."""

import json
import math
import os
import re
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxrecon.io._errors import InputError, printable
from jaxrecon.io._leaps import leaps_passed
from jaxrecon.io._paths import unpacked
from jaxrecon.io._times import reference_date
from jaxrecon.io._units import column_name, from_si

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
_CHUNK = 20_000


def versions() -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "jaxrecon_version": metadata.version("jaxrecon")}


def make_table(columns: Mapping[str, tuple[Any, ...]]) -> "xr.Dataset":
    """A result's table, from `name: (values, unit)` or `name: (values, std, unit)` in SI.

    `"density": (mean, std, "kg/m^3")` gives `density_kg_m3` and `density_kg_m3_std`. The first
    column is the table's coordinate.
    """
    import xarray as xr

    variables = {}
    for name, (*arrays, unit) in columns.items():
        label = name.replace("_", " ")
        twins = (("", label), ("_std", f"standard deviation of {label}"))
        for array, (suffix, long_name) in zip(arrays, twins, strict=False):
            values = from_si(array, unit) if unit else np.asarray(array)
            attributes = {"units": unit or "1", "long_name": long_name}
            variables[column_name(name, unit) + suffix] = (values, attributes)
    axis = next(iter(variables))
    return xr.Dataset({name: (axis, *variable) for name, variable in variables.items()})


def write_csv(path: Path, columns: Mapping[str, ArrayLike]) -> None:
    """Numbers keep every digit, and text is written so that no spreadsheet will run it."""
    arrays = [np.asarray(column) for column in columns.values()]
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(_text_cell, columns)) + "\n")
        for start in range(0, max(map(len, arrays), default=0), _CHUNK):
            cells = [_cells(array[start : start + _CHUNK]) for array in arrays]
            file.write("\n".join(map(",".join, zip(*cells, strict=True))) + "\n")


def _cells(array: np.ndarray) -> list[str]:
    if array.dtype.kind not in "fiub":
        return [_text_cell(cell) for cell in array.tolist()]
    cells = list(map(repr, (array.astype(int) if array.dtype.kind == "b" else array).tolist()))
    for row in np.flatnonzero(np.isnan(array)).tolist():
        cells[row] = "NaN"
    return cells


def _text_cell(cell: object) -> str:
    if isinstance(cell, float | int):
        return "NaN" if cell != cell else str(cell)
    text = printable("" if cell is None else str(cell))
    if text.lstrip().startswith(("=", "+", "-", "@")):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',;"') else text


def jsonable(value: Any) -> Any:
    """Plain Python values. JSON has no NaN, so that becomes null."""
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    path.write_text(json.dumps(jsonable(content), indent=2) + "\n", encoding="utf-8")


def write_result(path: Path, dataset: "xr.Dataset", attributes: Mapping[str, str]) -> None:
    """Write `dataset` by the CF conventions.

    Its attribute `epoch`, if it has one, is the date at which `time_s` is zero. With `time_scale`
    too, `time_s` is in SI seconds; without, it counts 86400 to a day as dated tables do.
    """
    texts = {key: text.replace("\0", "") for key, text in attributes.items()}
    source = "jaxrecon {jaxrecon_version}".format(**versions())
    texts = {
        "Conventions": "CF-1.12",
        "source": source,
        "history": " ".join([source, texts.get("command", "")]).strip(),
    } | texts
    dataset = _with_dates(dataset.assign_attrs(texts | versions())).copy()
    for name, variable in dataset.variables.items():
        variable.attrs.setdefault("long_name", str(name).replace("_", " "))
        if "units" in variable.attrs:  # UDUNITS has no "deg"
            variable.attrs["units"] = re.sub(r"\bdeg\b", "degree", variable.attrs["units"])
        if f"{name}_std" in dataset.data_vars:
            variable.attrs["ancillary_variables"] = f"{name}_std"
        if name in dataset.coords:
            variable.encoding["_FillValue"] = None
    # HDF5 can crash when the disk fills under it, so it writes to memory only.
    path.write_bytes(dataset.to_netcdf(engine="h5netcdf"))


def _with_dates(dataset: "xr.Dataset") -> "xr.Dataset":
    """Add CF's time coordinate as `date`, so that `time_s` stays plain seconds for every reader.

    CF's own calendars for UTC and TAI would stop xarray from opening the file.
    """
    epoch, scale = dataset.attrs.get("epoch"), dataset.attrs.get("time_scale", "")
    if not epoch or "time_s" not in dataset.variables:
        return dataset
    if not (reference := reference_date(minute := epoch[:16], "")):
        raise ValueError(f"the epoch must be an ISO date, not {epoch!r}")
    # From a whole second: few readers take nanoseconds in a unit, and none a leap second.
    second = float(epoch[17:] or 0)
    whole = min(int(second), 59)
    seconds = dataset["time_s"].to_numpy() + (second - whole)
    if scale == "UTC":
        seconds = seconds - leaps_passed(reference[0] + whole, seconds)
    leap_seconds = {"UTC": "utc", "": "unknown"}.get(scale, "none")
    attributes = {
        "standard_name": "time",
        "long_name": f"date {scale}".strip(),
        "units": f"seconds since {np.datetime64(minute, 's') + whole}".replace("T", " "),
        "calendar": "standard",
        "units_metadata": f"leap_seconds: {leap_seconds}",
    } | ({"time_scale": scale} if scale else {})
    return dataset.assign_coords(date=(dataset["time_s"].dims, seconds, attributes))


def load_result(path: str | os.PathLike[str]) -> "xr.Dataset":
    """Load a `result.nc`, or the one in a folder, written by this version or any before it."""
    import xarray as xr

    path = Path(path) / "result.nc" if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        dataset = xr.load_dataset(unpacked(path), engine="h5netcdf", decode_timedelta=False)
    except Exception as error:  # the HDF5 reader has no one error type
        raise InputError(f"{path}: cannot be read as a result: {error}") from error
    version = dataset.attrs.get("format_version")
    if not isinstance(version, int | np.integer):
        raise InputError(f"{path}: has no format version, so it is not a jaxrecon result")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: is in format {version}, and this jaxrecon reads up to {FORMAT_VERSION};"
            " upgrade jaxrecon"
        )
    for variable in dataset.variables.values():
        if "units" in variable.attrs:  # as the result's own table spells it
            variable.attrs["units"] = re.sub(r"\bdegree\b", "deg", variable.attrs["units"])
    return dataset
