"""The noise and the waves that make passes most likely in the whole-pass fit."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxrecon import estimation
from jaxrecon.model import Free
from jaxrecon.studies import Fit, minimize
from jaxrecon.systems.thermosphere._atmosphere import Thermosphere, as_arrays
from jaxrecon.systems.thermosphere._batches import each_pass
from jaxrecon.systems.thermosphere._fit import first_guess, fit_whole_pass
from jaxrecon.systems.thermosphere._model import State, pass_data, whole_pass_model
from jaxrecon.systems.thermosphere._passes import Pass

_FIRST_VARIABILITY = 0.05


class TunedPasses(NamedTuple):
    """The search's `fit`, and the atmosphere and passes with its values in place."""

    fit: Fit
    atmosphere: Thermosphere
    passes: Pass

    def __repr__(self) -> str:
        return repr(self.fit)


def tune_passes(atmosphere: Thermosphere, passes: Pass, *, progress: bool = True) -> TunedPasses:
    """Find the noise that makes the passes most likely, by gradient, for `fit_whole_pass`.

    All the passes share `noise_scale`, which multiplies their `reading_std`, and the atmosphere's
    `variability` and `correlation_time`. That time is held within a factor of about e of the one
    given, as it means nothing where there is no variability. Readings that the fit rejects
    beforehand play no part.
    """
    fit = _search(atmosphere, passes, scales_noise=True, progress=progress)
    return TunedPasses(fit, *_with_noise(atmosphere, passes, fit.values))


def with_likeliest_waves(atmosphere: Thermosphere, passes: Pass) -> Thermosphere:
    """As `tune_passes`, but the readings keep their sigmas."""
    fit = _search(atmosphere, passes, scales_noise=False, progress=False)
    return _with_noise(atmosphere, passes, fit.values)[0]


def _search(atmosphere: Thermosphere, passes: Pass, *, scales_noise: bool, progress: bool) -> Fit:
    atmosphere = as_arrays(atmosphere)
    start = {
        "noise_scale": Free(1.0, lower=0.0),
        "variability": Free(jnp.maximum(atmosphere.variability, _FIRST_VARIABILITY), lower=0.0),
        "correlation_time": Free(atmosphere.correlation_time, lower=0.0),
    }
    rejected = fit_whole_pass(atmosphere, passes, throw=False).rejected
    kept = dataclasses.replace(passes, reading=jnp.where(rejected, jnp.nan, passes.reading))
    guess, _ = each_pass(first_guess, atmosphere, kept)
    loss = _Loss(atmosphere, kept, guess, jnp.asarray(scales_noise))
    return minimize(loss, start, standard_errors=True, progress=progress)


class _Loss(eqx.Module):
    atmosphere: Thermosphere
    passes: Pass
    guess: State
    scales_noise: Array  # traced, so that both searches share one compiled gradient

    def __call__(self, values: dict[str, Array]) -> Array:
        scale = jnp.where(self.scales_noise, values["noise_scale"], 1.0)
        tried = _with_noise(self.atmosphere, self.passes, values | {"noise_scale": scale})
        stray = jnp.log(values["correlation_time"] / self.atmosphere.correlation_time)
        return stray**2 / 2 - each_pass(_log_likelihood, *tried, self.guess).sum()


def _log_likelihood(atmosphere: Thermosphere, one: Pass, guess: State) -> Array:
    model = whole_pass_model(atmosphere, one.axes)
    return estimation.smooth(model, pass_data(one), guess=guess, throw=False).log_likelihood


def _with_noise(
    atmosphere: Thermosphere, passes: Pass, values: dict[str, Any]
) -> tuple[Thermosphere, Pass]:
    waves = {name: values[name] for name in ("variability", "correlation_time")}
    return (
        dataclasses.replace(atmosphere, **waves),
        dataclasses.replace(passes, reading_std=passes.reading_std * values["noise_scale"]),
    )
