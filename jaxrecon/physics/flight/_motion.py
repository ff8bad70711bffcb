"""Rigid-body motion through an atmosphere, integrated by diffrax."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.spatial.transform import Rotation
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.physics.atmospheres import Air
from jaxrecon.physics.flight._control import BankControl
from jaxrecon.physics.flight._vehicle import BodyFlow, RigidBody
from jaxrecon.physics.frames import Vector, lift_axes, north_east_down
from jaxrecon.physics.planets import Planet, Scalar, value_at

Jets = tuple[Vector, Vector]


class Flight(NamedTuple):
    """The true history of a flight, with time first.

    Attributes:
        position, velocity: inertial.
        attitude: the quaternion from body to inertial axes.
        body_rate, angular_acceleration: inertial, in body axes.
        wind: north, east and down.
        aerodynamic_force, aerodynamic_moment: in body axes, about the centre of mass.
        jet_force, jet_moment: in body axes; row k is held until row k + 1.
        specific_force: what an ideal accelerometer at the centre of mass reads.
    """

    time: Array
    position: Array
    velocity: Array
    attitude: Array
    body_rate: Array
    angular_acceleration: Array
    mass: Array
    altitude: Array
    density: Array
    pressure: Array
    temperature: Array
    wind: Array
    flow: BodyFlow
    bank: Array
    aerodynamic_force: Array
    aerodynamic_moment: Array
    jet_force: Array
    jet_moment: Array
    specific_force: Array


class _Body(NamedTuple):
    position: Array
    velocity: Array
    attitude: Array
    body_rate: Array
    ablated: Array

    def packed(self) -> Float[Array, "14"]:
        return jnp.concatenate([*self[:4], self.ablated[None]])


def _unpack(state: Float[Array, "14"]) -> _Body:
    return _Body(state[:3], state[3:6], state[6:10], state[10:13], state[13])


@eqx.filter_jit
def fly(
    planet: Planet,
    atmosphere: Callable[[Array], Air],
    vehicle: RigidBody,
    position: Vector,
    velocity: Vector,
    time: Float[ArrayLike, " steps"],
    *,
    control: BankControl | None = None,
    wind: Callable[[Array], Vector] | None = None,
    alpha: Scalar = 0.0,
    beta: Scalar = 0.0,
    bank: Scalar = 0.0,
    body_rate: Float[ArrayLike, "3"] | tuple[float, ...] = (0.0, 0.0, 0.0),
    substeps: int = 1,
) -> Flight:
    """Fly a vehicle from an inertial position and velocity at `time[0]`.

    Each row takes `substeps` fifth-order steps (Tsitouras 2011), which must resolve the pitch
    oscillation: 20 a second suit a lander. The jets switch only on the rows. The flight does not
    stop at the ground.

    Args:
        atmosphere: from altitude to `Air`.
        control: the jets; without it the vehicle flies free.
        wind: from altitude to the wind's north, east and down components.
        alpha, beta, bank: the initial attitude, relative to the air.
        body_rate: the initial angular velocity, in body axes.
    """
    if substeps < 1:
        raise ValueError(f"substeps must be at least 1, not {substeps}")
    time = jnp.asarray(time, float)
    inertia = jnp.asarray(vehicle.inertia, float)
    world = _World(planet, atmosphere, wind, vehicle, inertia, jnp.linalg.inv(inertia))
    direction = jnp.array(
        [jnp.cos(alpha) * jnp.cos(beta), jnp.sin(beta), jnp.sin(alpha) * jnp.cos(beta)]
    )
    position, velocity = jnp.asarray(position, float), jnp.asarray(velocity, float)
    air_velocity = velocity - world.air_velocity(position, planet.altitude(position))[0]
    start = _Body(
        position,
        velocity,
        _attitude(position, air_velocity, direction, bank),
        jnp.asarray(body_rate, float),
        jnp.zeros(()),
    )
    term = diffrax.ODETerm(
        lambda now, state, jets: world.rate(jnp.asarray(now), _unpack(state), jets).packed()
    )
    solver = diffrax.Tsit5(scan_kind="lax")
    idle = (jnp.zeros(3), jnp.zeros(3))

    def advance(state: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Jets]]:
        now, step = row
        jets = idle
        if control is not None:
            seen = world.observe(now, _unpack(state), idle)
            jets = control.fire(now, step, seen.flow, seen.bank, seen.body_rate, inertia, direction)

        def substep(index: int, state: Array) -> Array:
            span = (now + step * index / substeps, now + step * (index + 1) / substeps)
            memory = solver.init(term, *span, state, jets)
            return solver.step(term, *span, state, jets, memory, made_jump=True)[0]

        return jax.lax.fori_loop(0, substeps, substep, state), (state, jets)

    steps = jnp.diff(time, append=time[-1])
    states, jets = jax.lax.scan(advance, start.packed(), (time, steps))[1]
    return jax.vmap(world.observe)(time, jax.vmap(_unpack)(states), jets)


class _World(NamedTuple):
    """Everything that the equations of motion depend on."""

    planet: Planet
    atmosphere: Callable[[Array], Air]
    wind: Callable[[Array], Vector] | None
    vehicle: RigidBody
    inertia: Array
    inverse_inertia: Array

    def air_velocity(self, position: Vector, altitude: Array) -> tuple[Vector, Vector]:
        """The inertial velocity of the air, and the wind in local axes."""
        still = self.planet.corotation(position)
        if self.wind is None:
            return still, jnp.zeros(3)
        wind = jnp.asarray(self.wind(altitude), float)
        return still + _apply(north_east_down(position).T, wind), wind

    def observe(self, time: Array, body: _Body, jets: Jets) -> Flight:
        """One row of the flight."""
        mass = value_at(self.vehicle.mass, time) - body.ablated
        vehicle, rate = self.vehicle, body.body_rate
        attitude = _unit(body.attitude)
        altitude = self.planet.altitude(body.position)
        air = self.atmosphere(altitude)
        carried, wind = self.air_velocity(body.position, altitude)
        relative = body.velocity - carried
        speed = jnp.sqrt(jnp.sum(relative**2))
        direction = _rotate(attitude * jnp.array([-1.0, -1.0, -1.0, 1.0]), relative) / speed
        flow = BodyFlow(
            direction=direction,
            alpha=jnp.arctan2(direction[2], direction[0]),
            beta=jnp.arctan2(direction[1], jnp.hypot(direction[0], direction[2])),
            speed=speed,
            mach=speed / self.planet.gas.sound_speed(air.temperature, altitude),
            dynamic_pressure=air.density * speed**2 / 2,
            density=air.density,
            reduced_rate=rate * vehicle.diameter / (2 * speed),
            knudsen=self.planet.gas.mean_free_path(air.density, altitude) / vehicle.diameter,
            time=time,
        )
        force, moment = vehicle.aerodynamics(flow)
        force = flow.dynamic_pressure * vehicle.area * force
        moment = flow.dynamic_pressure * vehicle.area * vehicle.diameter * moment
        moment -= jnp.cross(jnp.asarray(vehicle.centre_of_mass), force)
        gyroscopic = jnp.cross(rate, _apply(self.inertia, rate))

        lift = jnp.cross(_rotate(attitude, jnp.array([0.0, 1.0, 0.0])), relative)
        upward, right = lift_axes(body.position, relative)
        return Flight(
            time=time,
            position=body.position,
            velocity=body.velocity,
            attitude=attitude,
            body_rate=rate,
            angular_acceleration=_apply(self.inverse_inertia, moment + jets[1] - gyroscopic),
            mass=mass,
            altitude=altitude,
            density=air.density,
            pressure=air.pressure,
            temperature=air.temperature,
            wind=wind,
            flow=flow,
            bank=jnp.arctan2(jnp.sum(lift * right), jnp.sum(lift * upward)),
            aerodynamic_force=force,
            aerodynamic_moment=moment,
            jet_force=jets[0],
            jet_moment=jets[1],
            specific_force=(force + jets[0]) / mass,
        )

    def rate(self, time: Array, body: _Body, jets: Jets) -> _Body:
        now = self.observe(time, body, jets)
        axis, scalar, spin = body.attitude[:3], body.attitude[3], body.body_rate
        drag = -jnp.sum(now.aerodynamic_force * now.flow.direction)
        return _Body(
            position=body.velocity,
            velocity=self.planet.gravity(body.position) + _rotate(now.attitude, now.specific_force),
            attitude=jnp.append(scalar * spin + jnp.cross(axis, spin), -jnp.sum(axis * spin)) / 2,
            body_rate=now.angular_acceleration,
            ablated=self.vehicle.ablation * drag * now.flow.speed,
        )


def _attitude(position: Vector, air_velocity: Vector, direction: Vector, bank: Scalar) -> Array:
    """The attitude that sees the air velocity along `direction`, at this bank angle."""
    upward, right = lift_axes(position, air_velocity)
    # A vertical fall has no upward side: any perpendicular serves.
    spare = jnp.cross(air_velocity, jnp.eye(3)[jnp.argmin(jnp.abs(air_velocity))])
    lift = jnp.cos(bank) * upward + jnp.sin(bank) * right
    lift = jnp.where(jnp.sum(lift**2) > 0.5, lift, spare)

    def axes(forward: Vector, lift: Vector) -> Array:
        return jnp.stack([_unit(forward), _unit(lift), _unit(jnp.cross(forward, lift))])

    in_body = axes(direction, jnp.cross(jnp.array([0.0, 1.0, 0.0]), direction))
    return Rotation.from_matrix(axes(air_velocity, lift).T @ in_body).as_quat()


def _rotate(quaternion: Float[Array, "4"], vector: Vector) -> Vector:
    twice = 2 * jnp.cross(quaternion[:3], vector)
    return vector + quaternion[3] * twice + jnp.cross(quaternion[:3], twice)


def _apply(matrix: Float[Array, "3 3"], vector: Vector) -> Vector:
    return jnp.sum(matrix * vector, axis=1)  # a library product would break up the compiled loop


def _unit(vector: Array) -> Array:
    return vector / jnp.sqrt(jnp.sum(vector**2))
