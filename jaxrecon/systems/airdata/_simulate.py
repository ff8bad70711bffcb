"""Dispersed entries of a capsule like Mars 2020's, flown in six degrees of freedom.

The ports, the aerodynamics and the atmosphere are made up: they resemble the mission's, and are
not its data. The truth here is written apart from the filter's model, and differs from it. Its
coefficients are formulas and not tables, blend their errors linearly, are damped, and wander with
Mach number; its ports are misplaced; its air has smooth waves; and its navigation error has more
causes than the filter has states for.
"""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.spatial.transform import Rotation
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxrecon.physics import flight as sixdof
from jaxrecon.physics.aero_database import AERO_PARAMETERS, AERO_UNCERTAINTY
from jaxrecon.physics.aerodynamics import stagnation_coefficient
from jaxrecon.physics.atmospheres import (
    Atmosphere,
    hydrostatic_atmosphere,
    typical_atmosphere,
    waves,
)
from jaxrecon.physics.frames import EntryState, cartesian, fixed_to_inertial, north_east_down
from jaxrecon.physics.planets import MARS
from jaxrecon.physics.tables import GriddedTable
from jaxrecon.systems.airdata import _lander as lander
from jaxrecon.systems.airdata._loads import Firings, ImuSamples, aerodynamic_loads
from jaxrecon.systems.airdata._model import AirDataRecord, Setup
from jaxrecon.systems.airdata._navigation import Navigation

_IMU_RATE, _PRESSURE_RATE = 200, 8  # Hz
_FIRST, _LAST = 30, 215  # s after entry: from some 30 Pa of dynamic pressure to about Mach 2
_ENTRY = EntryState(3522e3, lander.LATITUDE, 1.2, 5600.0, math.radians(-15.5), 1.6)
_LOG_MACH = np.linspace(-0.5, 4.0, 181)
_AXES = ("axial", "side", "normal", "roll", "pitch", "yaw")
_DAMPING = -0.3
_IMU = sixdof.Imu(
    sixdof.Triad(bias=3e-5, scale=1e-4, misalignment=5e-5, noise=5e-3),  # zeroed before entry
    sixdof.Triad(bias=1e-6, scale=1e-4, misalignment=5e-5, noise=1e-4),
    lever_arm=(-0.6, 0.5, 0.3),
)


class SimulatedEntry(NamedTuple):
    """One flight: the filter's `record`, the raw IMU and jets behind its loads, and the truth.

    `truth` has the names of `air_data`, and `aero`, `port_bias` and `port_scale`.
    """

    record: AirDataRecord
    imu: ImuSamples
    firings: Firings
    truth: dict[str, Array]


