"""Noticing a step that a fixed solver cannot cross, and dividing it.

Two measures of a step decide, and neither has units.

*Stiffness* is the step's length over the dynamics' shortest time scale, and tells whether the
covariance crosses, even for a state at rest. With A the Jacobian of the change over the step, it is
the largest k-th root of a diagonal entry of A^k, for k of 3 and 4. That is near A's largest
eigenvalue, and is zero for a chain of integrators, which the solver crosses at any length.

*Error* is that of the mean: the step's change, less Gauss's quadrature of the rate along the cubic
through its two ends. It is of the order of the solver's true error, and sees a rate that varies
with time. It counts once it is large both in sigmas and as a share of the change.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxrecon.kernels import matmul, matvec, row_sums
from jaxrecon.model._solvers import RK4, Limits, Tableau

Slope = Callable[[Array, Array], Array]  # of a state and a fraction of the step, per whole step

DIVIDING = RK4.tableau._replace(rolled=True)  # it seldom runs, so it should compile soon
_BLOCK = 64
MOST_SUBSTEPS = _BLOCK**2
_DIVIDED = Limits(stiffness=0.3, sigmas=1e-4, share=1e-7, share_if_exact=1e-7)
_SHORTEST = 2.0**-20  # of the step. A jump in the rate is crossed by a substep this short.
_GAUSS_NODES = (0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6)


class _Strain(NamedTuple):
    """A substep's two measures, as multiples of their limits. NaN if it is not finite."""

    end: Float[Array, " n"]
    stiffness: Float[Array, ""]  # to the fourth power
    error: Float[Array, ""]


def is_too_long(
    slope: Slope,
    start: Float[Array, " n"],
    std: Float[Array, " n"],
    tableau: Tableau,
    limits: Limits,
    substeps: int,
) -> Bool[Array, ""]:
    """Whether any of the step's equal substeps is beyond the limits."""

    def check(state: Array, place: Any) -> tuple[Array, Array]:
        strain = _strain(slope, state, std, place, 1 / substeps, tableau, limits)
        return strain.end, (strain.stiffness > 1) | (strain.error > 1)

    if substeps == 1:
        return check(start, 0.0)[1]
    return lax.scan(check, start, jnp.arange(substeps, dtype=start.dtype) / substeps)[1].any()


def divided(
    slope: Slope, start: Float[Array, " n"], std: Float[Array, " n"], needed: Bool[Array, ""]
) -> Float[Array, " points"]:
    """The ends of substeps that RK4 crosses well, padded with ones. NaN if there are too many."""

    def unfinished(progress: tuple) -> Array:
        _, place, _, count, tries, _ = progress
        return (place < 1) & (count < MOST_SUBSTEPS) & (tries < 4 * MOST_SUBSTEPS)

    def attempt(progress: tuple) -> tuple:
        state, place, length, count, tries, ends = progress
        reached = jnp.minimum(place + length, 1)
        strain = _strain(slope, state, std, place, reached - place, DIVIDING, _DIVIDED)
        excess = jnp.maximum(strain.stiffness**0.25, strain.error**0.2)
        taken = (excess <= 1) | ((length <= _SHORTEST) & (strain.stiffness <= 1))
        growth = jnp.where(jnp.isnan(excess), 0.1, jnp.clip(0.9 / excess, 0.1, 3))
        return (
            jnp.where(taken, strain.end, state),
            jnp.where(taken, reached, place),
            jnp.maximum((reached - place) * growth, _SHORTEST),
            count + taken,
            tries + 1,
            ends.at[count + 1].set(reached),
        )

    ends, none = jnp.ones(MOST_SUBSTEPS + 1, start.dtype), jnp.int32(0)
    place = jnp.where(needed, 0, 1).astype(start.dtype)
    first = start, place, ends[0] / 4, none, none, ends.at[0].set(place)
    _, place, *_, ends = lax.while_loop(unfinished, attempt, first)
    return lax.stop_gradient(jnp.where(place < 1, jnp.nan, ends))


def over_division(
    needed: Bool[Array, ""], find_ends: Callable[[], Array], substep: Callable, carried: Any
) -> Any:
    """If `needed`, apply `substep(carried, start, length)` along the ends that `divided` finds.

    The loops have fixed lengths, as a gradient needs, and are recomputed so that it stores little.
    """

    def only_if(flags: Array, work: Callable, carried: Any, *rest: Array) -> Any:
        # Under vmap, a condition that differs between runs would run both branches.
        return lax.cond(unvmap_any(jnp.any(flags)), work, lambda same, *_: same, carried, *rest)

    def along(work: Callable, carried: Any, starts: Array, lengths: Array) -> Any:
        def step(carried: Any, span: tuple[Array, Array]) -> tuple[Any, None]:
            return only_if(span[1] != 0, work, carried, *span), None

        return lax.scan(step, carried, (starts, lengths))[0]

    def blocks(carried: Any) -> Any:
        ends = find_ends()
        spans = ends[:-1].reshape(-1, _BLOCK), jnp.diff(ends).reshape(-1, _BLOCK)
        return along(jax.checkpoint(partial(along, substep)), carried, *spans)

    return only_if(needed, jax.checkpoint(blocks), carried)


def _strain(
    slope: Slope,
    start: Array,
    std: Array,
    place: Any,
    length: Any,
    tableau: Tableau,
    limits: Limits,
) -> _Strain:
    def change(state: Array, node: Any, _: Any = None) -> Array:
        return length * slope(state, jnp.asarray(place + node * length, start.dtype))

    end = tableau.step(change, start, None)
    whole, first, last = end - start, change(start, 0.0), change(end, 1.0)
    near, far = (
        start + u * u * (3 - 2 * u) * whole + u * (1 - u) * ((1 - u) * first - u * last)
        for u in _GAUSS_NODES
    )
    early, linear = jax.linearize(lambda state: change(state, _GAUSS_NODES[0]), near)
    late = change(far, _GAUSS_NODES[1])
    jacobian = jax.vmap(linear, out_axes=1)(np.eye(start.size, dtype=start.dtype))

    square = matmul(jacobian, jacobian)
    third, fourth = (jnp.abs(row_sums(square * other.T)) for other in (jacobian, square))
    stiffness = jnp.maximum(third / limits.stiffness**3, fourth / limits.stiffness**4)

    moved = jnp.maximum(*(jnp.maximum(abs(a), abs(b)) for a, b in ((first, last), (early, late))))
    size, std = jnp.abs(start), std + matvec(jnp.abs(jacobian), std)
    allowed = jnp.where(
        std > 0,
        jnp.maximum(limits.sigmas * std, limits.share * (moved + limits.share * size)),
        limits.share_if_exact * (moved + size),
    )
    precision = jnp.finfo(start.dtype)
    allowed = allowed + 16 * precision.eps * (moved + size) + precision.tiny
    error = jnp.abs(whole - (early + late) / 2) / allowed
    return _Strain(end, stiffness.max(), error.max())
