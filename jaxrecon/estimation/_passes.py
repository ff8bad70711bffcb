"""The one scan over a record, and the backward pass built on it."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxrecon.estimation._belief import Belief, Parts, Reference, Scores
from jaxrecon.estimation._guards import Fault
from jaxrecon.estimation._step import advance_in_full, start
from jaxrecon.kernels import (
    Link,
    as_one_kernel,
    diagonal,
    recomputed,
    safe_sqrt,
    sandwich,
    smooth_backward,
)
from jaxrecon.model import At
from jaxrecon.model._bounded import truncated
from jaxrecon.model._layout import Layout
from jaxrecon.model._motion import value_and_jacobian
from jaxrecon.model._system import System

T = TypeVar("T")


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


class Told(NamedTuple):
    """What every pass reports at each row, beside its estimate."""

    scores: Scores
    adaptation: dict[str, Array]
    faults: Fault
    remembered: tuple[Any, ...]


def run_pass(
    system: System, parts: Parts, record: Record, reference: Reference | None, smoothing: bool
) -> Pass:
    def filtered() -> Pass:
        last, found, told = scan_rows(
            system, parts, record, reference, False, lambda belief, *_: moments(system, belief)
        )
        return Pass(found, *told, last)

    def smoothed() -> Pass:
        def keep(belief: Belief, link: Link, *_: Any) -> tuple[Link, Array, Array]:
            return link, belief.anchor, belief.offset

        last, (links, *means), told = scan_rows(system, parts, record, reference, True, keep)
        failed = told.faults.fatal[-1]

        def finish(correction: Array, cov: Array, anchor: Array, offset: Array) -> Moments:
            return moments_about(system.layout, anchor, offset + correction, cov, failed)

        return Pass(smooth_backward(links, system.considered, finish, *means), *told, last)

    return as_one_kernel(smoothed if smoothing else filtered)


def scan_rows(
    system: System,
    parts: Parts,
    record: Record,
    reference: Reference | None,
    smoothing: bool,
    keep: Callable[..., T],
) -> tuple[Belief, T, Told]:
    """Filter the record. `keep(belief, link, correction, prediction)` is stored at each row."""

    @recomputed
    def step(belief: Belief, row: tuple[Record, Reference | None]) -> tuple[Belief, tuple]:
        (at, readings, padding), about = row
        if padding is not None:
            belief = belief._replace(started=belief.started & ~padding)
        belief, scores, *rest = advance_in_full(
            system, parts, belief, at, readings, about, smoothing
        )
        told = Told(scores, histories(system, parts, belief), belief.fault, belief.memories)
        return belief, (keep(belief, *rest), told)

    relinearizes = reference is not None and reference.relinearizes
    first = start(system, parts, jax.tree.map(lambda column: column[0], record.at), relinearizes)
    last, (kept, told) = lax.scan(step, first, (record, reference))
    return last, kept, told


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
    failed = belief.fault.fatal
    return moments_about(
        system.layout, belief.anchor, belief.offset, belief.covariance.matrix, failed
    )


def first_imprecise(system: System, result: Pass) -> Int[Array, ""]:
    """The first row at which rounding may have spoiled the estimate, or -1."""
    spoiled = result.scores.blurred
    if jnp.finfo(system.dtype).bits < 64:
        # The mean is rounded at every step, and a filter with a long memory keeps all of that.
        mean, std, _ = result.moments
        steps = jnp.arange(1, len(std) + 1, dtype=std.dtype)[:, None]
        gathered = jnp.finfo(std.dtype).eps * system.layout.magnitudes(mean) * jnp.sqrt(steps)
        spoiled |= ((std > 0) & (gathered > 2 * std)).any(axis=1)
    return jnp.where(spoiled.any(), spoiled.argmax(), -1).astype(jnp.int32)


def void_if(failed: Array, tree: Any) -> Any:
    """Multiplying by NaN, unlike selecting it, voids the gradient too."""
    return jax.tree.map(lambda leaf: leaf * jnp.where(failed, jnp.nan, 1).astype(leaf.dtype), tree)


def moments_about(
    layout: Layout, anchor: Array, offset: Array, cov: Array, failed: Array
) -> Moments:
    """The mean, and the spread of errors measured from it rather than from the anchor."""
    offset, cov = truncated(layout, anchor, offset, cov)
    if layout.curved:
        _, turn = value_and_jacobian(lambda step: layout.plus(anchor, step), layout.minus, offset)
        cov = sandwich(turn, cov)
    return void_if(failed, Moments(layout.plus(anchor, offset), safe_sqrt(diagonal(cov)), cov))
