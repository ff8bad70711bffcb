"""The search for a minimum, as steps that each consume one evaluation of the loss.

A line search that calls the loss itself would compile a further copy of the filter at each place
where it does so. Here the caller evaluates `search.point` and hands the result to `advance`, so
the same steps serve a Python loop and a `lax.while_loop`, with one copy.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxrecon.estimation._guards import choose

Vector = Float[Array, " p"]
Scalar = Float[Array, ""]

# A bounded value may move 1e8 times nearer to its bound, or further from it.
REACH = 18.42
# A loss that is within this of its minimum (in units of log-likelihood) is as good as there.
NEGLIGIBLE = 0.01
_LONGEST_STEP = 2.0
_FURTHEST_POLL = 3.0  # in longest steps
_LOW_GROUND = 20.0
_MEMORY = 30
_PATIENCE = 50


class Stop(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    MAX_EVALUATIONS = 2
    UNBOUNDED = 3
    STALLED = 4
    FAILED = 5


class Sample(NamedTuple):
    point: Vector
    loss: Scalar
    gradient: Vector


class Search(NamedTuple):
    point: Vector  # where the loss is wanted next
    best: Sample
    unit: Scalar  # a change in the loss that matters as one unit of log-likelihood does
    history: Float[Array, " evaluations"]
    evaluations: Int[Array, ""]
    stop: Int[Array, ""]
    state: PyTree


class _Line(NamedTuple):
    """Where the quasi-Newton search stands: at `anchor`, trying `step` times `direction`."""

    anchor: Sample
    memory: Any
    direction: Vector
    step: Scalar
    may_extend: Bool[Array, ""]
    probing: Bool[Array, ""]
    polled: Int[Array, ""]  # how many single coordinates' steps this probe has begun
    settled_loss: Scalar  # the loss when the probe began
    promise: Scalar  # the decrease that the last quasi-Newton direction predicted


class QuasiNewton(eqx.Module):
    """L-BFGS with steps of limited length, and a probe that leaves plateaus.

    A noise level that is far too small has almost no gradient in its logarithm, which passes for
    convergence. So before it stops the search takes a long step downhill in every coordinate,
    drops those that overshoot, and follows those whose slope grows steeper. If it was stopped by
    a jump in the loss, where gradients mislead, it then tries each coordinate alone, both ways.
    """

    bounded: Bool[Array, " p"]

    def init(self, point: Vector) -> _Line:
        zero, no = jnp.zeros((), point.dtype), jnp.array(False)
        anchor = Sample(point, zero, point)
        return _Line(anchor, self._lbfgs.init(point), point, zero, no, no, jnp.int32(0), zero, zero)

    def propose(
        self, search: Search, sample: Sample, tolerance: Scalar, loss: Callable[[Vector], Scalar]
    ) -> tuple[Vector, _Line, Int[Array, ""]]:
        line = search.state
        sample = Sample(sample.point, sample.loss / search.unit, sample.gradient / search.unit)
        tolerance = tolerance / search.unit

        probed, probe_ended = self._probe(line, sample, tolerance)
        escaped = probe_ended & (probed.anchor.loss < line.settled_loss - tolerance)
        searched, line_ended, exhausted = self._search_line(line, sample, tolerance)

        first = search.evaluations == 0
        turn = first | jnp.where(line.probing, escaped, line_ended)
        finished = line.probing & probe_ended & ~escaped
        exhausted = exhausted & ~line.probing & ~first
        line = choose(first, line._replace(anchor=sample), choose(line.probing, probed, searched))
        line = choose(turn, self._turn(line), line)
        settled = exhausted | (turn & (line.promise < tolerance))
        line = choose(settled, self._begin_probe(line), line)

        verdict = jnp.where(
            line.promise > jnp.maximum(NEGLIGIBLE, tolerance), Stop.STALLED, Stop.CONVERGED
        )
        point = line.anchor.point + line.step * line.direction
        return point, line, jnp.where(finished, verdict, Stop.RUNNING)

    @property
    def _lbfgs(self) -> optax.GradientTransformation:
        # With few values the memory learns the whole curvature, and an unscaled start keeps one
        # sharply determined value from hiding the rest. A network needs the usual rescaling.
        return optax.scale_by_lbfgs(_MEMORY, scale_init_precond=self.bounded.size > _MEMORY)

    def _stride(self, point: Vector) -> Vector:
        return _LONGEST_STEP + jnp.where(self.bounded, 0.0, jnp.abs(point))

    def _longest(self, point: Vector, direction: Vector) -> Scalar:
        return jnp.min(self._stride(point) / jnp.abs(direction))

    def _turn(self, line: _Line) -> _Line:
        """Take a new quasi-Newton direction from the anchor."""
        point, _, gradient = line.anchor
        held = at_limit(line.anchor, self.bounded)
        gradient = jnp.where(held, 0.0, gradient)
        memory = line.memory
        convex = jnp.sum((point - memory.params) * (gradient - memory.updates)) > 0
        memory = choose(convex, memory, memory._replace(params=point, updates=gradient))
        ascent, memory = self._lbfgs.update(gradient, memory, point)
        ascent = jnp.asarray(ascent)
        blocked = held | at_limit(Sample(point, line.anchor.loss, ascent), self.bounded)
        direction = jnp.where(blocked, 0.0, -ascent)
        direction = jnp.where(jnp.sum(direction * gradient) < 0, direction, -gradient)
        return line._replace(
            memory=memory,
            direction=direction,
            step=jnp.minimum(1.0, self._longest(point, direction)),
            may_extend=jnp.array(True),
            probing=jnp.array(False),
            promise=-0.5 * jnp.sum(direction * gradient),
        )

    def _search_line(
        self, line: _Line, sample: Sample, tolerance: Scalar
    ) -> tuple[_Line, Bool[Array, ""], Bool[Array, ""]]:
        """Accept, extend or shorten a step by Wolfe's conditions; say if the line is done with."""
        moved = sample.point - line.anchor.point
        slope = jnp.sum(line.anchor.gradient * moved)
        change = sample.loss - line.anchor.loss
        accepted = change < 1e-4 * jnp.minimum(slope, 0.0)
        longest = self._longest(sample.point, line.direction)
        still_steep = jnp.sum(sample.gradient * moved) < 0.9 * slope
        extend = line.may_extend & still_steep & (line.step < 0.5 * longest)
        shrink = jnp.clip(jnp.nan_to_num(0.5 * slope / (slope - change)), 0.1, 0.5)
        line = choose(
            accepted,
            line._replace(anchor=sample, step=jnp.minimum(4 * line.step, longest)),
            line._replace(step=shrink * line.step, may_extend=jnp.array(False)),
        )
        # The loss rose, over a short step that is downhill at both its ends.
        jump = (jnp.sum(sample.gradient * moved) < 0) & (jnp.abs(slope) < 10 * NEGLIGIBLE)
        return line, accepted & ~extend, ~accepted & (jump | (shrink * jnp.abs(slope) < tolerance))

    def _begin_probe(self, line: _Line) -> _Line:
        point, loss, gradient = line.anchor
        downhill = jnp.where(at_limit(line.anchor, self.bounded), 0.0, -jnp.sign(gradient))
        return line._replace(
            direction=downhill * self._stride(point),
            step=jnp.full_like(line.step, 0.5),
            probing=jnp.array(True),
            polled=jnp.int32(0),
            settled_loss=loss,
        )

    def _probe(
        self, line: _Line, sample: Sample, tolerance: Scalar
    ) -> tuple[_Line, Bool[Array, ""]]:
        slopes = sample.gradient * line.direction
        steeper = slopes < 1.5 * line.anchor.gradient * line.direction
        gained = sample.loss < line.anchor.loss - tolerance
        level = sample.loss <= line.anchor.loss + tolerance
        mild = (slopes < 0.01 * jnp.max(slopes)) & (jnp.max(slopes) > 0)
        keep = jnp.where(gained, slopes < 0, jnp.where(level, steeper, mild))
        keep = keep & jnp.isfinite(sample.loss) & ~at_limit(sample, self.bounded)
        move = gained | (level & jnp.all(steeper | (line.direction == 0)))
        anchor = choose(move, sample, line.anchor)
        direction = jnp.where(keep, jnp.sign(line.direction) * self._stride(anchor.point), 0.0)
        probed = line._replace(anchor=anchor, direction=direction)
        line = choose(line.polled > 0, self._poll(line, sample, gained), probed)

        size = self.bounded.size
        stuck = (line.promise > jnp.maximum(NEGLIGIBLE, tolerance)) & (size <= _MEMORY)
        alone = (jnp.arange(size) == line.polled // 2) * (1 - 2 * (line.polled % 2))
        next_poll = line._replace(
            direction=alone * self._stride(line.anchor.point),
            step=jnp.full_like(line.step, 0.5),
            polled=line.polled + 1,
        )
        poll = jnp.all(line.direction == 0) & stuck & (line.polled < 2 * size)
        line = choose(poll, next_poll, line)
        return line, jnp.all(line.direction == 0)

    def _poll(self, line: _Line, sample: Sample, gained: Bool[Array, ""]) -> _Line:
        """Go on along one coordinate while the loss falls, and a little way over low ground."""
        low = (sample.loss < line.anchor.loss + _LOW_GROUND) & (line.step < _FURTHEST_POLL)
        return choose(
            gained,
            line._replace(anchor=sample, step=jnp.full_like(line.step, 0.5)),
            line._replace(direction=low * line.direction, step=line.step + 0.5),
        )


class FromOptax(eqx.Module):
    """Any optax optimiser, run until its best loss stops improving."""

    bounded: Bool[Array, " p"]
    optimizer: optax.GradientTransformation = eqx.field(static=True)

    def init(self, point: Vector) -> PyTree:
        zero = jnp.zeros((), point.dtype)
        return self.optimizer.init(point), zero, zero, jnp.zeros((), int)

    def propose(
        self, search: Search, sample: Sample, tolerance: Scalar, loss: Callable[[Vector], Scalar]
    ) -> tuple[Vector, PyTree, Int[Array, ""]]:
        state, record, first_slope, idle = search.state
        first = search.evaluations == 0
        updates, state = optax.with_extra_args_support(self.optimizer).update(
            sample.gradient,
            state,
            sample.point,
            value=sample.loss,
            grad=sample.gradient,
            value_fn=loss,
        )
        improved = first | (sample.loss < record - tolerance)
        record = jnp.where(improved, sample.loss, record)
        idle = jnp.where(improved, 0, idle + 1)

        best = search.best
        slope = jnp.max(jnp.where(at_limit(best, self.bounded), 0.0, jnp.abs(best.gradient)))
        first_slope = jnp.where(first, slope, first_slope)
        level = slope <= NEGLIGIBLE * jnp.maximum(first_slope, search.unit)
        stop = jnp.where(level, Stop.CONVERGED, Stop.STALLED)
        stop = jnp.where(idle >= _PATIENCE, stop, Stop.RUNNING)
        stop = jnp.where(jnp.isfinite(sample.loss), stop, Stop.FAILED)
        return sample.point + jnp.asarray(updates), (state, record, first_slope, idle), stop


def begin(method: QuasiNewton | FromOptax, point: Vector, max_evaluations: int) -> Search:
    dtype = point.dtype
    return Search(
        point=point,
        best=Sample(point, jnp.full((), jnp.inf, dtype), point),
        unit=jnp.ones((), dtype),
        history=jnp.full(max_evaluations, jnp.nan, dtype),
        evaluations=jnp.zeros((), int),
        stop=jnp.zeros((), int),
        state=method.init(point),
    )


def advance(
    method: QuasiNewton | FromOptax,
    search: Search,
    value: Scalar,
    gradient: Vector,
    tolerance: Scalar,
    natural_units: bool,
    loss: Callable[[Vector], Scalar],
) -> Search:
    """Take in the loss and gradient at `search.point`, and choose the next point or stop.

    A loss in `natural_units` is a negative log-likelihood, or scaled like one. Any other takes its
    unit from its first gradient, so that rescaling it does not change the answer.
    """
    usable = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
    sample = Sample(search.point, jnp.where(usable, value, jnp.inf), jnp.where(usable, gradient, 0))
    first = search.evaluations == 0
    steepest = jnp.max(jnp.abs(sample.gradient))
    search = search._replace(
        best=choose(sample.loss < search.best.loss, sample, search.best),
        unit=jnp.where(first & (steepest > 0) & (not natural_units), 0.01 * steepest, search.unit),
        history=search.history.at[search.evaluations].set(value),
    )
    size = jnp.abs(search.best.loss)
    relative = 1.0 if natural_units else jnp.clip(size, tolerance * search.unit, search.unit)
    enough = tolerance * relative + 4 * jnp.finfo(value.dtype).eps * size
    point, state, stop = method.propose(search, sample, enough, loss)

    evaluations = search.evaluations + 1
    spent = (stop == Stop.RUNNING) & (evaluations >= search.history.size)
    stop = jnp.where(spent, Stop.MAX_EVALUATIONS, stop)
    unbounded = (stop != Stop.RUNNING) & jnp.any(runaway(search, method.bounded))
    stop = jnp.where(unbounded, Stop.UNBOUNDED, stop)
    stop = jnp.where(first & ~usable, Stop.FAILED, stop)
    return search._replace(
        point=jnp.where(method.bounded, jnp.clip(point, -REACH, REACH), point),
        evaluations=evaluations,
        stop=stop.astype(search.stop.dtype),
        state=state,
    )


def at_limit(sample: Sample, bounded: Bool[Array, " p"]) -> Bool[Array, " p"]:
    """The coordinates at the end of their reach that the gradient would push further."""
    return bounded & (jnp.abs(sample.point) >= REACH) & (sample.point * sample.gradient < 0)


def runaway(search: Search, bounded: Bool[Array, " p"]) -> Bool[Array, " p"]:
    """The coordinates along which the loss still falls steeply at the end of their reach."""
    steep = jnp.abs(search.best.gradient) > NEGLIGIBLE * search.unit
    return at_limit(search.best, bounded) & steep
