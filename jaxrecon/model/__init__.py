"""What users describe: a prior, dynamics, sensors, noise and data."""

from jaxrecon.model._arrays import as_floats
from jaxrecon.model._at import At
from jaxrecon.model._bounded import Bounded
from jaxrecon.model._data import Data
from jaxrecon.model._free import Free, resolve
from jaxrecon.model._helpers import as_arrays, linearized
from jaxrecon.model._joint import Derived
from jaxrecon.model._manifolds import Angle, Manifold, Quaternion
from jaxrecon.model._model import Continuous, Discrete, Model, Sensor
from jaxrecon.model._solvers import RK4, AdaptiveRK, Euler
from jaxrecon.model._uncertainty import Gaussian, Noise
from jaxrecon.model._within import Within

__all__ = [
    "RK4",
    "AdaptiveRK",
    "Angle",
    "At",
    "Bounded",
    "Continuous",
    "Data",
    "Derived",
    "Discrete",
    "Euler",
    "Free",
    "Gaussian",
    "Manifold",
    "Model",
    "Noise",
    "Quaternion",
    "Sensor",
    "Within",
    "as_arrays",
    "as_floats",
    "linearized",
    "resolve",
]
