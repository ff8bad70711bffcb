"""Pressure and temperature from density: hydrostatic balance below a boundary from the data."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.physics.planets import GAS_CONSTANT, Planet

__all__ = ["Hydrostatic", "profiles_from_density"]

# The density scale height gives T / (1 - dlnT/dlnp), not T. This relative sigma allows for the
# unknown lapse: it is the RMS error when measured profiles are cut at any level.
TOP_UNCERTAINTY = 0.3
TOP_DEPTH = 0.25  # scale heights to fit; noise adds to it


class Hydrostatic(NamedTuple):
    """Values and sigmas at each level, in SI."""

    pressure: np.ndarray
    temperature: np.ndarray
    pressure_std: np.ndarray
    temperature_std: np.ndarray


def profiles_from_density(
    planet: Planet,
    altitude: ArrayLike,
    density: ArrayLike,
    *,
    latitude: ArrayLike = 0.0,
    molar_mass: ArrayLike | None = None,
    density_std: ArrayLike = 0.0,
    top_pressure: float | None = None,
    top_temperature: float | None = None,
    top_uncertainty: float | None = None,
) -> Hydrostatic:
    """Pressure and temperature at each level of a density profile, in the order given.

    Pressure is the weight of the gas above, with density exponential between levels. What lies
    above the highest level is estimated from the scale height of the profile's top quarter of
    one, unless `top_pressure` or `top_temperature` is given. The error of that boundary
    fades as the pressure rises.
    Levels with a NaN density are skipped, and come back as NaN.

    Args:
        latitude: planetocentric; one for all levels or one for each. It sets gravity.
        molar_mass: one for all levels or one for each; by default the planet's.
        density_std: errors that are independent from level to level. An error of scale common to
            all levels carries over to pressure and leaves temperature unchanged.
        top_uncertainty: the boundary's relative sigma; by default 0.3, or 0 if it is given.
    """
    altitude, density = np.asarray(altitude, float), np.asarray(density, float)
    if altitude.ndim != 1 or altitude.shape != density.shape:
        raise ValueError(f"altitude has shape {altitude.shape} but density has {density.shape}")
    given = [value for value in (top_pressure, top_temperature) if value is not None]
    if len(given) > 1 or not all(value > 0 for value in given):
        raise ValueError("give at most one of top_pressure and top_temperature, and above zero")
    if np.any(density <= 0):
        row = int(np.argmax(density <= 0))
        raise ValueError(f"density[{row}] is {density[row]}: set such levels to NaN")
    known = np.flatnonzero(np.isfinite(altitude + density))
    order = known[np.argsort(-altitude[known], kind="stable")]
    if order.size < 3:
        raise ValueError(f"at least 3 levels are needed, and {order.size} have a density")

    def downward(values: ArrayLike) -> np.ndarray:
        return np.broadcast_to(np.asarray(values, float), altitude.shape)[order]

    height, rho = altitude[order], density[order]
    relative = downward(density_std) / rho
    # Padded, so that profiles of similar lengths share one compiled program.
    places = (
        np.resize(part, 1024 * -(-part.size // 1024)) for part in (height, downward(latitude))
    )
    gravity = np.asarray(_gravity(planet, *places))[: height.size]
    if molar_mass is None:
        gas_constant = np.broadcast_to(planet.gas.gas_constant(height), height.shape)
    else:
        gas_constant = GAS_CONSTANT / downward(molar_mass)
    layers = -np.diff(height) * (gravity[1:] + gravity[:-1]) / 2
    geopotential = -np.cumulative_sum(layers, include_initial=True)

    if top_temperature is not None:
        top_pressure, noise = rho[0] * gas_constant[0] * top_temperature, relative[0]
    elif top_pressure is not None:
        noise = 0.0
    else:
        top_pressure, noise = _top_from_scale_height(geopotential, rho, relative)
        top_uncertainty = TOP_UNCERTAINTY if top_uncertainty is None else top_uncertainty
    top_std = top_pressure * np.hypot(top_uncertainty or 0.0, noise)
    growth = np.diff(np.log(rho))
    ratio = np.divide(np.expm1(growth), growth, out=np.ones_like(growth), where=growth != 0)
    weights = layers * rho[:-1] * ratio
    pressure = top_pressure + np.cumulative_sum(weights, include_initial=True)

    # A level's error enters half of the layer above it and half of the layer below.
    above, below = np.append(0, weights) / 2, np.append(weights, 0) / 2
    overhead = np.cumulative_sum((relative * (above + below)) ** 2, include_initial=True)[:-1]
    overhead += top_std**2
    pressure_std = np.sqrt(overhead + (relative * above) ** 2)
    temperature = pressure / (rho * gas_constant)
    temperature_std = np.sqrt(overhead + (relative * (pressure - above)) ** 2) / (
        rho * gas_constant
    )
    if top_temperature is not None:
        temperature_std[0] = top_temperature * (top_uncertainty or 0.0)

    columns = np.full((4, altitude.size), np.nan)
    columns[:, order] = pressure, temperature, pressure_std, temperature_std
    return Hydrostatic(*columns)


def _top_from_scale_height(
    geopotential: np.ndarray, density: np.ndarray, relative_std: np.ndarray
) -> tuple[float, float]:
    """The pressure at the top of an isothermal layer, and its relative sigma from noise."""
    deeper = np.flatnonzero(density > density[0] * np.exp(TOP_DEPTH + 10 * relative_std[0]))
    count = max(3, deeper[0] + 1) if deeper.size else density.size
    fit = np.linalg.pinv(np.vander(geopotential[:count], 2))
    slope, intercept = fit @ np.log(density[:count])
    if not slope < 0:
        raise ValueError(
            "density does not fall with altitude at the top of the profile: "
            "leave those levels out, or give top_pressure or top_temperature"
        )
    pressure = -np.exp(intercept) / slope
    noise = np.linalg.norm((fit[1] - fit[0] / slope) * relative_std[:count])
    return pressure, float(noise)


@eqx.filter_jit
def _gravity(planet: Planet, altitude: ArrayLike, latitude: ArrayLike) -> Float[Array, " levels"]:
    def at(altitude: Array, latitude: Array) -> Array:
        direction = jnp.array([jnp.cos(latitude), 0.0, jnp.sin(latitude)])
        position = planet.radius_at(altitude, latitude) * direction
        return -jnp.sum(planet.effective_gravity(position) * planet.up(position))

    return jax.vmap(at)(jnp.asarray(altitude), jnp.asarray(latitude))
