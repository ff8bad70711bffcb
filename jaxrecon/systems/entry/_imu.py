"""A strapdown inertial unit: what may be wrong with it, and the motion that its readings imply.

The attitude that the gyros give, or that was recorded, is taken as a reference. The state holds
only its error, `tilt`: a small rotation vector in planet-fixed axes. So the IPPW 2019 slides'
quaternion equation is solved once, at the full sample rate, and rates and recorded quaternions
share one model.
"""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.physics.aerodynamics import CoefficientTable
from jaxrecon.physics.planets import Planet, Scalar
from jaxrecon.systems.entry._air import Inputs, State
from jaxrecon.systems.entry._setup import Vector, length

Nose = Literal["+x", "-x", "+y", "-y", "+z", "-z"]

ACCELEROMETER_ERRORS = ("accelerometer_bias", "accelerometer_scale", "accelerometer_misalignment")
GYRO_ERRORS = ("gyro_bias", "gyro_scale", "gyro_misalignment")

_LEAST_INCIDENCE = 1e-4  # rounds the cone-shaped point that the total angle has at zero


class Incidence(NamedTuple):
    """The total angle of attack, and the unit vector across the nose towards the velocity."""

    angle: Array
    side: Float[Array, "2"]


class Strapdown(eqx.Module):
    """What is known of an inertial unit and of how it sits in the vehicle.

    Args:
        nose: the IMU's axis that points into the flow.
        attitude_std: the error of the attitude at the entry time, about each axis.
        attitude_walk: its growth from gyro noise, in rad/sqrt(s).
        errors: sigmas, each one number or three, by the names accelerometer_bias,
            accelerometer_scale, accelerometer_misalignment, gyro_bias, gyro_scale and
            gyro_misalignment. They are constant over the flight.
        consider: those of `errors` that widen the bands but are not solved for.
        lever_arm: from the centre of mass to the accelerometers, in the IMU's axes.
        normal_force: C_N against the total angle of attack. With it the ratio of lateral to axial
            force measures that angle; without, the angle is that between nose and velocity.
    """

    axes: Float[Array, "3 3"]  # rows: the nose, and two directions across it
    attitude_std: Array
    attitude_walk: Array
    errors: dict[str, Float[Array, "3"]]
    consider: tuple[str, ...] = eqx.field(static=True)
    lever_arm: Vector
    normal_force: CoefficientTable | None

    def __init__(
        self,
        *,
        attitude_std: Scalar,
        nose: Nose = "+x",
        attitude_walk: Scalar = 0.0,
        errors: Mapping[str, ArrayLike] | None = None,
        consider: Sequence[str] = (),
        lever_arm: ArrayLike | Sequence[float] = (0.0, 0.0, 0.0),
        normal_force: CoefficientTable | None = None,
    ) -> None:
        known, errors = (*ACCELEROMETER_ERRORS, *GYRO_ERRORS), errors or {}
        if unknown := {*errors, *consider} - set(known):
            raise ValueError(f"an IMU's errors are among {known}, not {sorted(unknown)}")
        if len(nose) != 2 or nose[0] not in "+-" or nose[1] not in "xyz":
            raise ValueError(f"nose must be an axis with its sign, such as '+x', not {nose!r}")
        if normal_force is not None and "alpha" not in normal_force.axes:
            raise ValueError("normal_force must be tabulated against alpha")
        forward, across, _ = np.roll(np.eye(3), -"xyz".index(nose[1]), axis=0)
        forward = forward if nose[0] == "+" else -forward
        self.axes = jnp.asarray(np.array([forward, across, np.cross(forward, across)]))
        self.attitude_std = jnp.asarray(attitude_std, float)
        self.attitude_walk = jnp.asarray(attitude_walk, float)
        self.errors = {
            name: jnp.asarray(np.broadcast_to(std, 3), float)
            for name, std in errors.items()
            if np.any(std)
        }
        self.consider = tuple(name for name in consider if name in self.errors)
        self.lever_arm = jnp.asarray(lever_arm, float)
        self.normal_force = normal_force

    def force_error(self, errors: State, inputs: Inputs) -> Vector:
        """Reading minus truth, in the IMU's axes, given the values of the constant errors."""
        return _triad_error(ACCELEROMETER_ERRORS, errors, inputs["force"]) + inputs["noise"]

    def motion(self, planet: Planet, x: State, errors: State, inputs: Inputs) -> State:
        """The rates of planet-fixed position, velocity and tilt."""
        force = inputs["fixed_force"] - _apply(inputs["rotation"], self.force_error(errors, inputs))
        drift = -_apply(inputs["rotation"], _triad_error(GYRO_ERRORS, errors, inputs["rate"]))
        return {
            "position": x["velocity"],
            "velocity": planet.free_fall(x["position"], x["velocity"]) + _turn(x["tilt"], force),
            "tilt": drift - planet.corotation(x["tilt"]),
        }

    def flow_direction(self, tilt: Vector, through_air: Vector, inputs: Inputs) -> Vector:
        """The direction of the air-relative velocity, along the nose and across it."""
        direction = self.along_nose(_apply(inputs["rotation"].T, _turn(-tilt, through_air)))
        return direction / length(direction)

    def along_nose(self, vector: Vector) -> Vector:
        return _apply(self.axes, vector)

    def along_axes(self, vector: Vector) -> Vector:
        """The inverse of `along_nose`."""
        return _apply(self.axes.T, vector)


def _triad_error(names: tuple[str, ...], errors: State, reading: Vector) -> Vector:
    bias, scale, misalignment = (errors.get(name, jnp.zeros(3)) for name in names)
    return bias + scale * reading - jnp.cross(misalignment, reading)


def incidence(direction: Vector) -> Incidence:
    """From the velocity's direction along the nose and across it, of about unit length."""
    across = jnp.sqrt(jnp.sum(direction[1:] ** 2) + _LEAST_INCIDENCE**2)
    return Incidence(jnp.arctan2(across, direction[0]), direction[1:] / across)


def _turn(turn: Vector, vector: Vector) -> Vector:
    """A small rotation, to third order: good to 5e-6 at six degrees."""
    once = jnp.cross(turn, vector)
    return vector + once * (1 - jnp.sum(turn**2) / 6) + jnp.cross(turn, once) / 2


def _apply(matrix: Float[Array, "3 3"], vector: Vector) -> Vector:
    return jnp.sum(matrix * vector, axis=1)