def simulate_entry(key: PRNGKeyArray, setup: Setup) -> SimulatedEntry:
    """Fly one entry of the vehicle that `example_setup` describes. Works under `jit`."""
    ticks = np.arange((_LAST + 1) * _IMU_RATE) / _IMU_RATE
    rows = np.arange(_FIRST * _IMU_RATE, _LAST * _IMU_RATE + 1, _IMU_RATE // _PRESSURE_RATE)
    acceleration, rate, firings, navigation, pressures, truth = _fly(key, setup, ticks, rows)
    noise = (_IMU.accelerometer.noise, _IMU.gyro.noise)
    imu = ImuSamples(ticks, acceleration, rate, *noise, np.array(_IMU.lever_arm))
    assert setup.vehicle is not None
    loads = aerodynamic_loads(setup.vehicle, imu, ticks[rows], firings)
    return SimulatedEntry(
        AirDataRecord(ticks[rows], navigation, pressures, loads), imu, firings, truth
    )


@eqx.filter_jit
def _fly(key: PRNGKeyArray, setup: Setup, ticks: np.ndarray, rows: np.ndarray) -> tuple:
    keys = iter(jax.random.split(key, 6))
    assert setup.vehicle is not None
    nominal = setup.vehicle
    draws = jax.random.normal(next(keys), (57,))
    terms, misplacement, causes, singles = jnp.split(draws, [20, 41, 51])
    mass, thrust, steepness, alpha, beta, surface_pressure = singles
    wander = _waves(next(keys), _LOG_MACH, 14, 1.0, 8.0)
    aerodynamics = _TrueAerodynamics.dispersed(terms, wander[:, :6])
    vehicle = sixdof.RigidBody(
        nominal.mass + nominal.mass_std * mass,
        nominal.inertia,
        nominal.area,
        nominal.diameter,
        aerodynamics,
    )
    thrust = 1 + 0.03 * thrust
    control = sixdof.mars_lander()[1]
    control = dataclasses.replace(control, torque=thrust * control.torque, force=thrust * 100.0)
    entry = _ENTRY._replace(flight_path_angle=_ENTRY.flight_path_angle + 5e-4 * steepness)
    air, wind = _weather(next(keys), surface_pressure)
    flight = sixdof.fly(
        MARS,
        air,
        vehicle,
        *fixed_to_inertial(MARS, *cartesian(MARS, entry, "inertial"), 0.0),
        ticks,
        control=control,
        wind=wind,
        alpha=jnp.radians(-16.0 + alpha),
        beta=jnp.radians(beta),
        bank=jnp.asarray(control.banks)[0],
    )
    acceleration, rate = _IMU.draw(next(keys)).measure(flight, next(keys))
    firings = Firings(ticks, flight.jet_force / thrust, flight.jet_moment / thrust)

    seen = jax.tree.map(lambda history: history[rows], flight)
    pressures, port_errors = _read_ports(next(keys), setup, seen, misplacement, wander[:, 6:])
    truth = {
        "radius": jnp.linalg.norm(seen.position, axis=1),
        **{name: getattr(seen, name) for name in ("altitude", "density", "pressure")},
        "temperature": seen.temperature,
        **dict(zip(("wind_north", "wind_east", "wind_down"), seen.wind.T, strict=True)),
        **{name: getattr(seen.flow, name) for name in ("speed", "alpha", "beta", "mach")},
        "dynamic_pressure": seen.flow.dynamic_pressure,
        "aero": terms[np.array([list(AERO_UNCERTAINTY).index(name) for name in AERO_PARAMETERS])]
        / 3,
    }
    navigation = _navigate(seen, causes)
    return acceleration, rate, firings, navigation, pressures, truth | port_errors


def _waves(
    key: PRNGKeyArray, points: ArrayLike, columns: int, shortest: float, longest: float
) -> Float[Array, "points columns"]:
    """Smooth random functions, each with unit variance."""

    def column(key: PRNGKeyArray) -> Array:
        return waves(key, jnp.asarray(points), 1.0, shortest, longest, count=16)

    return jax.lax.map(column, jax.random.split(key, columns)).T


class _TrueAerodynamics(eqx.Module):
    errors: GriddedTable  # six adders and six multipliers, against log Mach

    @classmethod
    def dispersed(
        cls, draws: Float[Array, " terms"], wander: Float[Array, "machs 6"]
    ) -> "_TrueAerodynamics":
        """`draws` are Table 1's errors in sigmas, in the order of `AERO_UNCERTAINTY`."""
        hypersonic = np.clip((np.exp(_LOG_MACH) - 5) / 5, 0, 1)
        effects = np.zeros((_LOG_MACH.size, 12, len(AERO_UNCERTAINTY)))
        for term, (name, sigma) in enumerate(AERO_UNCERTAINTY.items()):
            regime, axis, kind = name.split("_")
            column = _AXES.index(axis) + 6 * (kind == "multiplier")
            effects[:, column, term] = sigma * (
                hypersonic if regime == "hypersonic" else 1 - hypersonic
            )
        # C_A wanders through its multiplier, and the others through their adders.
        wandering = 0.15 * effects.sum(axis=2) * np.repeat([1, 0], [7, 5])
        return cls(GriddedTable([_LOG_MACH], effects @ draws + wandering * jnp.tile(wander, 2)))

    def __call__(self, flow: sixdof.BodyFlow) -> tuple[Array, Array]:
        u, v, w = flow.direction
        axial, normal, pitch = lander.coefficients(flow.mach, u)
        x, _, z = lander.CENTRE_OF_MASS / lander.DIAMETER
        side, normal = -normal * v, normal * w
        roll, yaw = z * side, -pitch * v - x * side
        nominal = jnp.stack([axial, side, normal, roll, pitch * w + z * axial - x * normal, yaw])
        errors = self.errors(jnp.log(flow.mach))
        actual = (nominal + errors[:6]) * (1 + errors[6:])
        damping = _DAMPING * flow.reduced_rate * jnp.array([0.0, 1.0, 1.0])
        return actual[:3] * jnp.array([-1.0, 1.0, -1.0]), actual[3:] + damping


def _weather(key: PRNGKeyArray, surface_pressure: Array) -> tuple[Atmosphere, GriddedTable]:
    """The climate, with broad errors and gravity waves in its temperature and its winds."""
    climate = typical_atmosphere(MARS, lander.LATITUDE)
    altitude = climate.altitude
    broad, fine = jax.random.split(key)
    weather = 0.8 * _waves(broad, altitude, 4, 30e3, 150e3) + 0.6 * _waves(
        fine, altitude, 4, 3e3, 30e3
    )
    air = hydrostatic_atmosphere(
        MARS,
        altitude,
        climate.temperature * jnp.exp(0.04 * weather[:, 0]),
        climate.pressure[0] * jnp.exp(0.02 * surface_pressure),
        lander.LATITUDE,
    )
    wind = lander.mean_wind(altitude) + weather[:, 1:] * jnp.array([15.0, 15.0, 2.0])
    return air, GriddedTable([altitude], wind)


def _read_ports(
    key: PRNGKeyArray, setup: Setup, flight: sixdof.Flight, misplacement: Array, wander: Array
) -> tuple[Array, dict[str, Array]]:
    ports, flow = setup.ports, flight.flow
    assert ports is not None
    normals = lander.PORT_NORMALS + math.radians(0.05) * misplacement.reshape(-1, 3)
    incidence = flow.direction @ (normals / jnp.linalg.norm(normals, axis=1, keepdims=True)).T
    wander = jax.vmap(GriddedTable([_LOG_MACH], wander))(jnp.log(flow.mach))
    peak = stagnation_coefficient(flow.mach, MARS.gas.heat_capacity_ratio)
    coefficient = peak[:, None] * lander.pressure_ratio(flow.mach[:, None], incidence)
    coefficient *= 1 + 1.4e-3 * (wander[:, :1] + wander[:, 1:])
    exact = flight.pressure[:, None] + flow.dynamic_pressure[:, None] * coefficient

    bias, scale, noise = jax.random.normal(key, (3, *exact.shape))

    def walk(steps: Array, start: ArrayLike, after_200_s: ArrayLike) -> Array:
        strides = steps[1:] * after_200_s / math.sqrt(200 * _PRESSURE_RATE)
        return jnp.cumsum(jnp.vstack([start * steps[0], strides]), axis=0)

    bias = walk(bias, ports.bias_std, ports.bias_drift)
    scale = walk(scale, ports.scale_std, ports.scale_drift)
    readings = jnp.minimum(exact * (1 + scale) + bias + ports.noise * noise, ports.full_scale)
    return readings, {"port_bias": bias, "port_scale": scale}


def _navigate(flight: sixdof.Flight, drawn: Float[Array, "10"]) -> Navigation:
    """An inertial navigator's solution, whose errors have ten causes."""
    time, position = flight.time, flight.position
    local = jax.vmap(north_east_down)(position)
    relative = flight.velocity - jax.vmap(MARS.corotation)(position)
    attitude = Rotation.from_quat(flight.attitude)
    step = 1 / _PRESSURE_RATE
    sensed = jnp.cumsum(attitude.apply(flight.specific_force), axis=0) * step

    def solution(causes: Array) -> Array:
        offset, drift, tilt = 100.0 * causes[:3], 0.3 * causes[3:6], 3e-4 * causes[6:9]
        velocity_error = drift + jnp.cross(tilt, sensed) + 1e-4 * causes[9] * sensed
        place = position + offset + jnp.cumsum(velocity_error, axis=0) * step
        radius = jnp.linalg.norm(place, axis=1)
        longitude = jnp.arctan2(place[:, 1], place[:, 0]) - MARS.rotation_rate * time
        axes = attitude.as_matrix()
        axes = local @ (axes + jnp.cross(tilt, axes, axisb=1, axisc=1))
        return jnp.column_stack(
            [
                radius,
                jnp.arcsin(place[:, 2] / radius),
                longitude,
                jnp.einsum("tij,tj->ti", local, relative + velocity_error),
                jnp.arctan2(axes[:, 2, 1], axes[:, 2, 2]),
                jnp.arctan2(-axes[:, 2, 0], jnp.hypot(axes[:, 0, 0], axes[:, 1, 0])),
                jnp.arctan2(axes[:, 1, 0], axes[:, 0, 0]),
            ]
        )

    effects = jax.jacfwd(solution)(jnp.zeros(10))
    return Navigation(solution(drawn), effects @ effects.mT)
