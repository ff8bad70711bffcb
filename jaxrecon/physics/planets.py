"""Rotating, oblate planets and the gas around them.

Positions are planet-centred with z along the spin axis. Shape and gravity are symmetric about
that axis, so the methods hold in the planet-fixed frame and in an inertial one alike.
"""

import math
from types import MappingProxyType

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.physics.tables import GriddedTable

__all__ = [
    "EARTH",
    "JUPITER",
    "MARS",
    "NEPTUNE",
    "PLANETS",
    "TITAN",
    "VENUS",
    "Curve",
    "Gas",
    "Planet",
]

AVOGADRO = 6.02214076e23  # 1/mol, exact in the SI
GAS_CONSTANT = 8.31446261815324  # J/(mol K), exact in the SI

Scalar = float | Float[Array, ""]


class Curve(eqx.Module):
    """A quantity given at rising points: linear between them, and constant beyond the ends."""

    points: Float[ArrayLike, " n"]
    values: Float[ArrayLike, " n"]

    def __call__(self, point: ArrayLike) -> Array:
        return jnp.vectorize(GriddedTable([self.points], self.values).__call__)(point)


def value_at(quantity: Scalar | Curve, point: ArrayLike) -> Array:
    """The value of a quantity that is either a constant or a `Curve`."""
    return quantity(point) if isinstance(quantity, Curve) else jnp.asarray(quantity)


class Gas(eqx.Module):
    """A perfect gas of hard spheres.

    Attributes:
        molar_mass: in kg/mol; a number, or a `Curve` against altitude.
        heat_capacity_ratio: sets the speed of sound, and so the Mach number.
        collision_diameter: sets the mean free path, and so the Knudsen number.
    """

    molar_mass: Scalar | Curve
    heat_capacity_ratio: Scalar = 1.4
    collision_diameter: Scalar = 3.65e-10

    def gas_constant(self, altitude: ArrayLike) -> Array:
        """The specific gas constant, in J/(kg K)."""
        return GAS_CONSTANT / value_at(self.molar_mass, altitude)

    def sound_speed(self, temperature: ArrayLike, altitude: ArrayLike) -> Array:
        return jnp.sqrt(self.heat_capacity_ratio * self.gas_constant(altitude) * temperature)

    def mean_free_path(self, density: float | Array, altitude: ArrayLike) -> Array:
        molecules = density * AVOGADRO / value_at(self.molar_mass, altitude)
        return 1 / (math.sqrt(2) * math.pi * self.collision_diameter**2 * molecules)


class Planet(eqx.Module):
    """A spinning ellipsoid with J2 gravity and an atmosphere that turns with it.

    Attributes:
        gm: the gravitational parameter.
        equatorial_radius, polar_radius: of the ellipsoid from which altitude is measured.
        j2: unnormalised, and referred to `equatorial_radius`.
        rotation_rate: about +z; negative for a retrograde planet.
    """

    name: str = eqx.field(static=True)
    gm: Scalar
    equatorial_radius: Scalar
    polar_radius: Scalar
    j2: Scalar
    rotation_rate: Scalar
    gas: Gas

    def gravity(self, position: Float[Array, "3"]) -> Float[Array, "3"]:
        """Gravitational attraction alone, as an inertial frame sees it."""
        squared = jnp.sum(position**2)
        oblateness = 1.5 * self.j2 * self.equatorial_radius**2 / squared
        zonal = jnp.array([1.0, 1.0, 3.0]) - 5 * position[2] ** 2 / squared
        return -self.gm / (squared * jnp.sqrt(squared)) * position * (1 + oblateness * zonal)

    def effective_gravity(self, position: Float[Array, "3"]) -> Float[Array, "3"]:
        """Attraction plus centrifugal acceleration: what the atmosphere's pressure balances."""
        outward = position * jnp.array([1.0, 1.0, 0.0])
        return self.gravity(position) + self.rotation_rate**2 * outward

    def geopotential(self, position: Float[Array, "3"]) -> Float[Array, ""]:
        """The potential of `effective_gravity`, in J/kg. It rises with altitude."""
        squared = jnp.sum(position**2)
        legendre = 1.5 * position[2] ** 2 / squared - 0.5
        oblateness = self.j2 * self.equatorial_radius**2 / squared * legendre
        centrifugal = 0.5 * self.rotation_rate**2 * jnp.sum(position[:2] ** 2)
        return -self.gm / jnp.sqrt(squared) * (1 - oblateness) - centrifugal

    def corotation(self, position: Float[Array, "3"]) -> Float[Array, "3"]:
        """Spin cross position: the inertial velocity of still air."""
        return self.rotation_rate * jnp.stack([-position[1], position[0], 0 * position[2]])

    def free_fall(
        self, position: Float[Array, "3"], velocity: Float[Array, "3"]
    ) -> Float[Array, "3"]:
        """Acceleration in the planet-fixed frame under gravity alone, Coriolis included."""
        return self.effective_gravity(position) - 2 * self.corotation(velocity)

    def up(self, position: Float[Array, "3"]) -> Float[Array, "3"]:
        """The unit normal of the ellipsoid that passes through `position`."""
        squared_axes = self._squared_axes()
        # position = (squared_axes / support + altitude) * normal, solved by substitution in
        # vectors, which unlike latitude and longitude stay smooth over the poles.
        normal = _unit(position / squared_axes)
        for _ in range(2):
            support = jnp.sqrt(jnp.sum(squared_axes * normal**2))
            altitude = jnp.sum(position * normal) - support
            normal = _unit(position / (squared_axes / support + altitude))
        return normal

    def altitude(self, position: Float[Array, "3"]) -> Float[Array, ""]:
        """Height above the ellipsoid, along its normal."""
        normal = self.up(position)
        return jnp.sum(position * normal) - jnp.sqrt(jnp.sum(self._squared_axes() * normal**2))

    def radius_at(self, altitude: Scalar, latitude: Scalar) -> Float[Array, ""]:
        """Distance from the centre of the point at this altitude and planetocentric latitude."""
        direction = jnp.stack([jnp.cos(latitude), jnp.zeros_like(latitude), jnp.sin(latitude)])
        radius = 1 / jnp.sqrt(jnp.sum(direction**2 / self._squared_axes())) + altitude
        for _ in range(2):
            radius += altitude - self.altitude(radius * direction)
        return radius

    def _squared_axes(self) -> Float[Array, "3"]:
        return jnp.array([self.equatorial_radius, self.equatorial_radius, self.polar_radius]) ** 2


