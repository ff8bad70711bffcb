"""A well-mixed hydrostatic atmosphere whose temperature is a polygon in altitude."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.physics.planets import GAS_CONSTANT

Scalar = Float[ArrayLike, ""]

CORRELATION_TIME = 20.0
_BREAKPOINT_SPACING = 20e3
_BREAKPOINTS = 9


class Thermosphere(eqx.Module):
    """What is known before a pass. Each `_std` is one sigma.

    Attributes:
        density, temperature, slope: At `reference_altitude`; the slope is in K/m.
        molar_mass, gravity: Taken as constant, as in Argentiero (1973).
        breakpoints: Rising altitudes at which the slope may change. By default there is one
            every 20 km for 180 km above the reference altitude.
        slope_change_std: The size of each such change.
        variability: Relative sigma of the density along the track about the smooth profile.
        correlation_time: The time over which that departure is forgotten.
    """

    _: dataclasses.KW_ONLY
    reference_altitude: Scalar
    molar_mass: Scalar
    gravity: Scalar
    density: Scalar
    density_std: Scalar
    temperature: Scalar
    temperature_std: Scalar
    slope: Scalar
    slope_std: Scalar
    breakpoints: Float[ArrayLike, " breakpoints"] | None = None
    slope_change_std: Scalar = 2e-3
    variability: Scalar = 0.0
    correlation_time: Scalar = CORRELATION_TIME

    @property
    def knots(self) -> Float[Array, " breakpoints"]:
        """The breakpoints, given or default."""
        if self.breakpoints is None:
            return jnp.arange(1, _BREAKPOINTS + 1) * _BREAKPOINT_SPACING + self.reference_altitude
        return jnp.asarray(self.breakpoints, float)

    def density_at(self, altitude: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The three-parameter profile of Argentiero (1973), eq 5, at the prior's own values.

        The paper's form is 0/0 at zero slope; this one is smooth there.
        """

        def shape(height: Array) -> Array:
            slopes = jnp.atleast_1d(self.slope)
            return polygon(height, self, self.temperature, slopes, jnp.zeros(0))[0]

        return jnp.exp(jnp.vectorize(shape)(jnp.asarray(altitude, float))) * self.density


def polygon(
    altitude: Float[Array, ""],
    atmosphere: Thermosphere,
    temperature: Scalar,
    slopes: Float[Array, " layers"],
    knots: Float[Array, " layers-1"],
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """log(density / reference density) and temperature at one altitude (eq 4)."""
    bases = jnp.append(atmosphere.reference_altitude, knots)
    lowest = jnp.zeros_like(bases).at[0].set(-jnp.inf)  # the first layer also extends downwards
    thickness = jnp.append(jnp.diff(bases), jnp.inf)
    height = altitude - bases
    # At a knot, only the layer above may pass on the derivative with respect to altitude.
    crossed = jnp.where(height < lowest, 0.0, jnp.where(height >= thickness, thickness, height))
    warming = jnp.sum(jnp.tril(jnp.ones((bases.size,) * 2)) * slopes * crossed, axis=1)
    tops = _kept_positive(warming + temperature, 0.1 * temperature)
    bottoms = jnp.append(temperature, tops[:-1])
    path = jnp.sum(crossed / bottoms * _log1p_over(tops / bottoms - 1))
    hydrostatic = atmosphere.gravity * atmosphere.molar_mass / GAS_CONSTANT
    return -jnp.log(tops[-1] / temperature) - hydrostatic * path, tops[-1]


def _kept_positive(temperature: Array, floor: ArrayLike) -> Array:
    """Unchanged above `floor`. A falling slope, carried far above the data, would cross zero."""
    cold = jnp.minimum(temperature, floor)
    return jnp.where(temperature > floor, temperature, floor**2 / (2 * floor - cold))


def _log1p_over(x: Array) -> Array:
    """log(1 + x) / x, with accurate derivatives at zero."""
    small = jnp.abs(x) < jnp.finfo(x.dtype).eps ** 0.2
    safe = jnp.where(small, 1.0, x)
    series = 1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5)))
    return jnp.where(small, series, jnp.log1p(safe) / safe)
