"""The smoother's repeated passes: damped Gauss-Newton steps, and second thoughts on outliers."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxrecon.estimation._belief import Belief, Parts, Reference
from jaxrecon.estimation._damping import Course, Stride, rounding_of, stride, without_derivatives
from jaxrecon.estimation._guards import Fault, choose, in_any_run
from jaxrecon.estimation._hindsight import Ruling, revise
from jaxrecon.estimation._linear_pass import LinearPass, correction_at, linear_pass
from jaxrecon.estimation._passes import Pass, Record, Told, moments_about
from jaxrecon.estimation._status import Cause
from jaxrecon.kernels import diagonal, safe_reciprocal, safe_sqrt
from jaxrecon.model._system import System

_MOST_REVISIONS = 3  # passes beyond those asked for, to act on hindsight
_UNSOUND = 3.0  # sigmas from the answer, beyond which a fixed number of passes is a failure
_TRUSTED = 1.0  # sigmas from the answer, within which a pass's verdicts on readings count
_ASTRAY = 100.0  # sigmas from the answer, at which the filter is taken to have diverged
_CRAWL = 1 / 32  # of a step
_PASSES_TO_RESTART = 6  # with fewer left, a second start would not catch up


class _Result(NamedTuple):
    anchor: Float[Array, "steps packed"]
    offset: Float[Array, "steps n"]
    cov: Float[Array, "steps n n"]
    told: Told
    last: Belief
    reference: Reference
    change: Float[Array, " steps"]
    remaining: Float[Array, " steps"]


class _Plan(NamedTuple):
    """What the next pass is to do."""

    reference: Reference
    course: Course
    ruling: Ruling | None
    rejected: Bool[Array, "steps m"]  # by the last pass
    rejections: Int[Array, "steps m"]
    done: Int[Array, ""]
    revisions: Int[Array, ""]
    restarted: Bool[Array, ""]
    finished: Bool[Array, ""]


def relinearize(
    system: System,
    parts: Parts,
    record: Record,
    guess: Reference,
    passes: int,
    tolerance: Float[Array, ""] | None,
) -> tuple[Pass, Reference, Int[Array, ""]]:
    """Smooth again about each result. Gives the last, what it was linearised at, and the count."""
    steps, size = len(record.readings), system.layout.size
    screens = bool(parts.outliers and system.sensors)

    @jax.jit
    def take_pass(plan: _Plan) -> tuple[_Result, _Plan]:
        return _take_pass(system, parts, record, plan, passes, tolerance)

    def again(last: tuple[_Result, _Plan], _: None) -> tuple[tuple[_Result, _Plan], None]:
        def work() -> tuple[_Result, _Plan]:
            return choose(last[1].finished, last, take_pass(last[1]))

        return lax.cond(in_any_run(~last[1].finished), work, lambda: last), None

    nothing, no = jnp.zeros(record.readings.shape, bool), jnp.array(False)
    ruling = Ruling.none(steps, size, system.channel_count, system.dtype) if screens else None
    if ruling:
        guess = guess._replace(barred=ruling.barred, jump=ruling.jumps)
    if passes > 1:
        guess = guess._replace(cautious=jnp.zeros(steps, bool))
    first = _Plan(
        *(guess, Course.fresh(jnp.zeros((steps, size), system.dtype)), ruling),
        *(nothing, nothing.astype(jnp.int32), jnp.int32(0), jnp.int32(0), no, no),
    )
    blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), take_pass.eval_shape(first)[0])
    (result, plan), _ = lax.scan(again, (blank, first), length=passes + screens * _MOST_REVISIONS)

    faults = result.told.faults
    distance, limit = (
        (result.remaining, _UNSOUND) if tolerance is None else (result.change, tolerance)
    )
    unsettled = (distance.max() > limit) & (faults.code[-1] == 0)
    flagged = unsettled & (jnp.arange(steps) >= distance.argmax())
    told = result.told._replace(faults=Fault.first(faults, (flagged, Cause.NOT_CONVERGED, 0)))
    at_row = partial(moments_about, system.layout, failed=faults.fatal[-1])
    moments = jax.vmap(at_row)(result.anchor, result.offset, result.cov)
    return Pass._make((moments, *told, result.last)), result.reference, plan.done


def _take_pass(
    system: System,
    parts: Parts,
    record: Record,
    plan: _Plan,
    passes: int,
    tolerance: Float[Array, ""] | None,
) -> tuple[_Result, _Plan]:
    layout, reference = system.layout, plan.reference
    linear = linear_pass(system, parts, record, reference)
    anchor, offset, scores = linear.rows.anchor, linear.offset, linear.told.scores
    failed = linear.told.faults.fatal[-1]
    rejected = plan.rejected if scores.weight is None else scores.weight == 0

    active, step = jnp.array(False), jnp.zeros_like(offset)
    if reference.mean is not None:
        active = reference.active[0]
        step = jnp.where(active, offset - jax.vmap(layout.minus)(reference.mean, anchor), 0)
    std = lax.stop_gradient(safe_sqrt(diagonal(linear.cov)))
    blur = lax.stop_gradient(rounding_of(layout.magnitudes(anchor) + jnp.abs(offset)))
    taken = Stride(jnp.ones((), step.dtype), 0 * std[:, 0], jnp.array(False), plan.course)
    if passes > 1:
        # Other readings make another problem, whose steps may point anywhere.
        course = choose((rejected == plan.rejected).all(), plan.course, Course.fresh(step))
        judged = plan.ruling is not None or passes > _PASSES_TO_RESTART
        taken = without_derivatives(
            lambda: _stride(system, parts, record, linear, step, std, blur, course, active, judged)
        )
        offset = offset - (1 - taken.share) * step
    moved = lax.stop_gradient(step) * jnp.where(taken.bracketed, taken.share, 1)
    change = (jnp.maximum(jnp.abs(moved) - blur, 0) * safe_reciprocal(std)).max(axis=1)
    change = jnp.where(active, change, jnp.inf)
    result = _Result(
        anchor, offset, linear.cov, linear.told, linear.last, reference, change, taken.remaining
    )

    done, trusted = plan.done + 1, (taken.remaining.max() <= _TRUSTED) & ~failed
    following, restarts = reference, jnp.array(False)
    if passes > 1:
        assert reference.cautious is not None
        trusted &= ~reference.cautious[0]
        astray = jnp.where(active, taken.share < _CRAWL, taken.remaining.max() > _ASTRAY)
        astray |= (done == passes // 3) & (taken.remaining.max() > _ASTRAY)
        on_kink = (taken.course.straight >= 0) & (taken.remaining.max() <= _ASTRAY)
        astray &= ~on_kink & (passes - done >= _PASSES_TO_RESTART)
        restarts = ~plan.restarted & (done < passes) & jnp.where(failed, _diverged(linear), astray)
        following = reference._replace(
            mean=jax.vmap(layout.plus)(anchor, offset),
            cov=linear.cov,
            active=jnp.full_like(reference.active, ~restarts),
            cautious=jnp.full_like(reference.active, restarts),
        )
        following = choose(
            restarts, following._replace(mean=reference.mean, cov=reference.cov), following
        )

    ruling, rejections, revised = plan.ruling, plan.rejections, jnp.array(False)
    if ruling is not None:
        assert linear.rows.lock is not None
        newer, differs = revise(
            ruling, linear.rows.lock, scores, linear.residuals, plan.revisions == 0, trusted
        )
        revised = differs & ~failed & (plan.revisions < _MOST_REVISIONS)
        ruling = choose(revised, newer, ruling)
        # A reading on a gate's edge could go in and out for ever; the second rejection is final.
        rejections = jnp.where(trusted & ~revised, rejections + (rejected & ~plan.rejected), 0)
        rejections = jnp.where(ruling.barred, 0, rejections)
        following = following._replace(barred=ruling.barred | (rejections >= 2), jump=ruling.jumps)

    revisions = plan.revisions + revised
    settled = jnp.array(False) if tolerance is None else change.max() <= tolerance
    stopped = failed | settled | (taken.share == 0) | (done >= passes + revisions)
    return result, _Plan(
        *(following, taken.course, ruling, rejected, rejections, done, revisions),
        *(plan.restarted | restarts, stopped & ~restarts & ~revised),
    )


def _stride(
    system: System,
    parts: Parts,
    record: Record,
    linear: LinearPass,
    step: Float[Array, "steps n"],
    std: Float[Array, "steps n"],
    blur: Float[Array, "steps n"],
    course: Course,
    active: Bool[Array, ""],
    judged: bool,
) -> Stride:
    def correction(share: Array) -> Array:
        return correction_at(system, record, linear, linear.offset - (1 - share) * step)

    return stride(step, std, blur, correction, course, active, parts.method._uses_spread, judged)


def _diverged(linear: LinearPass) -> Bool[Array, ""]:
    """Whether a pass failed in a way that a gentler start might avoid."""
    code = linear.told.faults.code[-1]
    return (code != int(Cause.BAD_PRIOR)) & (code != int(Cause.BAD_TIME))
