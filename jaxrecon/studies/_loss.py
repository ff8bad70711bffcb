"""What `tune` minimises: a likelihood, an error or an objective, summed over records."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxrecon.estimation import Estimate, filter, smooth
from jaxrecon.estimation._padding import padding_of
from jaxrecon.model import Model
from jaxrecon.model._components import without_consider
from jaxrecon.studies._errors import state_errors
from jaxrecon.studies._objective import scalar
from jaxrecon.studies._records import Group, Record, grouped

Estimator = Callable[..., Estimate]


class Loss(eqx.Module):
    groups: list[Group]
    objective: Callable[..., Any] | None
    estimator: Estimator

    @classmethod
    def over(
        cls,
        records: list[Record],
        objective: Callable[..., Any] | None,
        estimator: Estimator,
        options: dict[str, Any],
    ) -> Self:
        # A user's estimator might read the padding as data, and a guess has one record's length.
        is_partial = isinstance(estimator, partial | eqx.Partial)
        bare: Any = estimator
        bare, keywords = (bare.func, bare.keywords) if is_partial else (bare, {})
        pad = (bare is filter or bare is smooth) and (keywords | options).get("guess") is None
        return cls(grouped(records, pad), objective, estimator)

    def __call__(self, model: Model, options: dict[str, Any]) -> Array:
        if self.objective is None and self.groups[0].truth is None and self.estimator is filter:
            # The likelihood comes from solving for the consider parameters; skip the other pass.
            model = without_consider(model)

        def terms(one: Group) -> tuple[Array, list[tuple[Array, Array]]]:
            estimate = self.estimator(model, one.data, throw=False, **options)
            loss, squares = jnp.zeros(()), []
            if self.objective is not None:
                loss = self._own(estimate, one)
            elif one.truth is None:
                loss = -estimate.log_likelihood
            else:
                errors = state_errors(estimate, one.truth).values()
                squares = [_squares(found.error, padding_of(one.data)) for found in errors]
            return jnp.where(estimate.status.ok, scalar(loss, "The objective"), jnp.nan), squares

        def total(group: Group) -> PyTree:
            if group.data.time.ndim == 1:
                return terms(group)
            # Recomputing each record keeps the gradient's memory at that of one.
            return jax.tree.map(jnp.sum, jax.lax.map(jax.checkpoint(terms), group))

        loss, squares = jax.tree.map(lambda *parts: sum(parts), *map(total, self.groups))
        for square, count in squares:
            loss += count / 2 * jnp.log(jnp.where(square == 0, 1.0, square / jnp.maximum(count, 1)))
        return loss

    def _own(self, estimate: Estimate, one: Group) -> Array:
        """The user's objective, which sees the record at its true length."""

        def of(estimate: Estimate, truth: PyTree) -> Array:
            assert self.objective is not None
            given = () if truth is None else (truth,)
            return scalar(self.objective(estimate, *given), "The objective")

        def cut_to(steps: int) -> Array:
            cut = jax.tree.map(lambda leaf: leaf[:steps] if jnp.ndim(leaf) else leaf, estimate)
            return of(cut, one.cut_truth(steps))

        if one.which is None:
            return of(estimate, one.truth)
        return jax.lax.switch(one.which, [partial(cut_to, steps) for steps in one.lengths])


def _squares(error: Array, padding: Bool[Array, " steps"] | None) -> tuple[Array, Array]:
    known = ~jnp.isnan(error)
    if padding is not None:
        known &= ~padding.reshape(-1, *[1] * (error.ndim - 1))
    return jnp.sum(jnp.where(known, error, 0.0) ** 2), jnp.sum(known)
