"""What a ground station measures of a satellite: range, range rate, azimuth and elevation."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.physics.planets import EARTH

__all__ = ["LightTime", "Observation", "Site", "observe"]

LIGHT_SPEED = 299792458.0

# Radio refractivity, n - 1, of air at 15 C and 1013.25 hPa with 7.5 g/m^3 of water vapour, and
# its scale height: the reference values of ITU-R P.835 and P.453.
_REFRACTIVITY, _REFRACTIVITY_HEIGHT = 317.7e-6, 7350.0

LightTime = Literal["none", "one-way", "two-way"]
Vector = Float[Array, "3"]


class Site(NamedTuple):
    """A station at the moment of reception, in inertial axes.

    Attributes:
        axes: rows are east, north and up.
        spin: the Earth's angular velocity, which carries the station.
        height: above the ellipsoid; it sets the air that the signal crosses.
    """

    position: Float[ArrayLike, "3"]
    axes: Float[ArrayLike, "3 3"]
    spin: Float[ArrayLike, "3"]
    height: Float[ArrayLike, ""]


class Observation(NamedTuple):
    """A two-way range is half the round trip. Azimuth runs from north through east."""

    range: Array
    range_rate: Array
    azimuth: Array
    elevation: Array


def observe(
    position: Vector,
    velocity: Vector,
    site: Site,
    *,
    light_time: LightTime = "none",
    refraction: bool = False,
    count_time: ArrayLike | None = None,
) -> Observation:
    """The readings that `site` receives now from a satellite with this inertial state now.

    Args:
        light_time: "none" gives instantaneous geometry; "one-way" the downlink; and "two-way"
            the mean of the uplink and the downlink.
        refraction: whether a standard troposphere lifts the elevation and lengthens the range.
        count_time: makes the range rate the mean over this many seconds, centred on now.
    """
    if light_time not in ("none", "one-way", "two-way"):
        raise ValueError(f"light_time must be 'none', 'one-way' or 'two-way', not {light_time!r}")
    station = _Motion.carried(jnp.asarray(site.position), site.spin)
    satellite = _Motion.falling(position, velocity)
    if light_time == "none":
        sight = position - station.position
        distance = _norm(sight)
        rate = _dot(sight, velocity - station.velocity) / distance
    else:
        bounce, distance, rate = _signal(satellite, station.position, station.velocity)
        sight = bounce.position - station.position
        if light_time == "two-way":
            earlier = station.after(-distance / LIGHT_SPEED)
            _, uplink, uplink_rate = _signal(earlier, bounce.position, bounce.velocity)
            distance = (distance + uplink) / 2
            rate = (rate + uplink_rate * (1 - rate / LIGHT_SPEED)) / 2
    if count_time is not None:
        rate += _count_correction(satellite, station, count_time)

    east, north, up = (_dot(axis, sight) for axis in jnp.asarray(site.axes))
    elevation = jnp.arctan2(up, jnp.hypot(east, north))
    if refraction:
        sine = up / _norm(sight)
        seen_velocity = velocity - jnp.cross(site.spin, position)
        sine_rate = (_dot(jnp.asarray(site.axes)[2], seen_velocity) - sine * rate) / distance
        delay, slope = _tropospheric_delay(sine, site.height)
        distance, rate = distance + delay, rate + slope * sine_rate
        elevation += _bending(elevation, site.height)
    return Observation(distance, rate, jnp.arctan2(east, north), elevation)


class _Motion(NamedTuple):
    """A path as a Taylor series, good for the seconds that a signal or a Doppler count takes."""

    position: Vector
    velocity: Vector
    acceleration: Vector
    jerk: Vector

    @classmethod
    def carried(cls, position: Vector, spin: ArrayLike) -> "_Motion":
        velocity = jnp.cross(spin, position)
        acceleration = jnp.cross(spin, velocity)
        return cls(position, velocity, acceleration, jnp.cross(spin, acceleration))

    @classmethod
    def falling(cls, position: Vector, velocity: Vector) -> "_Motion":
        pull = -(_norm(position) ** -3) * EARTH.gm
        climb = _dot(position, velocity) / _dot(position, position)
        return cls(position, velocity, pull * position, pull * (velocity - 3 * climb * position))

    def after(self, time: Array) -> "_Motion":
        return self._replace(
            position=self.position + time * (self.velocity + time / 2 * self.acceleration),
            velocity=self.velocity + time * self.acceleration,
        )


def _signal(source: _Motion, position: Vector, velocity: Vector) -> tuple[_Motion, Array, Array]:
    """The source when it sent what reaches `position` now; the path's length, and its rate."""
    gap = source.position - position
    # The light-time equation is a quadratic for a source at constant velocity. One substitution
    # then takes in the acceleration.
    closing = _dot(gap, source.velocity)
    slack = LIGHT_SPEED**2 - _dot(source.velocity, source.velocity)
    sent = source.after((closing - jnp.sqrt(closing**2 + slack * _dot(gap, gap))) / slack)
    length = _norm(sent.position - position)
    direction = (sent.position - position) / length
    retardation = 1 + _dot(direction, sent.velocity) / LIGHT_SPEED
    return sent, length, _dot(direction, sent.velocity - velocity) / retardation


def _count_correction(satellite: _Motion, station: _Motion, count_time: ArrayLike) -> Array:
    """The mean range rate over a count less its value mid-count, with no division by its length."""
    gap, velocity, acceleration, jerk = (a - b for a, b in zip(satellite, station, strict=True))
    half = count_time / 2
    middle = gap + half**2 / 2 * acceleration
    chord = velocity + half**2 / 6 * jerk
    ends = _norm(middle + half * chord) + _norm(middle - half * chord)
    return 2 * _dot(middle, chord) / ends - _dot(gap, velocity) / _norm(gap)


def _tropospheric_delay(sine: Array, height: ArrayLike) -> tuple[Array, Array]:
    """The extra path, and its derivative by the sine of the elevation.

    The zenith delay is a round 2.4 m at sea level, thinning with an 8 km scale height. The
    mapping is that of Black and Eisner (1984).
    """
    squared = 0.002001 + sine**2
    delay = 2.4 * jnp.exp(height / -8e3) * 1.001 / jnp.sqrt(squared)
    return delay, -delay * sine / squared


def _bending(elevation: Array, height: ArrayLike) -> Array:
    """Apparent less geometric elevation of a distant radio source.

    High in the sky this is the refractivity times the cotangent of the elevation. The continued
    fraction carries it to the horizon: it is fitted to rays traced through the exponential
    atmosphere from heights of 0 to 5 km, and meets them within 0.2%.
    """
    refractivity = _REFRACTIVITY * jnp.exp(height / -_REFRACTIVITY_HEIGHT)
    sine = jnp.maximum(jnp.sin(elevation), -0.015)  # no ray arrives from lower
    curvature = 1.2088e-3 + 0.5246 * refractivity
    slant = sine + curvature / (sine + 4.679e-3 / (sine + 0.10552))
    return refractivity * jnp.cos(elevation) / slant


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def _norm(a: Array) -> Array:
    return jnp.sqrt(_dot(a, a))
