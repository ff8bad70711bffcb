"""Differentiable estimation in JAX, for reconstructing trajectories and atmospheres.

Each name loads on first use, so the command line starts without JAX, and the engine without the
libraries for files and plots.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxrecon.cases import *  # noqa: F403
    from jaxrecon.components import *  # noqa: F403
    from jaxrecon.estimation import *  # noqa: F403
    from jaxrecon.io import InputError as InputError
    from jaxrecon.io import load_result as load_result
    from jaxrecon.io import read_table as read_table
    from jaxrecon.model import *  # noqa: F403
    from jaxrecon.studies import *  # type: ignore[assignment]  # noqa: F403

_NAMES = {
    "model": """AdaptiveRK Angle At Bounded Continuous Data Derived Discrete Euler Free Gaussian
        Manifold Model Noise Quaternion RK4 Sensor Within as_arrays as_floats linearized resolve""",
    "components": """Constant ConstantAcceleration ConstantVelocity GaussMarkov Matern32 Process
        RandomWalk ScaleFactor compose_rotations inverse_rotation quaternion_from_rotation_vector
        rotate rotation_vector_between strapdown_step""",
    "estimation": """AdaptProcessNoise AdaptSensorNoise Adaptation Cause Cubature EKF Estimate
        EstimationError Evidence FilterState Gate HoldCovariance Huber Innovations Method Outliers
        Status StudentT Unscented filter fitted_readings init leave_one_out observability predict
        sample_posterior smooth step without_readings""",
    "studies": """Budget Comparison Diagnosis Fit Problem Scorecard Series Simulation Solution Study
        Trial compare diagnose error_budget minimize monte_carlo run_trials score simulate tune""",
    "io": "InputError load_result read_table",
    "cases": "demo load_case monte_carlo_case reconstruct tune_case write_example",
}
_PACKAGE_OF = {name: package for package, names in _NAMES.items() for name in names.split()}
_PACKAGES = ("physics", "report", "systems", *_NAMES)

__all__ = list(_PACKAGE_OF)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name in _PACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _PACKAGE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_PACKAGE_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted([*__all__, *_PACKAGES])
