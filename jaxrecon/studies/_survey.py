"""A mixture of Gaussians that covers a posterior, from a few evaluations of its gradient.

Each mode has its Laplace approximation. From there, each loosely known coordinate is walked in
both directions while the others follow their best values, and every stop adds a Gaussian. That
traces the plateaus and bent ridges which the curvature at a mode says nothing about.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

# A noise level whose logarithm is known this well lies at least 8 nats above its plateau.
_LOOSE = 0.125
_HANDOVER = 1.5
_IRRELEVANT = 8.0  # nats below the best
_SETTLED = 0.1  # nats that a Newton step could still gain
_LONGEST_STEP = 0.7  # in widths


class Spot(NamedTuple):
    point: np.ndarray
    loss: float  # the negative log density; infinite where the estimator fails
    gradient: np.ndarray


class Blob(NamedTuple):
    """One Gaussian of a mixture."""

    mean: np.ndarray
    cov: np.ndarray
    log_mass: float


class Density:
    """A negative log density with its gradient, which counts its evaluations.

    `widths` are the most that each coordinate is expected to spread, and those that are
    `bounded` are the logarithms of positive values, or like them.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray], tuple[float, np.ndarray]],
        widths: np.ndarray,
        bounded: np.ndarray,
        epsilon: float,
    ) -> None:
        self._function, self.widths, self._epsilon = function, widths, epsilon
        self.bounded, self.evaluations = bounded, 0

    def __call__(self, point: np.ndarray) -> Spot:
        self.evaluations += 1
        loss, gradient = self._function(point)
        if np.isfinite(loss) and np.all(np.isfinite(gradient)):
            return Spot(point, loss, gradient)
        return Spot(point, np.inf, np.zeros_like(point))

    def hessian(self, spot: Spot) -> np.ndarray:
        size = self._epsilon ** (1 / 3)
        beside = [self(spot.point + step) for step in size * np.eye(len(spot.point))]
        rows = [(each.gradient - spot.gradient) * np.isfinite(each.loss) for each in beside]
        return self.definite(np.array(rows) / size)

    def definite(self, hessian: np.ndarray) -> np.ndarray:
        """The nearest curvature under which nothing spreads beyond its width."""
        scale = np.outer(self.widths, self.widths)
        strengths, directions = np.linalg.eigh((hessian + hessian.T) / 2 * scale)
        least = max(1.0, 1e-13 * strengths[-1])
        return (directions * np.maximum(strengths, least)) @ directions.T / scale


def survey(
    density: Density, starts: Sequence[np.ndarray], hessian: np.ndarray | None, limit: int
) -> list[Blob]:
    """Cover the modes near `starts`, stopping at about `limit` evaluations.

    `hessian` is the curvature at the first start, if it is known.
    """
    modes = _modes(density, starts, hessian, limit)
    ceiling = modes[0][0].loss + _IRRELEVANT
    return [blob for mode in modes for blob in _around(density, *mode, ceiling, limit)]


def _around(
    density: Density, mode: Spot, hessian: np.ndarray, ceiling: float, limit: int
) -> list[Blob]:
    cov = np.linalg.inv(hessian)
    laplace, spreads = Blob(mode.point, cov, _log_mass(mode, cov)), np.sqrt(np.diag(cov))
    loose, walks = spreads > _LOOSE, []
    for axis in np.argsort(-spreads):
        first = min(2 * spreads[axis], _LONGEST_STEP * density.widths[axis] / 2)
        if loose[axis]:
            steps, own = [first, -first], _slice(mode, hessian, axis, first)
        elif density.bounded[axis] and loose.any():
            # A loose value may be able to do this one's work, which leaves this one loose instead.
            steps, own = [-_HANDOVER], laplace
        else:
            continue
        stops = [s for by in steps for s in _walk(density, mode, hessian, axis, by, ceiling, limit)]
        walks += [[own, *stops]] if stops else []
    if not walks:
        return [laplace]
    # Each walk measures the whole of this mode's mass, and so does their combination.
    together = _combined(laplace, walks)
    shared = [(laplace, 1), (together, len(walks)), *((b, 1) for walk in walks for b in walk)]
    return [
        blob._replace(log_mass=blob.log_mass + np.log(share / (1 + 2 * len(walks))))
        for blob, share in shared
    ]


def merged(blobs: Sequence[Blob]) -> Blob:
    """The Gaussian with a mixture's mass, mean and covariance."""
    total = np.logaddexp.reduce([blob.log_mass for blob in blobs])
    shares = np.exp([blob.log_mass - total for blob in blobs])
    mean = shares @ [blob.mean for blob in blobs]
    spreads = [blob.cov + np.outer(blob.mean - mean, blob.mean - mean) for blob in blobs]
    return Blob(mean, np.tensordot(shares, spreads, 1), total)


