"""A loss as a function of the search's coordinates, compiled once for all who need it."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxrecon.model._free import resolve
from jaxrecon.studies._parameters import Parameters, assign
from jaxrecon.studies._search import Scalar, Vector


class Objective(eqx.Module):
    """`loss(model, options)` with the values of a point in their marks, less the log priors."""

    loss: Callable[[PyTree, dict[str, Any]], Any]
    model: PyTree
    options: dict[str, Any]
    log_prior: Callable[[dict[str, Array]], Any] | None = None

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.model, self.options)

    def __call__(self, point: Vector) -> Scalar:
        values = self.parameters.values(point)
        loss = self.loss(resolve(assign(self.model, values)), resolve(assign(self.options, values)))
        return (scalar(loss, "The loss") - self._priors_of(values)).astype(point.dtype)

    def _priors_of(self, values: dict[str, Array]) -> Scalar | float:
        own = 0.0 if self.log_prior is None else scalar(self.log_prior(values), "log_prior")
        return self.parameters.log_prior(values) + own

    def log_priors(self, point: Any) -> Scalar | float:
        return _log_priors(self, jnp.asarray(point, _dtype()))

    def evaluate(self, point: Any) -> tuple[Scalar, Vector]:
        """The loss and its gradient."""
        return _evaluate(self, jnp.asarray(point, _dtype()))

    def values(self, point: Any) -> dict[str, Array]:
        return _values(self.model, self.options, jnp.asarray(point, _dtype()))

    def jacobian(self, point: Vector, names: Sequence[str]) -> Array:
        """Of these arrays' values, by their own coordinates."""
        return _jacobian(self.model, self.options, point, tuple(names))

    def log_volume(self, point: Any) -> tuple[Scalar, Vector]:
        """`Parameters.log_volume` and its gradient."""
        return _log_volume(self.model, self.options, jnp.asarray(point, _dtype()))


def is_traced(tree: PyTree) -> bool:
    # Under jit even a new constant is traced, though the tree may hold only concrete arrays.
    leaves = [*jax.tree.leaves(tree), jax.lax.add(0, 0)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def scalar(value: Any, what: str) -> Scalar:
    if jnp.shape(value) != ():
        raise ValueError(f"{what} must be a single number, but has shape {jnp.shape(value)}.")
    return jnp.asarray(value, float)


def _dtype() -> Any:
    return jax.dtypes.canonicalize_dtype(float)


@eqx.filter_jit
def _evaluate(objective: Objective, point: Vector) -> tuple[Scalar, Vector]:
    return jax.value_and_grad(objective.__call__)(point)


@eqx.filter_jit
def _values(model: PyTree, options: dict[str, Any], point: Vector) -> dict[str, Array]:
    return Parameters(model, options).values(point)


@eqx.filter_jit
def _jacobian(model: PyTree, options: dict[str, Any], point: Vector, names: tuple) -> Array:
    parameters = Parameters(model, options)
    moving = np.flatnonzero(parameters.flags(names))

    def flat_values(moved: Array) -> Array:
        values = parameters.values(point.at[moving].set(moved))
        return jnp.concatenate([values[name].ravel() for name in names])

    return jax.jacfwd(flat_values)(point[moving])


@eqx.filter_jit
def _log_priors(objective: Objective, point: Vector) -> Scalar | float:
    return objective._priors_of(objective.parameters.values(point))


@eqx.filter_jit
def _log_volume(model: PyTree, options: dict[str, Any], point: Vector) -> tuple[Scalar, Vector]:
    return jax.value_and_grad(Parameters(model, options).log_volume)(point)