def _unit(vector: Float[Array, "3"]) -> Float[Array, "3"]:
    return vector / jnp.sqrt(jnp.sum(vector**2))


def _degrees_per_day(rate: float) -> float:
    return math.radians(rate) / 86400


# Radii and rotation rates are the IAU's (Archinal et al. 2018), at 1 bar for the giants, and GM
# is JPL's for the planet without its moons, unless a line says otherwise. Molar masses are those
# of the well-mixed lower atmosphere. Heat capacity ratios and collision diameters are round values
# for the main gas when cold: they enter through the Mach and Knudsen numbers alone.

VENUS = Planet(
    "venus",
    gm=3.24858592e14,
    equatorial_radius=6051.8e3,
    polar_radius=6051.8e3,
    j2=4.458e-6,  # NASA planetary fact sheet
    rotation_rate=_degrees_per_day(-1.4813688),
    gas=Gas(43.45e-3, 1.33, 4.6e-10),
)

EARTH = Planet(  # WGS 84, with the gas of the U.S. Standard Atmosphere 1976
    "earth",
    gm=3.986004418e14,
    equatorial_radius=6378137.0,
    polar_radius=6356752.314245,
    j2=1.08262982e-3,
    rotation_rate=7.292115e-5,
    gas=Gas(28.9644e-3, 1.4, 3.65e-10),
)

MARS = Planet(
    "mars",
    gm=4.28283758e13,
    equatorial_radius=3396.19e3,
    polar_radius=3376.20e3,
    j2=1.9564e-3,  # Konopliv et al. 2016: 1.9566e-3 at 3396 km
    rotation_rate=_degrees_per_day(350.891982443297),
    gas=Gas(43.49e-3, 1.33, 4.6e-10),
)

JUPITER = Planet(
    "jupiter",
    gm=1.266865319e17,
    equatorial_radius=71492e3,
    polar_radius=66854e3,
    j2=14696.572e-6,  # Iess et al. 2018
    rotation_rate=_degrees_per_day(870.536),
    gas=Gas(2.309e-3, 1.45, 2.7e-10),  # molar mass from the Galileo probe (Seiff et al. 1998)
)

TITAN = Planet(
    "titan",
    gm=8.978138e12,
    equatorial_radius=2575.0e3,  # the sphere that Huygens's altitudes refer to
    polar_radius=2575.0e3,
    j2=33.089e-6,  # Durante et al. 2019
    rotation_rate=_degrees_per_day(22.5769768),
    gas=Gas(27.8e-3, 1.4, 3.75e-10),  # nitrogen with the stratosphere's 1.5% of methane
)

NEPTUNE = Planet(
    "neptune",
    gm=6.8350995e15,
    equatorial_radius=24764e3,
    polar_radius=24341e3,
    j2=3408.43e-6 * (25225 / 24764) ** 2,  # Jacobson 2009, whose reference radius is 25225 km
    # Voyager's radio period of 16.11 h, which the ellipsoid fits and entry studies use. The IAU's
    # 2015 meridian follows cloud features instead, and turns 0.9% faster.
    rotation_rate=_degrees_per_day(536.3128492),
    gas=Gas(2.39e-3, 1.45, 2.7e-10),  # hydrogen with 19% of helium, above the methane clouds
)

PLANETS = MappingProxyType(
    {planet.name: planet for planet in (VENUS, EARTH, MARS, JUPITER, TITAN, NEPTUNE)}
)