def _modes(
    density: Density, starts: Sequence[np.ndarray], hessian: np.ndarray | None, limit: int
) -> list[tuple[Spot, np.ndarray]]:
    """The distinct modes that matter, with their curvatures, the highest first."""
    found: list[tuple[Spot, np.ndarray]] = []
    everything = np.ones(len(density.widths), bool)
    for start in starts:
        if found and density.evaluations + 3 * len(start) > limit / 2:
            break
        spot = density(start)
        if not np.isfinite(spot.loss):
            continue
        curvature = density.hessian(spot) if found or hessian is None else density.definite(hessian)
        most = int(np.clip(limit - density.evaluations - len(start), 3, 40))
        spot, curvature, steps = _descend(density, spot, curvature, everything, most)
        gaps = [(spot.point - mode.point, other) for mode, other in found]
        if all(gap @ other @ gap > 4 for gap, other in gaps):
            found.append((spot, density.hessian(spot) if steps else curvature))
    if not found:
        raise ValueError("The loss or its gradient is not finite at the tuned values.")
    found.sort(key=lambda mode: mode[0].loss)
    return [mode for mode in found if mode[0].loss < found[0][0].loss + _IRRELEVANT]


def _descend(
    density: Density,
    spot: Spot,
    hessian: np.ndarray,
    moving: np.ndarray,
    most: int,
    ceiling: float = np.inf,
) -> tuple[Spot, np.ndarray, int]:
    """Quasi-Newton steps in the `moving` coordinates. Gives the end, its curvature and the count.

    It gives up if three steps bring it little nearer to the `ceiling`.
    """
    reach, excesses = _LONGEST_STEP, []
    for count in range(most):
        excesses.append(spot.loss - ceiling)
        if count >= 3 and excesses[-1] > max(0.7 * excesses[-4], 0):
            return spot, hessian, count
        step = np.zeros_like(spot.point)
        step[moving] = -np.linalg.solve(hessian[np.ix_(moving, moving)], spot.gradient[moving])
        length = np.max(np.abs(step) / density.widths)
        if length > reach:
            step, length = step * reach / length, reach
        if -0.5 * step @ spot.gradient < _SETTLED * (1 if length < reach else 0.1):
            return spot, hessian, count
        trial = density(spot.point + step)
        if trial.loss < spot.loss + _IRRELEVANT:
            hessian = _updated(density, hessian, spot, trial)
        if trial.loss < spot.loss:
            spot, reach = trial, min(2 * reach, _LONGEST_STEP)
        else:
            reach = length / 3
    return spot, hessian, most


def _updated(density: Density, hessian: np.ndarray, before: Spot, after: Spot) -> np.ndarray:
    """The BFGS update, where the loss is convex along the step."""
    step, change = after.point - before.point, after.gradient - before.gradient
    if step @ change <= 0:
        return hessian
    image = hessian @ step
    gained = np.outer(change, change) / (step @ change)
    return density.definite(hessian + gained - np.outer(image, image) / (step @ image))


def _walk(
    density: Density,
    spot: Spot,
    hessian: np.ndarray,
    axis: int,
    step: float,
    ceiling: float,
    limit: int,
) -> Iterator[Blob]:
    """Follow the profile of one coordinate until the density is negligible."""
    others = np.arange(len(spot.point)) != axis
    longest = _LONGEST_STEP * density.widths[axis]
    while density.evaluations < limit:
        ahead = step * _tangent(hessian, axis)
        trial = density(
            spot.point
            + np.clip(ahead, -_LONGEST_STEP * density.widths, _LONGEST_STEP * density.widths)
        )
        if not np.isfinite(trial.loss):
            return
        most = min(20, limit - density.evaluations)
        trial, hessian, steps = _descend(density, trial, hessian, others, most, ceiling)
        if trial.loss > ceiling:
            return
        if steps > 1 and density.evaluations + len(others) <= limit:
            hessian = density.hessian(trial)
        else:
            hessian = _updated(density, hessian, spot, trial)
        spot, last, step = trial, step, np.clip(2 * step, -longest, longest)
        yield _slice(spot, hessian, axis, abs(last + step) / 2)
        if spot.loss + step * spot.gradient[axis] > ceiling:
            return


def _tangent(hessian: np.ndarray, axis: int) -> np.ndarray:
    """How the best values of all coordinates move with this one."""
    column = np.linalg.solve(hessian, np.arange(len(hessian)) == axis)
    return column / column[axis]


def _slice(spot: Spot, hessian: np.ndarray, axis: int, length: float) -> Blob:
    """The Gaussian that stands for this length of a profile."""
    cov, tangent = np.linalg.inv(hessian), _tangent(hessian, axis)
    cov = cov + (length**2 / (2 * np.pi) - cov[axis, axis]) * np.outer(tangent, tangent)
    return Blob(spot.point, cov, _log_mass(spot, cov))


def _combined(laplace: Blob, walks: Sequence[Sequence[Blob]]) -> Blob:
    """All the walks' departures from Laplace at once, as when several plateaus are independent."""
    mean, cov = laplace.mean, laplace.cov
    root = np.linalg.cholesky(laplace.cov)
    inverse = np.linalg.inv(root)
    wholes = [merged(walk) for walk in walks]
    for whole in wholes:
        strengths, directions = np.linalg.eigh(inverse @ (whole.cov - laplace.cov) @ inverse.T)
        excess = root @ directions * np.sqrt(np.maximum(strengths, 0))
        mean, cov = mean + whole.mean - laplace.mean, cov + excess @ excess.T
    return Blob(mean, cov, max(blob.log_mass for blob in (laplace, *wholes)))


def _log_mass(spot: Spot, cov: np.ndarray) -> float:
    return 0.5 * np.linalg.slogdet(cov)[1] - spot.loss
