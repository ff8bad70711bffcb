"""What a reconstruction gives: the trajectory and the atmosphere along it."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrecon.physics.frames import spherical
from jaxrecon.physics.planets import Scalar
from jaxrecon.studies import Series, Trial
from jaxrecon.systems.entry._setup import Entry, Vector, air_velocity, at_angle, length

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Columns = dict[str, Float[Array, " steps"]]

UNITS = {  # in the order of a table's columns
    "radius": "m",
    "altitude": "m",
    "speed": "m/s",
    "density": "kg/m^3",
    "pressure": "Pa",
    "temperature": "K",
    **dict.fromkeys(("latitude", "longitude", "flight_path_angle", "azimuth"), "deg"),
    "dynamic_pressure": "Pa",
    "mach": "",
    "knudsen": "",
    "axial_coefficient": "",
    "alpha": "deg",
    "wind_north": "m/s",
    "wind_east": "m/s",
}

# These rest on the measured density, and mean nothing where it is lost in noise.
ATMOSPHERIC = ("density", "dynamic_pressure", "knudsen", "axial_coefficient")
HYDROSTATIC = ("pressure", "temperature", "mach")
WIDEST_BAND = 0.5  # a relative sigma beyond this says nothing about a positive quantity


class Profile(eqx.Module):
    """Estimates by name, in SI units and radians, with a value for each row of the record.

    The names are radius, altitude, latitude, longitude, speed, flight_path_angle and azimuth (all
    relative to the planet), density, pressure, temperature, dynamic_pressure, mach, knudsen and
    axial_coefficient, and alpha, wind_north and wind_east when they are estimated. Sigmas hold at
    the given time: density at a given altitude also carries the error of that altitude.

    Attributes:
        ok: False if the method did not converge or gave no atmosphere.
        variance: each source's part of the variance, by source and then by name, if it was found.
    """

    time: Float[Array, " steps"]
    mean: Columns
    std: Columns
    ok: Bool[Array, ""] | bool
    variance: dict[str, Columns] | None = None

    @property
    def series(self) -> Series:
        return Series(self.time, self.mean, self.std, UNITS, self.ok)

    def against(self, truth: Columns, units: Any = None) -> Trial:
        """This run as a trial: see `Series.against`."""
        return self.series.against(truth, units)

    def to_xarray(self) -> "xr.Dataset":
        """Each estimate and its `_std` against time."""
        return self.series.to_xarray()

    def to_pandas(self) -> "pd.DataFrame":
        """A column for each estimate and for its `_std`, indexed by time."""
        return self.series.to_pandas()

    def __repr__(self) -> str:
        shown = {name: UNITS[name] for name in list(UNITS)[1:6]}
        return repr(Series(self.time, self.mean, self.std, shown, self.ok))


class Reconstruction(eqx.Module):
    """What both methods return: it prints and converts as its profile does."""

    profile: Profile

    def to_xarray(self) -> "xr.Dataset":
        return self.profile.to_xarray()

    def to_pandas(self) -> "pd.DataFrame":
        return self.profile.to_pandas()

    def __repr__(self) -> str:
        return repr(self.profile)


def profile_row(
    entry: Entry,
    aerodynamic_errors: Float[Array, " errors"],
    time: Scalar,
    position: Vector,
    velocity: Vector,
    density: Scalar,
    pressure: Scalar,
    wind: Float[Array, "2"] | None = None,
    alpha: Array | None = None,
) -> dict[str, Array]:
    """One row of a `Profile`, from a planet-fixed position and velocity and the air there."""
    entry = entry if alpha is None else at_angle(entry, alpha)
    altitude = entry.planet.altitude(position)
    airspeed = length(air_velocity(position, velocity, wind))
    flow = entry.flow(time, position, airspeed, density, pressure)
    row = spherical(position, velocity)._asdict()
    # Longitudes keep the convention of the entry state, and do not jump in mid-flight.
    start = entry.state.longitude
    row["longitude"] = start + (row["longitude"] - start + jnp.pi) % (2 * jnp.pi) - jnp.pi
    columns = row | {
        "altitude": altitude,
        "density": density,
        "pressure": pressure,
        "temperature": pressure / (density * entry.planet.gas.gas_constant(altitude)),
        "dynamic_pressure": density * airspeed**2 / 2,
        "mach": flow.mach,
        "knudsen": flow.knudsen,
        "axial_coefficient": entry.vehicle.axial_coefficient(flow, aerodynamic_errors),
    }
    columns |= {} if wind is None else {"wind_north": wind[0], "wind_east": wind[1]}
    columns |= {} if alpha is None else {"alpha": alpha}
    return {name: jnp.asarray(value) for name, value in columns.items()}


def make_profile(
    time: Float[Array, " steps"],
    mean: Columns,
    std: Columns,
    supported: Bool[Array, " steps"],
    ok: Bool[Array, ""],
    variance: dict[str, Columns] | None = None,
) -> Profile:
    """A profile whose atmosphere is NaN outside `supported`, and where its band is too wide."""

    def sound(name: str) -> Array:
        return (mean[name] > 0) & (std[name] < WIDEST_BAND * mean[name])

    has_density = supported & sound("density")
    has_pressure = has_density & sound("pressure") & sound("temperature")
    keep = dict.fromkeys((*ATMOSPHERIC, "wind_north", "wind_east"), has_density)
    keep |= dict.fromkeys(HYDROSTATIC, has_pressure)

    def blank(columns: Columns) -> Columns:
        return {
            name: jnp.where(keep[name], values, jnp.nan) if name in keep else values
            for name, values in columns.items()
        }

    if variance is not None:
        variance = {source: blank(columns) for source, columns in variance.items()}
    return Profile(time, blank(mean), blank(std), ok & jnp.any(has_pressure), variance)
