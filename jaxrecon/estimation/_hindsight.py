"""What the smoother makes of the filter's recoveries from a locked gate, once it has seen them all.

The filter recovers late, and takes every lock for a jump. There are three causes:

- a burst: the readings came back to where they had been, so those in between are rejected;
- a wild reading, taken under a wide prior shortly before the lock, which is rejected;
- a jump, which is moved to the row where the lock began.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxrecon.estimation._belief import Scores
from jaxrecon.estimation._recovery import DISOWNED, PATIENCE, Rival

_UNCHECKED = 3.0  # times the usual variance: no gate could have judged a reading this uncertain


class Lock(NamedTuple):
    """A rival's win, at each row."""

    won: Bool[Array, "*steps"]
    age: Int[Array, "*steps"]
    offsets: Float[Array, "*steps m"]
    jump: Float[Array, "*steps n n+1"]  # at the row where the lock began

    @staticmethod
    def of(rival: Rival) -> "Lock":
        return Lock(rival.won, rival.age, rival.offsets, rival.jump(rival.origin))


class Ruling(NamedTuple):
    barred: Bool[Array, "steps m"]
    doubted: Bool[Array, "steps m"]  # barred until the smoother can tell which of them were wild
    jumps: Float[Array, "steps n n+1"]

    @staticmethod
    def none(steps: int, size: int, channels: int, dtype: jnp.dtype) -> "Ruling":
        nothing = jnp.zeros((steps, channels), bool)
        return Ruling(nothing, nothing, jnp.zeros((steps, size, size + 1), dtype))


def revise(
    ruling: Ruling,
    locks: Lock,
    scores: Scores,
    residuals: Float[Array, "steps m"],
    first: Bool[Array, ""],
    trusted: Bool[Array, ""],
) -> tuple[Ruling, Bool[Array, ""]]:
    """The ruling for the next pass, and whether it differs.

    `residuals` are the readings' from the smoothed estimate, in sigmas. Only the `first` revision
    doubts early readings, so that a lock which outlasts it counts as a jump. Doubt can be undone,
    and is all that comes of a pass whose linearisation is not yet `trusted`.
    """
    locks, scores, residuals = lax.stop_gradient((locks, scores, residuals))
    assert scores.weight is not None
    steps, seen = locks.won.size, ~jnp.isnan(scores.innovation)
    row = jnp.arange(steps, dtype=jnp.int32)
    onset = row - locks.age
    suspects = locks.won[:, None] & (locks.offsets != 0)

    upcoming = lax.cummin(jnp.where(seen, row[:, None], steps), axis=0, reverse=True)

    def next_from(rows: Array, values: Array) -> Array:
        """Each channel's first value at or after these rows; NaN if there is none."""
        places = upcoming.at[rows].get(mode="fill", fill_value=steps)
        return jnp.take_along_axis(values, places, axis=0, mode="fill", fill_value=jnp.nan)

    # A burst may end just as the filter gives in to it.
    ended = jnp.abs(next_from(row + 1, scores.innovation)) < jnp.abs(locks.offsets) / 2
    lapsed = locks.won & (ended | ~suspects).all(axis=1)
    lasting = locks.won & ~lapsed
    began = _burst_starts(lasting, onset, locks.offsets)
    closes = began < steps
    opens = jnp.zeros(steps, bool).at[began].set(True, mode="drop")[onset]
    barred = _spans(suspects & closes[:, None], began[:, None], onset[:, None])
    barred |= _spans(suspects & lapsed[:, None], onset[:, None], row[:, None] + 1)

    single = lasting & ~closes & ~opens
    usual = next_from(onset, scores.std)
    culprit = _unchecked_before(onset, seen & (scores.weight > 0), scores.std, usual)
    silent = upcoming.at[onset].get(mode="fill", fill_value=steps) > row[:, None]
    blamed = first & single[:, None] & (suspects | silent) & (culprit < steps)
    doubted = _spans(blamed, culprit, onset[:, None]) & seen
    jumped = jnp.where(trusted & single & ~blamed.any(axis=1), onset, steps)

    cleared = trusted & ruling.doubted & (jnp.abs(residuals) <= DISOWNED)
    revised = Ruling(
        barred=(ruling.barred & ~cleared) | (trusted & barred & seen) | doubted,
        doubted=doubted | (ruling.doubted & ~cleared),
        jumps=ruling.jumps.at[jumped].set(locks.jump, mode="drop"),
    )
    return revised, (trusted & locks.won.any()) | (cleared | doubted).any()


def _burst_starts(
    won: Bool[Array, " steps"], onset: Int[Array, " steps"], offsets: Float[Array, "steps m"]
) -> Int[Array, " steps"]:
    """For a lock that undoes the one before, where that one began; otherwise `steps`."""
    steps = won.size

    def pair(last: tuple[Array, Array], lock: tuple[Array, ...]) -> tuple[tuple, Array]:
        (began, out), (won, onset, back) = last, lock
        shared = (out != 0) & (back != 0)
        undone = jnp.abs(out + back) <= jnp.maximum(jnp.abs(out), jnp.abs(back)) / 2
        closes = won & shared.any() & (undone | ~shared).all() & (2 * (onset - began) < steps)
        latest = onset, jnp.where(closes, 0, back)
        kept = jax.tree.map(lambda new, old: jnp.where(won, new, old), latest, last)
        return kept, jnp.where(closes, began, steps)

    return lax.scan(pair, (jnp.int32(0), jnp.zeros_like(offsets[0])), (won, onset, offsets))[1]


def _unchecked_before(
    onset: Int[Array, " steps"],
    used: Bool[Array, "steps m"],
    std: Float[Array, "steps m"],
    usual: Float[Array, "steps m"],
) -> Int[Array, "steps m"]:
    """The earliest of a channel's last few readings that had no prediction to answer to."""
    steps, channels = used.shape
    latest = lax.cummax(jnp.where(used, jnp.arange(steps, dtype=jnp.int32)[:, None], -1), axis=0)

    def back(_: int | Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        place, found = carried
        place = jnp.where(place > 0, jnp.take_along_axis(latest, jnp.maximum(place - 1, 0), 0), -1)
        variance = jnp.take_along_axis(std, jnp.maximum(place, 0), 0) ** 2
        wide = ~(variance <= _UNCHECKED * usual**2)  # so too in a channel that never reads again
        return place, jnp.where(wide & (place >= 0), place, found)

    start = jnp.broadcast_to(onset[:, None], (steps, channels))
    return lax.fori_loop(0, PATIENCE, back, (start, jnp.full_like(start, steps)))[1]


def _spans(chosen: Bool[Array, "steps m"], starts: Array, stops: Array) -> Bool[Array, "steps m"]:
    """In each channel, the rows from each chosen start up to its stop."""
    marks, channel = chosen.astype(jnp.int32), jnp.arange(chosen.shape[1])
    edges = jnp.zeros_like(marks).at[starts, channel].add(marks, mode="drop")
    return jnp.cumsum(edges.at[stops, channel].add(-marks, mode="drop"), axis=0) > 0
