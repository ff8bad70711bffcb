"""A six-degree-of-freedom entry simulator and the inertial unit that rides on it.

It is the truth that reconstructions are tested against, so it shares no integrator with the
filters. Everything is pure JAX and runs under `jit` and `vmap`.

Body axes have x out of the nose, y to the right and z down. The inertial frame is planet-centred
and coincides with the planet-fixed one at the first time. Quaternions are scalar-last and take
body axes to inertial ones.
"""

from jaxrecon.physics.flight._control import BankControl
from jaxrecon.physics.flight._imu import Imu, Triad
from jaxrecon.physics.flight._motion import Flight, fly
from jaxrecon.physics.flight._presets import mars_lander
from jaxrecon.physics.flight._vehicle import BodyFlow, Capsule, RigidBody

Vehicle = RigidBody

__all__ = [
    "BankControl",
    "BodyFlow",
    "Capsule",
    "Flight",
    "Imu",
    "RigidBody",
    "Triad",
    "Vehicle",
    "fly",
    "mars_lander",
]
