"""How far to go along a Gauss-Newton step, for one update and for a whole record alike.

The posterior's cost lies above its minimum by half the square of the step that is still to take.
So a trial point is judged by that step, found from the model's true residuals there and the gains
at hand: Deuflhard's natural monotonicity test. Unlike the cost itself, it is defined off the
dynamics, where process noise is singular, for noiseless sensors, and for sigma points and consider
parameters. Each entry counts in its own sigmas, so a thin curved valley does not shorten the step.

That test cannot see a slope that changes, as at a kink. There the steps reverse, and each reversal
halves the length allowed, which closes in on the answer as bisection does.

The share taken is piecewise constant in the model's values, so derivatives pass through exactly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxrecon.kernels import safe_reciprocal

T = TypeVar("T")

_MOST_HALVINGS = 40
_HARMLESS_MOVE = 0.01  # sigmas; it need not improve anything, so that a kink can be crossed
_GROWTH = (0.5, 0.6, 1.0, 2.0)  # of the length allowed, by the steps since the last reversal
UNSOUND = 3.0  # sigmas from the answer, beyond which a result is a failure
_LARGEST_KINK = 10.0  # sigmas; a longer step that reverses points to a singularity


class Course(NamedTuple):
    """What the earlier steps tell about the next."""

    step: Float[Array, "*rows n"]  # the last one, in full
    taken: Float[Array, ""]  # the share of it
    straight: Int[Array, ""]  # steps since the last reversal; negative if there has been none

    @staticmethod
    def fresh(like: Array) -> "Course":
        return Course(jnp.zeros_like(like), jnp.zeros((), like.dtype), jnp.int32(-1))


class Stride(NamedTuple):
    share: Float[Array, ""]
    remaining: Float[Array, "*rows"]  # how far the answer still is, in sigmas
    bracketed: Bool[Array, ""]  # the answer lies within the last move
    course: Course


def stride(
    step: Float[Array, "*rows n"],
    std: Float[Array, "*rows n"],
    blur: Float[Array, "*rows n"],
    correction: Callable[[Array], Float[Array, "*rows n"]],
    course: Course,
    damped: Bool[Array, ""],
    statistical: bool,
    always_judged: bool = False,
) -> Stride:
    """Choose the share of `step` to take. Call it through `without_derivatives`.

    Args:
        step: From the point of linearisation to the linear model's answer.
        std: That answer's sigmas.
        blur: The rounding in each entry.
        correction: How the answer would move if it were told the errors of linearisation at this
            share of the step.
        course: From the last stride.
        damped: If false, the whole step is taken.
        statistical: The slopes are averages over sigma points, which a short move need not follow.
        always_judged: Find `remaining` even for a step that is not damped.
    """
    scale = safe_reciprocal(std + blur)

    def sigmas(move: Array) -> Array:
        return jnp.sign(move) * jnp.maximum(jnp.abs(move) - blur, 0) * scale

    whole, before = sigmas(step), sigmas(course.step)
    length, moved = _length(whole), course.taken * _length(before)
    turned = damped & (jnp.sum(whole * before) < -0.5 * moved * _length(before))
    straight = jnp.where(turned, 0, jnp.where(course.straight < 0, -1, course.straight + 1))
    growth = jnp.asarray(_GROWTH, step.dtype)[jnp.clip(straight, 0, len(_GROWTH) - 1)]
    allowed = jnp.exp2(jnp.round(4 * jnp.log2(growth * moved / length)) / 4)
    first = jnp.where(damped & (straight >= 0) & (allowed < 1) & (allowed > 0), allowed, 1)

    largest = jnp.abs(whole).max()
    judged = jnp.where(damped, largest > _HARMLESS_MOVE, always_judged)
    share, rest = _backtrack(whole, correction, step, sigmas, first, damped, judged, statistical)
    bracketed = turned & (largest <= _LARGEST_KINK)
    remaining = jnp.abs(rest).max(axis=-1)
    # On a kink the step to take never shrinks, though the answer is at hand.
    near = (straight >= 0) & (straight < len(_GROWTH)) & (largest <= _LARGEST_KINK)
    near &= first * largest <= UNSOUND / 4
    remaining = jnp.where(near, jnp.minimum(remaining, 4 * first * largest), remaining)
    straight = jnp.where((first == 1) & (straight >= len(_GROWTH) - 1), -1, straight)
    return Stride(share, remaining, bracketed, Course(step, share, straight.astype(jnp.int32)))


class _Search(NamedTuple):
    tried: Int[Array, ""]
    baseline: Float[Array, "*rows n"]
    share: Float[Array, ""]
    rest: Float[Array, "*rows n"]
    found: Bool[Array, ""]
    finished: Bool[Array, ""]


def _backtrack(
    whole: Array,
    correction: Callable[[Array], Array],
    step: Array,
    sigmas: Callable[[Array], Array],
    first: Float[Array, ""],
    damped: Bool[Array, ""],
    judged: Bool[Array, ""],
    statistical: bool,
) -> tuple[Float[Array, ""], Array]:
    """Halve the share until the step left is shorter, and then for as long as that helps."""
    length, largest = _length(whole), jnp.abs(whole).max()
    harmless = 1.0 if statistical else _HARMLESS_MOVE

    def attempt(last: _Search) -> _Search:
        # Sigma points' linear model misses even the point itself, which a first trial measures.
        measuring = last.tried < 0
        share = jnp.where(measuring, 0, first * jnp.exp2(-last.tried.astype(first.dtype)))
        moved = correction(share)
        rest = sigmas((1 - share) * step + moved - last.baseline)
        left = _length(rest)
        fine = left <= (1 - share / 4) * length
        fine |= (share * largest <= harmless) & (left <= 2 * length + harmless)
        better = ~measuring & jnp.where(last.found, left < _length(last.rest), fine | ~damped)
        finished = jnp.where(last.found, ~better, better & (last.tried == 0))
        return _Search(
            tried=last.tried + 1,
            baseline=jnp.where(measuring & jnp.isfinite(moved), moved, last.baseline),
            share=jnp.where(better, share, last.share),
            rest=jnp.where(better, rest, last.rest),
            found=last.found | better,
            finished=finished | (last.tried >= _MOST_HALVINGS) | ~jnp.isfinite(length),
        )

    start = _Search(
        tried=jnp.int32(-statistical),
        baseline=jnp.zeros_like(step),
        share=jnp.where(judged, 0, first),
        rest=jnp.where(judged, whole, (1 - first) * whole),
        found=jnp.array(False),
        finished=~judged,
    )
    last = lax.while_loop(lambda search: ~search.finished, attempt, start)
    return last.share, jnp.where(jnp.isnan(last.rest), jnp.inf, last.rest)


def _length(sigmas: Array) -> Float[Array, ""]:
    return jnp.sqrt(jnp.sum(sigmas**2))


def rounding_of(magnitudes: Array) -> Array:
    """What a long computation leaves uncertain in numbers of these sizes."""
    return jnp.finfo(magnitudes.dtype).eps ** 0.75 * magnitudes


def without_derivatives(work: Callable[[], T]) -> T:
    """The result of `work` as a constant, with no derivative traced through it."""
    traced, shapes = jax.make_jaxpr(lambda: work(), return_shape=True)()
    constants: Any = lax.stop_gradient(traced.consts)
    results = jax.core.eval_jaxpr(traced.jaxpr, constants)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
