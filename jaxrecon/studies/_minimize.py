"""Minimise a loss over the `Free` values of a pytree."""

from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, PyTree

from jaxrecon.model._layout import element_names
from jaxrecon.model._traced import unkeyed
from jaxrecon.studies._deferred import NO_LIKELIHOOD, Deferred, keep
from jaxrecon.studies._descent import Effort, Outcome, Part, from_each, from_each_traced
from jaxrecon.studies._fit import Fit, flat
from jaxrecon.studies._objective import Objective, is_traced
from jaxrecon.studies._parameters import Parameters, assign
from jaxrecon.studies._posterior import explore
from jaxrecon.studies._progress import progress_bar
from jaxrecon.studies._search import NEGLIGIBLE, Stop
from jaxrecon.studies._uncertainty import Elements, curvature, uncertainty
from jaxrecon.studies._validation import in_turns


class _OfModel(eqx.Module):
    loss: Callable[[PyTree], Any]

    def __call__(self, model: PyTree, options: dict[str, Any]) -> Any:
        return self.loss(model)


def minimize(
    loss: Callable[[PyTree], Any],
    tree: PyTree,
    *,
    optimizer: optax.GradientTransformation | None = None,
    max_evaluations: int = 300,
    tolerance: float = 1e-8,
    standard_errors: bool = False,
    progress: bool = True,
) -> Fit:
    """Minimise `loss(tree)` over the values marked `Free` in any pytree.

    This is `tune` for a loss that builds its own model, or needs none. The loss sees plain values
    in place of the marks, and `fit.model` is the tree. Ask for `standard_errors` only if the loss
    is a negative log-likelihood, which also gives the fit a posterior. The other arguments are
    those of `tune`.
    """
    effort = checked_effort(optimizer, max_evaluations, tolerance, natural_units=standard_errors)
    objective = Objective(_OfModel(loss), tree, {})
    fit = solve(
        objective,
        effort,
        likelihood=standard_errors,
        standard_errors=standard_errors,
        progress=progress,
    )
    if failed_at_start(fit):
        raise not_finite(fit)
    return fit


def checked_effort(
    optimizer: Any, max_evaluations: int, tolerance: float, natural_units: bool
) -> Effort:
    if not isinstance(max_evaluations, Integral) or max_evaluations < 1:
        raise ValueError(f"max_evaluations must be 1 or more, not {max_evaluations!r}.")
    if not tolerance >= 0:
        raise ValueError(f"tolerance must not be negative, but is {tolerance!r}.")
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be an optax transformation such as optax.adam(0.1), not {optimizer!r}."
        )
    return Effort(optimizer, max_evaluations, tolerance, bool(natural_units))


def solve(
    objective: Objective,
    effort: Effort,
    *,
    restarts: Float[Array, "count p"] | None = None,
    held_out: Objective | None = None,
    likelihood: bool,
    standard_errors: bool,
    progress: bool,
) -> Fit:
    """Search in a `lax.while_loop` when traced, and else in Python, where it can be watched.

    Args:
        objective: The loss.
        effort: How each search runs.
        restarts: Starts to try after the marks' own.
        held_out: The same loss on other records, to train a network by turns.
        likelihood: Whether the loss is a negative log-likelihood, so that there is a posterior.
        standard_errors: Whether to measure the curvature.
        progress: Whether to show progress.
    """
    parameters = objective.parameters
    bounded = _bounded(objective.model, objective.options)
    origin = np.zeros(bounded.shape, jax.dtypes.canonicalize_dtype(float))
    starts = origin[None] if restarts is None else jnp.vstack([origin, restarts])
    if is_traced((objective, held_out)):
        if standard_errors:
            raise ValueError("Standard errors are not worked out under jit or vmap.")
        if held_out is not None:
            raise ValueError("A network cannot be trained with validation= under jit or vmap.")
        outcome = from_each_traced(objective, bounded, jnp.asarray(starts), effort)
        return _fit(objective, outcome, objective.values(outcome.best.point))

    parameters.check()
    fixed: list[str] = []  # the arrays that end at no minimum of the loss
    with progress_bar("Tuning", None, progress) as report:
        report(0, "compiling")
        if held_out is None:
            outcome = from_each(objective, bounded, np.asarray(starts), effort, report)
            held = parameters.weights()
        else:
            outcome, fixed = in_turns(objective, held_out, bounded, origin, effort, report)
            objective, held = held_out, fixed
        measured = sorted(set(parameters.arrays) - set(fixed)) if standard_errors else []
        fit, hessian = _conclude(objective, jax.device_get(outcome), measured, effort.tolerance)
    minima = [np.asarray(outcome.best.point), *outcome.others]
    drawing = partial(
        explore, objective, minima, hessian if held == fixed else None, held, progress
    )
    keep(fit, Deferred(drawing if likelihood else None, NO_LIKELIHOOD))
    return fit


