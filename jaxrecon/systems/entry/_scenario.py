"""Six-degree-of-freedom entries for testing the strapdown methods against a known truth."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.spatial.transform import Rotation
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrecon.model import as_arrays
from jaxrecon.physics import aerodynamics, flight
from jaxrecon.physics.atmospheres import Atmosphere, draw_winds
from jaxrecon.physics.frames import fixed_to_inertial, inertial_to_fixed
from jaxrecon.physics.planets import Scalar
from jaxrecon.systems.entry._aids import Aid
from jaxrecon.systems.entry._imu import ACCELEROMETER_ERRORS, GYRO_ERRORS, Strapdown
from jaxrecon.systems.entry._imu_record import ImuRecord, integrate_rates, reduce_samples
from jaxrecon.systems.entry._motion import start_of
from jaxrecon.systems.entry._profile import Columns, profile_row
from jaxrecon.systems.entry._record import AxialRecord
from jaxrecon.systems.entry._setup import Entry
from jaxrecon.systems.entry._signal import SensorNoise


class Airframe(eqx.Module):
    """What a simulation needs beyond a reconstruction's `Vehicle`, in axes with x out of the nose.

    Attributes:
        capsule: gives the moments, and C_N if the `Strapdown` has none.
        quanta: the steps to which the accelerometers and the gyros round.
    """

    inertia: Float[Array, "3 3"]
    capsule: flight.Capsule
    control: flight.BankControl
    quanta: tuple[Scalar, Scalar] = (0.0, 0.0)


class SimulatedImu(NamedTuple):
    """One flight's readings, in the IMU's axes, and its truth under the names of a `Profile`.

    `attitude` is what the vehicle believes at the entry time, from its IMU to inertial axes.
    """

    force: Float[Array, "samples 3"]
    rate: Float[Array, "samples 3"]
    attitude: Float[Array, "4"]
    aids: dict[str, Aid]
    truth: Columns


class Scenario(eqx.Module):
    """An entry to simulate.

    Attributes:
        time: of the IMU's samples, evenly spaced from the entry time.
        noise: of one sample of one accelerometer.
        aids: give the times and errors of further sensors.
    """

    entry: Entry
    unit: Strapdown
    airframe: Airframe
    time: Float[Array | np.ndarray, " samples"]
    noise: SensorNoise
    aids: dict[str, Aid] = eqx.field(default_factory=dict)

    def fly(self, atmosphere: Atmosphere, key: PRNGKeyArray) -> SimulatedImu:
        """One flight, with every uncertain quantity drawn from its stated sigma.

        It works under `jit` and `vmap`.
        """
        return _simulate(as_arrays(self), atmosphere, key)

    def on_rows(self, flown: SimulatedImu, layout: AxialRecord) -> tuple[ImuRecord, Columns]:
        """A flight's readings and its truth, on the rows that `lay_out` gives for `time`."""
        attitude = integrate_rates(self.time, flown.rate, flown.attitude)
        record = reduce_samples(self.entry, self.unit, layout, self.time, flown.force, attitude)
        return record, jax.tree.map(partial(jnp.interp, record.time, self.time), flown.truth)


@eqx.filter_jit
def _simulate(scenario: Scenario, atmosphere: Atmosphere, key: PRNGKeyArray) -> SimulatedImu:
    entry, unit, airframe = scenario.entry, scenario.unit, scenario.airframe
    time, noise, aids = jnp.asarray(scenario.time), scenario.noise, scenario.aids
    planet, vehicle = entry.planet, entry.vehicle
    keys = iter(jax.random.split(key, 7 + len(aids)))
    draws = jax.random.normal(next(keys), (10 + vehicle.aerodynamics.error_count,))
    tilt, errors = unit.attitude_std * draws[6:9], draws[10:]
    forces = _Forces(entry, unit.normal_force, airframe.capsule, errors, draws[9])
    flown = flight.fly(
        planet,
        atmosphere,
        flight.RigidBody(vehicle.mass, airframe.inertia, vehicle.area, vehicle.diameter, forces),
        *fixed_to_inertial(planet, *start_of(entry, draws[:6]), 0.0),
        time,
        control=airframe.control,
        wind=None if entry.wind_std is None else draw_winds(atmosphere, entry.wind_std, next(keys)),
        alpha=airframe.capsule.trim_alpha,
        bank=airframe.control.banks[0],
    )

    def triad(names: tuple[str, ...], noise: Array, quantum: Scalar) -> flight.Triad:
        bias, scale, misalignment = (unit.errors.get(name, 0.0) for name in names)
        return flight.Triad(bias, scale, misalignment, noise, quantum)

    imu = flight.Imu(
        triad(ACCELEROMETER_ERRORS, noise.std(flown.specific_force[:, :1]), airframe.quanta[0]),
        triad(GYRO_ERRORS, unit.attitude_walk / jnp.sqrt(time[1] - time[0]), airframe.quanta[1]),
        unit.lever_arm,
    )
    mounted = ("specific_force", "body_rate", "angular_acceleration")
    felt = flown._replace(**{name: getattr(flown, name) @ unit.axes for name in mounted})
    force, rate = imu.draw(next(keys)).measure(felt, next(keys))
    attitude = Rotation.from_quat(flown.attitude[0]) * Rotation.from_matrix(unit.axes)

    def observe(row: flight.Flight) -> tuple[Columns, Columns]:
        elapsed, alpha = row.time - entry.time, _total_angle(row.flow)
        motion = inertial_to_fixed(planet, row.position, row.velocity, elapsed)
        air, wind = (row.density, row.pressure), None if entry.wind_std is None else row.wind[:2]
        truth = profile_row(entry, errors, row.time, *motion, *air, wind, alpha)
        return truth, {"position": motion[0], "velocity": motion[1], "elapsed": elapsed}

    truth, motion = jax.vmap(observe)(flown)

    believed = (Rotation.from_rotvec(-tilt) * attitude).as_quat()
    aids = {
        name: aid.simulated(planet, time, truth | motion, next(keys)) for name, aid in aids.items()
    }
    return SimulatedImu(force, rate, believed, aids, truth)


class _Forces(eqx.Module):
    """A reconstruction's force coefficients at drawn errors, with a capsule's moments."""

    entry: Entry
    normal: aerodynamics.CoefficientTable | None
    capsule: flight.Capsule
    errors: Array
    normal_error: Array

    def __call__(self, flow: flight.BodyFlow) -> tuple[Array, Array]:
        force, moment = self.capsule(flow)
        alpha, gamma = _total_angle(flow), self.entry.planet.gas.heat_capacity_ratio
        point = aerodynamics.Flow(flow.time, flow.speed, flow.mach, flow.knudsen, alpha, gamma)
        force = force.at[0].set(-self.entry.vehicle.axial_coefficient(point, self.errors))
        if self.normal is not None:
            normal = self.normal(point) * jnp.exp(self.normal.uncertainty * self.normal_error)
            force = force.at[1:].set(-normal * flow.direction[1:] / jnp.sin(alpha))
        return force, moment


def _total_angle(flow: flight.BodyFlow) -> Array:
    across = jnp.hypot(flow.direction[1], flow.direction[2])
    return jnp.arctan2(jnp.maximum(across, 1e-12), flow.direction[0])
