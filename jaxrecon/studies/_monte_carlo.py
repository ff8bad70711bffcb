"""Simulate, estimate and score, many times over."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxrecon.estimation import Estimate, filter
from jaxrecon.estimation._running import dividing_if
from jaxrecon.model import Data, Model
from jaxrecon.model._arrays import check_precision
from jaxrecon.model._mistakes import brief_refusals
from jaxrecon.model._program import stamped
from jaxrecon.model._traced import can_divide, has_gap, keyed, traced
from jaxrecon.studies._errors import normalized_error_squared, state_errors
from jaxrecon.studies._fit import Fit
from jaxrecon.studies._run_trials import run_trials
from jaxrecon.studies._simulate import Simulation, as_template, broken_steps, simulate
from jaxrecon.studies._storage import FilePath
from jaxrecon.studies._study import Comparison, Study
from jaxrecon.studies._trial import Trial
from jaxrecon.studies._tune import Estimator

Candidate = Model | Fit | Callable[[Data], Estimate]
Truth = Model | Callable[[PRNGKeyArray], Simulation]


def monte_carlo(
    model: Candidate,
    data: Data | ArrayLike,
    *,
    runs: int,
    seed: int = 0,
    truth: Truth | None = None,
    estimator: Estimator = filter,
    confidence: float = 0.95,
    checkpoint: FilePath | None = None,
    devices: Sequence[Any] | None = None,
    block: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Study:
    """Measure an estimator's errors, and the honesty of its error bars, on simulated records.

    Args:
        model: The estimator's model; a `Fit`, which brings its tuned options; or any pure JAX
            function from a `Data` to an `Estimate`, which may itself call `tune`.
        data: The times, or a `Data` to serve as the template for `simulate`.
        truth: The model to simulate, by default the estimator's own; or a function from a key to
            a `Simulation`. The leaves that its state shares with the estimator's are scored.
        estimator: `filter`, `smooth`, or a function that is called as they are.
        **options: Passed to the estimator: `method`, `adapt`, `outliers`, `passes`.

    The other arguments are those of `run_trials`.
    """
    if truth is None:
        truth = model.model if isinstance(model, Fit) else model  # type: ignore[assignment]
        if not isinstance(truth, Model):
            raise TypeError("With a function as the estimator, truth= must say what to simulate.")
    return _run(
        partial(simulated_trial, {"": model}, data, truth, estimator, options),
        runs=runs,
        seed=seed,
        confidence=confidence,
        checkpoint=checkpoint,
        devices=devices,
        block=block,
        progress=progress,
    )


def compare(
    candidates: Mapping[str, Candidate],
    data: Data | ArrayLike,
    *,
    truth: Truth,
    runs: int,
    seed: int = 0,
    estimator: Estimator = filter,
    confidence: float = 0.95,
    checkpoint: FilePath | None = None,
    devices: Sequence[Any] | None = None,
    block: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Comparison:
    """As `monte_carlo`, for several estimators by label, each on the very same records.

    `estimator` and `options` apply to the models and fits. To give one candidate parts of its own,
    make it a function: `lambda data: filter(model, data, adapt=parts, throw=False)`.
    """
    if not isinstance(candidates, Mapping) or not candidates or "" in candidates:
        raise TypeError('compare takes estimators by label, as in {"tuned": fit, "guess": model}.')
    return _run(
        partial(simulated_trial, candidates, data, truth, estimator, options),
        runs=runs,
        seed=seed,
        confidence=confidence,
        checkpoint=checkpoint,
        devices=devices,
        block=block,
        progress=progress,
    )


def _run(build: Callable[[bool], "SimulatedTrial"], **settings: Any) -> Any:
    """A run may have failed for a step that was too long, so then all are made again, dividing.

    A checkpoint would not tell the two apart, so with one they divide from the start.
    """
    trial = build(settings["checkpoint"] is not None)
    with brief_refusals():
        result = run_trials(trial, time=trial.template.time, **settings)
    studies = result.values() if isinstance(result, Comparison) else [result]
    if any(
        len(study.failed) and isinstance(each, _Estimating) and can_divide(each.model)
        for study, each in zip(studies, trial.candidates, strict=True)
    ):
        return run_trials(build(True), time=trial.template.time, **settings)
    return result


class _Estimating(eqx.Module):
    estimator: Estimator
    model: Model
    options: dict[str, Any]

    def __call__(self, data: Data) -> Estimate:
        return self.estimator(self.model, data, throw=False, **self.options)


class SimulatedTrial(eqx.Module):
    truth: Truth
    template: Data
    labels: tuple[str, ...] = eqx.field(static=True)
    candidates: tuple[Callable[[Data], Estimate], ...]
    divide: bool = eqx.field(static=True)  # for the models inside a function

    def __call__(self, key: PRNGKeyArray) -> Trial | dict[str, Trial]:
        if isinstance(self.truth, Model):
            simulation = simulate(self.truth, self.template, key)
            sound = ~jnp.any(broken_steps(simulation, self.template))
        else:
            simulation, sound = Simulation(*self.truth(key)), jnp.array(True)
        with dividing_if(self.divide):
            trials = [_score(run(simulation.data), simulation, sound) for run in self.candidates]
        return trials[0] if self.labels == ("",) else dict(zip(self.labels, trials, strict=True))


def simulated_trial(
    candidates: Mapping[str, Candidate],
    data: Data | ArrayLike,
    truth: Truth,
    estimator: Estimator,
    options: dict[str, Any],
    divide: bool = False,
) -> SimulatedTrial:
    if not isinstance(truth, Model) and not callable(truth):
        raise TypeError(
            "truth must be a Model, or a function from a key to a Simulation; "
            f"given {type(truth).__name__}."
        )
    if (options or estimator is not filter) and not any(
        isinstance(candidate, Model | Fit) for candidate in candidates.values()
    ):
        raise TypeError("estimator= and its options apply to a Model or a Fit, not to a function.")
    models = [each.model if isinstance(each, Fit) else each for each in candidates.values()]
    check_precision((truth, models), "A model")
    template, key = as_template(data), jax.random.key(0)
    divide |= has_gap(template.time)
    if isinstance(truth, Model):
        truth, drawn = traced(truth, template), None
    else:
        truth, (drawn, _) = stamped(truth, key)

    def present(model: Model) -> Model:
        return keyed(model, [drawn or template], divide)

    def bound(candidate: Candidate) -> Callable[[Data], Estimate]:
        if isinstance(candidate, Fit):
            if not isinstance(candidate.model, Model):
                raise TypeError("This Fit holds no Model: use Fit.load(path, model).")
            return _Estimating(estimator, present(candidate.model), candidate.options | options)
        if isinstance(candidate, Model):
            return _Estimating(estimator, present(candidate), options)
        if not callable(candidate):
            raise TypeError(
                "An estimator must be a Model, a Fit, or a function from Data to an Estimate; "
                f"given {type(candidate).__name__}."
            )
        if isinstance(candidate, eqx.Module):
            return candidate
        record = drawn or eqx.filter_eval_shape(simulate, truth, template, key).data
        with dividing_if(divide):
            return stamped(candidate, record)[0]

    bound_candidates = tuple(map(bound, candidates.values()))
    return SimulatedTrial(truth, template, tuple(candidates), bound_candidates, divide)


def _score(estimate: Estimate, simulation: Simulation, sound: Array) -> Trial:
    found = state_errors(estimate, simulation.truth, shared_only=True)
    chi_square = {"nees": normalized_error_squared(found, estimate.cov)}
    if estimate.innovations:
        chi_square["nis"] = _nis(estimate)
    return Trial(
        estimate={name: part.true + part.error for name, part in found.items()},
        std={name: part.std for name, part in found.items()},
        truth={name: part.true for name, part in found.items()},
        ok=sound & estimate.status.ok,
        chi_square=chi_square,
    )


def _nis(estimate: Estimate) -> tuple[Array, Array]:
    """Over the readings that were used: a rejected one is no part of the filter's claim."""
    steps, sensors = len(estimate.time), estimate.innovations.values()
    whitened = jnp.hstack([sensor.whitened.reshape(steps, -1) for sensor in sensors])
    return jnp.nansum(whitened**2, axis=1), jnp.sum(~jnp.isnan(whitened), axis=1)
