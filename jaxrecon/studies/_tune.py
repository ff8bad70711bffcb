"""Tune a model's `Free` values on recorded data."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
import optax
from jaxtyping import Array, PyTree

from jaxrecon.estimation import Estimate, filter
from jaxrecon.model import Data, Model
from jaxrecon.model._mistakes import brief_refusals
from jaxrecon.model._traced import can_divide, keyed
from jaxrecon.studies._deferred import deferred_of
from jaxrecon.studies._diagnose import diagnose
from jaxrecon.studies._fit import Fit
from jaxrecon.studies._loss import Estimator, Loss
from jaxrecon.studies._minimize import checked_effort, failed_at_start, not_finite, solve
from jaxrecon.studies._objective import Objective, is_traced
from jaxrecon.studies._parameters import Parameters
from jaxrecon.studies._records import Record, as_records, unstacked
from jaxrecon.studies._restarts import restarts_of, usual_restarts
from jaxrecon.studies._validation import trained_arrays

# Each value costs two more gradients, and a network's weights have no use for them.
_MOST_STANDARD_ERRORS = 50
_MOST_DIAGNOSED = 5


def tune(
    model: Model,
    data: Data | Sequence[Data],
    *,
    validation: Data | Sequence[Data] | None = None,
    truth: PyTree = None,
    objective: Callable[..., Any] | None = None,
    estimator: Estimator = filter,
    log_prior: Callable[[dict[str, Array]], Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    restarts: int | None = None,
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
        validation: Held-out records, given as `data` is, with no truth. A network's weights are
            trained on `data` for as long as these fit better, and these alone choose the noise
            levels. With no network, nothing can be learnt by heart, and they join `data`.
        truth: The true states with time first, for some or all of the state's leaves by name;
            a list or a stack if `data` is one. With it the loss is the error, not the likelihood:
            each leaf's log RMSE times its number of values, so that units do not matter.
        objective: Your own loss, `objective(estimate)`, or `objective(estimate, truth)` if there
            is a `truth`. It is summed over the records.
        estimator: `filter`, `smooth`, or a function that is called as they are.
        log_prior: A function of the values by name, which is subtracted from the loss.
        optimizer: Any optax transformation, in place of L-BFGS. In its coordinates a step of one
            multiplies a noise level by e, or moves a value without bounds by its `scale`.
        restarts: How many more starts to search from. By default there are three if a component's
            size or time is tuned, and else none. A network with `validation` has none.
        max_evaluations: The most evaluations of the loss and its gradient in each search.
        tolerance: The search ends when the loss can fall by less than this.
        standard_errors: Whether to measure the loss's curvature. By default this is done for the
            likelihood of up to 50 values; ask for it if your objective is a negative
            log-likelihood.
        progress: Whether to show progress in a terminal or a notebook.
        **options: Passed to the estimator: `method`, `adapt`, `outliers`, `passes`.

    Returns:
        A `Fit`, with the best values that were seen and how the search ended.

    Raises:
        EstimationError: The estimator fails at the starting values.
        ValueError: Nothing is marked, a start is out of bounds, or the loss is not finite there.
    """
    if not isinstance(model, Model):
        raise TypeError(f"tune takes a Model, not a {type(model).__name__}; see also minimize.")
    if restarts is not None and (not isinstance(restarts, Integral) or restarts < 0):
        raise ValueError(f"restarts must be a whole number, 0 or more, not {restarts!r}.")
    parameters, records = Parameters(model, options), as_records(data, truth)
    unseen = [] if validation is None else as_records(validation, None, "validation")
    by_turns = bool(unseen and parameters.weights())
    if unseen and truth is not None and (objective is not None or not by_turns):
        raise ValueError(
            "validation= has no truth. It goes with truth= only to train a network by its error, "
            "with no objective=; leave one of them out."
        )
    if by_turns and restarts:
        raise ValueError("A network with validation= is trained from one start; drop restarts=.")

    likelihood = objective is None and (truth is None or by_turns)
    if standard_errors is None:
        measured = ~parameters.flags(trained_arrays(parameters) if by_turns else ())
        few = measured.sum() <= _MOST_STANDARD_ERRORS
        standard_errors = bool(likelihood and few and not is_traced((model, options, records)))
    if restarts is None:
        restarts = 0 if by_turns else usual_restarts(parameters)
    everything = [record for record, _ in records + unseen]
    effort = checked_effort(
        optimizer, max_evaluations, tolerance, objective is None or standard_errors
    )
    starts = restarts_of(parameters, _longest(everything)[0].time, restarts) if restarts else None

    def search(present: Model) -> Fit:
        def over(records: list[Record]) -> Objective:
            loss = Loss.over(records, objective, estimator, options)
            return Objective(loss, present, options, log_prior)

        with brief_refusals():
            return solve(
                over(records if by_turns else records + unseen),
                effort,
                restarts=starts,
                held_out=over(unseen) if by_turns else None,
                likelihood=likelihood or (objective is not None and standard_errors),
                standard_errors=standard_errors,
                progress=progress,
            )

    present = keyed(model, everything)
    fit = search(present)
    # A step that is too long for the solver stops a search as any failure does.
    if can_divide(present) and not is_traced(fit) and _stopped_by_failure(fit):
        fit = search(keyed(model, everything, divide=True))
    if failed_at_start(fit):
        for record in unstacked(everything):
            estimator(model, record, throw=True, **options)  # names the cause and the step
        raise not_finite(fit)
    checked = [record for record, _ in unseen] if by_turns else everything
    deferred_of(fit).check = partial(_verdict, estimator, fit.model, fit.options, checked)
    return fit


def _stopped_by_failure(fit: Fit) -> bool:
    return not fit.converged and bool(np.isnan(fit.history).any())


def _longest(records: list[Data], count: int = 1) -> list[Data]:
    """Up to `count` of the longest records, which share a compiled filter."""
    steps = max(record.time.shape[-1] for record in records)
    return list(islice(unstacked([r for r in records if r.time.shape[-1] == steps]), count))


def _verdict(
    estimator: Estimator, model: Model, options: dict[str, Any], records: list[Data]
) -> str:
    """What `diagnose` has against the model, on a few of the longest records; else nothing."""
    checked = _longest(records, _MOST_DIAGNOSED)
    for record in checked:
        estimate = estimator(model, record, throw=False, **options)
        if not (
            isinstance(estimate, Estimate) and estimate.innovations and estimate.time.ndim == 1
        ):
            continue
        if not estimate.status.ok:
            return estimate.status.message
        found = diagnose(estimate, confidence=1 - 0.01 / len(checked))
        if not found.ok:
            return " ".join(found.problems)
    return ""
