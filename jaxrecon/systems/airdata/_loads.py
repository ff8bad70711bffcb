"""The aerodynamic force and moment, worked out from an IMU (Karlgaard's equations 3 and 4)."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.model import as_arrays
from jaxrecon.physics.aero_database import AeroDatabase
from jaxrecon.physics.planets import Scalar

Vector = Float[ArrayLike, "3"]


class AirDataVehicle(eqx.Module):
    """Mass properties and aerodynamics. Body axes are x out of the nose, y right and z down.

    Attributes:
        inertia: the tensor about the centre of mass.
        area, diameter: the database's reference area and length.
        centre_of_mass: from the database's moment reference point.
        mass_std: the sigma of `mass`, which is constant over the flight.
    """

    mass: Scalar
    inertia: Float[ArrayLike, "3 3"]
    area: Scalar
    diameter: Scalar
    centre_of_mass: Vector
    aerodynamics: AeroDatabase
    mass_std: Scalar = 0.0


class ImuSamples(eqx.Module):
    """Specific force and angular rate in body axes, on the IMU's own clock ticks.

    Attributes:
        acceleration_noise, rate_noise: the sigmas of one sample.
        lever_arm: where the IMU is, from the centre of mass.
    """

    time: Float[ArrayLike, " samples"]
    acceleration: Float[ArrayLike, "samples 3"]
    rate: Float[ArrayLike, "samples 3"]
    acceleration_noise: Scalar
    rate_noise: Scalar
    lever_arm: Vector = (0.0, 0.0, 0.0)  # type: ignore[assignment]


class Firings(eqx.Module):
    """The commanded thrust of the reaction-control jets. Each row holds until the next.

    Attributes:
        force, moment: in body axes, about the centre of mass; zero before the first row.
        uncertainty: the relative sigma of the thrust delivered.
    """

    time: Float[ArrayLike, " commands"]
    force: Float[ArrayLike, "commands 3"]
    moment: Float[ArrayLike, "commands 3"]
    uncertainty: Scalar = 0.05


class Loads(eqx.Module):
    """The aerodynamic force, then its moment about the centre of mass, in body axes."""

    value: Float[Array, "steps 6"]
    std: Float[Array, "steps 6"]


def aerodynamic_loads(
    vehicle: AirDataVehicle, imu: ImuSamples, time: ArrayLike, firings: Firings | None = None
) -> Loads:
    """Average a fast IMU about each time, and take away all that is not aerodynamic.

    Every term of the equations is averaged with one parabolic window, a step wide. The angular
    acceleration is then the least-squares slope of the rates, a jet pulse cancels whatever its
    timing, and neighbouring steps share no noise. A window that the IMU does not cover gives NaN.
    `time` and `imu.time` must be concrete, as they set the number of points in a window.
    """
    time, ticks = np.asarray(time, float), np.asarray(imu.time, float)
    if time.size < 2 or ticks.size < 2 or min(np.diff(time).min(), np.diff(ticks).min()) <= 0:
        raise ValueError("time and imu.time must each be two or more rising values")
    width, tick = float(np.median(np.diff(time))), float(np.median(np.diff(ticks)))
    slices = max(2, math.ceil(width / tick - 1e-6))
    given = as_arrays((vehicle, imu, firings), "the vehicle, the IMU or the firings")
    return _averaged(*given, jnp.asarray(time), jnp.asarray(width), jnp.asarray(tick), slices)


@eqx.filter_jit
def _averaged(
    vehicle: AirDataVehicle,
    imu: ImuSamples,
    firings: Firings | None,
    time: Array,
    width: Array,
    tick: Array,
    slices: int,
) -> Loads:
    offsets = np.linspace(-0.5, 0.5, slices + 1)
    weights = 0.25 - ((offsets[1:] + offsets[:-1]) / 2) ** 2
    edges = time[:, None] + width * offsets

    def mean(in_slices: Array) -> Array:
        return jnp.einsum("s,tsc->tc", weights / weights.sum(), in_slices)

    def slope(at_edges: Array) -> Array:
        return jnp.diff(at_edges, axis=1) * slices / width

    def middle(at_edges: Array) -> Array:
        return (at_edges[:, 1:] + at_edges[:, :-1]) / 2

    ticks = jnp.asarray(imu.time)
    sampled, spacing = _interpolate(edges, ticks, jnp.hstack([imu.acceleration, imu.rate]))
    rate, spin_up = middle(sampled[..., 3:]), slope(sampled[..., 3:])
    arm, inertia = jnp.asarray(imu.lever_arm), jnp.asarray(vehicle.inertia)
    swing = jnp.cross(spin_up, arm) + jnp.cross(rate, jnp.cross(rate, arm))
    force = vehicle.mass * (middle(sampled[..., :3]) - swing)
    moment = spin_up @ inertia.T + jnp.cross(rate, rate @ inertia.T)
    value = mean(jnp.concatenate([force, moment], axis=-1))

    samples = jnp.maximum(width / tick, 1.0)
    acceleration_variance = 1.2 * imu.acceleration_noise**2 / samples
    spin_up_variance = 12 * imu.rate_noise**2 / (samples * width**2)
    force_variance = acceleration_variance + spin_up_variance * (jnp.sum(arm**2) - arm**2)
    moment_variance = spin_up_variance * jnp.sum(inertia**2, axis=1)
    variance = jnp.concatenate([vehicle.mass**2 * force_variance, moment_variance])

    if firings is not None:
        thrust = slope(_impulse(firings, edges))
        value -= mean(thrust)
        variance += (firings.uncertainty * mean(jnp.abs(thrust))) ** 2
    is_inside = (edges[:, 0] > ticks[0] - tick / 2) & (edges[:, -1] < ticks[-1] + tick / 2)
    is_covered = is_inside & (spacing.max(axis=1) < jnp.maximum(width / 2, 1.5 * tick))
    return Loads(
        jnp.where(is_covered[:, None], value, jnp.nan),
        jnp.broadcast_to(jnp.sqrt(variance), value.shape),
    )


def _interpolate(points: Array, knots: Array, values: Array) -> tuple[Array, Array]:
    """Rows of `values` at these points, and the distance between the knots that gave each."""
    lower = jnp.clip(jnp.searchsorted(knots, points) - 1, 0, knots.size - 2)
    spacing = knots[lower + 1] - knots[lower]
    fraction = ((points - knots[lower]) / spacing)[..., None]
    return values[lower] + fraction * (values[lower + 1] - values[lower]), spacing


def _impulse(firings: Firings, points: Array) -> Array:
    """The jets' force and moment, integrated up to each point."""
    times, thrust = jnp.asarray(firings.time), jnp.hstack([firings.force, firings.moment])
    pulses = thrust[:-1] * jnp.diff(times)[:, None]
    delivered = jnp.cumulative_sum(pulses, axis=0, include_initial=True)
    row = jnp.maximum(jnp.searchsorted(times, points, side="right") - 1, 0)
    return delivered[row] + thrust[row] * jnp.maximum(points - times[row], 0)[..., None]
