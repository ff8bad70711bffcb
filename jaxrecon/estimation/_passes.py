"""The one scan over a record, and the backward and repeated passes built on it."""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxrecon.estimation._belief import Belief, Parts, Reference, Scores
from jaxrecon.estimation._guards import Fault
from jaxrecon.estimation._status import Cause
from jaxrecon.estimation._step import advance, start
from jaxrecon.kernels import (
    as_one_kernel,
    diagonal,
    recomputed,
    safe_reciprocal,
    safe_sqrt,
    sandwich,
    smooth_backward,
)
from jaxrecon.model import At
from jaxrecon.model._bounded import truncated
from jaxrecon.model._layout import Layout
from jaxrecon.model._motion import value_and_jacobian
from jaxrecon.model._system import System


class Record(NamedTuple):
    at: At
    readings: Float[Array, "*steps m"]
    padding: Bool[Array, "*steps"] | None = (
        None  # rows that only fill out a batch: no step is taken
    )


class Moments(NamedTuple):
    mean: Float[Array, "*steps packed"]
    std: Float[Array, "*steps n"]
    cov: Float[Array, "*steps n n"]


class Pass(NamedTuple):
    moments: Moments
    scores: Scores
    adaptation: dict[str, Array]
    faults: Fault  # at each step, the first one so far
    remembered: tuple[Any, ...]  # the memories of `adapt`, by row
    last: Belief


class _Progress(NamedTuple):
    result: Pass
    reference: Reference
    change: Float[Array, " steps"]
    rejections: Int[Array, "steps m"]
    done: Int[Array, ""]


def run_pass(
    system: System, parts: Parts, record: Record, reference: Reference | None, smoothing: bool
) -> Pass:
    return as_one_kernel(lambda: _run_pass(system, parts, record, reference, smoothing))


def _run_pass(
    system: System, parts: Parts, record: Record, reference: Reference | None, smoothing: bool
) -> Pass:
    @recomputed
    def step(belief: Belief, row: tuple[Record, Reference | None]) -> tuple[Belief, tuple]:
        (at, readings, padding), about = row
        if padding is not None:
            belief = belief._replace(started=belief.started & ~padding)
        belief, scores, link = advance(system, parts, belief, at, readings, about, smoothing)
        told = scores, histories(system, parts, belief), belief.fault, belief.memories
        if link is not None:
            return belief, (belief.anchor, belief.offset, link, *told)
        return belief, (moments(system, belief), *told)

    first = start(system, parts, jax.tree.map(lambda column: column[0], record.at), bool(reference))
    last, outputs = lax.scan(step, first, (record, reference))
    if not smoothing:
        return Pass._make((*outputs, last))
    anchors, offsets, links, scores, adaptation, faults, remembered = outputs
    failed = faults.code[-1] != 0

    def finish(correction: Array, cov: Array, anchor: Array, offset: Array) -> Moments:
        return _moments(system.layout, anchor, offset + correction, cov, failed)

    smoothed = smooth_backward(links, system.considered, finish, anchors, offsets)
    return Pass(smoothed, scores, adaptation, faults, remembered, last)


def relinearize(
    system: System,
    parts: Parts,
    record: Record,
    guess: Reference,
    passes: int,
    tolerance: Float[Array, ""] | None,
) -> tuple[Pass, Reference, Int[Array, ""]]:
    """Smooth again about each result. Gives the last, what it was linearised at, and the count."""

    @jax.jit
    def smooth_about(reference: Reference) -> Pass:
        return run_pass(system, parts, record, reference, smoothing=True)

    def take_pass(last: _Progress) -> _Progress:
        mean, _, cov = last.result.moments
        latest = Reference(mean, cov, jnp.ones_like(guess.active))
        reference = jax.tree.map(lambda a, b: jnp.where(last.done > 0, a, b), latest, guess)
        # A reading on a gate's edge could go in and out for ever; the second rejection is final.
        reference = reference._replace(barred=last.rejections >= 2)
        result, rejections = smooth_about(reference), last.rejections
        if result.scores.weight is not None:
            was_in = (last.done == 0) | (last.result.scores.weight != 0)
            rejections = rejections + (was_in & (result.scores.weight == 0))
        change = jnp.where(reference.active, _change(system, result.moments, reference), jnp.inf)
        return _Progress(result, reference, lax.stop_gradient(change), rejections, last.done + 1)

    def again(last: _Progress, _: None) -> tuple[_Progress, None]:
        settled = False if tolerance is None else last.change.max() <= tolerance
        finished = (last.done > 0) & (settled | (last.result.faults.code[-1] != 0))
        return lax.cond(finished, lambda same: same, take_pass, last), None

    first = guess._replace(barred=jnp.zeros(record.readings.shape, bool))
    blank = _Progress(
        result=jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), smooth_about.eval_shape(first)),
        reference=first,
        change=jnp.zeros(guess.active.shape, system.dtype),
        rejections=jnp.zeros(record.readings.shape, jnp.int32),
        done=jnp.int32(0),
    )
    (result, reference, change, _, count), _ = lax.scan(again, blank, length=passes)
    if tolerance is not None:
        unsettled = (change.max() > tolerance) & (result.faults.code[-1] == 0)
        flagged = unsettled & (jnp.arange(change.size) >= change.argmax())
        result = result._replace(
            faults=Fault.first(result.faults, (flagged, Cause.NOT_CONVERGED, 0))
        )
    return result, reference, count


def _change(system: System, result: Moments, reference: Reference) -> Float[Array, " steps"]:
    """The largest move at each step, in sigmas, beyond what rounding the mean accounts for."""
    moved = jnp.abs(jax.vmap(system.layout.minus)(result.mean, reference.mean))
    blur = jnp.finfo(system.dtype).eps ** 0.75 * system.layout.magnitudes(result.mean)
    sigmas = jnp.maximum(moved - blur, 0) * safe_reciprocal(result.std)
    return sigmas.max(axis=1)


def solving_for_all(system: System) -> System:
    """The same system with no consider parameters, whose innovations are white."""
    solving = copy.copy(system)
    solving.considered = np.zeros_like(system.considered)
    return solving


def histories(system: System, parts: Parts, belief: Belief) -> dict[str, Array]:
    found: dict[str, Array] = {}
    for part, memory in zip(parts.adapt, belief.memories, strict=True):
        for name, value in part.history(memory).items():
            if name in found:
                raise ValueError(f"Two parts of adapt= are called {name!r}; drop one, or set name=")
            found[name] = value
    return found


def moments(system: System, belief: Belief) -> Moments:
    failed = belief.fault.code != 0
    return _moments(system.layout, belief.anchor, belief.offset, belief.covariance.matrix, failed)


def void_if(failed: Array, tree: Any) -> Any:
    """Multiplying by NaN, unlike selecting it, voids the gradient too."""
    return jax.tree.map(lambda leaf: leaf * jnp.where(failed, jnp.nan, 1).astype(leaf.dtype), tree)


def _moments(layout: Layout, anchor: Array, offset: Array, cov: Array, failed: Array) -> Moments:
    """The mean, and the spread of errors measured from it rather than from the anchor."""
    offset, cov = truncated(layout, anchor, offset, cov)
    if layout.curved:
        _, turn = value_and_jacobian(lambda step: layout.plus(anchor, step), layout.minus, offset)
        cov = sandwich(turn, cov)
    return void_if(failed, Moments(layout.plus(anchor, offset), safe_sqrt(diagonal(cov)), cov))
