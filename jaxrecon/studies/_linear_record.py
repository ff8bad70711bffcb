"""A filter's pass as a linear model, on which changes can be tried without the user's functions."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrecon.estimation import Estimate
from jaxrecon.estimation._belief import Belief, Parts
from jaxrecon.estimation._driver import Settings, reference_of, set_up
from jaxrecon.estimation._origin import Origin
from jaxrecon.estimation._step import advance_in_full, start
from jaxrecon.kernels import matmul, matvec, safe_reciprocal
from jaxrecon.model import Data, Model
from jaxrecon.model._traced import traced

_BREAK = 5  # times the step that nine in ten are within


class LinearRecord(NamedTuple):
    """With e the state less the filter's prediction of it, and w and v unit normals,

    e(k) = transition @ (e(k-1) - correction(k-1)) + process @ w,
    innovation = jacobian @ e(k) + noise @ v.
    """

    transition: Float[Any, "*steps n n"]
    process: Float[Any, "*steps n n"]
    correction: Float[Any, "*steps n"]
    jacobian: Float[Any, "*steps m n"]
    noise: Float[Any, "*steps m m"]
    innovation: Float[Any, "*steps m"]
    used: Float[Any, "*steps m"]  # one, or zero with zeros in the channel's other entries
    elapsed: Float[Any, "*steps"]
    # Both follow from earlier readings alone, so under a right model no innovation depends on them.
    predicted: Float[Any, "*steps m"]
    rate: Float[Any, "*steps m"]
    # How `rate` follows from the step's move. None unless errors of the inputs drive the state.
    rate_slope: Float[Any, "*steps m n"] | None

    @property
    def clock(self) -> Float[np.ndarray, " steps"]:
        return np.cumsum(np.asarray(self.elapsed), dtype=float)

    def shifted(self, channels: np.ndarray, delay: float, slack: float) -> tuple[Self, Self]:
        """With these channels' readings moved `delay` earlier, and the same readings left in place.

        One counts in neither unless its channel has another within `slack` of its new time.
        """
        clock, used = self.clock, np.asarray(self.used) > 0
        innovation, predicted = np.array(self.innovation), np.asarray(self.predicted)
        variance = np.sum(np.asarray(self.noise) ** 2, axis=-1)
        moved, left = np.ones(used.shape), np.ones(used.shape)
        for channel in channels:
            rows = np.flatnonzero(used[:, channel])
            moved[:, channel] = left[:, channel] = 0
            nearest = np.searchsorted(clock[rows], clock[rows] - delay - slack)
            near = np.flatnonzero(clock[rows[nearest]] < clock[rows] - delay + slack)
            places, once = np.unique(nearest[near], return_index=True)
            old, new = (rows[near[once]], channel), (rows[places], channel)
            innovation[new] = innovation[old] + predicted[old] - predicted[new]
            moved[new] = np.divide(
                variance[new], variance[old], out=0 * left[old], where=variance[old] > 0
            )
            left[old] = moved[new] > 0
        return self._replace(innovation=innovation).weighted(moved), self.weighted(left)

    def weighted(self, weights: Float[np.ndarray, "steps m"]) -> Self:
        """With each reading's variance divided by its weight; zero leaves the reading out."""
        kept = (np.asarray(self.used) * (weights > 0)).astype(self.used.dtype)
        widened = (kept / np.sqrt(np.where(weights > 0, weights, 1))).astype(kept.dtype)
        return self._replace(
            jacobian=np.asarray(self.jacobian) * kept[..., None],
            noise=np.asarray(self.noise) * widened[..., None],
            innovation=np.asarray(self.innovation) * kept,
            used=kept,
        )


def linear_record(estimate: Estimate, origin: Origin) -> tuple[LinearRecord, np.ndarray]:
    """Filter once more, keeping the linearisation. Also gives a factor of the prior covariance."""
    model, data, options = origin
    parts = Parts(options.get("method"), options.get("adapt", ()), options.get("outliers"))
    relinearized = options.get("passes", 1) > 1 or options.get("guess") is not None
    settings = Settings(parts, start=options.get("start"))
    found = _linearize(traced(model, data), data, settings, estimate, relinearized)
    record, prior = jax.tree.map(np.asarray, found)

    # A row that no time leads to has no rate of its own: it takes the last one, or else the first.
    timed = np.flatnonzero(record.elapsed > 0)
    rate = np.zeros_like(record.predicted)
    if len(timed):
        nearest = np.maximum(np.searchsorted(timed, np.arange(len(rate)), "right") - 1, 0)
        rate = np.einsum("kmn,kn->km", record.jacobian, record.rate[timed[nearest]])
    squared = {"process": _square(record.process), "noise": _square(record.noise)}
    record = record._replace(rate=rate, **squared)
    # The move over a long break says nothing of the rate at its end.
    unbroken = record.elapsed <= _BREAK * np.quantile(
        record.elapsed[timed] if len(timed) else 0, 0.9
    )
    return record.weighted(1.0 * unbroken[:, None]), prior


def _square(factors: Float[np.ndarray, "steps n r"]) -> Float[np.ndarray, "steps n n"]:
    """Square factors of the same covariances, so that models of one size share a program."""
    _, rows, columns = factors.shape
    if columns > rows:
        return np.asarray(np.linalg.qr(factors.swapaxes(1, 2), mode="r")).swapaxes(1, 2)
    return np.pad(factors, ((0, 0), (0, 0), (0, rows - columns)))


@eqx.filter_jit
def _linearize(
    model: Model, data: Data, settings: Settings, estimate: Estimate, relinearized: bool
) -> tuple[LinearRecord, Array]:
    """Its `rate` is still the state's."""
    (*_, (system, parts)), record, _ = set_up(model, data, settings)
    layout, earlier = system.layout, len(record.readings) - len(estimate.time)
    own = np.arange(layout.size) < system.state.size

    def own_rows(columns: Any) -> Any:
        """Without the row that a resumed run goes on from."""
        return jax.tree.map(lambda column: column[earlier:], columns)

    reference = jax.tree.map(
        lambda column: jnp.concatenate([jnp.zeros_like(column[:earlier]), column]),
        reference_of(system, own_rows(record), estimate, relinearized),
    )
    driven = model.input_noise is not None or bool(model.input_error)

    def step(before: Belief, row: tuple) -> tuple[Belief, LinearRecord]:
        at, readings, reference = row
        after, _, _, correction, prediction = advance_in_full(
            system, parts, before, at, readings, reference
        )
        used = correction.forecast
        moved = layout.minus(
            layout.plus(prediction.anchor, prediction.offset),
            layout.plus(before.anchor, before.offset),
        )
        # The transition carries this step's move on to the next, which centres the difference.
        to_rate = (np.eye(layout.size, dtype=system.dtype) + prediction.transition) * own
        to_rate = own[:, None] * to_rate * safe_reciprocal(2 * at.elapsed)
        return after, LinearRecord(
            transition=prediction.transition,
            process=used.state.factor[:, layout.size :],  # noise adds its columns last
            correction=after.offset - prediction.offset,
            jacobian=used.jacobian,
            noise=used.noise.factor,
            innovation=used.innovation,
            used=used.observed.astype(system.dtype),
            elapsed=at.elapsed,
            predicted=jnp.where(used.observed, readings - used.innovation, 0),
            rate=matvec(to_rate, moved),
            rate_slope=matmul(used.jacobian, to_rate) if driven else None,
        )

    first = start(system, parts, jax.tree.map(lambda column: column[0], record.at), relinearized)
    rows = record.at, record.readings, reference
    return own_rows(jax.lax.scan(step, first, rows)[1]), first.covariance.factor
