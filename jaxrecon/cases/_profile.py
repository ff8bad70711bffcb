"""The columns of a flight's profile, which have one name and one unit in every kind of case."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxrecon.io._results import make_table

PROFILE_UNITS = {
    "radius": "m",
    "altitude": "m",
    "speed": "m/s",
    "density": "kg/m^3",
    "pressure": "Pa",
    "temperature": "K",
    "latitude": "deg",
    "longitude": "deg",
    "flight_path_angle": "deg",
    "azimuth": "deg",
    "dynamic_pressure": "Pa",
    "mach": "",
    "knudsen": "",
    "axial_coefficient": "",
    "alpha": "deg",
    "beta": "deg",
    "wind_north": "m/s",
    "wind_east": "m/s",
    "wind_down": "m/s",
}


def profile_table(
    time: ArrayLike,
    mean: Mapping[str, Any],
    std: Mapping[str, Any] | None = None,
    *,
    rows: Any = slice(None),
    units: Mapping[str, str] = PROFILE_UNITS,
) -> xr.Dataset:
    """The table of profile.csv, or without `std` of truth.csv, from histories in SI.

    It has a column for each name in `units` that `mean` holds, in the order of `units`.
    """
    sources = [mean] if std is None else [mean, std]
    columns = {
        name: (*(np.asarray(source[name])[rows] for source in sources), unit)
        for name, unit in units.items()
        if name in mean
    }
    return make_table({"time": (np.asarray(time)[rows], "s"), **columns})
