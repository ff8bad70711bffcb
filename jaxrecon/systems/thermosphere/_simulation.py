"""Simulated passes, and the Atmosphere Explorer setting of Argentiero (1973).

The paper gives neither its vehicle nor its atmospheres. The values here make its Table 1 a
round 1%, 5% and 5%, and put its prior more than 600% off, as it reports.
"""

import dataclasses
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import newton

from jaxrecon.physics.planets import EARTH, GAS_CONSTANT
from jaxrecon.systems.thermosphere._atmosphere import CORRELATION_TIME, Thermosphere
from jaxrecon.systems.thermosphere._passes import Pass, Spacecraft, drag_pass


@jax.jit
def simulate_pass(
    key: PRNGKeyArray,
    track: Pass,
    density: Float[ArrayLike, " readings"],
    *,
    variability: ArrayLike = 0.0,
    correlation_time: ArrayLike = CORRELATION_TIME,
) -> Pass:
    """A new draw of every error that `track` declares.

    The altitudes and speeds of `track` are taken as true, and `density` is the true smooth
    profile at them. Readings that it lacks stay missing.
    """
    white_key, constant_key, wave_key = jax.random.split(key, 3)
    altitude, speed, vehicle, *noise = jax.random.normal(white_key, (6, track.time.size))
    constant, bias = jax.random.normal(constant_key, (2,))
    departures = _waves(wave_key, (track.time - track.time[0]) / correlation_time)
    vehicle_error = 1 + track.white_error * vehicle + track.constant_error * constant
    drag = track.gain * vehicle_error * density * jnp.exp(variability * departures)
    reading = drag + track.bias_std * bias + track.reading_std * noise[0]
    if track.axes == 3:
        reading = jnp.hypot(reading, track.reading_std * jnp.hypot(noise[1], noise[2]))
    return dataclasses.replace(
        track,
        altitude=track.altitude + track.altitude_std * altitude,
        speed=track.speed + track.speed_std * speed,
        reading=jnp.where(jnp.isnan(track.reading), jnp.nan, reading),
    )


def _waves(key: PRNGKeyArray, time: Array, count: int = 64) -> Array:
    """Sinusoids of unit total variance, from the Matern 3/2 spectrum: Student's t with 3 dof."""
    frequency_key, phase_key = jax.random.split(key)
    normal = jax.random.normal(frequency_key, (4, count))
    frequency = normal[0] / jnp.sqrt(jnp.mean(normal[1:] ** 2, axis=0))
    phase = 2 * jnp.pi * jax.random.uniform(phase_key, (count,))
    return jnp.sqrt(2 / count) * jnp.sum(jnp.cos(time[:, None] * frequency + phase), axis=1)


def explorer_prior() -> Thermosphere:
    """The paper's "very poor" prior."""
    return Thermosphere(
        reference_altitude=100e3,
        molar_mass=28.96e-3,
        gravity=9.5,
        density=1.9e-6,
        density_std=1.9e-6,
        temperature=260.0,
        temperature_std=100.0,
        slope=13e-3,
        slope_std=3e-3,
    )


def explorer_density(
    altitude: Float[ArrayLike, "..."], *, breakpoints: bool = True
) -> Float[np.ndarray, "..."]:
    """True density from 100 to 500 km, by quadrature of the hydrostatic equation.

    Temperature rises from 210 K by 10 K/km, or with `breakpoints` by 12, 9 and 4 K/km, changing
    at 125 and 160 km.
    """
    gas = explorer_prior()
    levels = np.linspace(100e3, 500e3, 40_001)
    corners = [210, 510, 825, 2185] if breakpoints else [210, 460, 810, 4210]
    temperature = np.interp(levels, [100e3, 125e3, 160e3, 500e3], corners)
    scale_height = GAS_CONSTANT * temperature / (gas.molar_mass * gas.gravity)
    log_pressure = -cumulative_trapezoid(1 / scale_height, levels, initial=0)
    log_density = np.log(5e-7 * 210 / temperature) + log_pressure
    return np.exp(np.interp(np.asarray(altitude), levels, log_density, np.nan, np.nan))


def explorer_pass(*, errors: Literal["constant", "white"] = "constant") -> Pass:
    """The track for `simulate_pass`: 175 readings in 14 minutes of a 135 by 4000 km orbit.

    The sigmas are those of the paper's Table 1. The readings are zeros.
    """
    radius, gm = EARTH.equatorial_radius, EARTH.gm
    perigee, apogee = radius + 135e3, radius + 4000e3
    axis, eccentricity = (apogee + perigee) / 2, (apogee - perigee) / (apogee + perigee)
    time = np.linspace(-420.0, 420.0, 175)
    mean_anomaly = np.sqrt(gm / axis**3) * time
    anomaly = newton(lambda e: e - eccentricity * np.sin(e) - mean_anomaly, mean_anomaly, tol=1e-12)
    distance = axis * (1 - eccentricity * np.cos(anomaly))
    return drag_pass(
        time,
        distance - radius,
        np.sqrt(gm * (2 / distance - 1 / axis)),
        np.zeros_like(time),
        Spacecraft(
            mass=650.0,
            mass_std=6.5,
            area=3.2,
            area_std=0.16,
            drag_coefficient=2.6,
            drag_coefficient_std=0.13,
            errors=errors,
        ),
        acceleration_std=5e-5,
        altitude_std=500.0,
        speed_std=4.0,
    )
