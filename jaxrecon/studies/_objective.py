"""A loss as a function of the search's coordinates, compiled once for all who need it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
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
        parameters = self.parameters
        values = parameters.values(point)
        loss = self.loss(resolve(assign(self.model, values)), resolve(assign(self.options, values)))
        loss = loss - parameters.log_prior(values)
        if self.log_prior is not None:
            loss = loss - scalar(self.log_prior(values), "log_prior")
        return scalar(loss, "The loss").astype(point.dtype)

    def evaluate(self, point: Any) -> tuple[Scalar, Vector]:
        """The loss and its gradient."""
        return _evaluate(self, jnp.asarray(point, _dtype()))

    def values(self, point: Any) -> dict[str, Array]:
        return _values(self.model, self.options, jnp.asarray(point, _dtype()))

    def jacobian(self, point: Vector) -> Array:
        """Of the values, in the order of `Fit.names`."""
        return _jacobian(self.model, self.options, point)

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
def _jacobian(model: PyTree, options: dict[str, Any], point: Vector) -> Array:
    rows = jax.jacfwd(partial(_values, model, options))(point)
    return jnp.concatenate([rows[name].reshape(-1, len(point)) for name in sorted(rows)])


@eqx.filter_jit
def _log_volume(model: PyTree, options: dict[str, Any], point: Vector) -> tuple[Scalar, Vector]:
    return jax.value_and_grad(Parameters(model, options).log_volume)(point)
