"""Whether residuals have heavy tails, and whether the sensor is to blame for them."""

import numpy as np
from jaxtyping import Float

from jaxrecon.studies._innovation_tests import STRETCHES

_DEGREES = np.array([1.0, 2.0, 3.0, 4.0, 6.0, 10.0, 20.0])
_ITERATIONS = 25
_WILD = 3.0  # robust sigmas


def student_gain(residuals: Float[np.ndarray, " count"]) -> tuple[float, float]:
    """How much likelier Student's t makes them than a normal does, and its degrees of freedom.

    Each has its own best scale. The gain is zero if a noise level that changes along the record
    explains as much, since a mixture of levels has heavy tails too.
    """
    from scipy.special import betaln

    squares, dof = residuals[residuals != 0] ** 2, _DEGREES[:, None]
    if len(squares) < 2 * STRETCHES:
        return 0.0, np.inf
    variance = np.full_like(dof, np.median(squares))
    for _ in range(_ITERATIONS):
        weights = (dof + 1) / (dof + squares / variance)
        variance = np.sum(weights * squares, 1, keepdims=True) / weights.sum(1, keepdims=True)
    densities = (
        -betaln(dof / 2, 0.5)
        - np.log(dof * variance) / 2
        - (dof + 1) / 2 * np.log1p(squares / (dof * variance))
    )
    gains = densities.sum(axis=1) - _normal_log_likelihood(squares)
    stretched = sum(map(_normal_log_likelihood, np.array_split(squares, STRETCHES)))
    changing = stretched - _normal_log_likelihood(squares) - (STRETCHES - 1)
    if gains.max() <= max(changing, 0):
        return 0.0, np.inf
    # Correlated residuals repeat their evidence: the variance of a kurtosis grows so.
    lagged = np.array([residuals[lag:] @ residuals[:-lag] for lag in range(1, STRETCHES)])
    repeats = 1 + 2 * np.sum((lagged / squares.sum()) ** 4)
    return float(gains.max() / repeats), float(_DEGREES[gains.argmax()])


def state_jumps(outlier: Float[np.ndarray, " count"], jump: Float[np.ndarray, " count"]) -> bool:
    """Whether jumps of the state explain the wildest readings better than errors of their own.

    Both are in sigmas: each reading's residual, and the likeliest jump within a row of it.
    """
    size = np.abs(outlier)
    peaks = np.flatnonzero((size >= np.r_[0, size[:-1]]) & (size >= np.r_[size[1:], 0]))
    count = max(np.sum(size[peaks] > _WILD * robust_scale(outlier)), 1)
    wild = peaks[np.argsort(-size[peaks])[:count]]
    return bool(np.sum(jump[wild] ** 2) > np.sum(outlier[wild] ** 2))


def student_weights(residuals: Float[np.ndarray, " count"], dof: float) -> np.ndarray:
    return np.minimum((dof + 1) / (dof + (residuals / robust_scale(residuals)) ** 2), 1)


def robust_scale(residuals: np.ndarray) -> float:
    """The sigma of normal residuals, from their median size."""
    return float(np.median(np.abs(residuals[residuals != 0]))) / 0.6745


def _normal_log_likelihood(squares: np.ndarray) -> float:
    return -len(squares) / 2 * (np.log(2 * np.pi * squares.mean()) + 1)
