"""What the parts of a filter see, and may change, before an update."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxrecon.kernels import Covariance, Update, condition, safe_reciprocal, safe_sqrt


class Forecast(NamedTuple):
    """innovation = jacobian @ (error of covariance `state`) + (error of covariance `noise`).

    All sensors' channels are stacked, and a channel that is not `observed` holds zeros.
    """

    innovation: Float[Array, " m"]
    observed: Bool[Array, " m"]
    jacobian: Float[Array, "m n"]
    state: Covariance
    noise: Covariance
    fresh: Covariance | None = None  # the part of `state` that came in since the last row
    resolution: Float[Array, " m"] | None = None  # a noiseless channel's sigma below this is zero

    @property
    def variances(self) -> Float[Array, " m"]:
        """Of each channel's innovation."""
        return self.state.transform(self.jacobian).variances + self.noise.variances

    def with_sensor_noise(self, variances: Float[Array, " m"]) -> "Forecast":
        added = Covariance.from_variances(jnp.where(self.observed, variances, 0))
        return self._replace(noise=self.noise.add(added))

    def with_process_noise(self, added: Covariance) -> "Forecast":
        return self._replace(
            state=self.state.add(added), fresh=self.fresh and self.fresh.add(added)
        )

    def keeping(self, channels: Bool[Array, " m"]) -> "Forecast":
        kept = self.observed & channels
        innovation = jnp.where(kept, self.innovation, 0)
        jacobian = jnp.where(kept[:, None], self.jacobian, 0)
        noise = self.noise.mask(kept)
        return self._replace(innovation=innovation, observed=kept, jacobian=jacobian, noise=noise)

    def underweighted(self, active: Bool[Array, ""]) -> "Forecast":
        """If `active`, as if each channel's noise also held its prediction's and its innovation's.

        An update then moves the state by less than a sigma and at most halves a variance, so a
        precise sensor cannot make the filter sure of a poor linearisation.
        """
        share = self.noise.variances * safe_reciprocal(self.variances + self.innovation**2)
        scale = jnp.where(active, lax.stop_gradient(safe_sqrt(share)), 1)
        return self._replace(
            innovation=scale * self.innovation, jacobian=scale[:, None] * self.jacobian
        )

    def condition(self, traced: int = 0) -> Update:
        return condition(self.state, self.jacobian, self.noise, traced, self.resolution)
