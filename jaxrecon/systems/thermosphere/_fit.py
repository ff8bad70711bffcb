"""The two estimators as a `Problem`, and the calls that solve it. All take a pass or a batch."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxrecon.estimation import AdaptSensorNoise, Estimate, Gate, Outliers, filter, smooth
from jaxrecon.model import Data, Free, Model, Within, as_arrays, resolve
from jaxrecon.studies import Fit, Problem, Series, tune
from jaxrecon.systems.thermosphere._atmosphere import Thermosphere
from jaxrecon.systems.thermosphere._model import (
    SENSOR,
    Reading,
    final_state,
    fitted,
    misfit,
    paper_model,
    pass_data,
    pass_of,
    reading_of,
    whole_pass_model,
)
from jaxrecon.systems.thermosphere._passes import Pass, each_pass
from jaxrecon.systems.thermosphere._result import PassFit
from jaxrecon.systems.thermosphere._simulation import simulate_pass

Method = Literal["whole-pass", "argentiero"]

_RELINEARISATIONS = 30
_TOLERANCE = 0.01  # sigmas
_GATE_PROBABILITY = 0.9999
_FIRST_VARIABILITY = 0.05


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

    Altitude, speed and the vehicle are considered. Eq 41g is clamped at zero, which the paper
    omits. The breakpoints of `atmosphere` are not used.

    Args:
        variance: The first guess of the unmodelled variance R, as a multiple of the readings'.
        uncertainty: The sigma of that guess (the root of beta), as a multiple of it.
        drift: The sigma of R's change at each reading (the root of omega), likewise.
            With `uncertainty` and `drift` at zero, R stays fixed.
        throw: Raise if a single pass fails. In a batch, see each pass's `estimate.status`.
    """
    problem = pass_problem(
        atmosphere, passes, "argentiero", adaptation=(variance, uncertainty, drift)
    )
    return PassFit.of(problem.solve(throw=throw))


