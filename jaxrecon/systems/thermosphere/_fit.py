"""The two estimators. Each takes one pass or a batch."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrecon import estimation
from jaxrecon.estimation import AdaptSensorNoise, Estimate, Gate
from jaxrecon.estimation._status import raise_failure
from jaxrecon.systems.thermosphere._atmosphere import Thermosphere, as_arrays
from jaxrecon.systems.thermosphere._batches import each_pass
from jaxrecon.systems.thermosphere._model import (
    SENSOR,
    State,
    fitted,
    misfit,
    paper_model,
    pass_data,
    whole_pass_model,
    with_nuisances,
)
from jaxrecon.systems.thermosphere._passes import Pass
from jaxrecon.systems.thermosphere._result import PassFit
from jaxrecon.systems.thermosphere._start import rough_parameters

# Readings that scatter this many times more than the model allows are not merely a few outliers.
LARGE_MISFIT = 1.7
_RELINEARISATIONS = 30
_TOLERANCE = 0.01  # sigmas
_GATE_PROBABILITY = 0.9999


def fit_argentiero(
    atmosphere: Thermosphere,
    passes: Pass,
    *,
    variance: ArrayLike = 40.0,
    uncertainty: ArrayLike = 1.0,
    drift: ArrayLike = 0.01,
    throw: bool = True,
) -> PassFit:
    """The adaptive filter of Argentiero (1973), eq 41, on the three-parameter profile.

    Altitude, speed and the vehicle are considered. Eq 41g is clamped at zero, which the print
    omits. The breakpoints of `atmosphere` are not used.

    Args:
        variance: The first guess of the unmodelled variance R, as a multiple of the readings'.
        uncertainty: The sigma of that guess (the root of beta), as a multiple of it.
        drift: The sigma of R's change at each reading (the root of omega), likewise.
            With `uncertainty` and `drift` at zero, R stays fixed.
        throw: Raise if a single pass fails. In a batch, see each pass's `estimate.status`.
    """
    settings = [jnp.asarray(value, float) for value in (variance, uncertainty, drift)]
    atmosphere = as_arrays(atmosphere)
    estimate = each_pass(_filter_one, (atmosphere, settings), passes)
    return _finished(atmosphere, passes, estimate, throw)


def fit_whole_pass(
    atmosphere: Thermosphere, passes: Pass, *, reject: bool = True, throw: bool = True
) -> PassFit:
    """The whole pass, relinearised until it settles, in logarithms and with breakpoints.

    Args:
        reject: Set aside readings that are over 3.9 sigmas off, unless the readings as a whole
            scatter far more than the model allows.
        throw: Raise if a single pass fails. In a batch, see each pass's `estimate.status`.
    """
    atmosphere = as_arrays(atmosphere)
    guess, fits = each_pass(first_guess, atmosphere, passes)
    # Where the model fits few of the readings, a gate would keep those few and lose the pass.
    estimate = each_pass(_smooth_one, atmosphere, passes, guess, fits & reject)
    return _finished(atmosphere, passes, estimate, throw)


@eqx.filter_jit
def first_guess(atmosphere: Thermosphere, one: Pass) -> tuple[State, Array]:
    """A history to linearise about, and whether most readings lie as near it as they should."""
    state = with_nuisances(rough_parameters(atmosphere, one), 0.0)
    history = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (one.time.size, *leaf.shape)), state)
    worst = jnp.fmax(*misfit(one, *fitted(state, atmosphere, one)))
    return history, ~(worst > LARGE_MISFIT)


def _finished(atmosphere: Thermosphere, passes: Pass, estimate: Estimate, throw: bool) -> PassFit:
    if throw and passes.time.ndim == 1:
        raise_failure(estimate.status)
    return PassFit(atmosphere, passes, estimate)


@eqx.filter_jit
def _filter_one(shared: tuple[Thermosphere, Any], one: Pass) -> Estimate:
    atmosphere, (ratio, uncertainty, drift) = shared
    noise = jnp.nanmedian(jnp.where(jnp.isnan(one.reading), jnp.nan, one.reading_std))
    variance = ratio * jnp.nan_to_num(noise) ** 2
    adapt = AdaptSensorNoise(
        SENSOR,
        variance=variance,
        uncertainty=(uncertainty * variance) ** 2,
        drift=(drift * variance) ** 2,
    )
    model = paper_model(atmosphere, one.axes)
    return estimation.filter(model, pass_data(one), adapt=[adapt], throw=False)


@eqx.filter_jit
def _smooth_one(atmosphere: Thermosphere, one: Pass, guess: State, gated: Array) -> Estimate:
    return estimation.smooth(
        whole_pass_model(atmosphere, one.axes),
        pass_data(one),
        guess=guess,
        passes=_RELINEARISATIONS,
        tolerance=_TOLERANCE,
        outliers=Gate(jnp.where(gated, _GATE_PROBABILITY, 1.0)),
        throw=False,
    )
