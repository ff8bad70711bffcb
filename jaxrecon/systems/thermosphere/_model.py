"""A pass as a model and data for the engine.

The state holds the profile's parameters. Three processes of unit variance stand beside it: the
vehicle's constant error, the readings' bias, and the density's departure along the track.
A state with `density` is the paper's; one with `log_density` also has breakpoints.
"""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import erf
from jaxtyping import Array, ArrayLike

from jaxrecon.components import Constant, Matern32
from jaxrecon.estimation import Estimate
from jaxrecon.model import At, Data, Gaussian, Model, Noise, Sensor
from jaxrecon.systems.thermosphere._atmosphere import Thermosphere, polygon
from jaxrecon.systems.thermosphere._passes import Pass

State = dict[str, Array]

SENSOR = "drag"
_NORMAL_QUARTILE = 0.6745
_COLUMNS = [f.name for f in dataclasses.fields(Pass) if f.name not in ("time", "reading", "axes")]


def paper_parameters(atmosphere: Thermosphere) -> tuple[State, State]:
    """The mean and sigma of the paper's X."""
    names = ("density", "temperature", "slope")
    return (
        {name: getattr(atmosphere, name) for name in names},
        {name: getattr(atmosphere, f"{name}_std") for name in names},
    )


def log_parameters(atmosphere: Thermosphere) -> tuple[State, State]:
    """The same in logarithms, in which the profile is far nearer linear, with slope changes."""
    mean, std = paper_parameters(atmosphere)
    for name in ("density", "temperature"):
        std[f"log_{name}"] = std.pop(name) / mean[name]
        mean[f"log_{name}"] = jnp.log(mean.pop(name))
    if atmosphere.knots.size:
        mean["slope_change"] = jnp.zeros_like(atmosphere.knots)
        std["slope_change"] = jnp.full_like(atmosphere.knots, atmosphere.slope_change_std)
    return mean, std


def shape_at(x: State, altitude: Array, atmosphere: Thermosphere) -> tuple[Array, Array]:
    """log(density / reference density), and temperature, under either form of the state."""
    temperature = x["temperature"] if "temperature" in x else jnp.exp(x["log_temperature"])
    changes = x.get("slope_change", jnp.zeros(0))
    slopes = x["slope"] + jnp.sum(jnp.tri(changes.size + 1, changes.size, -1) * changes, axis=1)
    return polygon(altitude, atmosphere, temperature, slopes, atmosphere.knots[: changes.size])


def air_at(x: State, altitude: Array, atmosphere: Thermosphere) -> tuple[Array, Array]:
    """Density and temperature of the smooth profile."""
    shape, temperature = shape_at(x, altitude, atmosphere)
    if "density" in x:
        return x["density"] * jnp.exp(shape), temperature
    return jnp.exp(x["log_density"] + shape), temperature


def paper_model(reading: "Reading") -> Model:
    """Altitude, speed and the drag factor are uncertain inputs; constant errors are considered."""
    model = _model(paper_parameters(reading.atmosphere), _InstrumentNoise(reading), consider=True)
    return model.replace(input_noise=Noise(std=_input_noise))


def whole_pass_model(reading: "Reading") -> Model:
    """The inputs' white errors count as noise of the reading.

    As uncertain inputs they would be solved for at each relinearisation, which biases density by
    about their relative variance.
    """
    return _model(log_parameters(reading.atmosphere), _WholeNoise(reading), consider=False)


def _model(parameters: tuple[State, State], noise: Any, consider: bool) -> Model:
    (mean, std), unit = parameters, Constant(1.0, consider=consider)
    time = noise.reading.atmosphere.correlation_time  # of the waves, which are smooth
    departure = Matern32(1.0, time)  # type: ignore[call-arg, arg-type]
    return Model(
        Gaussian(mean, std=std),
        sensors={SENSOR: Sensor(noise.reading, noise=Noise(std=noise))},
        processes={"vehicle_error": unit, "bias": unit, "departure": departure},
    )


def reading_of(model: Model) -> "Reading":
    return model.sensors[SENSOR].noise.std.reading


@eqx.filter_jit
def pass_data(passes: Pass) -> Data:
    if passes.time.ndim > 1:
        return jax.vmap(pass_data)(passes)
    return Data(passes.time, {SENSOR: passes.reading}, inputs=_inputs(passes))


def pass_of(model: Model, data: Data) -> Pass:
    """The passes behind `data`, with their noise as the model scales it."""
    reading, columns = reading_of(model), {name: data.inputs[name] for name in _COLUMNS}
    columns["reading_std"] *= reading.noise_scale
    return Pass(time=data.time, reading=data.readings[SENSOR], axes=reading.axes, **columns)


def final_state(estimate: Estimate) -> State:
    """The parameters and the constant errors, of which the last step has all that is known."""
    errors = {name: estimate.errors[name].mean for name in ("vehicle_error", "bias")}
    return jax.tree.map(lambda history: history[-1], estimate.mean | errors)


