"""Local axes, entry states, and the change between planet-fixed and inertial frames.

"Inertial" is the planet-centred frame that coincides with the planet-fixed one at the entry time.
Latitudes are planetocentric, longitudes east, and the local horizontal is normal to the radius.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrecon.physics.planets import Planet, Scalar

__all__ = ["EntryState"]

Frame = Literal["inertial", "relative"]
Vector = Float[Array, "3"]


class EntryState(NamedTuple):
    """Position and velocity as missions quote them, or the sigmas of those six numbers.

    The flight path angle is negative in descent, and the azimuth runs clockwise from north.
    """

    radius: Scalar
    latitude: Scalar
    longitude: Scalar
    speed: Scalar
    flight_path_angle: Scalar
    azimuth: Scalar


def north_east_down(position: Vector) -> Float[Array, "3 3"]:
    """Rows are the unit vectors north, east and down: the matrix takes a vector to local axes."""
    return _local_axes(*_latitude_longitude(position))


def lift_axes(position: Vector, air_velocity: Vector) -> tuple[Vector, Vector]:
    """The directions of lift at bank angles of 0 (upward) and 90 degrees (to the right)."""
    right = jnp.cross(air_velocity, position)
    # In a vertical fall the bank angle has no meaning: both vectors fade smoothly to zero.
    fade = 1e-12 * jnp.sum(air_velocity**2) * jnp.sum(position**2)
    right = right / jnp.sqrt(jnp.sum(right**2) + fade)
    return jnp.cross(right, air_velocity) / jnp.sqrt(jnp.sum(air_velocity**2)), right


def cartesian(planet: Planet, state: EntryState, frame: Frame) -> tuple[Vector, Vector]:
    """Planet-fixed position and planet-relative velocity.

    `frame` says whether the state's speed, flight path angle and azimuth describe the inertial
    velocity or the one relative to the turning planet.
    """
    if frame not in ("inertial", "relative"):
        raise ValueError(f"frame must be 'inertial' or 'relative', not {frame!r}")
    north, east, down = _local_axes(state.latitude, state.longitude)
    heading = jnp.cos(state.azimuth) * north + jnp.sin(state.azimuth) * east
    angle = state.flight_path_angle
    position = -state.radius * down
    velocity = state.speed * (jnp.cos(angle) * heading - jnp.sin(angle) * down)
    if frame == "inertial":
        velocity -= planet.corotation(position)
    return position, velocity


def cartesian_factor(
    planet: Planet, state: EntryState, std: EntryState, frame: Frame
) -> Float[Array, "6 6"]:
    """A factor of the covariance of `cartesian`'s six numbers, with a column for each sigma."""

    def stacked(elements: Array) -> Array:
        return jnp.concatenate(cartesian(planet, EntryState(*elements), frame))

    return jax.jacfwd(stacked)(jnp.array(state, float)) * jnp.array(std, float)


def spherical(position: Vector, velocity: Vector) -> EntryState:
    """The six entry elements of a position and a velocity, in whichever frame those are."""
    latitude, longitude = _latitude_longitude(position)
    north, east, down = jnp.sum(_local_axes(latitude, longitude) * velocity, axis=1)
    return EntryState(
        radius=jnp.sqrt(jnp.sum(position**2)),
        latitude=latitude,
        longitude=longitude,
        speed=jnp.sqrt(jnp.sum(velocity**2)),
        flight_path_angle=jnp.arctan2(-down, jnp.hypot(north, east)),
        azimuth=jnp.arctan2(east, north) % (2 * jnp.pi),
    )


def spin_matrix(planet: Planet, elapsed: Scalar) -> Float[Array, "3 3"]:
    """The rotation from planet-fixed to inertial axes, `elapsed` seconds after they coincided."""
    angle = planet.rotation_rate * elapsed
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return jnp.array([[cos, -sin, 0.0], [sin, cos, 0.0], [0.0, 0.0, 1.0]])


def fixed_to_inertial(
    planet: Planet, position: Vector, velocity: Vector, elapsed: Scalar
) -> tuple[Vector, Vector]:
    """Inertial position and velocity from planet-fixed position and planet-relative velocity."""
    rotation = spin_matrix(planet, elapsed)
    velocity = velocity + planet.corotation(position)
    return jnp.sum(rotation * position, axis=1), jnp.sum(rotation * velocity, axis=1)


def inertial_to_fixed(
    planet: Planet, position: Vector, velocity: Vector, elapsed: Scalar
) -> tuple[Vector, Vector]:
    """The inverse of `fixed_to_inertial`."""
    rotation = spin_matrix(planet, elapsed).T
    velocity = velocity - planet.corotation(position)
    return jnp.sum(rotation * position, axis=1), jnp.sum(rotation * velocity, axis=1)


def _latitude_longitude(position: Vector) -> tuple[Array, Array]:
    x, y, z = position
    return jnp.arctan2(z, jnp.hypot(x, y)), jnp.arctan2(y, x)


def _local_axes(latitude: Scalar, longitude: Scalar) -> Float[Array, "3 3"]:
    sin_lat, cos_lat = jnp.sin(latitude), jnp.cos(latitude)
    sin_lon, cos_lon = jnp.sin(longitude), jnp.cos(longitude)
    return jnp.array(
        [
            [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat],
            [-sin_lon, cos_lon, 0.0],
            [-cos_lat * cos_lon, -cos_lat * sin_lon, -sin_lat],
        ]
    )
