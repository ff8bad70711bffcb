"""Determine an orbit: tune what the method leaves free, then filter or smooth."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrecon.estimation import Estimate, Innovations, filter, smooth
from jaxrecon.model import Data, Free, Model
from jaxrecon.model._free import resolve
from jaxrecon.studies import Fit, tune
from jaxrecon.systems.orbit._data import orbit_data
from jaxrecon.systems.orbit._model import Method, orbit_model
from jaxrecon.systems.orbit._problem import OrbitProblem
from jaxrecon.systems.orbit._solution import OrbitSolution

_PASSES = 3
_WILD_SIGMAS = 5.0
_START_SPREAD = float(np.log(30.0))


def determine_orbit(
    problem: OrbitProblem,
    method: Method = "tuned",
    *,
    tune_noise: bool = False,
    outliers: Any = None,
    progress: bool = True,
) -> OrbitSolution:
    """Estimate the orbit and the acceleration that the force model leaves out.

    The default method sizes its process noise by maximum likelihood, then smooths. The others
    are the paper's filters; `orbit_model` lists them.

    Args:
        tune_noise: whether to fit the readings' sigmas too, starting from the problem's.
        outliers: a part such as `StudentT()`, as for `filter`.
    """
    data = orbit_data(problem)
    model, options = orbit_model(problem, method, free_noise=tune_noise)
    options["outliers"] = outliers
    smoothed, fit = method == "tuned", None
    if tune_noise:
        fit = _tune_with_noise(model, data, smoothed, progress, **options)
    elif free_marks(model):
        fit = _tune(model, data, progress=progress, **options)
    model = resolve(fit.model) if fit else model
    estimate = run_estimator(model, data, smoothed, **options)
    return OrbitSolution(problem, data, method, estimate, fit)


def tune_orbit(problem: OrbitProblem, **options: Any) -> Fit:
    """The default method's tuning alone. `options` are those of `tune`."""
    return _tune(orbit_model(problem)[0], orbit_data(problem), **options)


def _tune_with_noise(
    model: Model, data: Data, smoothed: bool, progress: bool, outliers: Any, **options: Any
) -> Fit:
    """Tune the readings' sigmas too, as those of normal noise.

    A robust likelihood would give the scale of its own distribution, which for Student's t is a
    sixth too small. So it serves only to find the wild readings, and the rest are tuned again.
    """
    start = model
    if outliers is not None:
        start = _tune(model, data, progress=progress, outliers=outliers, **options).model
    if smoothed or outliers is not None:
        first = run_estimator(resolve(start), data, smoothed, outliers=outliers, **options)
    if outliers is not None:
        data = without_wild_readings(data, first.innovations, outliers)
    if smoothed:
        # After a wide prior, a filter's errors of linearisation would pass for sensor noise.
        options |= {"estimator": smooth, "guess": first.mean}
    return _tune(model, data, progress=progress, standard_errors=True, **options)


def without_wild_readings(data: Data, innovations: dict[str, Innovations], outliers: Any) -> Data:
    limit = outliers.weight(jnp.asarray(_WILD_SIGMAS))
    readings = {
        name: jnp.where(innovations[name].weight <= limit, jnp.nan, values)
        for name, values in data.readings.items()
    }
    return Data(data.time, readings, data.inputs)


def _tune(model: Model, data: Data, **options: Any) -> Fit:
    """Maximum likelihood, with each level believed to lie within a factor of 30 of its start.

    Good tracking overrules that at once. A short pass cannot tell a random walk from none, and
    the likelihood alone would then set it to zero and claim to know the orbit too well.
    """
    starts = {mark.name: mark.value for mark in free_marks(model) if mark.name}
    options = {"tolerance": 1e-3, "standard_errors": False} | options
    return tune(model, data, log_prior=_NearStart(starts), **options)


def free_marks(model: Model) -> list[Free]:
    leaves = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Free))
    return [leaf for leaf in leaves if isinstance(leaf, Free)]


class _NearStart(eqx.Module):
    starts: dict[str, Array]

    def __call__(self, values: dict[str, Array]) -> Array:
        ratios = jnp.array([values[name] / start for name, start in self.starts.items()])
        return -0.5 * jnp.sum((jnp.log(ratios) / _START_SPREAD) ** 2)


def run_estimator(model: Model, data: Data, smoothed: bool, **options: Any) -> Estimate:
    if smoothed:
        return smooth(model, data, passes=_PASSES, **options)
    return filter(model, data, **options)
