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

from jaxrecon.components import GaussMarkov, Matern32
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

    @property
    def processes(self) -> dict[str, Any]:
        """The logarithm of the drag over its steady value."""
        return {"unsteady_drag": Matern32(self.unsteadiness, 3**0.5 * UNSTEADY_MEMORY)}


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
            return air.rate(x, at.inputs["geopotential_rate"], at.inputs)

        def log_density(x: State, at: At) -> Array:
            slow = at.processes.get("slow", 0.0) / at.inputs["drag"]
            return extrapolated_log_density(x, at.inputs) + at.processes["unsteady_drag"] + slow

        def scatter(x: State, at: At) -> Array:
            return settings.noise.std(at.inputs["drag"]) / at.inputs["drag"]

        processes = settings.processes
        if (slow := resolve(record.slow)) is not None:
            processes["slow"] = GaussMarkov(jnp.max(slow.std), slow.time)
        start = jax.tree.map(lambda leaf: leaf[0], reference.history(air))
        model = Model(
            Gaussian(start, factor=air.prior_factor(reference.travel_rate[reference.top])),
            Continuous(
                rate,
                noise=Noise(std=lambda x, at: air.noise(at.inputs)),
                inputs="linear",
                divide=False,
            ),
            {"density": Sensor(log_density, noise=Noise(std=scatter))},
            processes=processes,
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
