"""Hydrostatic atmospheres for simulation: a temperature profile, with waves if wanted."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxrecon.physics.planets import Curve, Planet, Scalar

__all__ = ["Air", "Atmosphere", "hydrostatic_atmosphere", "typical_atmosphere", "waves"]


class Air(NamedTuple):
    density: Array
    pressure: Array
    temperature: Array


class Atmosphere(eqx.Module):
    """Profiles at rising altitudes. Call it with an altitude for the `Air` there.

    Density and pressure are exponential between levels and beyond the ends.
    """

    altitude: Float[Array, " levels"]
    density: Float[Array, " levels"]
    pressure: Float[Array, " levels"]
    temperature: Float[Array, " levels"]

    def __call__(self, altitude: ArrayLike) -> Air:
        upper = jnp.clip(jnp.searchsorted(self.altitude, altitude), 1, self.altitude.size - 1)
        lower = upper - 1
        fraction = (altitude - self.altitude[lower]) / (self.altitude[upper] - self.altitude[lower])

        def between(values: Array, fraction: Array) -> Array:
            return values[lower] * (values[upper] / values[lower]) ** fraction

        return Air(
            between(self.density, fraction),
            between(self.pressure, fraction),
            between(self.temperature, jnp.clip(fraction, 0, 1)),
        )


def hydrostatic_atmosphere(
    planet: Planet,
    altitude: Float[Array, " levels"],
    temperature: Float[Array, " levels"],
    base_pressure: Scalar,
    latitude: Scalar = 0.0,
) -> Atmosphere:
    """The atmosphere in balance with these temperatures, from the pressure at `altitude[0]`."""
    direction = jnp.array([jnp.cos(latitude), 0.0, jnp.sin(latitude)])
    base = planet.radius_at(0.0, latitude) * direction
    geopotential = jax.vmap(planet.geopotential)(base + altitude[:, None] * planet.up(base))
    pressure_per_density = planet.gas.gas_constant(altitude) * temperature
    inverse = 1 / pressure_per_density
    drops = jnp.diff(geopotential) * (inverse[1:] + inverse[:-1]) / 2
    pressure = base_pressure * jnp.exp(-jnp.cumulative_sum(drops, include_initial=True))
    return Atmosphere(altitude, pressure / pressure_per_density, pressure, temperature)


def waves(
    key: PRNGKeyArray,
    altitude: Float[Array | np.ndarray, " levels"],
    amplitude: Scalar,
    shortest: Scalar | np.ndarray,
    longest: Scalar | np.ndarray,
    count: int = 8,
) -> Float[Array, " levels"]:
    """A sum of sinusoids in altitude with random phases, whose RMS is `amplitude`.

    Wavelengths are log-uniform between `shortest` and `longest`, and each wave's size is
    proportional to its length, as in a saturated spectrum of gravity waves.
    """
    length, phase = jax.random.uniform(key, (2, count))
    wavelength = shortest * (longest / shortest) ** length
    size = amplitude * wavelength / jnp.sqrt(jnp.sum(wavelength**2) / 2)
    return jnp.sum(size * jnp.sin(2 * jnp.pi * (altitude[:, None] / wavelength + phase)), axis=1)


def typical_atmosphere(
    planet: Planet,
    latitude: Scalar = 0.0,
    key: PRNGKeyArray | None = None,
    wave_amplitude: Scalar = 0.02,
) -> Atmosphere:
    """A rough likeness of a built-in planet's atmosphere, for simulations and first guesses.

    With a `key`, temperature carries random `waves`, one to five scale heights long, whose RMS is
    the fraction `wave_amplitude`. These are sketches, not reference atmospheres.
    """
    if planet.name not in _SKETCHES:
        raise ValueError(f"no typical atmosphere for {planet.name!r}; known: {sorted(_SKETCHES)}")
    base_pressure, scale_height, levels = _SKETCHES[planet.name]
    knots = 1e3 * jnp.array(list(levels), float)
    altitude = jnp.linspace(knots[0], knots[-1], 2001)
    # Averaging shifted copies rounds the corners, which real profiles do not have.
    shifts = scale_height * jnp.linspace(-0.5, 0.5, 15)
    copies = jnp.interp(altitude[:, None] + shifts, knots, jnp.array(list(levels.values()), float))
    temperature = copies.mean(axis=1)
    if key is not None:
        temperature *= 1 + waves(key, altitude, wave_amplitude, scale_height, 5 * scale_height)
    return hydrostatic_atmosphere(planet, altitude, temperature, base_pressure, latitude)


# Pressure at the lowest level (Pa), a typical scale height (m), and temperature (K) by height (km).
_SKETCHES: dict[str, tuple[float, float, dict[int, int]]] = {
    "venus": (9.2e6, 5e3, {0: 735, 50: 350, 60: 263, 80: 197, 100: 170, 130: 190, 250: 250}),
    "earth": (
        101325.0,
        7e3,
        {0: 288, 11: 217, 20: 217, 32: 228, 49: 271, 86: 187, 100: 195, 120: 360, 200: 855},
    ),
    "mars": (1230.0, 9e3, {-8: 232, 0: 222, 25: 195, 60: 152, 100: 135, 130: 150, 200: 190}),
    "jupiter": (1e5, 25e3, {0: 166, 45: 112, 90: 158, 290: 160, 400: 450, 700: 800, 1200: 900}),
    "titan": (146.7e3, 40e3, {0: 94, 44: 70, 100: 145, 250: 186, 500: 155, 1500: 170}),
    "neptune": (1e5, 40e3, {0: 72, 40: 52, 120: 110, 250: 155, 450: 170, 700: 300, 1500: 550}),
}


class Winds(eqx.Module):
    """Wind to the north, east and down, against altitude."""

    north: Curve
    east: Curve

    def __call__(self, altitude: Array) -> Float[Array, "3"]:
        return jnp.array([self.north(altitude), self.east(altitude), 0.0])


def draw_winds(atmosphere: Atmosphere, std: Scalar, key: PRNGKeyArray) -> Winds:
    """Horizontal winds that are waves, 2 to 20 scale heights long."""
    levels, pressure = atmosphere.altitude, atmosphere.pressure
    scale_height = (levels[-1] - levels[0]) / jnp.log(pressure[0] / pressure[-1])
    north, east = (
        Curve(levels, waves(key, levels, std, 2 * scale_height, 20 * scale_height))
        for key in jax.random.split(key)
    )
    return Winds(north, east)
