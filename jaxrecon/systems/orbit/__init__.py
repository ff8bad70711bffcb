"""Orbit determination that estimates whatever acceleration its force model leaves out."""

from jaxrecon.systems.orbit._data import orbit_data
from jaxrecon.systems.orbit._determine import determination_problem, determine_orbit
from jaxrecon.systems.orbit._model import orbit_model
from jaxrecon.systems.orbit._problem import Bias, OrbitProblem, Tracking
from jaxrecon.systems.orbit._reference import jazwinski_gravity, jazwinski_problem
from jaxrecon.systems.orbit._simulation import fly_orbit, track_orbit
from jaxrecon.systems.orbit._solution import OrbitSolution
from jaxrecon.systems.orbit._trials import draw_problem

__all__ = [
    "Bias",
    "OrbitProblem",
    "OrbitSolution",
    "Tracking",
    "determination_problem",
    "determine_orbit",
    "draw_problem",
    "fly_orbit",
    "jazwinski_gravity",
    "jazwinski_problem",
    "orbit_data",
    "orbit_model",
    "track_orbit",
]
