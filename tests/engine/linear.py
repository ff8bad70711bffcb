"""Linear problems, stated once for the engine and once as a dense joint Gaussian."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

import jaxrecon as rc


def _step(x, at):
    return at.inputs["F"] @ x + at.inputs["u"]


def _measure(x, at):
    return at.inputs["H"] @ x


def _process(x, at):
    return at.inputs["Q"]


def _sensor(x, at):
    return at.inputs["R"]


class Linear(NamedTuple):
    """Every field but the prior has time first."""

    mean: np.ndarray
    P: np.ndarray
    F: np.ndarray
    u: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    R: np.ndarray
    y: np.ndarray

    def model(self, consider=()):
        return rc.Model(
            rc.Gaussian(self.mean, cov=self.P),
            rc.Discrete(_step, noise=rc.Noise(cov=_process)),
            {"y": rc.Sensor(_measure, noise=rc.Noise(cov=_sensor))},
            consider=consider,
        )

    def data(self):
        inputs = {name: getattr(self, name) for name in "FuQHR"}
        return rc.Data(jnp.arange(len(self.y), dtype=self.y.dtype), {"y": self.y}, inputs)

    def run(self, estimator=rc.smooth, consider=(), **options):
        return estimator(self.model(consider), self.data(), **options)

    def joint(self):
        """The prior over all the states together."""
        steps, size = len(self.y), len(self.mean)
        reach, means = np.eye(steps * size), [self.mean]
        for k in range(steps - 1):
            now, later = slice(k * size, (k + 1) * size), slice((k + 1) * size, (k + 2) * size)
            reach[later] += self.F[k] @ reach[now]
            means.append(self.F[k] @ means[-1] + self.u[k])
        return np.concatenate(means), reach @ linalg.block_diag(self.P, *self.Q[:-1]) @ reach.T

    def condition(self, upto=None):
        """Means, covariances and log-likelihood, given the first `upto` rows."""
        mean, cov = self.joint()
        y = self.y[:upto].ravel()
        seen = np.flatnonzero(~np.isnan(y))
        H, R = linalg.block_diag(*self.H)[seen], linalg.block_diag(*self.R)[np.ix_(seen, seen)]
        return dense_update(mean, cov, H, R, y[seen], len(self.y))

    def schmidt(self, consider):
        """Filtered and smoothed moments."""
        filtered, mean, cov = self.cloned(consider)
        return filtered, by_step(mean, cov, len(self.y))

    def cloned(self, consider):
        """Filtered moments and all rows' joint ones, from a Schmidt filter that keeps copies."""
        size, mean, cov, filtered = len(self.mean), self.mean, self.P, []
        for k, y in enumerate(self.y):
            if k:
                grow = np.vstack([np.eye(k * size), np.kron(np.eye(k)[-1], self.F[k - 1])])
                mean, cov = grow @ mean, grow @ cov @ grow.T
                mean[-size:] += self.u[k - 1]
                cov[-size:, -size:] += self.Q[k - 1]
            seen, held = ~np.isnan(y), np.isin(np.arange(len(mean)) % size, consider)
            H, R = np.kron(np.eye(k + 1)[-1], self.H[k][seen]), self.R[k][np.ix_(seen, seen)]
            gain = cov @ H.T @ np.linalg.inv(H @ cov @ H.T + R) * ~held[:, None]
            kept = np.eye(len(mean)) - gain @ H
            mean, cov = mean + gain @ (y[seen] - H @ mean), kept @ cov @ kept.T + gain @ R @ gain.T
            filtered.append((mean[-size:], cov[-size:, -size:]))
        return list(map(np.array, zip(*filtered, strict=True))), mean, cov


def by_step(mean, cov, steps):
    size = len(mean) // steps
    return mean.reshape(steps, size), np.einsum("kikj->kij", cov.reshape(steps, size, steps, size))


def dense_update(mean, cov, H, R, y, steps):
    if not len(y):
        return *by_step(mean, cov, steps), 0.0
    S = H @ cov @ H.T + R
    gain = np.linalg.solve(S, H @ cov).T
    whitened = linalg.solve_triangular(root := np.linalg.cholesky(S), y - H @ mean, lower=True)
    likelihood = stats.norm.logpdf(whitened).sum() - np.log(np.diag(root)).sum()
    return *by_step(mean + gain @ (y - H @ mean), cov - gain @ S @ gain.T, steps), likelihood


def linear(y, mean=(0.0,), P=None, F=None, u=None, Q=None, H=None, R=None, steps=3):
    """Identities by default. Missing rows pad the record, so that problems share a compilation."""
    y = np.array(y, float).reshape(len(y), -1)
    y = np.pad(y, ((0, max(steps - len(y), 0)), (0, 0)), constant_values=np.nan)
    (steps, channels), size = y.shape, len(mean)

    def history(value, default):
        value = default if value is None else np.array(value, float)
        if value.ndim == 1 and default.size == 1:
            value = np.resize(value, steps).reshape(steps, *default.shape)
        return np.broadcast_to(value, (steps, *default.shape))

    eye = np.eye(size)
    return Linear(
        np.array(mean, float),
        history(P, eye)[0],
        history(F, eye),
        history(u, np.zeros(size)),
        history(Q, eye),
        history(H, np.ones((channels, size))),
        history(R, np.eye(channels)),
        y,
    )


def random_linear(seed, size=4, channels=3, steps=6, constants=0):
    """Singular prior and process noise, correlated sensors, gaps; the last states are constant."""
    rng = np.random.default_rng(seed)

    def covariance(size, rank):
        factor = rng.normal(size=(size, rank))
        return factor @ factor.T

    F = rng.normal(size=(steps, size, size)) / np.sqrt(size)
    u = rng.normal(size=(steps, size))
    Q = np.array([covariance(size, rng.integers(size + 1)) for _ in range(steps)])
    for index in range(size - constants, size):
        F[:, index], u[:, index], Q[:, index], Q[:, :, index] = np.eye(size)[index], 0, 0, 0
    R = np.array([covariance(channels, channels + 2) for _ in range(steps)])
    y = np.where(rng.random((steps, channels)) < 0.3, np.nan, rng.normal(size=(steps, channels)))
    P, H = covariance(size, rng.integers(1, size + 1)), rng.normal(size=(steps, channels, size))
    return Linear(rng.normal(size=size), P, F, u, Q, H, R, y)
