"""The example's capsule before its flight: made-up numbers that resemble Mars 2020's."""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrecon.physics.aero_database import AeroDatabase
from jaxrecon.physics.aerodynamics import stagnation_coefficient
from jaxrecon.physics.atmospheres import typical_atmosphere
from jaxrecon.physics.planets import MARS
from jaxrecon.systems.airdata._loads import AirDataVehicle
from jaxrecon.systems.airdata._model import Setup
from jaxrecon.systems.airdata._ports import Ports, PressureTable
from jaxrecon.systems.airdata._prior import PriorAtmosphere

Values = TypeVar("Values", Array, np.ndarray)

LATITUDE = 0.32
DIAMETER = 4.5
CENTRE_OF_MASS = np.array([-1.3, 0.0, -0.118])  # from the nose; trims at about -16 degrees

# Two ports by the stagnation point, one on the nose, one beside it, and three on the flank.
PORT_CONE = np.radians([20.0, 20.0, 0.0, 10.0, 20.0, 20.0, 20.0])
PORT_CLOCK = np.radians([180.0, 170.0, 0.0, 0.0, 90.0, 270.0, 0.0])
PORT_NORMALS = np.column_stack(
    [
        np.cos(PORT_CONE),
        np.sin(PORT_CONE) * np.sin(PORT_CLOCK),
        np.sin(PORT_CONE) * np.cos(PORT_CLOCK),
    ]
)

MACH = np.array([1.2, 1.5, 2.0, 3.0, 4.0, 6.0, 10.0, 16.0, 40.0])
TOTAL_ALPHA = np.radians(np.arange(0.0, 33.0, 4.0))
ALPHA = np.radians(np.arange(-32.0, 1.0, 4.0))
BETA = np.radians(np.arange(-12.0, 13.0, 4.0))


def coefficients(mach: Values, cos_alpha: Values) -> tuple[Values, Values, Values]:
    """C_A, and C_N and C_m (about the nose) over the sine of the total angle of attack."""
    slow, sin2 = 1 / mach, 1 - cos_alpha**2
    head_on = 1.72 - 0.9 * slow + 1.9 * slow**2 - 1.2 * slow**3
    return (
        head_on * (1 - (1.7 - 1.2 * slow) * sin2),
        (0.17 - 0.06 * slow) * cos_alpha * (1 + 0.8 * sin2),
        -(0.19 - 0.04 * slow) * cos_alpha * (1 + 0.6 * sin2),
    )


def pressure_ratio(mach: Values, cos_incidence: Values) -> Values:
    """Cp over its stagnation value. The distribution flattens as the shock stands further off."""
    return 1 - (0.95 - 0.5 / mach) * (1 - cos_incidence**2)


def mean_wind(altitude: Array) -> Float[Array, "levels 3"]:
    north, east = 10 * jnp.sin(altitude / 20e3), -5 - 40 * jnp.tanh(altitude / 50e3)
    return jnp.stack([north, east, 0 * altitude], axis=1)


def example_tables() -> dict[str, np.ndarray]:
    """The tables behind `example_setup`, by the names that their classes take them under.

    `axial`, `normal` and `pitch` are on the grid of `mach` and `total_alpha`; `coefficients` on
    that of `mach`, `alpha` and `beta`; and `cone` and `clock` place the ports.
    """
    axial, normal, pitch = coefficients(MACH[:, None], np.cos(TOTAL_ALPHA))
    mach, alpha, beta = np.meshgrid(MACH, ALPHA, BETA, indexing="ij")
    direction = [np.cos(alpha) * np.cos(beta), np.sin(beta), np.sin(alpha) * np.cos(beta)]
    peak = np.asarray(jax.jit(stagnation_coefficient)(mach, MARS.gas.heat_capacity_ratio))
    incidence = np.stack(direction, axis=-1) @ PORT_NORMALS.T
    return {
        "mach": MACH,
        "total_alpha": TOTAL_ALPHA,
        "alpha": ALPHA,
        "beta": BETA,
        "axial": axial,
        "normal": normal * np.sin(TOTAL_ALPHA),
        "pitch": pitch * np.sin(TOTAL_ALPHA),
        "coefficients": peak[..., None] * pressure_ratio(mach[..., None], incidence),
        "cone": PORT_CONE,
        "clock": PORT_CLOCK,
    }


@jax.jit
def _climate() -> tuple[Array, ...]:
    air = jax.tree.map(lambda levels: levels[:1400:10], typical_atmosphere(MARS, LATITUDE))
    return air.altitude, air.density, air.pressure, mean_wind(air.altitude)


def example_setup() -> Setup:
    """A guided Mars lander with one 35 kPa port and six of 7 kPa, for `simulate_entry`."""
    altitude, density, pressure, wind = map(np.asarray, _climate())
    tables = example_tables()
    prior = PriorAtmosphere(
        altitude,
        density,
        pressure,
        wind,
        temperature_std=0.04,
        pressure_std=0.06,
        wind_std=np.array([15.0, 15.0, 2.0]),
        correlation_height=12e3,
        correlation_distance=math.inf,  # the simulated air changes with altitude alone
    )
    ports = Ports(
        names=tuple(f"P{number}" for number in range(1, 8)),
        distribution=PressureTable(MACH, ALPHA, BETA, tables["coefficients"], uncertainty=0.002),
        noise=np.array([5.0] + 6 * [1.0]),
        full_scale=np.array([35e3] + 6 * [7e3]),
    )
    vehicle = AirDataVehicle(
        mass=3370.0,
        inertia=np.array([[5000.0, 0.0, 60.0], [0.0, 3900.0, 0.0], [60.0, 0.0, 3800.0]]),
        area=math.pi * DIAMETER**2 / 4,
        diameter=DIAMETER,
        centre_of_mass=CENTRE_OF_MASS,
        aerodynamics=AeroDatabase(
            MACH, TOTAL_ALPHA, tables["axial"], tables["normal"], tables["pitch"]
        ),
        mass_std=3.0,
    )
    return Setup(MARS, prior, ports, vehicle)
