"""What a stream carries, and how it takes a row: in order, or late within its window."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxrecon.estimation._belief import Belief, Parts, Scores
from jaxrecon.estimation._guards import Fault, choose, only_if
from jaxrecon.estimation._passes import solving_for_all, void_if
from jaxrecon.estimation._status import Cause
from jaxrecon.estimation._step import advance
from jaxrecon.kernels import Link
from jaxrecon.model import At
from jaxrecon.model._system import System


class Row(NamedTuple):
    time: Float[Array, "*rows"]
    inputs: Any
    holds: Bool[Array, "*rows"]  # its inputs are those of the row before it
    readings: Float[Array, "*rows m"]


class Progress(NamedTuple):
    beliefs: tuple[Belief, ...]  # a second solves for the consider parameters
    log_likelihood: Float[Array, "*rows"]
    rows: Int[Array, "*rows"]  # how many it has taken
    first_bad: Int[Array, "*rows"]

    @property
    def fault(self) -> Fault:
        faults = [belief.fault for belief in self.beliefs]
        return Fault.first(
            *(each._replace(code=each.code * each.fatal) for each in faults), *faults
        )


class Window(NamedTuple):
    """The latest rows, oldest first. Slots that are not yet `used` come before them."""

    rows: Row
    before: Progress  # the filter as each row found it
    used: Bool[Array, " rows"]

    @staticmethod
    def empty(length: int, row: Row, progress: Progress) -> "Window":
        rows, before = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], length, 0), (row, progress))
        return Window(rows, before, jnp.zeros(length, bool))


def systems_of(system: System) -> list[System]:
    """One for each of a `Progress`'s beliefs."""
    return [system, solving_for_all(system)] if system.considered.any() else [system]


def take(
    system: System, parts: Parts, progress: Progress, row: Row, smoothing: bool = False
) -> tuple[Progress, Scores, Link | None]:
    """Predict to a row that follows all the others, and update with it."""
    results = []
    for each, belief in zip(systems_of(system), progress.beliefs, strict=True):
        step = (row.time - belief.at.t).astype(system.dtype)
        elapsed = jnp.where(belief.started, step, belief.at.elapsed)
        inputs = choose(row.holds, belief.at.inputs, row.inputs)
        at = At(row.time, jnp.zeros_like(step), inputs, elapsed)
        belief = belief._replace(at=belief.at._replace(dt=step))
        results.append(
            advance(each, parts, belief, at, row.readings, None, smoothing and each is system)
        )
    beliefs, scores, links = zip(*results, strict=True)
    taken = progress._replace(beliefs=beliefs, rows=progress.rows + 1)
    failed = taken.fault.fatal
    arose = (taken.fault.code != progress.fault.code) | (failed & (progress.first_bad < 0))
    # The weights are those of the filter that makes the estimate.
    score = scores[-1]._replace(
        weight=scores[0].weight,
        log_likelihood=void_if(failed, scores[-1].log_likelihood),
    )
    taken = taken._replace(
        log_likelihood=progress.log_likelihood + score.log_likelihood,
        first_bad=jnp.where(arose, progress.rows, progress.first_bad),
    )
    return taken, score, links[0]


def take_in_window(
    system: System, parts: Parts, progress: Progress, window: Window, row: Row
) -> tuple[Progress, Window, Scores]:
    """Put a row in its place in time, and filter again from there."""
    slots = jnp.arange(window.used.size)
    later = window.used & (window.rows.time > row.time)
    too_late = window.used.any() & (later == window.used).all()
    # A row that has no place goes last, where time runs backward and the filter fails.
    place = slots.size - 1 - jnp.where(too_late, 0, later.sum())
    earlier = _pick(window.rows, place)
    clashes = ~jnp.isnan(earlier.readings) & ~jnp.isnan(row.readings)
    joins = window.used[place] & (earlier.time == row.time) & ~clashes.any()
    row = row._replace(
        inputs=choose(row.holds, earlier.inputs, row.inputs),
        holds=row.holds & (~joins | earlier.holds),
        readings=jnp.where(joins & jnp.isnan(row.readings), earlier.readings, row.readings),
    )

    # A row of its own pushes the older ones along, and the oldest out.
    source = slots + (~joins & (slots <= place))

    def moved(old: Any, last: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]])[source], old, last)

    rows = jax.tree.map(lambda a, b: a.at[place].set(b), moved(window.rows, row), row)
    before = moved(window.before, progress)
    used = moved(window.used, jnp.array(True)).at[place].set(True)

    def replay(latest: Progress, slot: tuple) -> tuple[Progress, Any]:
        index, kept, row = slot
        found = choose(index > place, latest, kept)
        taken, scores = only_if(index >= place, lambda: take(system, parts, found, row)[:2])
        return taken, (found, scores)

    taken, (before, scores) = lax.scan(replay, progress, (slots, before, rows))
    named = too_late & ~progress.fault.fatal
    beliefs = tuple(
        belief._replace(fault=Fault.first((named, Cause.TOO_LATE, 0), belief.fault))
        for belief in taken.beliefs
    )
    taken = taken._replace(beliefs=beliefs)
    return taken, Window(rows, before, used), _pick(scores, -1)


def _pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)