def fitted(
    x: State, atmosphere: Thermosphere, one: Pass, estimate: Estimate | None = None
) -> tuple[Array, Array]:
    """The readings that the smooth profile implies, and the scatter expected about them.

    They have any further error of the sensor that `estimate` found.
    """
    x, reading = x | {"departure": jnp.zeros(())}, Reading(atmosphere, 1.0, one.axes)

    def at(row: dict[str, Array]) -> tuple[Array, Array]:
        mean, by_state = jax.value_and_grad(lambda x: reading.moments(x, row)[0])(x)
        return mean, jnp.hypot(reading.scatter(x, row), by_state["departure"])

    mean, scatter = jax.vmap(at)(_inputs(one))
    errors = {} if estimate is None else estimate.errors
    return mean + (errors[SENSOR].mean if SENSOR in errors else 0), scatter


def misfit(one: Pass, mean: Array, scatter: Array) -> tuple[Array, Array]:
    """Robust sigmas of the strong and of the weak readings' residuals, over those expected."""
    residual, is_strong = (one.reading - mean) / scatter, mean > 5 * one.reading_std
    strong, weak = jnp.where(is_strong, residual, jnp.nan), jnp.where(is_strong, jnp.nan, residual)
    weak -= jnp.nanmedian(weak)  # an offset that they share is no scatter
    strong, weak = jnp.nanmedian(jnp.abs(jnp.stack([strong, weak])), axis=1) / _NORMAL_QUARTILE
    return strong, weak


def _inputs(one: Pass) -> dict[str, Array]:
    return {name: getattr(one, name) for name in _COLUMNS}


class Reading(eqx.Module):
    """The expected reading: eq 8, and for three axes the bias of their root sum square."""

    atmosphere: Thermosphere
    noise_scale: ArrayLike
    axes: int = eqx.field(static=True)

    def __call__(self, x: State, at: At) -> Array:
        return self.moments(x | at.processes, at.inputs)[0]

    def moments(self, x: State, row: dict[str, Array]) -> tuple[Array, Array]:
        """The reading's mean, and the sigma of its noise."""
        density, _ = air_at(x, row["altitude"], self.atmosphere)
        log_error = (
            row["constant_error"] * x["vehicle_error"]
            + self.atmosphere.variability * x["departure"]
        )
        drag = row["drag_factor"] * row["speed"] ** 2 * density * jnp.exp(log_error)
        drag, noise = drag + row["bias_std"] * x["bias"], row["reading_std"] * self.noise_scale
        if self.axes == 1:
            return drag, noise
        mean, std = norm_moments(drag / noise)
        return mean * noise, std * noise

    def scatter(self, x: State, row: dict[str, Array]) -> Array:
        """The sigma of all that is new at each reading: its noise, and the inputs' errors."""

        def effect(name: str, std: Array) -> Array:
            moved = jax.jvp(lambda to: self.moments(x, row | {name: to})[0], (row[name],), (std,))
            return moved[1]

        effects = [effect(name, std) for name, std in _input_std(row).items()]
        return jnp.linalg.norm(jnp.array([self.moments(x, row)[1], *effects]))


def norm_moments(signal: Array) -> tuple[Array, Array]:
    """Mean and sigma of the length of a vector of length `signal` plus unit noise on three axes."""
    signal = jnp.abs(signal)
    weak, strong = signal < 1e-2, signal > 8  # past 8 the Gaussian tails are below rounding
    middle, large = jnp.clip(signal, 1e-2, 8), jnp.maximum(signal, 8)
    root = math.sqrt(2 / math.pi)
    mean = root * jnp.exp(-(middle**2) / 2) + (middle + 1 / middle) * erf(middle / math.sqrt(2))
    mean = jnp.where(weak, root * (2 + signal**2 / 3 - signal**4 / 60), mean)
    variance = jnp.where(strong, 1 - 1 / large**2, signal**2 + 3 - mean**2)
    return jnp.where(strong, large + 1 / large, mean), jnp.sqrt(variance)


class _InstrumentNoise(eqx.Module):
    reading: Reading

    def __call__(self, x: State, at: At) -> Array:
        return self.reading.moments(x | at.processes, at.inputs)[1]


class _WholeNoise(eqx.Module):
    reading: Reading

    def __call__(self, x: State, at: At) -> Array:
        return self.reading.scatter(x | at.processes, at.inputs)


def _input_noise(x: State, at: At) -> dict[str, Array]:
    return _input_std(at.inputs)


def _input_std(row: dict[str, Array]) -> dict[str, Array]:
    """The sigmas of the paper's Y."""
    return {
        "altitude": row["altitude_std"],
        "speed": row["speed_std"],
        "drag_factor": row["white_error"] * row["drag_factor"],
    }
