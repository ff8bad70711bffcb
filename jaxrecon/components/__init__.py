"""What models are assembled from: random processes, rotations and inertial navigation."""

from jaxrecon.components._processes import (
    Constant,
    ConstantAcceleration,
    ConstantVelocity,
    GaussMarkov,
    Matern32,
    RandomWalk,
)
from jaxrecon.components._rotations import (
    compose_rotations,
    inverse_rotation,
    quaternion_from_rotation_vector,
    rotate,
    rotation_vector_between,
)
from jaxrecon.components._strapdown import strapdown_step
from jaxrecon.model._process import Process, ScaleFactor

__all__ = [
    "Constant",
    "ConstantAcceleration",
    "ConstantVelocity",
    "GaussMarkov",
    "Matern32",
    "Process",
    "RandomWalk",
    "ScaleFactor",
    "compose_rotations",
    "inverse_rotation",
    "quaternion_from_rotation_vector",
    "rotate",
    "rotation_vector_between",
    "strapdown_step",
]
