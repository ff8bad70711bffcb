"""Parts for `adapt=`: each learns from the innovations, and answers by adding noise."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrecon.estimation._adaptation import Adaptation, Evidence
from jaxrecon.kernels import diagonal, matvec, safe_reciprocal, safe_sqrt
from jaxrecon.model import Noise
from jaxrecon.model._layout import unknown_name
from jaxrecon.model._settings import setting


class _NoiseMemory(NamedTuple):
    variance: Float[Array, "*reading"]
    uncertainty: Float[Array, "*reading"]
    started: Bool[Array, "*reading"]


class AdaptSensorNoise(Adaptation):
    """Argentiero's (1973) inner filter, eqs 40-41, for noise on top of a sensor's own.

    Each channel's extra variance is estimated from its squared innovations. Unlike the paper's, it
    is clamped at zero: it would otherwise go negative. Its history is `adaptation[sensor]`.

    Args:
        sensor: The sensor's name.
        variance: The extra variance at the start (the paper's R).
        uncertainty: The variance of that guess (beta). By default, its sigma is three times the
            channel's whole noise variance.
        drift: The variance of its change from one reading to the next (omega). By default, that
            change's sigma is 5% of the channel's whole noise variance.
    """

    sensor: str = eqx.field(static=True)
    variance: Any
    uncertainty: Any
    drift: Any
    setting_ranges: ClassVar = dict.fromkeys(("variance", "uncertainty", "drift"), (0.0, math.inf))

    def __init__(
        self, sensor: str, *, variance: Any = 0.0, uncertainty: Any = None, drift: Any = None
    ) -> None:
        self.sensor = sensor
        self.variance = setting(variance, "AdaptSensorNoise variance", minimum=0)
        self.uncertainty, self.drift = (
            None if value is None else setting(value, f"AdaptSensorNoise {name}", minimum=0)
            for name, value in (("uncertainty", uncertainty), ("drift", drift))
        )

    def start(self, readings: Mapping[str, Array]) -> _NoiseMemory:
        if self.sensor not in readings:
            raise ValueError(unknown_name("AdaptSensorNoise", self.sensor, list(readings)))
        zeros = readings[self.sensor]
        size = zeros.size
        for name in ("variance", "uncertainty", "drift"):
            value = getattr(self, name)
            if value is not None and value.shape not in ((), (size,)):
                raise ValueError(
                    f"AdaptSensorNoise {name}: expected shape () or ({size},), given {value.shape}"
                )
        return _NoiseMemory((zeros.ravel() + self.variance).reshape(zeros.shape), zeros, zeros > 0)

    def learn(self, memory: _NoiseMemory, evidence: Evidence) -> _NoiseMemory:
        span = evidence.channels(self.sensor)
        extra, known, started = (field.ravel() for field in memory)
        whole = diagonal(evidence.sensor_cov)[span] + extra
        first = (3 * whole) ** 2 if self.uncertainty is None else self.uncertainty
        drift = (0.05 * whole) ** 2 if self.drift is None else self.drift
        uncertainty = (jnp.where(started, known, first) + drift).astype(whole.dtype)
        expected = diagonal(evidence.cov)[span] + extra
        gain = uncertainty * safe_reciprocal(uncertainty + 2 * expected**2)
        variance = extra + gain * (evidence.innovation[span] ** 2 - expected)
        seen = evidence.observed[span]
        fields = (
            jnp.where(seen, jnp.maximum(variance, 0), extra),
            jnp.where(seen, uncertainty * (1 - gain), known),
            started | seen,
        )
        return _NoiseMemory(*(field.reshape(memory.variance.shape) for field in fields))

    def sensor_noise(self, memory: _NoiseMemory) -> dict[str, Array]:
        return {self.sensor: memory.variance}

    def history(self, memory: _NoiseMemory) -> dict[str, Array]:
        return {self.sensor: memory.variance}


class _LevelMemory(NamedTuple):
    level: Float[Array, ""]
    weight: Float[Array, ""]


class AdaptProcessNoise(Adaptation):
    """Jazwinski and Hipkins's (1973) estimate, eqs 22-27, of noise on top of the dynamics' own.

    The level q is the one that makes the mean normalised innovation likeliest, clipped at zero and
    averaged with fading weights. The paper's exponent -2 is read as +2, and its two alphas as two
    settings. A step whose readings cannot see the direction leaves q as it is.

    Args:
        direction: The noise of one step at q = 1, as a `Noise`. A bare array, dict or function is
            taken as its `factor`.
        forgetting: The weight of the past in eq 27.
        threshold: The multiple of the expected square that q must explain the excess over, eq 26.
        name: The key of q's history in `adaptation`.
    """

    direction: Noise
    forgetting: Any
    threshold: Any
    name: str = eqx.field(static=True)
    setting_ranges: ClassVar = {"forgetting": (0.0, 1.0), "threshold": (0.0, math.inf)}

    def __init__(
        self, direction: Any, *, forgetting: Any = 0.9, threshold: Any = 1.0, name: str = "process"
    ) -> None:
        self.direction = direction if isinstance(direction, Noise) else Noise(factor=direction)
        self.forgetting = setting(forgetting, "AdaptProcessNoise forgetting", minimum=0, below=1)
        self.threshold = setting(threshold, "AdaptProcessNoise threshold", minimum=0)
        self.name = name

    def start(self, readings: Mapping[str, Array]) -> _LevelMemory:
        return _LevelMemory(jnp.zeros(()), jnp.zeros(()))

    def learn(self, memory: _LevelMemory, evidence: Evidence) -> _LevelMemory:
        weights = safe_reciprocal(safe_sqrt(diagonal(evidence.sensor_cov)))
        expected, sensitivity = (
            jnp.sum(weights * matvec(cov, weights))
            for cov in (evidence.cov, evidence.process_cov(self.direction))
        )
        excess = jnp.sum(weights * evidence.innovation) ** 2 - self.threshold * expected
        likeliest = jnp.maximum(excess, 0) * safe_reciprocal(sensitivity)
        count = self.forgetting * memory.weight + 1
        level = memory.level + (likeliest - memory.level) / count
        blind = sensitivity <= 0
        return _LevelMemory(
            jnp.where(blind, memory.level, level), jnp.where(blind, memory.weight, count)
        )

    def process_noise(self, memory: _LevelMemory) -> tuple[Float[Array, ""], Noise]:
        return memory.level, self.direction

    def history(self, memory: _LevelMemory) -> dict[str, Array]:
        return {self.name: memory.level}


class HoldCovariance(Adaptation):
    """Estimate the named leaves, but undo what each update takes from their own covariance.

    On a constant leaf this is the reset of Jazwinski and Hipkins's (1973) J-A-U-bar filter.
    """

    leaves: tuple[str | int, ...] = eqx.field(static=True)

    def __init__(self, leaves: Iterable[str | int]) -> None:
        self.leaves = (leaves,) if isinstance(leaves, str) else tuple(leaves)
