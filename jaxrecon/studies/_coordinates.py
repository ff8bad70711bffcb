"""How a tuned array follows from coordinates that have no bounds and no units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrecon.model import Within


class Bounded(NamedTuple):
    """Numbers between bounds, either or both of which may be infinite."""

    start: Array
    lower: Any
    upper: Any
    scale: Any
    role: str
    prior: Any
    has_bounds: bool  # known without looking at values, which may be traced

    @property
    def size(self) -> int:
        return self.start.size

    @property
    def steps_by_start(self) -> bool:
        """Whether, with no bounds, the start is all that says how large a step is."""
        return self.scale is None and getattr(self.prior, "std", None) is None

    def bounded(self) -> Bool[Array, " size"]:
        either = jnp.isfinite(self.lower) | jnp.isfinite(self.upper)
        return jnp.broadcast_to(either, self.start.shape).ravel()

    def value(self, coordinates: Float[Array, " size"]) -> Array:
        step = coordinates.reshape(self.start.shape)
        has_lower, has_upper = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        above = jnp.where(has_lower, self.start - self.lower, 1.0)
        below = jnp.where(has_upper, self.upper - self.start, 1.0)
        # A variance moves twice as fast, so that it is searched as its standard deviation is.
        growth = jnp.where(has_lower | has_upper, step, 0.0) * (2 if self.role == "cov" else 1)
        share = jax.nn.sigmoid(jnp.log(above / below) + growth)
        size = jnp.where(self.start == 0, 1.0, jnp.abs(self.start))
        if isinstance(self.prior, Within) and self.prior.std is not None:
            size = self.prior.std
        return jnp.where(
            has_lower,
            self.lower + jnp.where(has_upper, (above + below) * share, above * jnp.exp(growth)),
            jnp.where(
                has_upper,
                self.upper - below * jnp.exp(-growth),
                self.start + (size if self.scale is None else self.scale) * step,
            ),
        ).astype(self.start.dtype)

    def log_volume(self, coordinates: Float[Array, " size"]) -> Float[Array, ""]:
        """The log of how fast the coordinates move the quantity whose density the prior gives."""
        value, slope = jax.jvp(self.value, (coordinates,), (jnp.ones_like(coordinates),))
        in_logarithm = isinstance(self.prior, Within) and self.prior.factor is not None
        return jnp.sum(jnp.log(slope / value if in_logarithm else slope))

    def check(self, name: str) -> None:
        start, lower, upper = map(np.asarray, (self.start, self.lower, self.upper))
        if not np.all((lower < start) & (start < upper)):
            raise ValueError(
                f"{name} starts at {start}, but a Free value must start strictly between its "
                f"bounds, here {lower} and {upper}."
            )
        if self.scale is not None and not np.all(np.asarray(self.scale) > 0):
            raise ValueError(f"{name} has scale {self.scale}, which must be positive.")


class Definite(NamedTuple):
    """A covariance: the logarithms of its sigmas, and a triangular factor of its correlations."""

    start: Float[Array, "n n"]
    role: str = "matrix"
    prior: None = None

    @property
    def size(self) -> int:
        return len(self.start) * (len(self.start) + 1) // 2

    def bounded(self) -> Bool[Array, " size"]:
        return jnp.arange(self.size) < len(self.start)

    def value(self, coordinates: Float[Array, " size"]) -> Float[Array, "n n"]:
        n = len(self.start)
        factor = jnp.linalg.cholesky(self.start)
        rows = (factor / jnp.diag(factor)[:, None]).at[np.tril_indices(n, -1)].add(coordinates[n:])
        std = jnp.sqrt(jnp.diag(self.start)) * jnp.exp(coordinates[:n])
        factor = rows * (std / jnp.linalg.norm(rows, axis=1))[:, None]
        return (factor @ factor.T).astype(self.start.dtype)

    def check(self, name: str) -> None:
        start = np.asarray(self.start)
        with np.errstate(all="ignore"):
            correlation = start / np.sqrt(np.outer(np.diag(start), np.diag(start)))
        usable = np.all(np.diag(start) > 0) and np.allclose(correlation, correlation.T, atol=1e-6)
        if not usable or np.linalg.eigvalsh(correlation)[0] <= np.finfo(start.dtype).eps:
            raise ValueError(
                f"{name} must start symmetric and positive definite. "
                "To tune a singular covariance, give it as factor=Free(...)."
            )
