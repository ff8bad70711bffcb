"""The way out of a locked gate.

Once an outlier rule disowns readings, a rival explanation runs beside the filter: that the state
jumped, as in the likelihood ratio of Willsky and Jones (1976). The rival fits that jump to the
innovations, by least squares. Readings that scatter refute it, and so do sound readings of the same
state. If it goes on predicting the disowned ones, the filter takes its jump as process noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxrecon.estimation._forecast import Forecast
from jaxrecon.kernels import Covariance, matmul, matvec, safe_reciprocal, safe_sqrt, squared_norms

DISOWNED = 3.0  # sigmas, at the least
PATIENCE = 8  # readings that the rival must predict, and that each other channel must give
_FIRST_WAIT, _LONGEST_WAIT = 30, 100  # rows, for a channel that has gone quiet
_REFUTED = 16.0  # a squared residual of the rival's, or its excess over the sound readings' own
_SLACK = 0.03  # of an innovation: across a large jump, the linear model is not exact
_WIDTH = 10.0  # the rival's prior sigma, in units of the innovation that raised it


class Rival(NamedTuple):
    """The jump is `origin @ u`, and u has the mean `size` and the factor `spread`."""

    origin: Float[Array, "n n"]
    effect: Float[Array, "n n"]  # of u on the filter's present error
    size: Float[Array, " n"]
    spread: Float[Array, "n n"]
    age: Int[Array, ""]  # in rows; negative while there is no rival
    lead: Float[Array, ""]
    against: Float[Array, ""]  # how much worse it fits the accepted readings
    offsets: Float[Array, " m"]  # each channel's last disowned innovation, or zero
    heard: Int[Array, " m"]  # readings accepted in its lifetime
    quiet: Int[Array, " m"]  # rows since one was accepted
    patience: Int[Array, " m"]  # rows of quiet after which a channel is no longer awaited

    @staticmethod
    def none(size: int, channels: int, dtype: np.dtype) -> "Rival":
        square, zero = jnp.zeros((size, size), dtype), jnp.zeros((), dtype)
        counts = jnp.zeros(channels, jnp.int32)
        return Rival(
            *(square, square, square[0], square, jnp.int32(-1), zero, zero),
            *(jnp.zeros(channels, dtype), counts, counts + _LONGEST_WAIT, counts),
        )

    @property
    def won(self) -> Bool[Array, ""]:
        awaited = (self.offsets == 0) & (self.quiet < self.patience) & (self.heard < PATIENCE)
        return self.lead >= jnp.where(awaited.any(), _LONGEST_WAIT, PATIENCE)

    def jump(self, directions: Float[Array, "n n"]) -> Float[Array, "n n+1"]:
        """A factor of noise that covers the jump, if it has won: along `origin` or `effect`.

        It holds the estimate and its error. What the readings did not resolve is left as it was.
        """
        resolved = self.spread - matmul(self.spread, matmul(self.spread.T, self.spread))
        columns = matmul(directions, jnp.hstack([self.size[:, None], resolved]))
        return jnp.where(self.won, columns, 0)


def contest(
    rival: Rival,
    transition: Float[Array, "n n"],
    forecast: Forecast,
    weight: Float[Array, " m"],
    removed: Float[Array, "n n"],
    posterior: Covariance,
    considered: np.ndarray,
) -> Rival:
    """The rival after one row. `removed` is the share of an error that the update took away."""
    transition, forecast, weight, removed, posterior = lax.stop_gradient(
        (transition, forecast, weight, removed, posterior)
    )
    innovation, seen = forecast.innovation, forecast.observed
    sigmas = innovation * safe_reciprocal(safe_sqrt(forecast.variances))
    # Disowned: far out, and pulling less than a reading of one sigma does.
    disowned = seen & (jnp.abs(sigmas) > DISOWNED) & (weight * jnp.abs(sigmas) < 1)
    accepted = seen & ~disowned

    effect = matmul(transition, rival.effect)
    scale = seen * safe_reciprocal(safe_sqrt(forecast.variances + (_SLACK * innovation) ** 2))
    slopes, misfits = scale[:, None] * matmul(forecast.jacobian, effect), scale * innovation
    (size, spread), (squares, widths) = lax.scan(
        _absorb, (rival.size, rival.spread), (slopes, misfits)
    )
    predicted = (disowned & (widths < 4) & (squares < misfits**2 - 4)).any()
    relapsed = (accepted & (rival.offsets != 0)).any() & ~disowned.any()
    lead = rival.lead + predicted - 0.5 * relapsed
    against = jnp.maximum(rival.against + jnp.sum(jnp.where(accepted, squares - misfits**2, 0)), 0)
    alive = (rival.age >= 0) & ~rival.won & (lead >= 0) & (against <= _REFUTED)
    alive &= ~(disowned & ~(squares <= _REFUTED)).any()

    quiet = jnp.where(accepted, 0, jnp.minimum(rival.quiet + 1, _LONGEST_WAIT))
    # A channel that has read only once, or not for long, gives no reason to expect it soon.
    usual = jnp.where(rival.quiet < _LONGEST_WAIT, _LONGEST_WAIT, _FIRST_WAIT)
    patience = jnp.where(accepted, usual, rival.patience).astype(jnp.int32)
    offsets = jnp.where(disowned, innovation, 0)
    older = Rival(
        *(rival.origin, effect - matmul(removed, effect), size, spread, rival.age + 1),
        *(lead.astype(size.dtype), against, jnp.where(disowned, offsets, rival.offsets)),
        *(rival.heard + accepted, quiet, patience),
    )

    # A jump is shaped like the filter's own error, which keeps whatever is exactly known.
    factor = jnp.where(considered[:, None], 0, posterior.factor)
    reach = safe_sqrt(squared_norms(matmul(forecast.jacobian, factor)))
    width = _WIDTH * jnp.max(jnp.abs(offsets) * safe_reciprocal(reach))
    newborn = Rival.none(len(factor), seen.size, factor.dtype)._replace(
        origin=width * factor,
        effect=width * factor,
        spread=jnp.eye(len(factor), dtype=factor.dtype),
        age=jnp.where(width > 0, 0, -1).astype(jnp.int32),
        offsets=offsets,
        quiet=quiet,
        patience=patience,
    )
    return jax.tree.map(lambda old, new: jnp.where(alive, old, new), older, newborn)


def _absorb(fit: tuple[Array, Array], reading: tuple[Array, Array]) -> tuple[tuple, tuple]:
    """Potter's update by a reading of unit variance; its squared residual, and that's variance."""
    (size, spread), (slope, misfit) = fit, reading
    seen = matvec(spread.T, slope)
    pull, variance = matvec(spread, seen), 1 + jnp.sum(seen**2)
    residual = misfit - jnp.sum(slope * size)
    spread = spread - pull[:, None] * seen / (variance + jnp.sqrt(variance))
    return (size + pull * residual / variance, spread), (residual**2 / variance, variance)
