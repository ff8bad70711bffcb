"""What the Bayesian method learns from the data, and the small model that it learns it on.

Sensor noise and the atmosphere's roughness show in the fine structure of the readings, which the
slow errors of the trajectory do not touch. So they can be learned from five states along a
trajectory that is held fixed, in a fraction of the time that the full model would take.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrecon.components import GaussMarkov
from jaxrecon.estimation import filter
from jaxrecon.model import At, Continuous, Data, Free, Gaussian, Model, Noise, Sensor, resolve
from jaxrecon.physics.planets import Scalar
from jaxrecon.systems.entry._air import AirModel, State, extrapolated_log_density
from jaxrecon.systems.entry._record import AxialRecord
from jaxrecon.systems.entry._reference import ReferenceAir
from jaxrecon.systems.entry._signal import SensorNoise

# The fit is led by the finest scales, where air may be smooth. But temperature's errors come from
# whole scale heights, over which the lapse rate of measured atmospheres changes by at least this.
# With less, the smoother would claim to tell wind, lift and C_A from the shape of the profile.
SMOOTHEST = 0.1
FIRST_UNSTEADINESS = 1e-3  # the least that its fit starts from
UNSTEADY_MEMORY = 0.5  # s: a fraction of a capsule's pitching period


class Settings(eqx.Module):
    """The sensor's noise, the air with its roughness, and the drag's relative fluctuation.

    Without its `unsteadiness`, a wobbling capsule's drag would pass for rough air, and whatever
    else ripples in step with the wobble would be bent to explain it.
    """

    noise: SensorNoise
    air: AirModel
    unsteadiness: Scalar

    def prior_factor(self, reference: ReferenceAir) -> dict[Any, Array]:
        air = self.air.prior_factor(reference.travel_rate[reference.top])
        return air | {"unsteady": jnp.eye(2)}

    def rate(self, x: State, geopotential_rate: Array, at: At) -> State:
        """The leaf "unsteady" is a Matérn 3/2 process and its slope, each of variance one."""
        value, slope = x["unsteady"]
        unsteady = _decay(at) * jnp.stack([slope, -value - 2 * slope])
        return self.air.rate(x, geopotential_rate, at.inputs) | {"unsteady": unsteady}

    def process_noise(self, x: State, at: At) -> State:
        unsteady = jnp.array([0.0, 2.0]) * jnp.sqrt(_decay(at))
        return self.air.noise(at.inputs) | {"unsteady": unsteady}

    def fluctuation(self, x: State) -> Array:
        """The logarithm of the drag over its steady value."""
        return self.unsteadiness * x["unsteady"][0]


def _decay(at: At) -> Array:
    """Slower rows cannot resolve the memory, and the solver could not step across it."""
    return 1 / jnp.maximum(UNSTEADY_MEMORY, at.dt)


def marked(start: Settings, at_rest: Scalar) -> Settings:
    """The settings as `Free` values, for a sensor whose noise is `at_rest` on the ground."""

    def free(name: str, value: Scalar, least_start: Scalar, lower: Scalar = 0.0) -> Any:
        return Free(jnp.maximum(value, least_start), lower=lower, name=name)

    # A coarsely quantised sensor reads a constant in vacuum, which looks like no noise at all.
    floor = free("noise", start.noise.floor, 0.0, lower=at_rest / 10)
    roughness = free("roughness", start.air.roughness, 2 * SMOOTHEST, lower=SMOOTHEST)
    return Settings(
        SensorNoise(floor, free("relative_noise", start.noise.fraction, 1e-4)),
        eqx.tree_at(lambda air: air.roughness, start.air, roughness),
        free("unsteadiness", start.unsteadiness, FIRST_UNSTEADINESS),
    )


class Misfit(eqx.Module):
    """Minus the log-likelihood of some `Settings`."""

    record: AxialRecord
    reference: ReferenceAir

    def __call__(self, settings: Settings) -> Array:
        record, reference, air = self.record, self.reference, settings.air

        def rate(x: State, at: At) -> State:
            return settings.rate(x, at.inputs["geopotential_rate"], at)

        def log_density(x: State, at: At) -> Array:
            slow = at.processes["slow"] / at.inputs["drag"] if processes else 0.0
            return extrapolated_log_density(x, at.inputs) + settings.fluctuation(x) + slow

        def scatter(x: State, at: At) -> Array:
            return settings.noise.std(at.inputs["drag"]) / at.inputs["drag"]

        processes = {}
        if (slow := resolve(record.slow)) is not None:
            processes["slow"] = GaussMarkov(jnp.max(slow.std), slow.time)  # type: ignore
        start = jax.tree.map(lambda leaf: leaf[0], reference.history(air))
        model = Model(
            Gaussian(start, factor=settings.prior_factor(reference)),
            Continuous(
                rate,
                noise=Noise(std=settings.process_noise),
                inputs="linear",
                divide=False,
            ),
            {"density": Sensor(log_density, noise=Noise(std=scatter))},
            processes=processes or None,
        )
        # Log density, expanded about the first solution. Being linear in the state, it keeps a
        # single pass of the filter steady even where the readings are mostly noise.
        readings = jnp.log(reference.density) + record.deceleration / reference.drag - 1
        higher = jnp.arange(readings.size) < jnp.argmax(reference.supported)
        data = Data(
            record.time,
            {"density": jnp.where(reference.supported | higher, readings, jnp.nan)},
            reference.inputs | {"geopotential_rate": reference.geopotential_rate},
        )
        return -filter(model, data, throw=False).log_likelihood
