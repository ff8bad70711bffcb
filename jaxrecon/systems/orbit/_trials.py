"""Fresh errors on a known orbit: one noisy problem, or the runs of a Monte Carlo study.

`truth` holds inertial states at the times of `orbit_data(problem)`. The problem's schedule is
kept. The error of its initial state, its biases and its noise are drawn from its own sigmas.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxrecon.estimation import Estimate
from jaxrecon.model import Data, Model
from jaxrecon.studies import Trial
from jaxrecon.systems.orbit._data import orbit_data, slot_of_rows
from jaxrecon.systems.orbit._determine import run_estimator
from jaxrecon.systems.orbit._problem import OrbitProblem
from jaxrecon.systems.orbit._simulation import predicted_readings

States = Float[np.ndarray, "steps 6"]

_LAST_RUN = 2**32 - 1


class _Errors(eqx.Module):
    exact: Data
    truth: States
    initial_factor: Float[np.ndarray, "6 6"]
    noise: dict[str, np.ndarray]
    biases: dict[str, Float[np.ndarray, "2 stations"]]

    def __init__(self, problem: OrbitProblem, truth: States) -> None:
        data = orbit_data(problem)
        if np.shape(truth) != (shape := (len(data.time), 6)):
            raise ValueError(
                f"truth must have shape {shape}, a state for each time of orbit_data(problem), "
                f"not {np.shape(truth)}"
            )
        seen = predicted_readings(problem, data, truth)
        readings = {n: np.where(np.isnan(v), np.nan, seen[n]) for n, v in data.readings.items()}
        self.exact, self.truth = Data(data.time, readings, data.inputs), np.asarray(truth)
        # Scaled first, since an eigenvalue is only as exact as the largest one allows.
        sigma = np.sqrt(np.diag(problem.initial_cov))
        unit = np.where(sigma > 0, sigma, 1.0)
        variances, axes = np.linalg.eigh(problem.initial_cov / np.outer(unit, unit))
        self.initial_factor = sigma[:, None] * axes * np.sqrt(np.maximum(variances, 0.0))
        self.noise = {name: np.asarray(problem.noise[name], float) for name in readings}
        self.biases = {name: np.stack(problem.station_biases(name)) for name in readings}

    @eqx.filter_jit
    def draw(self, key: PRNGKeyArray) -> tuple[Float[Array, "6"], Data]:
        keys = iter(jax.random.split(key, 1 + 2 * len(self.noise)))
        error = jnp.sum(self.initial_factor * jax.random.normal(next(keys), (6,)), axis=1)
        readings = {}
        for name, exact in self.exact.readings.items():
            mean, std = self.biases[name]
            bias = mean + std * jax.random.normal(next(keys), std.shape)
            noise = self.noise[name] * jax.random.normal(next(keys), exact.shape)
            readings[name] = exact + bias[self.exact.inputs.station] + noise
        return self.truth[0] + error, Data(self.exact.time, readings, self.exact.inputs)


def draw_problem(problem: OrbitProblem, truth: States, *, seed: int = 0) -> OrbitProblem:
    """The problem with a fresh initial guess and fresh readings, shared with no study's runs."""
    key = jax.random.fold_in(jax.random.key(seed), _LAST_RUN)
    initial, data = jax.device_get(_Errors(problem, truth).draw(key))
    place = slot_of_rows(problem.tracking, data.time)
    readings = {
        name: np.where(np.isnan(values), np.nan, data.readings[name][place])
        for name, values in problem.tracking.readings.items()
    }
    return replace(problem, initial=initial, tracking=problem.tracking._replace(readings=readings))


class OrbitTrial(eqx.Module):
    """One run for `run_trials`. It scores position and velocity, and records their RMS errors.

    Args:
        model: from `orbit_model`, or from a fit. Each run moves its prior to a fresh guess.
        smoothed: whether to smooth, or only filter.
        after: the time at which scoring starts.
        options: for the filter or the smoother, such as those from `orbit_model`.
    """

    errors: _Errors
    model: Model
    options: dict[str, Any]
    after: Float[ArrayLike, ""]
    smoothed: bool = eqx.field(static=True)

    def __init__(
        self,
        problem: OrbitProblem,
        truth: States,
        model: Model,
        *,
        smoothed: bool = False,
        after: float = -np.inf,
        **options: Any,
    ) -> None:
        self.errors, self.model, self.options = _Errors(problem, truth), model, options
        self.smoothed, self.after = smoothed, np.asarray(after, float)

    def estimate(self, key: PRNGKeyArray) -> Estimate:
        initial, data = self.errors.draw(key)
        model = eqx.tree_at(
            lambda model: (model.prior.mean["position"], model.prior.mean["velocity"]),
            self.model,
            (initial[:3], initial[3:]),
        )
        return run_estimator(model, data, self.smoothed, throw=False, **self.options)

    def score(self, estimate: Estimate) -> Trial:
        truth = jnp.where(estimate.time[:, None] >= self.after, self.errors.truth, jnp.nan)
        true = {"position": truth[:, :3], "velocity": truth[:, 3:]}
        squared = {name: jnp.sum((estimate.mean[name] - true[name]) ** 2, axis=1) for name in true}
        return Trial(
            estimate={name: estimate.mean[name] for name in true},
            std={name: estimate.std[name] for name in true},
            truth=true,
            ok=estimate.status.ok,
            record={f"{name}_rms": jnp.sqrt(jnp.nanmean(squared[name])) for name in true},
        )

    def __call__(self, key: PRNGKeyArray) -> Trial:
        return self.score(self.estimate(key))
