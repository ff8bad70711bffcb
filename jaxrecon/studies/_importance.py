"""A few weighted points that stand for a density, by adaptive importance sampling.

Every point is weighed against all the proposals so far (Cornuet et al. 2012), so none is wasted.
The random numbers are fixed, so the answer depends on the density alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrecon.studies._survey import Blob, Density

# With fewer effective points than this, weights are flattened and are not to be trusted.
FEWEST_EFFECTIVE = 10.0
_EVEN = 0.8  # the effective share of points at which a proposal is as good as the density


class Weighted(NamedTuple):
    points: np.ndarray
    weights: np.ndarray
    effective_size: float


def sample(density: Density, blobs: Sequence[Blob], count: int, limit: int) -> Weighted:
    """At most `count` points, from rounds of draws that end when the weights are even enough."""
    rng, size = np.random.default_rng(0), len(density.widths)
    proposal, rounds = list(blobs), []
    points, losses = np.empty((0, size)), np.empty(0)
    while True:
        batch = int(np.clip(limit - density.evaluations, 4, max(count, 32, 2 * size))) // 2 * 2
        drawn, used = _draw(proposal, batch, rng)
        rounds += used
        points = np.vstack([points, drawn])
        losses = np.append(losses, [density(point).loss for point in drawn])
        log_weights = -losses - np.logaddexp.reduce(_log_densities(rounds, points))
        if not np.isfinite(log_weights).any():
            raise ValueError("The estimator fails at every value that was tried near the fit.")
        weights, effective = _weights(log_weights)
        gaussian = len(blobs) == 1 and effective >= _EVEN * len(points)
        enough = gaussian or effective >= 3 * max(count, 32)
        if enough or density.evaluations + 4 > limit:
            return Weighted(*_thinned(points, weights, count), effective)
        proposal = _refitted(blobs, points, weights)


def _draw(
    blobs: Sequence[Blob], count: int, rng: np.random.Generator
) -> tuple[np.ndarray, list[Blob]]:
    """Mirrored pairs of points, and the mixture with the counts that were in fact drawn."""
    pairs, size = count // 2, len(blobs[0].mean)
    normals = rng.normal(size=(pairs, size))
    if pairs >= size and len(blobs) == 1:  # give them the Gaussian's very covariance
        left, _, right = np.linalg.svd(normals, full_matrices=False)
        normals = left @ right * np.sqrt(pairs)
    # Slight parts get more than their share, as they lie far out and weigh on a variance.
    shares = _normalized(0.7 * np.array([blob.log_mass for blob in blobs]))
    chosen = np.searchsorted(np.cumsum(shares)[:-1], (np.arange(pairs) + rng.random()) / pairs)
    points = [
        blobs[index].mean + sign * np.linalg.cholesky(blobs[index].cov) @ normal
        for index, normal in zip(chosen, normals, strict=True)
        for sign in (1, -1)
    ]
    counts = zip(*np.unique(chosen, return_counts=True), strict=True)
    return np.array(points), [blobs[index]._replace(log_mass=np.log(n)) for index, n in counts]


def _log_densities(blobs: Sequence[Blob], points: np.ndarray) -> np.ndarray:
    rows = []
    for mean, cov, log_mass in blobs:
        root = np.linalg.cholesky(cov)
        squares = np.sum(np.linalg.solve(root, (points - mean).T) ** 2, axis=0)
        rows.append(log_mass - np.log(np.diag(root)).sum() - squares / 2)
    return np.array(rows)


def _normalized(log_weights: np.ndarray) -> np.ndarray:
    return np.exp(log_weights - np.logaddexp.reduce(log_weights))


def _weights(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Truncated weights (Ionides 2008), flattened if a few take all; and their size before that."""

    def truncated(power: float) -> np.ndarray:
        weights = np.minimum(_normalized(power * log_weights), len(log_weights) ** -0.5)
        return weights / weights.sum()

    least = min(FEWEST_EFFECTIVE, np.isfinite(log_weights).sum() / 3)
    for power in 0.8 ** np.arange(60):
        if 1 / np.sum(truncated(power) ** 2) >= least:
            break
    return truncated(power), 1 / np.sum(truncated(1.0) ** 2)


def _refitted(blobs: Sequence[Blob], points: np.ndarray, weights: np.ndarray) -> list[Blob]:
    """Expectation-maximisation, in which each surveyed Gaussian counts as some points itself."""
    effective, inertia = 1 / np.sum(weights**2), points.shape[1] + 2
    surveyed = _normalized(np.array([blob.log_mass for blob in blobs]))
    fitted = list(blobs)
    for _ in range(3):
        counts = _normalized(_log_densities(fitted, points)) * weights * effective
        fitted = []
        for blob, share, count in zip(blobs, surveyed, counts, strict=True):
            total = inertia + count.sum()
            mean = (inertia * blob.mean + count @ points) / total
            gaps, moved = points - mean, blob.mean - mean
            cov = inertia * (blob.cov + np.outer(moved, moved)) + (count * gaps.T) @ gaps
            mass = count.sum() + FEWEST_EFFECTIVE * share
            fitted.append(Blob(mean, cov / total, np.log(max(mass, np.finfo(float).tiny))))
    return fitted


def _thinned(points: np.ndarray, weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` points, with new weights, that best keep the moments and the shape of them all.

    This is greedy kernel quadrature, whose error falls far faster than that of resampling.
    """
    from scipy.optimize import nnls

    # A point of little weight may fit the data badly, and must not gain much.
    usable = np.flatnonzero(weights > 0.01 * weights.max())
    if len(usable) <= count:
        return points[usable], weights[usable] / weights[usable].sum()
    gaps = points - weights @ points
    scaled = gaps / np.sqrt(weights @ gaps**2)
    strengths, directions = np.linalg.eigh((weights * scaled.T) @ scaled)
    kept = strengths > 1e-10 * strengths[-1]
    white = scaled @ directions[:, kept] / np.sqrt(strengths[kept] * kept.sum())
    products = white[usable] @ white.T
    squares = np.sum(white**2, axis=1)
    nearness = np.exp(2 * products - squares[usable, None] - squares)
    kernel = (3 + products) ** 2 + nearness
    target, gram = kernel @ weights, kernel[:, usable] + 1e-6 * np.eye(len(usable))

    chosen, found = np.empty(0, int), np.empty(0)
    for _ in range(count):
        gains = (target - gram[:, chosen] @ found) / np.sqrt(np.diag(gram))
        gains[chosen] = -np.inf
        chosen = np.append(chosen, np.argmax(gains))
        root = np.linalg.cholesky(gram[np.ix_(chosen, chosen)])
        found = nnls(root.T, np.linalg.solve(root, target[chosen]))[0]
    return points[usable[chosen[found > 0]]], found[found > 0] / found.sum()
