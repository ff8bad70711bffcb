"""Winds and unsteady drag, as smooth random processes.

Both are second-order Markov and critically damped (Matérn 3/2). The state is a value and a slope
of equal variance, and `decay` is the inverse of the process's memory.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import stdtrit

from jaxrecon.model import At
from jaxrecon.physics.planets import Scalar

UNSTEADY_MEMORY = 0.5  # s: a fraction of a capsule's pitching period
WIND_MEMORY = 1.5  # scale heights
WIND_WAVES = 8
WIND_TERMS = 4 * WIND_WAVES  # a sine and a cosine of each wave, north and east


def unsteady_rate(leaf: Float[Array, "2"], at: At) -> Float[Array, "2"]:
    return jnp.stack(_rates(leaf[0], leaf[1], _unsteady_decay(at)))


def unsteady_noise(at: At) -> Float[Array, "2"]:
    """The square root of the spectral density, for a variance of one."""
    return jnp.array([0.0, 2.0]) * jnp.sqrt(_unsteady_decay(at))


def wind_rates(x: dict[str, Array], at: At) -> dict[str, Array]:
    wind, shear = _rates(x["wind"], x["shear"], at.inputs["pace"] / WIND_MEMORY)
    return {"wind": wind, "shear": shear}


def wind_noise(std: Scalar, at: At) -> dict[str, Array]:
    return {"shear": 2 * std * jnp.sqrt(at.inputs["pace"] / WIND_MEMORY)}


def wind_profile(
    sigmas: Float[Array, " terms"], pressure: Float[Array, " steps"]
) -> Float[Array, "steps 2"]:
    """The same wind without a state, for a variance of one: waves in log pressure.

    They stand at even quantiles of the process's spectrum, which is Student's t of three degrees.
    """
    quantiles = 0.5 + (np.arange(WIND_WAVES) + 0.5) / (2 * WIND_WAVES)
    phase = jnp.log(pressure)[:, None] * stdtrit(3, quantiles) / (3**0.5 * WIND_MEMORY)
    return jnp.hstack([jnp.cos(phase), jnp.sin(phase)]) @ sigmas.reshape(-1, 2) / WIND_WAVES**0.5


def _rates(value: Array, slope: Array, decay: Array) -> tuple[Array, Array]:
    return decay * slope, -decay * (value + 2 * slope)


def _unsteady_decay(at: At) -> Array:
    """Slower rows cannot resolve the memory, and the solver could not step across it."""
    return 1 / jnp.maximum(UNSTEADY_MEMORY, at.dt)
