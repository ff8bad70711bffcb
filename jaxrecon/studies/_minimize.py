"""Minimise a loss over the `Free` values of a pytree."""

from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array, Bool, PyTree

from jaxrecon.model._layout import element_names
from jaxrecon.studies import _search
from jaxrecon.studies._evidence import NO_LIKELIHOOD, Evidence, keep
from jaxrecon.studies._fit import Fit, flat
from jaxrecon.studies._objective import Objective, is_traced
from jaxrecon.studies._parameters import Parameters, assign
from jaxrecon.studies._posterior import explore
from jaxrecon.studies._progress import progress_bar
from jaxrecon.studies._search import Search, Stop, Vector
from jaxrecon.studies._uncertainty import Elements, curvature, uncertainty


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
    fit = solve(
        Objective(_OfModel(loss), tree, {}),
        optimizer=optimizer,
        max_evaluations=max_evaluations,
        tolerance=tolerance,
        natural_units=standard_errors,
        likelihood=standard_errors,
        standard_errors=standard_errors,
        progress=progress,
    )
    if failed_at_start(fit):
        raise not_finite(fit)
    return fit


def solve(
    objective: Objective,
    *,
    optimizer: optax.GradientTransformation | None,
    max_evaluations: int,
    tolerance: float,
    natural_units: bool,
    likelihood: bool,
    standard_errors: bool,
    progress: bool,
) -> Fit:
    """Search in a `lax.while_loop` when traced, and else in Python, where it can be watched."""
    if not isinstance(max_evaluations, Integral) or max_evaluations < 1:
        raise ValueError(f"max_evaluations must be 1 or more, not {max_evaluations!r}.")
    if not tolerance >= 0:
        raise ValueError(f"tolerance must not be negative, but is {tolerance!r}.")
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be an optax transformation such as optax.adam(0.1), not {optimizer!r}."
        )
    method, search = _begin(objective.model, objective.options, optimizer, max_evaluations)
    # The default search never calls the loss, and without it one compiled step serves any model.
    loss = None if optimizer is None else objective

    def step(search: Search) -> Search:
        value, gradient = objective.evaluate(search.point)
        return _advance(method, search, value, gradient, tolerance, natural_units, loss)

    if is_traced(objective):
        if standard_errors:
            raise ValueError("Standard errors are not worked out under jit or vmap.")
        search = jax.lax.while_loop(lambda search: search.stop == Stop.RUNNING, step, search)
        return _fit(objective, search, objective.values(search.best.point))

    objective.parameters.check()
    with progress_bar("Tuning", None, progress) as report:
        report(0, "compiling")
        while int(search.stop) == Stop.RUNNING:
            search = step(search)
            report(int(search.evaluations), f"loss {float(search.best.loss):.8g}")
        fit, hessian = _conclude(objective, search, method.bounded, standard_errors)
    held = objective.parameters.weights()
    minima = [np.asarray(search.best.point)]
    drawing = partial(explore, objective, minima, None if held else hessian, held, progress)
    keep(fit, Evidence(drawing if likelihood else None, NO_LIKELIHOOD))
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
def _begin(
    model: PyTree, options: dict[str, Any], optimizer: Any, max_evaluations: int
) -> tuple[_search.QuasiNewton | _search.FromOptax, Search]:
    bounded = Parameters(model, options).bounded()
    method = (
        _search.QuasiNewton(bounded) if optimizer is None else _search.FromOptax(bounded, optimizer)
    )
    return method, _search.begin(method, float, max_evaluations)


_advance = eqx.filter_jit(_search.advance)


def _fit(objective: Objective, search: Search, values: dict[str, Any], **findings: Any) -> Fit:
    fields: dict[str, Any] = {
        "model": assign(objective.model, values),
        "options": assign(objective.options, values),
        "values": values,
        "std": {name: np.full(value.shape, np.nan) for name, value in values.items()},
        "correlation": None,
        "inseparable": (),
        "loss": search.best.loss,
        "history": search.history,
        "evaluations": search.evaluations,
        "_stop": search.stop,
    }
    return Fit(**(fields | findings))


def _conclude(
    objective: Objective, search: Search, bounded: Bool[Array, " p"], standard_errors: bool
) -> tuple[Fit, np.ndarray | None]:
    """The fit, and the loss's Hessian if that was measured."""
    search, hessian = jax.device_get(search), None
    point, _, gradient = search.best
    values = jax.device_get(objective.values(point))
    findings: dict[str, Any] = {"history": search.history[: search.evaluations]}
    if search.stop == Stop.UNBOUNDED:
        names = np.array(objective.parameters.owners())[np.array(_search.runaway(search, bounded))]
        findings["_runaway"] = tuple(dict.fromkeys(names.tolist()))
    if standard_errors and search.stop in (Stop.CONVERGED, Stop.STALLED):
        hessian = curvature(
            lambda at: np.asarray(objective.evaluate(at)[1]),
            np.asarray(point),
            rough=objective.options.get("outliers") is not None,
        )
        if np.all(np.isfinite(hessian)):
            found = uncertainty(hessian, np.asarray(gradient), _elements(objective, values, point))
            ends = np.cumsum([value.size for value in values.values()])[:-1]
            pieces = zip(values.items(), np.split(found.std, ends), strict=True)
            findings |= {
                "std": {name: piece.reshape(value.shape) for (name, value), piece in pieces},
                "correlation": found.correlation,
                "inseparable": tuple(found.inseparable),
            }
            if found.shortfall > _search.NEGLIGIBLE:
                findings["_stop"] = np.array(Stop.STALLED)
    return _fit(objective, search, values, **findings), hessian


def _elements(objective: Objective, values: dict[str, Any], point: Vector) -> Elements:
    arrays = objective.parameters.arrays
    return Elements(
        names=[n for name, value in values.items() for n in element_names(name, value.shape)],
        values=flat(values),
        roles=[arrays[name].role for name, value in values.items() for _ in range(value.size)],
        jacobian=np.asarray(objective.jacobian(point), float),
    )
