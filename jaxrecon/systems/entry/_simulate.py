"""A point-mass entry for testing the methods against a known truth.

It shares none of their shortcuts: it flies in the inertial frame, under an adaptive integrator,
through an atmosphere that is tabulated against altitude.
"""

import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrecon.model import as_arrays
from jaxrecon.physics.atmospheres import Atmosphere, draw_winds
from jaxrecon.physics.frames import fixed_to_inertial, inertial_to_fixed
from jaxrecon.systems.entry._aids import Aid
from jaxrecon.systems.entry._motion import start_of
from jaxrecon.systems.entry._profile import Columns, profile_row
from jaxrecon.systems.entry._record import AxialRecord
from jaxrecon.systems.entry._setup import Entry, air_velocity, length
from jaxrecon.systems.entry._signal import SensorNoise


def simulate_entry(
    entry: Entry, atmosphere: Atmosphere, record: AxialRecord, key: PRNGKeyArray
) -> tuple[AxialRecord, Columns]:
    """Fly one entry, with every uncertain quantity drawn from its stated sigma.

    `record` gives the times, the gaps and the sensor's errors. The result is that record with new
    readings, and the truth under the names of a `Profile`. It works under `jit` and `vmap`.
    """
    record, _, truth = fly_point_mass(as_arrays(entry), atmosphere, as_arrays(record), {}, key)
    return record, truth


@eqx.filter_jit
def fly_point_mass(
    entry: Entry,
    atmosphere: Atmosphere,
    record: AxialRecord,
    aids: dict[str, Aid],
    key: PRNGKeyArray,
) -> tuple[AxialRecord, dict[str, Aid], Columns]:
    """`simulate_entry`, with further sensors."""
    planet, vehicle = entry.planet, entry.vehicle
    constants_key, noise_key, wind_key = jax.random.split(key, 3)
    draws = jax.random.normal(constants_key, (10 + vehicle.aerodynamics.error_count,))
    lift = vehicle.lift_to_drag + vehicle.lift_to_drag_std * draws[6]
    bias = record.bias_std * draws[7]
    errors = draws[10:]
    winds = None if entry.wind_std is None else draw_winds(atmosphere, entry.wind_std, wind_key)

    def wind_at(position: Array) -> Array | None:
        return None if winds is None else winds(planet.altitude(position))[:2]

    def forces(elapsed: Array, motion: Float[Array, "2 3"]) -> tuple[Array, Array]:
        position, velocity = motion
        time = entry.time + elapsed
        air = atmosphere(planet.altitude(position))
        over_ground = velocity - planet.corotation(position)
        through_air = air_velocity(position, over_ground, wind_at(position))
        flow = entry.flow(time, position, length(through_air), air.density, air.pressure)
        coefficient = vehicle.axial_coefficient(flow, errors)
        axial = air.density * vehicle.sensitivity(time, flow.speed, coefficient)
        return axial, vehicle.acceleration(time, axial, position, through_air, lift)

    def rate(elapsed: Array, motion: Array, _: None) -> Array:
        return jnp.stack([motion[1], planet.gravity(motion[0]) + forces(elapsed, motion)[1]])

    def observe(elapsed: Array, motion: Array) -> tuple[Array, Columns, Columns]:
        position, velocity = inertial_to_fixed(planet, motion[0], motion[1], elapsed)
        air = atmosphere(planet.altitude(position))
        time, wind = entry.time + elapsed, wind_at(position)
        row = profile_row(entry, errors, time, position, velocity, air.density, air.pressure, wind)
        more = {"position": position, "velocity": velocity, "elapsed": elapsed}
        return forces(elapsed, motion)[0], row, more

    elapsed = record.time - entry.time
    start = jnp.stack(fixed_to_inertial(planet, *start_of(entry, draws[:6]), 0.0))
    flight = diffrax.diffeqsolve(
        diffrax.ODETerm(rate),  # type: ignore[arg-type]  # the solver passes time as an array
        diffrax.Tsit5(),
        t0=0.0,
        t1=elapsed[-1],
        dt0=elapsed[-1] / 1000,
        y0=start,
        saveat=diffrax.SaveAt(ts=elapsed),
        stepsize_controller=diffrax.PIDController(
            rtol=1e-8, atol=1e-9 * length(start)[:, None], dtmax=elapsed[-1] / 200
        ),
        adjoint=diffrax.ForwardMode(),
        max_steps=20_000,
        throw=False,
    )
    axial, truth, more = jax.vmap(observe)(elapsed, flight.ys)
    std = SensorNoise(record.noise, record.relative_noise).std(axial)
    readings = axial + bias + std * jax.random.normal(noise_key, axial.shape)
    white = jax.random.normal(jax.random.fold_in(constants_key, 1), axial.shape)
    readings += record.slow_error(record.time, white)
    readings = jnp.where(jnp.isnan(record.deceleration), jnp.nan, readings)
    aids = {
        name: aid.simulated(planet, record.time, truth | more, jax.random.fold_in(noise_key, k))
        for k, (name, aid) in enumerate(aids.items())
    }
    return dataclasses.replace(record, deceleration=readings, descent=None), aids, truth
