"""Fresh errors on a known orbit: one noisy problem, or the runs of a Monte Carlo study.

`truth` holds inertial states at the times of `orbit_data(problem)`. The problem's schedule is
kept. The error of its initial state, its biases and its noise are drawn from its own sigmas.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrecon.components import Process
from jaxrecon.model import At, Data, Gaussian, Model, Noise, Sensor
from jaxrecon.studies import simulate
from jaxrecon.systems.orbit._data import orbit_data, slot_of_rows
from jaxrecon.systems.orbit._problem import OrbitProblem
from jaxrecon.systems.orbit._simulation import predicted_readings

States = Float[np.ndarray, "steps 6"]

_LAST_RUN = 2**32 - 1


def _nothing(like: Array, x: Array, at: At) -> Array:
    return jnp.zeros_like(like)


class TrackingErrors(eqx.Module):
    exact: Data
    truth: States
    initial_factor: Float[np.ndarray, "6 6"]
    noise: dict[str, np.ndarray]
    biases: dict[str, Float[np.ndarray, "2 stations"]]
    slow: dict[str, Process]

    def __init__(self, problem: OrbitProblem, truth: States, slow: dict[str, Process]) -> None:
        data = orbit_data(problem)
        if np.shape(truth) != (shape := (len(data.time), 6)):
            raise ValueError(
                f"truth must have shape {shape}, a state for each time of orbit_data(problem), "
                f"not {np.shape(truth)}"
            )
        seen = predicted_readings(problem, data, truth)
        readings = {n: np.where(np.isnan(v), np.nan, seen[n]) for n, v in data.readings.items()}
        self.exact, self.truth, self.slow = data.replace(readings=readings), np.asarray(truth), slow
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
        readings, station = {}, self.exact.inputs.station
        for name, exact in self.exact.readings.items():
            mean, std = self.biases[name]
            bias = mean + std * jax.random.normal(next(keys), std.shape)
            noise = self.noise[name] * jax.random.normal(noise_key := next(keys), exact.shape)
            readings[name] = exact + bias[station] + noise
            if (slow := self.slow.get(f"{name}_slow")) is not None:
                alone = Sensor(eqx.Partial(_nothing, std), noise=Noise(std=0.0), error=slow)
                model = Model(Gaussian(0.0, std=0.0), sensors={name: alone})
                drawn = simulate(model, self.exact.time, jax.random.fold_in(noise_key, 1)).data
                readings[name] += jnp.take_along_axis(drawn.readings[name], station, axis=1)
        return self.truth[0] + error, self.exact.replace(readings=readings)


def draw_problem(problem: OrbitProblem, truth: States, *, seed: int = 0) -> OrbitProblem:
    """The problem with a fresh initial guess and fresh readings, shared with no study's runs."""
    key = jax.random.fold_in(jax.random.key(seed), _LAST_RUN)
    initial, data = jax.device_get(TrackingErrors(problem, truth, {}).draw(key))
    place = slot_of_rows(problem.tracking, data.time)
    readings = {
        name: np.where(np.isnan(values), np.nan, data.readings[name][place])
        for name, values in problem.tracking.readings.items()
    }
    return replace(problem, initial=initial, tracking=problem.tracking._replace(readings=readings))
