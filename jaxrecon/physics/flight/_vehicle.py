"""The vehicle, the flow that it meets, and the aerodynamics of a blunt capsule."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.physics.frames import Vector
from jaxrecon.physics.planets import Curve, Scalar, value_at


class BodyFlow(NamedTuple):
    """The free stream as the vehicle meets it.

    Attributes:
        direction: the unit air-relative velocity (u, v, w), in body axes.
        alpha, beta: the angle of attack, atan2(w, u), and the sideslip, asin(v).
        reduced_rate: the body rate times diameter / (2 speed), for damping derivatives.
    """

    direction: Array
    alpha: Array
    beta: Array
    speed: Array
    mach: Array
    dynamic_pressure: Array
    density: Array
    reduced_rate: Array
    knudsen: Array
    time: Array


class RigidBody(eqx.Module):
    """A rigid body with its aerodynamics.

    Attributes:
        mass: before ablation; a number, or a `Curve` against time.
        inertia: about the centre of mass, in body axes. Ablation leaves it unchanged.
        area, diameter: the references of the coefficients.
        aerodynamics: from a `BodyFlow` to the force and moment coefficients in body axes,
            (-C_A, C_Y, -C_N) and (C_l, C_m, C_n).
        ablation: mass lost per joule of work done by drag, in s^2/m^2.
        centre_of_mass: measured from the point that the moment coefficients refer to.
    """

    mass: Scalar | Curve
    inertia: Float[ArrayLike, "3 3"]
    area: Scalar
    diameter: Scalar
    aerodynamics: Callable[[BodyFlow], tuple[Vector, Vector]]
    ablation: Scalar = 0.0
    centre_of_mass: Float[ArrayLike, "3"] | tuple[float, ...] = (0.0, 0.0, 0.0)


class Capsule(eqx.Module):
    """An axisymmetric blunt body, with the dependence on incidence of Newtonian flow.

    With a the total angle of attack, C_A = axial cos^2 a and C_N = normal_slope sin a cos a.

    Attributes:
        axial: C_A at zero incidence; a number, or a `Curve` against Mach number.
        normal_slope: per radian.
        pitch_slope: of the pitching moment, per radian; negative is stable.
        trim_alpha: where the pitching moment vanishes. Zero flies ballistic; a negative angle
            tilts the drag of the heat shield upward, and gives lift.
        damping: C_mq and C_nr; negative is stable.
    """

    axial: Scalar | Curve = 1.6
    normal_slope: Scalar = 0.2
    pitch_slope: Scalar = -0.12
    trim_alpha: Scalar = 0.0
    damping: Scalar = -0.3

    def __call__(self, flow: BodyFlow) -> tuple[Vector, Vector]:
        u, v, w = flow.direction
        axial = value_at(self.axial, flow.mach)
        force = -jnp.abs(u) * jnp.stack([axial * u, self.normal_slope * v, self.normal_slope * w])
        off_trim = w * jnp.cos(self.trim_alpha) - u * jnp.sin(self.trim_alpha)
        restoring = self.pitch_slope * jnp.stack([0 * u, off_trim, -v])
        return force, restoring + self.damping * flow.reduced_rate * jnp.array([0.0, 1.0, 1.0])