def fit_whole_pass(
    atmosphere: Thermosphere, passes: Pass, *, reject: bool = True, throw: bool = True
) -> PassFit:
    """The whole pass, relinearised until it settles, in logarithms and with breakpoints.

    Args:
        reject: Set aside readings that are over 3.9 sigmas off, unless the readings as a whole
            scatter far more than the model allows.
        throw: Raise if a single pass fails. In a batch, see each pass's `estimate.status`.
    """
    gate = Gate(jnp.where(reject, _GATE_PROBABILITY, 1.0))
    problem = replace(pass_problem(atmosphere, passes), options={"outliers": gate})
    return PassFit.of(problem.solve(throw=throw))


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
    given, as it means nothing where there is no variability. Readings that the fit rejects play
    no part.
    """
    problem = pass_problem(atmosphere, passes, free=("noise", "waves"))
    (fit,) = problem.tune(progress=progress)
    model = problem.using(fit.values).model
    return TunedPasses(fit, reading_of(model).atmosphere, pass_of(model, problem.data))


def pass_problem(
    atmosphere: Thermosphere,
    passes: Pass,
    method: Method = "whole-pass",
    *,
    free: Collection[Literal["noise", "waves"]] = (),
    adaptation: tuple[ArrayLike, ArrayLike, ArrayLike] = (40.0, 1.0, 0.01),
    altitude: Float[ArrayLike, " levels"] | None = None,
    truth: PassFit | None = None,
) -> Problem:
    """What the fits solve. Its outputs are `density` and `temperature`; see also `PassFit.of`.

    Args:
        free: What to tune, as `tune_passes` does. Either method does so on the whole-pass model.
        adaptation: The `variance`, `uncertainty` and `drift` of `fit_argentiero`.
        altitude: Where the outputs are wanted; by default, along the first pass.
        truth: For a study of one pass, a fit whose profile is taken as true. Each run draws every
            error that the pass and the atmosphere declare.
    """
    if method not in ("whole-pass", "argentiero"):
        raise ValueError(f'method must be "whole-pass" or "argentiero", not {method!r}')
    marked = atmosphere = as_arrays(replace(atmosphere, breakpoints=atmosphere.knots))
    scale: Any = (
        Free(jnp.ones(()), lower=0.0, name="noise_scale") if "noise" in free else jnp.ones(())
    )
    if "waves" in free:
        size, time = (
            jnp.maximum(atmosphere.variability, _FIRST_VARIABILITY),
            atmosphere.correlation_time,
        )
        waves: dict[str, Any] = {
            "variability": Free(size, lower=0.0, name="variability"),
            "correlation_time": Free(time, name="correlation_time", prior=Within(factor=jnp.e)),
        }
        marked = replace(atmosphere, **waves)
    reading = Reading(marked, scale, passes.axes)
    if altitude is None:
        altitude = jnp.atleast_2d(passes.altitude)[0]
    outputs = eqx.Partial(_profile, atmosphere, passes, altitude)
    if method == "argentiero":
        estimator = eqx.Partial(_filter, as_arrays(adaptation))
        problem = Problem(
            paper_model(reading),
            pass_data(passes),
            outputs,
            estimator=estimator,
            tuner=_tune_as_whole,
        )
    else:
        problem = _whole_pass(whole_pass_model(reading), pass_data(passes), outputs)
    if truth is None:
        return problem
    densities = [truth.profile(each).density for each in (passes.altitude, altitude)]
    return replace(problem, truth=eqx.Partial(_draw, problem, atmosphere, passes, *densities))


def _whole_pass(model: Model, data: Data, outputs: Any) -> Problem:
    options = {"outliers": Gate(jnp.asarray(_GATE_PROBABILITY, float))}
    return Problem(model, data, outputs, estimator=_smooth, options=options, tuner=_tune)


def _profile(atmosphere: Thermosphere, passes: Pass, altitude: Any, estimate: Estimate) -> Series:
    found = PassFit(atmosphere, passes, estimate).profile(altitude)
    return found.along(altitude, estimate.status.ok)


def _draw(
    problem: Problem,
    air: Thermosphere,
    track: Pass,
    on_track: Array,
    true: Array,
    key: PRNGKeyArray,
) -> tuple[Problem, dict[str, Array]]:
    waves = {"variability": air.variability, "correlation_time": air.correlation_time}
    drawn = simulate_pass(key, track, on_track, **waves)
    return replace(problem, data=pass_data(drawn)), {"density": true}


def _checked(estimate: Estimate, throw: bool) -> Estimate:
    if throw and estimate.time.ndim == 1:
        estimate.status.check()
    return estimate


def _filter(adaptation: Any, model: Model, data: Data, *, throw: bool, **parts: Any) -> Estimate:
    return _checked(each_pass(_filter_one, (model, adaptation, parts), data), throw)


@eqx.filter_jit
def _filter_one(shared: tuple[Model, Any, dict[str, Any]], data: Data) -> Estimate:
    model, (ratio, uncertainty, drift), parts = shared
    one = pass_of(model, data)
    noise = jnp.nanmedian(jnp.where(jnp.isnan(one.reading), jnp.nan, one.reading_std))
    variance = ratio * jnp.nan_to_num(noise) ** 2
    adapt = AdaptSensorNoise(
        SENSOR,
        variance=variance,
        uncertainty=(uncertainty * variance) ** 2,
        drift=(drift * variance) ** 2,
    )
    return filter(model, data, adapt=[adapt], throw=False, **parts)


def _smooth(model: Model, data: Data, *, throw: bool, outliers: Any = None) -> Estimate:
    rule = outliers.get(SENSOR) if isinstance(outliers, dict) else outliers
    return _checked(each_pass(_smooth_one, (model, as_arrays(rule or Gate(1.0))), data), throw)


class _Switched(Outliers):
    """A rule that a traced flag turns off, so that one compiled smoother runs with and without."""

    rule: Outliers
    on: Array

    def weight(self, residual: Array) -> Array:
        return jnp.where(self.on, self.rule.weight(residual), 1)

    def log_density(self, residual: Array) -> Array:
        normal = jax.scipy.stats.norm.logpdf(residual)
        return jnp.where(self.on, self.rule.log_density(residual), normal)


@eqx.filter_jit
def _smooth_one(shared: tuple[Model, Outliers], data: Data) -> Estimate:
    """First with every reading, since about a poor prior they would all look wild."""
    model, rule = shared

    def settle(guess: Any, on: Array) -> tuple[Any, Estimate]:
        options: dict[str, Any] = {
            "passes": _RELINEARISATIONS,
            "tolerance": _TOLERANCE,
            "throw": False,
        }
        found = smooth(model, data, guess=guess, outliers=_Switched(rule, on), **options)
        return found.mean, found

    prior = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (data.time.size, *x.shape)), model.prior.mean
    )
    _, both = jax.lax.scan(settle, prior, jnp.array([False, True]))
    screened, one = jax.tree.map(lambda pair: pair[1], both), pass_of(model, data)
    expected = fitted(final_state(screened), reading_of(model).atmosphere, one, screened)
    # Where the model fits few of the readings, a gate would keep those few and lose the pass.
    fits = ~(jnp.fmax(*misfit(one, *expected)) > PassFit.large_misfit)
    return jax.tree.map(lambda pair: pair[fits.astype(int)], both)


def _tune(model: Model, data: Data, **options: Any) -> Fit:
    """Each pass is linearised once, about its own fit at the starting values."""
    guess = _smooth(resolve(model), data, throw=False).mean
    data = eqx.tree_at(lambda old: old.inputs, data, data.inputs | {"guess": guess})
    return tune(model, data, estimator=_about_guess, restarts=0, **options)


def _about_guess(model: Model, data: Data, **options: Any) -> Estimate:
    return smooth(model, data, guess=data.inputs["guess"], **options)


def _tune_as_whole(model: Model, data: Data, *, progress: bool) -> Fit:
    whole = whole_pass_model(reading_of(model))
    sensor = model.sensors[SENSOR].replace(noise=whole.sensors[SENSOR].noise)
    problem = _whole_pass(whole.replace(sensors={SENSOR: sensor}), data, None)
    return problem.tune(progress=progress)[0]
