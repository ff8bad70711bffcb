"""States that stay between bounds.

The filter's own Gaussian is left free, so that a bound is not counted again at every step and the
smoother stays exact. The bounds choose where the model is evaluated, and what is reported: that
Gaussian truncated at them (Simon and Simon 2010).
"""

import copy
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.kernels import Covariance, safe_reciprocal, safe_sqrt
from jaxrecon.model._free import resolve
from jaxrecon.model._layout import Layout
from jaxrecon.model._manifolds import Manifold

# In sigmas: a normal density's reach, and the furthest outside that a mean is taken to lie.
_REACH, _FURTHEST = 7.0, 4.0
_NODES = 32


class Bounded(Manifold):
    """Marks a leaf of the state as numbers that stay between bounds, as a density stays positive.

    Its errors, sigmas and noise keep the leaf's own units, and a bound that is several sigmas away
    changes nothing.

    Args:
        value: The leaf's prior mean, strictly between the bounds.
        lower: One bound for all of the leaf, or one for each entry.
        upper: The same.
    """

    lower: tuple[float, ...] = eqx.field(static=True)
    upper: tuple[float, ...] = eqx.field(static=True)
    # A copy of a leaf is evaluated within the bounds, but truncating it would count them twice.
    _is_copy: bool = eqx.field(static=True, default=False, init=False)

    curved: ClassVar[bool] = False

    def __init__(
        self, value: Any, *, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf
    ) -> None:
        super().__init__(value)
        start = resolve(self.value)
        low, high = (np.broadcast_to(np.asarray(b, float), start.shape) for b in (lower, upper))
        self.lower, self.upper = tuple(low.ravel().tolist()), tuple(high.ravel().tolist())
        if not isinstance(start, jax.core.Tracer) and not np.all((low < start) & (start < high)):
            raise ValueError(f"Bounded: {start} must lie strictly between {lower} and {upper}")

    def plus(self, point: Array, step: Array) -> Array:
        return point + step

    def minus(self, point: Array, origin: Array) -> Array:
        return point - origin


def as_copy(marked: Any) -> Any:
    """A leaf's mark, for a copy of that leaf."""
    if isinstance(marked, Bounded):
        marked = copy.copy(marked)
        object.__setattr__(marked, "_is_copy", True)
    return marked


def is_bounded(layout: Layout) -> bool:
    return any(isinstance(leaf.kind, Bounded) for leaf in layout.leaves)


def within_bounds(
    layout: Layout, anchor: Float[Array, " packed"], offset: Float[Array, " n"], spread: Covariance
) -> Float[Array, " n"]:
    """The offset at which to evaluate the model: an entry that is outside takes its mean inside."""
    for packed, row, lower, upper in _entries(layout, copies=True):
        mean = anchor[packed] + offset[row]
        inside, _, _ = _truncate(mean, spread.variances[row], lower, upper)
        moved = jnp.where((lower < mean) & (mean < upper), offset[row], inside - anchor[packed])
        offset = jnp.where(np.arange(offset.size) == row, moved, offset)
    return offset


def truncated(
    layout: Layout,
    anchor: Float[Array, " packed"],
    offset: Float[Array, " n"],
    cov: Float[Array, "n n"],
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The offset and covariance given the bounds, one entry at a time. Correlated states follow."""
    for entry in _entries(layout):
        offset, cov = _truncated_at(entry, anchor, offset, cov)
    return offset, cov


def truncated_draw(
    layout: Layout,
    anchor: Float[Array, " packed"],
    offset: Float[Array, " n"],
    cov: Float[Array, "n n"],
    drawn: Float[Array, " n"],
) -> Float[Array, " packed"]:
    """A draw about the mean `offset`, moved to the same quantile of what `truncated` reports."""
    for entry in _entries(layout):
        packed, row, lower, upper = entry
        std = safe_sqrt(cov[row, row])
        centre, start, end = _window(anchor[packed] + offset[row], std, lower, upper)
        share = ndtr((drawn[row] - offset[row]) * safe_reciprocal(std))
        inside = centre + std * ndtri(ndtr(start) + share * (ndtr(end) - ndtr(start)))
        gain = jnp.where(np.arange(offset.size) == row, 1, cov[row] * safe_reciprocal(std**2))
        drawn = drawn + gain * (inside - anchor[packed] - drawn[row])
        offset, cov = _truncated_at(entry, anchor, offset, cov)
    return reflected(layout, layout.plus(anchor, drawn))  # one bound may undo another's work


def reflected(layout: Layout, state: Float[Array, " packed"]) -> Float[Array, " packed"]:
    """The state, folded back wherever it has passed a bound."""
    for packed, _, lower, upper in _entries(layout):
        value, edge, width = state[packed], lower if math.isfinite(lower) else upper, upper - lower
        folded = 2 * edge - value
        if math.isfinite(width):
            folded = upper - jnp.abs(jnp.remainder(value - lower, 2 * width) - width)
        outside = (np.arange(state.size) == packed) & ((value < lower) | (value > upper))
        state = jnp.where(outside, folded, state)
    return state


_Entry = tuple[int, int, float, float]  # a place in the packed state and in its error; two bounds


def _entries(layout: Layout, copies: bool = False) -> Iterator[_Entry]:
    for leaf in layout.leaves:
        if isinstance(leaf.kind, Bounded) and (copies or not leaf.kind._is_copy):
            each = zip(leaf.packed, leaf.tangent, leaf.kind.lower, leaf.kind.upper, strict=True)
            yield from (entry for entry in each if np.isfinite(entry[2:]).any())


def _truncated_at(entry: _Entry, anchor: Array, offset: Array, cov: Array) -> tuple[Array, Array]:
    packed, row, lower, upper = entry
    inside, shift, left = _truncate(anchor[packed] + offset[row], cov[row, row], lower, upper)
    pull = cov[row] * safe_reciprocal(safe_sqrt(cov[row, row]))
    own = np.arange(offset.size) == row
    offset = jnp.where(own, inside - anchor[packed], offset + shift * pull)
    return offset, cov - (1 - left) * jnp.outer(pull, pull)


def _window(mean: Array, std: Array, lower: float, upper: float) -> tuple[Array, Any, Any]:
    """Where the density is taken to be centred; and in sigmas from there, its two ends."""
    scale = safe_reciprocal(std)
    centre = jnp.clip(mean, lower - _FURTHEST * std, upper + _FURTHEST * std)
    start = jnp.maximum((lower - centre) * scale, -_REACH) if math.isfinite(lower) else -_REACH
    end = jnp.minimum((upper - centre) * scale, _REACH) if math.isfinite(upper) else _REACH
    return centre, start, end


def _truncate(
    mean: Float[Array, ""], variance: Float[Array, ""], lower: float, upper: float
) -> tuple[Array, Array, Array]:
    """The mean within the bounds; and in sigmas, its shift and the variance that is left.

    Quadrature keeps its digits where the closed form cancels: far outside, or with close bounds.
    """
    std = safe_sqrt(variance)
    centre, start, end = _window(mean, std, lower, upper)
    roots, weights = (a.astype(mean.dtype) for a in np.polynomial.legendre.leggauss(_NODES))
    nodes = start + (end - start) * (roots + 1) / 2
    weights = weights * jnp.exp(-(nodes**2) / 2)
    weights = weights / weights.sum()
    shift = jnp.sum(weights * nodes)
    left = jnp.sum(weights * (nodes - shift) ** 2)
    free = (start == -_REACH) & (end == _REACH)
    return (
        jnp.where(free, mean, centre + shift * std),
        jnp.where(free, 0, shift),
        jnp.where(free, 1, left),
    )