def failed_at_start(fit: Fit) -> bool:
    return not is_traced(fit) and fit.status == "failed" and len(fit.history) == 1


def not_finite(fit: Fit) -> ValueError:
    if np.isfinite(fit.initial_loss):
        return ValueError(
            "The gradient of the loss is not finite at the starting values. Look in the model for "
            "a square root or a norm of zero, or a NaN on the unused side of a jnp.where."
        )
    return ValueError(f"The loss is {fit.initial_loss} at the starting values.")


@eqx.filter_jit
def _bounded(model: PyTree, options: dict[str, Any]) -> Bool[Array, " p"]:
    return Parameters(model, options).bounded()


def _fit(objective: Objective, outcome: Outcome, values: dict[str, Any], **findings: Any) -> Fit:
    fields: dict[str, Any] = {
        "model": unkeyed(assign(objective.model, values)),
        "options": assign(objective.options, values),
        "values": values,
        "std": {name: np.full(value.shape, np.nan) for name, value in values.items()},
        "correlation": None,
        "inseparable": (),
        "loss": outcome.best.loss,
        "history": outcome.history,
        "evaluations": outcome.evaluations,
        "_stop": outcome.stop,
    }
    return Fit(**(fields | findings))


def _conclude(
    objective: Objective, outcome: Outcome, measured: list[str], tolerance: float
) -> tuple[Fit, np.ndarray | None]:
    """The fit, with standard errors for the `measured` arrays; and the Hessian behind them."""
    parameters, (point, _, gradient) = objective.parameters, outcome.best
    values = jax.device_get(objective.values(point))
    runaway = np.array(parameters.owners())[outcome.runaway]
    findings: dict[str, Any] = {"_runaway": tuple(dict.fromkeys(runaway.tolist()))}
    if not measured or outcome.stop not in (Stop.CONVERGED, Stop.STALLED):
        return _fit(objective, outcome, values, **findings), None

    part = Part(objective, point, np.flatnonzero(parameters.flags(measured)))
    rough = objective.options.get("outliers") is not None
    hessian = curvature(lambda at: part.evaluate(at)[1], np.asarray(point)[part.moving], rough)
    if np.all(np.isfinite(hessian)):
        owners = np.array([name for name in sorted(values) for _ in range(values[name].size)])
        elements = Elements(
            names=[n for name in measured for n in element_names(name, values[name].shape)],
            values=flat({name: values[name] for name in measured}),
            roles=[parameters.arrays[name].role for name in owners if name in measured],
            jacobian=np.asarray(objective.jacobian(point, measured), float),
        )
        found = uncertainty(hessian, np.asarray(gradient)[part.moving], elements)
        rows = np.flatnonzero(np.isin(owners, measured))
        std = np.full(len(owners), np.nan)
        std[rows] = found.std
        findings |= {
            "std": {name: std[owners == name].reshape(v.shape) for name, v in values.items()},
            "correlation": found.correlation if len(rows) == len(owners) else None,
            "inseparable": tuple(found.inseparable),
        }
        if found.shortfall > max(NEGLIGIBLE, tolerance):
            findings["_stop"] = np.array(Stop.STALLED)
    return _fit(objective, outcome, values, **findings), hessian
