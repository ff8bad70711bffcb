"""Thermospheric density from drag over a perigee pass (Argentiero, 1973), and a whole-pass fit."""

from jaxrecon.systems.thermosphere._atmosphere import Thermosphere
from jaxrecon.systems.thermosphere._cylinder import cylinder_drag
from jaxrecon.systems.thermosphere._fit import fit_argentiero, fit_whole_pass
from jaxrecon.systems.thermosphere._passes import (
    Pass,
    Vehicle,
    density_pass,
    drag_pass,
    split_legs,
    stack_passes,
)
from jaxrecon.systems.thermosphere._result import PassFit
from jaxrecon.systems.thermosphere._simulation import (
    explorer_density,
    explorer_pass,
    explorer_prior,
    simulate_pass,
)
from jaxrecon.systems.thermosphere._tuning import tune_passes

__all__ = [
    "Pass",
    "PassFit",
    "Thermosphere",
    "Vehicle",
    "cylinder_drag",
    "density_pass",
    "drag_pass",
    "explorer_density",
    "explorer_pass",
    "explorer_prior",
    "fit_argentiero",
    "fit_whole_pass",
    "simulate_pass",
    "split_legs",
    "stack_passes",
    "tune_passes",
]
