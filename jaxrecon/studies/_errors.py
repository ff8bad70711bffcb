"""An estimate's errors against true states, measured as its covariance measures them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxrecon.estimation import Estimate
from jaxrecon.kernels import MOST_UNROLLED_PIVOTS, computed_once
from jaxrecon.model._arrays import is_array_like
from jaxrecon.model._layout import Layout, Leaf, path_name, unknown_name


class Errors(NamedTuple):
    """One quantity along the record. A quaternion's error is a rotation vector, truly zero."""

    error: Float[Array, "steps ..."]
    std: Float[Array, "steps ..."]
    true: Float[Array, "steps ..."]
    rows: range  # of the covariance


def state_errors(estimate: Estimate, truth: PyTree, shared_only: bool = False) -> dict[str, Errors]:
    """The errors by leaf; a state that is one array goes entry by entry, as units may differ."""
    return leaf_errors(estimate._layout, estimate.mean, estimate.std, truth, shared_only)


def leaf_errors(
    layout: Layout, mean: PyTree, std: PyTree, truth: PyTree, shared_only: bool = False
) -> dict[str, Errors]:
    """The same for any quantity that `layout` describes."""
    means, stds = jax.tree.leaves(mean), jax.tree.leaves(std)
    known = [leaf.name for leaf in layout.leaves]
    given = {
        path_name(path): jnp.asarray(value, stds[0].dtype)
        for path, value in jax.tree.leaves_with_path(truth, is_leaf=is_array_like)
    }
    if not shared_only and (unknown := [name for name in given if name not in known]):
        raise ValueError(unknown_name("truth", unknown[0], known))

    found = {}
    for leaf, mean, std in zip(layout.leaves, means, stds, strict=True):
        if leaf.name not in given:
            continue
        true = given[leaf.name]
        if true.shape != mean.shape:
            raise ValueError(
                f"truth {leaf.name or 'x'!r}: expected shape {mean.shape}, given {true.shape}"
            )
        error = _difference(leaf, mean, true)
        true = jnp.zeros_like(error) if _has_own_chart(leaf) else true
        if leaf.name:
            found[leaf.name] = Errors(error, std, true, leaf.tangent)
            continue
        for row, name in enumerate(layout.names):
            columns = [array.reshape(len(array), -1)[:, row] for array in (error, std, true)]
            found[name] = Errors._make([*columns, range(row, row + 1)])
    if not found:
        raise ValueError(f"The truth has {list(given)}, and the estimate {known}: none is shared.")
    return found


def normalized_error_squared(
    errors: dict[str, Errors], cov: Float[Array, "steps n n"]
) -> tuple[Float[Array, " steps"], Int[Array, " steps"]]:
    """The NEES, and its degrees of freedom: the directions that have any uncertainty."""
    rows = np.concatenate([found.rows for found in errors.values()])
    error = jnp.hstack([found.error.reshape(len(cov), -1) for found in errors.values()])
    cov = cov if len(rows) == cov.shape[1] else cov[:, rows][:, :, rows]
    # With the steps last, each operation of the elimination runs along them.
    cov, error = computed_once((jnp.moveaxis(cov, 0, -1), error.T))
    floors = jnp.finfo(cov.dtype).eps ** 0.5 * jnp.stack([cov[i, i] for i in range(len(cov))])

    def eliminate(rest: tuple, pivot: tuple, drop: int = 0) -> tuple[tuple, tuple[Array, Array]]:
        (cov, error), (row, floor), keep = rest, pivot, slice(drop, None)
        counted = (cov[row, row] > floor) & ~jnp.isnan(error[row])
        precision = jnp.where(counted, 1 / cov[row, row], 0)
        column, seen = cov[row, keep], jnp.where(counted, error[row], 0)
        gain, column, seen = computed_once((column * precision, column, seen))
        rest = cov[keep, keep] - gain[:, None] * column, error[keep] - gain * seen
        return rest, (seen**2 * precision, counted)

    if len(rows) > MOST_UNROLLED_PIVOTS:
        pivots = jnp.arange(len(rows)), floors
        squares, counted = jax.lax.scan(eliminate, (cov, error), pivots)[1]
        return squares.sum(axis=0), counted.sum(axis=0)
    # Unrolled, each elimination can leave its row behind.
    total, count = jnp.zeros(error.shape[1], cov.dtype), jnp.zeros(error.shape[1], int)
    for floor in floors:
        (cov, error), (square, counted) = eliminate((cov, error), (0, floor), drop=1)
        total, count = total + square, count + counted
    return total, count


def _difference(leaf: Leaf, mean: Array, true: Array) -> Array:
    """The estimate less the truth; NaN where that is unknown, with a gradient that stays finite."""
    if leaf.kind is None:
        return mean - true
    unknown = jnp.isnan(true)
    error = -jax.vmap(leaf.kind.minus)(
        *(array.reshape(len(mean), -1) for array in (jnp.where(unknown, mean, true), mean))
    ).reshape(len(mean), *leaf.tangent_shape)
    if _has_own_chart(leaf):
        unknown = unknown.reshape(len(mean), -1).any(axis=1).reshape(-1, *[1] * (error.ndim - 1))
    return jnp.where(unknown, jnp.nan, error)


def _has_own_chart(leaf: Leaf) -> bool:
    """Whether the entries of an error are not those of the value, as with a quaternion."""
    return leaf.tangent_shape != leaf.shape
