"""The posterior of the tuned values, as a few weighted draws."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxrecon.studies._descent import Part
from jaxrecon.studies._importance import sample
from jaxrecon.studies._objective import Objective
from jaxrecon.studies._progress import progress_bar
from jaxrecon.studies._survey import Density, survey
from jaxrecon.studies._uncertainty import curvature

# Assumed, of a value with no prior: one sigma is a factor of 30 from its start.
_WEAK = float(np.log(30.0))


class Posterior(eqx.Module):
    """Weighted draws of the tuned values.

    Attributes:
        values: Each tuned array by name, with the draws along its first axis.
        weights: The draws' weights, which sum to one.
        effective_size: How many independent draws the points behind these were worth.
        evaluations: How many times the loss and its gradient were evaluated to find them.
        held: The names of the arrays that keep their tuned values, as a network's weights do.
    """

    values: dict[str, Any]
    weights: Float[ArrayLike, " draws"]
    effective_size: ArrayLike
    evaluations: ArrayLike
    held: tuple[str, ...] = eqx.field(static=True)


def explore(
    objective: Objective,
    minima: Sequence[np.ndarray],
    hessian: np.ndarray | None,
    held: Sequence[str],
    progress: bool,
    max_evaluations: int,
    draws: int,
) -> Posterior:
    """Draw from exp(-objective), under a weak prior for each value that has none of its own.

    Args:
        objective: A negative log-likelihood with any priors.
        minima: The points where searches ended, the best first.
        hessian: The curvature there in the coordinates that move, if it has been measured.
        held: The arrays that stay as they are at the best point.
        progress: Whether to show progress.
        max_evaluations: About the most evaluations; the curvature and four draws may exceed it.
        draws: The most draws to return.
    """
    parameters, best = objective.parameters, minima[0]
    moving = ~parameters.flags(held)
    with_prior = parameters.flags([n for n, a in parameters.arrays.items() if a.prior is not None])
    bounded = np.asarray(parameters.bounded())[moving]

    part = Part(objective, best, np.flatnonzero(moving))
    if not moving.any():
        return _posterior(objective, [best], np.ones(1), np.inf, 0, held)
    spent = 0
    if hessian is None:
        rough = objective.options.get("outliers") is not None
        hessian = curvature(lambda point: part.evaluate(point)[1], best[moving], rough)
        spent = 2 * len(hessian)
    hessian = np.nan_to_num(hessian, posinf=0.0, neginf=0.0)

    scaled = [n for n, a in parameters.arrays.items() if getattr(a, "scale", None) is not None]
    widths = _widths(best[moving], np.diag(hessian), bounded, parameters.flags(scaled)[moving])
    centre = np.where(bounded, 0.0, best[moving])
    precision = np.where(with_prior[moving], 0.0, widths**-2)

    with progress_bar("Drawing the tuned values", None, progress) as report:

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            report(density.evaluations, "")
            value, gradient = part.evaluate(point)
            if with_prior.any():
                volume, slope = jax.device_get(objective.log_volume(part.whole(point)))
                value, gradient = value - volume, gradient - slope[moving]
            pull = precision * (point - centre)
            return float(value) + pull @ (point - centre) / 2, gradient + pull

        density = Density(loss, widths, bounded, float(np.finfo(best.dtype).eps))
        density.evaluations = spent
        starts = [point[moving].astype(float) for point in minima]
        blobs = survey(density, starts, hessian + np.diag(precision), max_evaluations // 2)
        points, weights, effective = sample(density, blobs, draws, max_evaluations)
    drawn = [part.whole(point) for point in points]
    return _posterior(objective, drawn, weights, effective, density.evaluations, held)


def _widths(
    point: np.ndarray, information: np.ndarray, bounded: np.ndarray, scaled: np.ndarray
) -> np.ndarray:
    """The sigmas of the weak prior.

    A value with no bounds and no stated scale has no size but what the data give it, so its
    prior is kept wide beside their standard error.
    """
    typical = 1 + np.abs(point)
    informed = ~scaled & (information * typical**2 > 1e-8)
    wide = np.where(informed, 30 / np.sqrt(np.where(informed, information, 1.0)), 0.0)
    return np.where(bounded, _WEAK, np.maximum(_WEAK * typical, wide))


def _posterior(
    objective: Objective,
    points: Sequence[np.ndarray],
    weights: np.ndarray,
    effective: float,
    evaluations: int,
    held: Sequence[str],
) -> Posterior:
    drawn = jax.device_get([objective.values(point) for point in points])
    values = {name: np.stack([each[name] for each in drawn]) for name in drawn[0]}
    return Posterior(values, weights, float(effective), evaluations, tuple(held))
