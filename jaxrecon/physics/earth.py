"""The Earth's orientation and shape, and where the Sun and the Moon are, through ERFA.

These run in NumPy, once for a record; the results reach a filter as its inputs. An `epoch` is the
TAI instant at which `time` is zero (see `timescales`).
"""

import functools
from pathlib import Path
from types import MappingProxyType
from typing import Literal, NamedTuple, get_args

import astropy_iers_data
import erfa
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxrecon.physics.planets import EARTH
from jaxrecon.physics.timescales import after, julian_date

__all__ = ["frame_transform", "geodetic_to_fixed"]

OrbitFrame = Literal["earth-fixed", "inertial", "eme2000"]
FrameOfDate = Literal["teme", "tod", "mod"]

THIRD_BODY_GM = MappingProxyType({"sun": 1.32712440041e20, "moon": 4.902800066e12})  # DE430


class Orientation(NamedTuple):
    """The rotation from inertial to Earth-fixed axes, and the spin vector in inertial axes."""

    to_fixed: Float[np.ndarray, "*time 3 3"]
    spin: Float[np.ndarray, "*time 3"]


def orientation(time: ArrayLike, epoch: np.datetime64 | None = None) -> Orientation:
    """The Earth's attitude.

    With an epoch the frames are the GCRF and the ITRF, related by the IAU 2006/2000A precession
    and nutation, and the IERS's UT1 and polar motion. Without one the Earth turns evenly about z,
    and the inertial frame is the Earth-fixed frame of time zero.
    """
    time = np.asarray(time, float)
    rate = np.asarray(EARTH.rotation_rate)
    if epoch is None:
        to_fixed = erfa.rz(rate * time, np.eye(3))
        return Orientation(to_fixed, rate * to_fixed[..., 2, :])
    instants = after(epoch, time)
    tt, (pole_x, pole_y, ut1) = julian_date(instants, "TT"), _pole_and_ut1(instants)
    to_intermediate = erfa.c2i06a(*tt)
    polar_motion = erfa.pom00(pole_x, pole_y, erfa.sp00(*tt))
    to_fixed = erfa.c2tcio(to_intermediate, erfa.era00(*ut1), polar_motion)
    return Orientation(to_fixed, rate * to_intermediate[..., 2, :])


def _pole_and_ut1(instants: ArrayLike) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
    tai, (days, *columns) = julian_date(instants, "TAI"), _iers_table()
    pole_x, pole_y, ut1_less_tai = (
        np.interp(tai[0] - erfa.DJM0 + tai[1], days, column) for column in columns
    )
    return pole_x, pole_y, erfa.taiut1(*tai, ut1_less_tai)


def orientation_is_tabulated(instants: ArrayLike) -> bool:
    """Whether the installed IERS table covers these instants. Beyond it, its end values hold."""
    days = _iers_table()[0]
    wanted = sum(julian_date(instants, "TAI")) - erfa.DJM0
    return bool(np.all((days[0] <= wanted) & (wanted <= days[-1])))


def frame_transform(
    frame: OrbitFrame | FrameOfDate, time: ArrayLike, epoch: np.datetime64 | None = None
) -> Float[np.ndarray, "*time 6 6"]:
    """The matrices that take an inertial position and velocity, stacked, to `frame`.

    Beside "earth-fixed", "inertial" and "eme2000" there are the frames of date: "mod" (mean
    equator and equinox), "tod" (true equator and equinox) and "teme" (true equator and mean
    equinox, as SGP4 gives). By convention their slow turning adds nothing to a velocity.

    Raises:
        ValueError: for an unknown frame, or for one of the last four without an `epoch`.
    """
    transform = np.zeros((*np.shape(time), 6, 6))
    if frame == "earth-fixed":
        rotation, spin = orientation(time, epoch)
        transform[..., 3:, :3] = np.cross(spin[..., None, :], rotation)
    elif frame == "inertial":
        rotation = np.eye(3)
    elif frame not in ("eme2000", *get_args(FrameOfDate)):
        known = ", ".join(map(repr, get_args(OrbitFrame) + get_args(FrameOfDate)))
        raise ValueError(f"frame must be one of {known}, not {frame!r}")
    elif epoch is None:
        raise ValueError(f"the frame {frame!r} needs a date to place the Earth in it")
    else:
        rotation = _equatorial_axes(frame, after(epoch, time))
    transform[..., :3, :3] = transform[..., 3:, 3:] = rotation
    return transform


def _equatorial_axes(frame: str, instants: np.ndarray) -> Float[np.ndarray, "*time 3 3"]:
    if frame == "eme2000":
        return erfa.bp06(erfa.DJ00, 0.0)[0]
    tt = julian_date(instants, "TT")
    if frame == "teme":  # the 1982 sidereal time turns it with the Earth (Vallado et al. 2006)
        *_, ut1 = _pole_and_ut1(instants)
        return erfa.rz(erfa.era00(*ut1) - erfa.gmst82(*ut1), erfa.c2i06a(*tt))
    return erfa.pnm06a(*tt) if frame == "tod" else erfa.pmat06(*tt)


def third_body_state(
    body: str, time: ArrayLike, epoch: np.datetime64
) -> Float[np.ndarray, "*time 2 3"]:
    """Geocentric position and velocity of the "sun" or the "moon", in the GCRF."""
    date = julian_date(after(epoch, time), "TT")
    if body == "sun":
        state, sign = erfa.epv00(*date)[0], -1.0
    elif body == "moon":
        state, sign = erfa.moon98(*date), 1.0
    else:
        raise ValueError(f"a third body is 'sun' or 'moon', not {body!r}")
    return sign * erfa.DAU * np.stack([state["p"], state["v"] / erfa.DAYSEC], axis=-2)


def geodetic_to_fixed(
    latitude: ArrayLike, longitude: ArrayLike, altitude: ArrayLike = 0.0
) -> Float[np.ndarray, "*points 3"]:
    """Earth-fixed positions from coordinates on the WGS 84 ellipsoid."""
    return erfa.gd2gc(erfa.WGS84, longitude, latitude, altitude)


def height(position: Float[np.ndarray, "*points 3"]) -> Float[np.ndarray, "*points"]:
    """Height of Earth-fixed positions above the WGS 84 ellipsoid."""
    return erfa.gc2gd(erfa.WGS84, position)[2]


def east_north_up(position: Float[np.ndarray, "*points 3"]) -> Float[np.ndarray, "*points 3 3"]:
    """Rows are the local unit vectors at Earth-fixed positions; up is the ellipsoid's normal."""
    longitude, latitude, _ = erfa.gc2gd(erfa.WGS84, position)
    return erfa.rx(np.pi / 2 - latitude, erfa.rz(np.pi / 2 + longitude, np.eye(3)))


@functools.cache
def _iers_table() -> Float[np.ndarray, "4 days"]:
    """Modified Julian date, the pole's x and y, and UT1 - TAI, from IERS Bulletin A."""
    lines = Path(astropy_iers_data.IERS_A_FILE).read_text(encoding="ascii").splitlines()
    rows = [(s[7:15], s[18:27], s[37:46], s[58:68]) for s in lines if s[58:68].strip()]
    days, pole_x, pole_y, ut1_less_utc = np.array(rows, float).T
    # UT1 - UTC jumps at each leap second, so it cannot be interpolated as it is.
    tai_less_utc, _ = erfa.ufunc.dat(*erfa.jd2cal(erfa.DJM0, days))
    return np.stack([days, pole_x * erfa.DAS2R, pole_y * erfa.DAS2R, ut1_less_utc - tai_less_utc])
