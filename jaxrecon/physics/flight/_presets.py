"""A ready-made vehicle."""

import math

import jax.numpy as jnp

from jaxrecon.physics.flight._control import BankControl
from jaxrecon.physics.flight._vehicle import Capsule, RigidBody
from jaxrecon.physics.planets import Curve


def mars_lander() -> tuple[RigidBody, BankControl]:
    """A lifting capsule the size of Mars 2020's, and a schedule with three bank reversals.

    The numbers are round ones, not the mission's. They suit an entry at time zero from about
    125 km, at 5.6 km/s and -15.5 degrees (inertial), with `alpha` at the trim of -16 degrees and
    `bank` at the first command. The vehicle then slows to Mach 2 in about 215 s.
    """
    axial = Curve(jnp.array([1.0, 2.0, 5.0, 12.0, 25.0]), jnp.array([1.50, 1.58, 1.60, 1.66, 1.70]))
    vehicle = RigidBody(
        mass=3370.0,
        inertia=jnp.diag(jnp.array([5000.0, 3900.0, 3800.0])),
        area=math.pi * 4.5**2 / 4,
        diameter=4.5,
        aerodynamics=Capsule(axial=axial, trim_alpha=math.radians(-16.0)),
    )
    control = BankControl(
        times=jnp.array([0.0, 75.0, 100.0, 135.0, 170.0]),
        banks=jnp.radians(jnp.array([65.0, -60.0, 55.0, -45.0, 0.0])),
        torque=jnp.array([900.0, 900.0, 900.0]),
    )
    return vehicle, control
