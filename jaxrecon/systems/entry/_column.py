"""The atmosphere along a trajectory that is held fixed: a small model to learn the noise on.

Sensor noise and the atmosphere's roughness show in the fine structure of the readings, which the
slow errors of the trajectory do not touch. So they can be learned from five states, in a
fraction of the time that the full model would take.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrecon.estimation import filter
from jaxrecon.model import At, Continuous, Data, Free, Gaussian, Model, Noise, Sensor
from jaxrecon.physics.planets import Planet, Scalar
from jaxrecon.studies import Fit, minimize
from jaxrecon.systems.entry._air import AirModel, State, extrapolated_log_density
from jaxrecon.systems.entry._markov import unsteady_noise, unsteady_rate
from jaxrecon.systems.entry._setup import climb, length
from jaxrecon.systems.entry._signal import LEAST_SIGNAL_TO_NOISE, Mask, SensorNoise, Series, Signal

HORIZONTAL_SCALE = 100.0  # air changes as much over this many scale heights along as over one up

# The fit is led by the finest scales, where air may be smooth. But temperature's errors come from
# whole scale heights, over which the lapse rate of measured atmospheres changes by at least this.
# With less, the smoother would claim to tell wind, lift and C_A from the shape of the profile.
SMOOTHEST = 0.1
FIRST_UNSTEADINESS = 1e-3  # the least that its fit starts from


class Column(eqx.Module):
    """A first solution for the air along the path, to start from and to scale noise by.

    Attributes:
        readings: axial deceleration, NaN where there is none.
        level: the deceleration that `density` would cause: smooth and positive.
        pace, above: the inputs that an `AirModel` needs.
        top: the row from which the air is estimated; above it, it is extrapolated.
        supported: the rows at which a smoother can tell the atmosphere from the noise.
    """

    time: Series
    readings: Series
    level: Series
    density: Series
    pressure: Series
    climb: Series
    pace: Series
    above: Series
    top: Int[Array, ""]
    supported: Mask

    @property
    def inputs(self) -> dict[str, Series]:
        compression = -self.climb * self.density / self.pressure
        air = {"compression": compression, "pace": self.pace, "above": self.above}
        return air | {"level": self.level}

    def history(self, air: AirModel) -> State:
        """The leaves of the air and of the unsteady drag, at every row."""
        rows = jnp.maximum(jnp.arange(self.time.size), self.top)
        state = air.state(self.density[rows], self.pressure[rows], self.climb[rows])
        return state | {"unsteady": jnp.zeros((rows.size, 2))}


def make_column(
    planet: Planet,
    time: Series,
    readings: Series,
    signal: Signal,
    floor: Scalar,
    position: Float[Array, "steps 3"],
    velocity: Float[Array, "steps 3"],
    sensitivity: Series,
    density: Series,
    pressure: Series,
) -> Column:
    """From a planet-fixed trajectory, deceleration per unit density, and positive air along it."""
    rows = jnp.arange(time.size)
    rise = jax.vmap(climb, (None, 0, 0))(planet, position, velocity)
    weight = length(jax.vmap(planet.effective_gravity)(position))
    pace = jnp.hypot(rise, weight * length(velocity) / HORIZONTAL_SCALE) * density / pressure
    level = density * sensitivity

    read = ~jnp.isnan(readings)
    usual_step = jnp.nanmedian(jnp.where(read[1:] & read[:-1], jnp.diff(time), jnp.nan))
    per_scale_height = 1 / (pace * jnp.nan_to_num(usual_step, nan=jnp.inf))

    def detectable(samples: Array) -> Mask:
        least = LEAST_SIGNAL_TO_NOISE * floor / jnp.sqrt(jnp.maximum(samples, 1))
        return (rows >= jnp.argmax(read)) & (signal.strong | (level > least))

    top = jnp.argmax(detectable(per_scale_height))
    geopotential = jax.vmap(planet.geopotential)(position)
    above = jnp.where(rows < top, jnp.maximum(geopotential - geopotential[top], 0), 0.0)
    # Lower down, a weak reading means that the vehicle has left the atmosphere again.
    faded = read & ~signal.strong & (rows > signal.top)
    supported = detectable(per_scale_height / 20) & ~faded
    return Column(time, readings, level, density, pressure, rise, pace, above, top, supported)


class Settings(eqx.Module):
    """What the Bayesian method can learn from the data, and the random processes that they set.

    Without its `unsteadiness`, a wobbling capsule's drag would pass for rough air, and whatever
    else ripples in step with the wobble would be bent to explain it.
    """

    noise: SensorNoise
    air: AirModel
    unsteadiness: Scalar

    def prior_factor(self, column: Column) -> dict[Any, Array]:
        return self.air.prior_factor(column.pace[column.top]) | {"unsteady": jnp.eye(2)}

    def rate(self, x: State, climb: Array, at: At) -> State:
        return self.air.rate(x, climb, at.inputs) | {"unsteady": unsteady_rate(x["unsteady"], at)}

    def process_noise(self, x: State, at: At) -> State:
        return self.air.noise(at.inputs) | {"unsteady": unsteady_noise(at)}

    def fluctuation(self, x: State) -> Array:
        """The logarithm of the drag over its steady value."""
        return self.unsteadiness * x["unsteady"][0]


def learn(column: Column, start: Settings, at_rest: Scalar, **options: Any) -> Fit:
    """Maximum likelihood `Settings`, as `.model` of the fit. `options` go to `minimize`."""
    options = {"tolerance": 1e-6} | options
    return minimize(_Misfit(column), _free(start, at_rest), **options)


def _free(start: Settings, at_rest: Scalar) -> Settings:
    def free(name: str, value: Scalar, least_start: Scalar, lower: Scalar = 0.0) -> Any:
        return Free(jnp.maximum(value, least_start), lower=lower, name=name)

    # A coarsely quantised sensor reads a constant in vacuum, which looks like no noise at all.
    floor = free("noise", start.noise.floor, 0.0, lower=at_rest / 10)
    return Settings(
        SensorNoise(floor, free("relative_noise", start.noise.fraction, 1e-4)),
        type(start.air)(free("roughness", start.air.roughness, 2 * SMOOTHEST, lower=SMOOTHEST)),
        free("unsteadiness", start.unsteadiness, FIRST_UNSTEADINESS),
    )


class _Misfit(eqx.Module):
    column: Column

    def __call__(self, settings: Settings) -> Array:
        column, along = self.column, _AlongColumn(settings)
        start = jax.tree.map(lambda leaf: leaf[0], column.history(settings.air))
        noise = Noise(std=settings.process_noise)
        model = Model(
            prior=Gaussian(start, factor=settings.prior_factor(column)),
            dynamics=Continuous(along.rate, noise=noise, inputs="linear"),
            sensors={"density": Sensor(along.log_density, noise=Noise(std=along.scatter))},
        )
        # Log density, expanded about the first solution. Being linear in the state, it keeps a
        # single pass of the filter steady even where the readings are mostly noise.
        readings = jnp.log(column.density) + column.readings / column.level - 1
        usable = column.supported | (jnp.arange(column.time.size) < jnp.argmax(column.supported))
        data = Data(
            column.time,
            {"density": jnp.where(usable, readings, jnp.nan)},
            column.inputs | {"climb": column.climb},
        )
        return -filter(model, data, throw=False).log_likelihood


class _AlongColumn(eqx.Module):
    settings: Settings

    def rate(self, x: State, at: At) -> State:
        return self.settings.rate(x, at.inputs["climb"], at)

    def log_density(self, x: State, at: At) -> Array:
        return extrapolated_log_density(x, at.inputs) + self.settings.fluctuation(x)

    def scatter(self, x: State, at: At) -> Array:
        return self.settings.noise.std(at.inputs["level"]) / at.inputs["level"]
