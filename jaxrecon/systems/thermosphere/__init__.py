"""Thermospheric density from drag over a perigee pass (Argentiero, 1973), and a whole-pass fit."""

from jaxrecon.physics.free_molecular import cylinder_drag
from jaxrecon.systems.thermosphere._atmosphere import Thermosphere
from jaxrecon.systems.thermosphere._fit import (
    TunedPasses,
    fit_argentiero,
    fit_whole_pass,
    pass_problem,
    tune_passes,
)
from jaxrecon.systems.thermosphere._passes import (
    Pass,
    Spacecraft,
    density_pass,
    drag_pass,
    split_legs,
    stack_passes,
)
from jaxrecon.systems.thermosphere._result import DensityProfile, PassFit
from jaxrecon.systems.thermosphere._simulation import (
    explorer_density,
    explorer_pass,
    explorer_prior,
    simulate_pass,
)

Vehicle = Spacecraft

__all__ = [
    "DensityProfile",
    "Pass",
    "PassFit",
    "Spacecraft",
    "Thermosphere",
    "TunedPasses",
    "Vehicle",
    "cylinder_drag",
    "density_pass",
    "drag_pass",
    "explorer_density",
    "explorer_pass",
    "explorer_prior",
    "fit_argentiero",
    "fit_whole_pass",
    "pass_problem",
    "simulate_pass",
    "split_legs",
    "stack_passes",
    "tune_passes",
]
