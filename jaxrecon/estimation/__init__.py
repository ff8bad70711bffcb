"""The filter, the smoother, and the parts that they take."""

from jaxrecon.estimation._adapt import AdaptProcessNoise, AdaptSensorNoise, HoldCovariance
from jaxrecon.estimation._adaptation import Adaptation, Evidence
from jaxrecon.estimation._driver import filter, smooth
from jaxrecon.estimation._estimate import Estimate, Innovations
from jaxrecon.estimation._fitted import fitted_readings
from jaxrecon.estimation._leave_one_out import leave_one_out
from jaxrecon.estimation._methods import EKF, Cubature, Method, Unscented
from jaxrecon.estimation._observability import observability
from jaxrecon.estimation._outliers import Gate, Huber, Outliers, StudentT
from jaxrecon.estimation._predict import predict
from jaxrecon.estimation._sample import sample_posterior
from jaxrecon.estimation._status import Cause, EstimationError, Status
from jaxrecon.estimation._stream import FilterState, init, step
from jaxrecon.estimation._without import without_readings

__all__ = [
    "EKF",
    "AdaptProcessNoise",
    "AdaptSensorNoise",
    "Adaptation",
    "Cause",
    "Cubature",
    "Estimate",
    "EstimationError",
    "Evidence",
    "FilterState",
    "Gate",
    "HoldCovariance",
    "Huber",
    "Innovations",
    "Method",
    "Outliers",
    "Status",
    "StudentT",
    "Unscented",
    "filter",
    "fitted_readings",
    "init",
    "leave_one_out",
    "observability",
    "predict",
    "sample_posterior",
    "smooth",
    "step",
    "without_readings",
]
