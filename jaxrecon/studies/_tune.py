"""Tune a model's `Free` values on recorded data."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from jaxrecon.estimation import Estimate, filter
from jaxrecon.model import Data, Model
from jaxrecon.studies._diagnose import diagnose
from jaxrecon.studies._errors import state_errors
from jaxrecon.studies._evidence import evidence_of
from jaxrecon.studies._fit import Fit
from jaxrecon.studies._minimize import failed_at_start, not_finite, solve
from jaxrecon.studies._objective import Objective, is_traced, scalar
from jaxrecon.studies._parameters import Parameters

Estimator = Callable[..., Estimate]
Record = tuple[Data, PyTree]  # with its truth, or None

# Each value costs two more gradients, and a network's weights have no use for them.
_MOST_STANDARD_ERRORS = 50
_MOST_DIAGNOSED = 5


def tune(
    model: Model,
    data: Data | Sequence[Data],
    *,
    truth: PyTree = None,
    objective: Callable[..., Any] | None = None,
    estimator: Estimator = filter,
    log_prior: Callable[[dict[str, Array]], Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_evaluations: int = 300,
    tolerance: float = 1e-8,
    standard_errors: bool | None = None,
    progress: bool = True,
    **options: Any,
) -> Fit:
    """Find the best values for everything marked `Free` in a model and its estimator's options.

    It works under `jit` and `vmap`, without standard errors, so a Monte Carlo run can tune.

    Args:
        model: The model, with the starting values.
        data: One record, a list of them, or several stacked along a leading axis.
        truth: The true states with time first, for some or all of the state's leaves by name;
            a list or a stack if `data` is one. With it the loss is the error, not the likelihood:
            each leaf's log RMSE times its number of values, so that units do not matter.
        objective: Your own loss, `objective(estimate)`, or `objective(estimate, truth)` if there
            is a `truth`. It is summed over the records.
        estimator: `filter`, `smooth`, or a function that is called as they are.
        log_prior: A function of the values by name, which is subtracted from the loss.
        optimizer: Any optax transformation, in place of L-BFGS. In its coordinates a step of one
            multiplies a noise level by e, or moves a value without bounds by its `scale`.
        max_evaluations: The most evaluations of the loss and its gradient.
        tolerance: The search ends when the loss can fall by less than this.
        standard_errors: Whether to measure the loss's curvature. By default this is done for the
            likelihood of up to 50 values; ask for it if your objective is a negative
            log-likelihood.
        progress: Whether to show progress in a terminal or a notebook.
        **options: Passed to the estimator: `method`, `adapt`, `outliers`, `passes`.
    """
    if not isinstance(model, Model):
        raise TypeError(f"tune takes a Model, not a {type(model).__name__}; see also minimize.")
    records = _records(data, truth)
    loss = _Loss(_grouped(records), objective, estimator)
    problem = Objective(loss, model, options, log_prior)
    likelihood = objective is None and truth is None
    if standard_errors is None:
        few = len(Parameters(model, options).owners()) <= _MOST_STANDARD_ERRORS
        standard_errors = likelihood and few and not is_traced(problem)
    fit = solve(
        problem,
        optimizer=optimizer,
        max_evaluations=max_evaluations,
        tolerance=tolerance,
        natural_units=objective is None or standard_errors,
        likelihood=likelihood or (objective is not None and standard_errors),
        standard_errors=standard_errors,
        progress=progress,
    )
    if failed_at_start(fit):
        for record in _unstacked([record for record, _ in records]):
            estimator(model, record, throw=True, **options)  # names the cause and the step
        raise not_finite(fit)
    checked = [record for record, _ in records]
    evidence_of(fit).check = partial(_verdict, estimator, fit.model, fit.options, checked)
    return fit


def _verdict(
    estimator: Estimator, model: Model, options: dict[str, Any], records: list[Data]
) -> str:
    """What `diagnose` has against the model, on a few of the longest records; else nothing."""
    longest = max(record.time.shape[-1] for record in records)
    alike = _unstacked([record for record in records if record.time.shape[-1] == longest])
    checked = list(islice(alike, _MOST_DIAGNOSED))
    for record in checked:
        estimate = estimator(model, record, throw=False, **options)
        if not isinstance(estimate, Estimate) or not estimate.innovations:
            continue
        if not estimate.status.ok:
            return estimate.status.message
        found = diagnose(estimate, confidence=1 - 0.01 / len(checked))
        if not found.ok:
            return found.verdict
    return ""


class _Loss(eqx.Module):
    groups: list[Record]
    objective: Callable[..., Any] | None
    estimator: Estimator

    def __call__(self, model: Model, options: dict[str, Any]) -> Array:
        if self.objective is None and self.groups[0][1] is None and self.estimator is filter:
            # The likelihood comes from solving for the consider parameters; skip the other pass.
            model = Model(model.prior, model.dynamics, model.sensors, input_noise=model.input_noise)

        def terms(record: Record) -> tuple[Array, list[tuple[Array, Array]]]:
            data, truth = record
            estimate = self.estimator(model, data, throw=False, **options)
            loss, squares = jnp.zeros(()), []
            if self.objective is not None:
                loss = self.objective(estimate, *(() if truth is None else (truth,)))
            elif truth is None:
                loss = -estimate.log_likelihood
            else:
                squares = [
                    _squares(found.error) for found in state_errors(estimate, truth).values()
                ]
            return jnp.where(estimate.status.ok, scalar(loss, "The objective"), jnp.nan), squares

        def total(group: Record) -> PyTree:
            if group[0].time.ndim == 1:
                return terms(group)
            # Recomputing each record keeps the gradient's memory at that of one.
            return jax.tree.map(jnp.sum, jax.lax.map(jax.checkpoint(terms), group))

        loss, squares = jax.tree.map(lambda *parts: sum(parts), *map(total, self.groups))
        for square, count in squares:
            loss += count / 2 * jnp.log(jnp.where(square == 0, 1.0, square / jnp.maximum(count, 1)))
        return loss


def _squares(error: Array) -> tuple[Array, Array]:
    known = ~jnp.isnan(error)
    return jnp.sum(jnp.where(known, error, 0.0) ** 2), jnp.sum(known)


def _records(data: Data | Sequence[Data], truth: PyTree) -> list[Record]:
    if isinstance(data, Data):
        return [(data, truth)]
    if not isinstance(data, Sequence) or not data or not all(isinstance(d, Data) for d in data):
        raise TypeError("data must be a Data, or a list of one or more.")
    if truth is None:
        return [(record, None) for record in data]
    if not isinstance(truth, list | tuple) or len(truth) != len(data):
        raise ValueError(f"With a list of {len(data)} records, truth must be a list of as many.")
    return list(zip(data, truth, strict=True))


def _grouped(records: list[Record]) -> list[Record]:
    """Stack the records that have the same shapes, so that they share one compiled filter."""
    groups: dict[Any, list[Record]] = {}
    for index, record in enumerate(records):
        leaves, structure = jax.tree.flatten(record)
        stacked = index if record[0].time.ndim > 1 else None
        groups.setdefault((structure, *map(jnp.shape, leaves), stacked), []).append(record)
    return [
        jax.tree.map(lambda *leaves: jnp.stack(leaves), *group) if len(group) > 1 else group[0]
        for group in groups.values()
    ]


def _unstacked(records: list[Data]) -> Iterator[Data]:
    return (
        jax.tree.map(lambda leaf, i=i: leaf[i], data) if data.time.ndim > 1 else data
        for data in records
        for i in range(len(data.time) if data.time.ndim > 1 else 1)
    )
