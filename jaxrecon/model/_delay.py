"""The state as it was a moment ago, for a sensor whose readings are late.

The leaves that the sensor reads are copied at earlier rows, and the copies are states like any
other (stochastic cloning), so they keep every correlation. The delayed value lies on a cubic
through them, whose slope is continuous so that the delay can be tuned by gradient. Before the
first row, and ahead of the present one, the dynamics carry the state there.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrecon.kernels import safe_reciprocal, take_rows
from jaxrecon.model._at import At
from jaxrecon.model._bounded import as_copy
from jaxrecon.model._layout import Layout, Leaf, tangent_indices
from jaxrecon.model._manifolds import Known
from jaxrecon.model._motion import Flowing, Interval, Packed, Stepping

History = Float[Array, " history"]  # the copies, newest first, and then their ages


class DelayLine:
    def __init__(
        self, delay: Array, copies: int, state: Layout, leaves: list[Leaf], start: int
    ) -> None:
        self.delay, self.copies, self.state = delay, copies, state
        copy = [as_copy(leaf.marked(np.empty(leaf.shape))) for leaf in leaves]
        self._copy = Layout.of(copy)
        self._packed = [index for leaf in leaves for index in leaf.packed]
        self._tangent = tangent_indices(leaves)
        self.span = slice(start, start + copies * (len(self._packed) + 1))
        # For `Layout.of`; and the row of the state that each of the copies' errors starts as.
        self.example = [copy] * copies, Known([0.0] * copies)
        self.rows = self._tangent * copies

    def fill(self, state: Packed) -> History:
        """The history at the first row, where every copy is of the present."""
        return jnp.pad(take_rows(state, self._packed * self.copies), (0, self.copies))

    def advance(self, history: History, state: Packed, dt: Array) -> History:
        """Every row is copied if the copies then reach back far enough, and else fewer are."""
        copies, ages = self._split(history)
        spacing = (self.delay - dt) / (self.copies - 1)
        due = ages[0] >= (1 - jnp.finfo(ages.dtype).eps ** 0.5) * spacing
        newer = jnp.concatenate([take_rows(state, self._packed), copies[:-1].ravel()])
        shifted = jnp.concatenate([newer, jnp.pad(ages[:-1], (1, 0)) + dt])
        return jnp.where(due, shifted, jnp.concatenate([copies.ravel(), ages + dt]))

    def beyond(self, history: History) -> Array:
        """How far the delay reaches past the copies, in either direction."""
        return jnp.abs(self.delay - self._reached(self._split(history)[1]))

    def earlier(
        self, history: History, state: Packed, motion: Stepping | Flowing, interval: Interval
    ) -> Packed:
        """The state with the sensor's leaves as they were. `interval` is a typical step from it."""
        copies, ages = self._split(history)
        present, length = take_rows(state, self._packed), interval.at.dt
        offsets = jnp.pad(jax.vmap(self._copy.minus, (0, None))(copies, present), ((1, 0), (0, 0)))
        path = motion.path_through(state, interval)
        slope = -take_rows(path.slope, self._tangent) / length
        offset = _cubic(jnp.pad(ages, (1, 0)), offsets, slope, self.delay)
        ends = jax.vmap(path.change)(-jnp.stack([self.delay, self._reached(ages)]) / length)
        offset = offset + take_rows(ends[0] - ends[1], self._tangent)
        place = {index: row for row, index in enumerate(self._tangent)}
        step = take_rows(offset, [place.get(index) for index in range(self.state.size)])
        return self.state.plus(state, step)

    def _reached(self, ages: Array) -> Array:
        return jnp.where(self.delay < 0, 0, jnp.where(self.delay >= ages[-1], ages[-1], self.delay))

    def _split(self, history: History) -> tuple[Array, Array]:
        return history[: -self.copies].reshape(self.copies, -1), history[-self.copies :]


def typical_step(at: At) -> At:
    """The row with the step that led to it as its `dt`, which a stream knows too."""
    length: Any = at.dt if at.elapsed is None else jnp.where(at.elapsed > 0, at.elapsed, at.dt)
    return at._replace(dt=jnp.where(length > 0, length, 1))


def _cubic(
    knots: Float[Array, " k"], values: Float[Array, "k n"], first_slope: Array, place: Array
) -> Float[Array, " n"]:
    """Hermite's cubic, less its first value, with the slopes of the chords that span each knot.

    Those stay tame however uneven the knots are. It is level outside them.
    """
    widths, rises = jnp.diff(knots)[:, None], jnp.diff(values, axis=0)

    def spanning(steps: Array) -> Array:
        return steps + jnp.pad(steps[1:], ((0, 1), (0, 0)))

    far = spanning(rises) * safe_reciprocal(spanning(widths))
    near = jnp.vstack([first_slope, far[:-1]])
    within = (place - knots[:-1]) * safe_reciprocal(widths[:, 0])
    u = jnp.where(place < knots[:-1], 0, jnp.where(place >= knots[1:], 1, within))[:, None]
    bends = widths * u * (1 - u) * (near * (1 - u) - far * u)
    return jnp.sum(rises * u**2 * (3 - 2 * u) + bends, axis=0)
