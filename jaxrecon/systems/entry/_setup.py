"""What is known of an entry before its data are looked at."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrecon.model import linearized
from jaxrecon.physics.aerodynamics import Aerodynamics, Flow
from jaxrecon.physics.frames import EntryState, Frame, lift_axes, north_east_down
from jaxrecon.physics.planets import Curve, Planet, Scalar, value_at

Vector = Float[Array, "3"]

WIND_MEMORY = 1.5  # scale heights, in which a Matérn 3/2 process decays by a factor of e
SLOPE_SPANS = (0.035, 0.2, 0.2, 0.5)  # in alpha, and the logarithms of speed, Mach and Knudsen


class EntryVehicle(eqx.Module):
    """An entry vehicle, as an axial accelerometer sees it.

    Attributes:
        mass: a number, or a `Curve` against time.
        diameter: of the base. It gives the reference area and the Knudsen number's length.
        lift_to_drag, lift_to_drag_std: unmeasured lift, positive upward, constant over the flight.
        angle_of_attack: the total angle, taken as known; a number, or a `Curve` against time.
        unsteadiness: the relative sigma of the drag's fluctuations over a second or so, as the
            vehicle wobbles. With `learn_noise` it is only where the fit starts.
    """

    mass: Scalar | Curve
    diameter: Scalar
    aerodynamics: Aerodynamics
    lift_to_drag: Scalar = 0.0
    lift_to_drag_std: Scalar = 0.0
    angle_of_attack: Scalar | Curve = 0.0
    unsteadiness: Scalar = 0.0

    @property
    def area(self) -> Array:
        return jnp.pi / 4 * jnp.square(self.diameter)

    def axial_coefficient(self, flow: Flow, errors: Float[Array, " errors"]) -> Array:
        """C_A when the aerodynamic model's errors are so many sigmas."""
        return self.aerodynamics(flow) * jnp.exp(jnp.sum(self.aerodynamics.errors(flow) * errors))

    def sensitivity(self, time: Scalar, airspeed: Scalar, coefficient: Scalar) -> Array:
        """Axial deceleration per unit of density: the drag equation."""
        return coefficient * self.area * airspeed**2 / (2 * value_at(self.mass, time))

    def acceleration(
        self,
        time: Scalar,
        axial: Scalar,
        position: Vector,
        air_velocity: Vector,
        lift_to_drag: Scalar,
    ) -> Vector:
        """The whole aerodynamic acceleration that goes with an axial deceleration."""
        # A blunt body lifts by tilting its axial force, so both drag and lift project onto it.
        alpha = value_at(self.angle_of_attack, time)
        drag = axial / (jnp.cos(alpha) + jnp.abs(self.lift_to_drag * jnp.sin(alpha)))
        upward, _ = lift_axes(position, air_velocity)
        return drag * (lift_to_drag * upward - air_velocity / length(air_velocity))


class Entry(eqx.Module):
    """A planet, a vehicle, and its state at the entry time.

    Attributes:
        time: on the accelerometer's clock, as are a mass curve and a table against time.
        state, state_std: the entry state and its independent sigmas.
        frame: "inertial" or "relative", for the state's speed, flight path angle and azimuth.
        wind_std: the sigma of each horizontal wind component, or None for still air.
    """

    planet: Planet
    vehicle: EntryVehicle
    time: Scalar
    state: EntryState
    state_std: EntryState
    frame: Frame = eqx.field(static=True)
    wind_std: Scalar | None = None

    def flow(
        self, time: Scalar, position: Vector, airspeed: Scalar, density: Scalar, pressure: Scalar
    ) -> Flow:
        gas = self.planet.gas
        free_path = gas.mean_free_path(density, self.planet.altitude(position))
        return Flow(
            time=time,
            speed=airspeed,
            mach=airspeed / jnp.sqrt(gas.heat_capacity_ratio * pressure / density),
            knudsen=free_path / self.vehicle.diameter,
            alpha=value_at(self.vehicle.angle_of_attack, time),
            heat_capacity_ratio=gas.heat_capacity_ratio,
        )


def at_angle(entry: Entry, alpha: Array | Curve) -> Entry:
    return eqx.tree_at(lambda old: old.vehicle.angle_of_attack, entry, alpha)


def air_velocity(position: Vector, velocity: Vector, wind: Float[Array, "2"] | None) -> Vector:
    """Velocity through air that blows north and east at `wind`."""
    if wind is None:
        return velocity
    north, east, _ = north_east_down(position)
    return velocity - wind[0] * north - wind[1] * east


def geopotential_rate(planet: Planet, position: Vector, velocity: Vector) -> Array:
    """The rate of change of geopotential: gravity times vertical speed, positive upward."""
    return -jnp.sum(planet.effective_gravity(position) * velocity)


def length(vector: Float[Array, "... 3"]) -> Array:
    return jnp.sqrt(jnp.sum(vector**2, axis=-1))


def with_secant_slopes(function: Callable[[Flow], Array], flow: Flow) -> Array:
    """The function's value, with derivatives that do not jump at the points of a table.

    A row on such a point would change sides with every pass of the smoother, which would then
    never settle, and the jump would pass for knowledge of the angle or the Mach number.
    """
    point = jnp.stack([flow.alpha, *(jnp.log(v) for v in (flow.speed, flow.mach, flow.knudsen))])

    def at(point: Array) -> Array:
        speed, mach, knudsen = jnp.exp(point[1:])
        return function(
            dataclasses.replace(flow, alpha=point[0], speed=speed, mach=mach, knudsen=knudsen)
        )

    lowest = jnp.array([0.0, -jnp.inf, -jnp.inf, -jnp.inf])  # a total angle is positive
    return linearized(at, point, span=jnp.array(SLOPE_SPANS), lower=lowest)
