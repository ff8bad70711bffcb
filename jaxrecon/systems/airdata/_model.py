"""Karlgaard's hybrid air data filter, as a model for the engine.

Departures from the paper: density and pressure are carried as logarithms, since Euler steps of
equation 8 drift by a percent or two; the wind's error stretches and turns the airspeed, where a
plain sum biases the density; the navigation error is a constant draw times the root of its
covariance, which keeps the joint covariance positive; the prior atmosphere's error is correlated;
and the residual errors of the pressure and aerodynamic models are considered.
"""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.model import At, Data, Discrete, Gaussian, Model, Noise, Sensor, as_arrays, resolve
from jaxrecon.physics.aero_database import AERO_PARAMETERS, OTHER_PARAMETERS
from jaxrecon.physics.planets import Planet
from jaxrecon.systems.airdata._loads import AirDataVehicle, Loads
from jaxrecon.systems.airdata._navigation import Navigation
from jaxrecon.systems.airdata._ports import DRIFT_TIME, Ports
from jaxrecon.systems.airdata._prior import PriorAtmosphere
from jaxrecon.systems.airdata._sensors import (
    LoadNoise,
    LoadReadings,
    PortReadings,
    State,
    prior_pressure,
    prior_profile,
    prior_profile_std,
)

Method = Literal["hybrid", "fads", "sads"]


class _Choice(NamedTuple):
    sensors: tuple[str, ...]
    solved: tuple[str, ...]  # besides the atmosphere; every other state is considered


_ATMOSPHERE = ("log_density", "log_pressure", "wind_error")
METHODS = {
    "hybrid": _Choice(("pressures", "loads"), ("aero", "port_bias", "port_scale")),
    "fads": _Choice(("pressures",), ()),
    "sads": _Choice(("loads",), ()),
}
_RESIDUAL_LENGTH = 1.5  # the change in log Mach over which a model's residual error decorrelates
# The prior's pressure is used at the end of the path. At the start it is loosened by this factor,
# so that it is not counted twice.
_LOOSE_START = 3.0


class Setup(eqx.Module):
    """All that is known before the flight. `fads` needs no vehicle, and `sads` no ports."""

    planet: Planet
    prior: PriorAtmosphere
    ports: Ports | None = None
    vehicle: AirDataVehicle | None = None


class AirDataRecord(eqx.Module):
    """What was measured, at the filter's times. NaN marks a missing reading."""

    time: Float[ArrayLike, " steps"]
    navigation: Navigation
    pressures: Float[ArrayLike, "steps ports"] | None = None
    loads: Loads | None = None


def build(setup: Setup, record: AirDataRecord, method: Method = "hybrid") -> tuple[Model, Data]:
    """The model and data of one method, for `filter`, `smooth`, `tune` or `error_budget`.

    The states are `log_density`, `log_pressure`, `wind_error` (from the prior's wind), `aero`
    (Table 2's 14), `port_bias` and `port_scale`; and, always considered, `navigation`,
    `other_aero`, `mass`, `aero_residual` and `port_residual`. A method leaves out the states that
    none of its sensors feels. `air_data` turns a state into the free stream.
    """
    setup, record = as_arrays((setup, record), "the setup or the record")
    choice = _choose(setup, record, method)
    inputs, profile, profile_std = _along_path(setup, record)
    start = profile_std[0] * jnp.array([_LOOSE_START, _LOOSE_START, 1.0, 1.0, 1.0])
    mean = {"log_density": profile[0, 0], "log_pressure": profile[0, 1]}
    std = {"wind_error": start[2:], "navigation": jnp.ones(7)}
    sensors, readings, drifts = {}, {}, {}

    if "pressures" in choice.sensors:
        assert setup.ports is not None
        ports, each = resolve(setup.ports), jnp.ones(len(setup.ports.names))
        std |= {"port_bias": ports.bias_std * each, "port_scale": ports.scale_std * each}
        std["port_residual"] = each
        measure = PortReadings(setup.ports.distribution)
        sensors["pressures"] = Sensor(measure, noise=Noise(std=setup.ports.noise))
        drifts = {"port_bias": setup.ports.bias_drift, "port_scale": setup.ports.scale_drift}
        readings["pressures"] = ports.usable(jnp.asarray(record.pressures))

    if "loads" in choice.sensors:
        assert setup.vehicle is not None and record.loads is not None
        std["aero"] = jnp.full(len(AERO_PARAMETERS), 1 / 3)
        std["other_aero"] = jnp.full(len(OTHER_PARAMETERS), 1 / 3)
        std |= {"aero_residual": jnp.ones(6), "mass": jnp.ones(())}
        noise = Noise(std=LoadNoise(setup.vehicle))
        sensors["loads"] = Sensor(LoadReadings(setup.vehicle), noise=noise)
        readings["loads"], inputs["load_std"] = record.loads.value, record.loads.std

    if setup.prior.correlated:
        sensors["prior"] = Sensor(prior_pressure, noise=Noise(std=setup.prior.pressure_std))
        readings["prior"] = jnp.full(len(profile), jnp.nan).at[-1].set(profile[-1, 1])
    else:
        sensors["prior"] = Sensor(prior_profile, noise=Noise(std=prior_profile_std))
        readings["prior"], inputs["profile_std"] = profile, profile_std

    mean = {name: jnp.zeros_like(size) for name, size in std.items()} | mean
    factor = _factors(start[1], resolve(setup.prior.temperature_std), std)
    model = Model(
        prior=Gaussian(mean, factor=factor),
        dynamics=Discrete(_step, noise=Noise(factor=_Walks(drifts))),
        sensors=sensors,
        consider=[name for name in mean if name not in _ATMOSPHERE + choice.solved],
    )
    return model, Data(record.time, readings, inputs)


def _choose(setup: Setup, record: AirDataRecord, method: str) -> _Choice:
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    choice, steps = METHODS[method], np.size(record.time)
    shapes = {"navigation.state": (record.navigation.state, 9)}
    if "pressures" in choice.sensors:
        if setup.ports is None or record.pressures is None:
            raise ValueError(f"{method} needs setup.ports and record.pressures")
        shapes["pressures"] = (record.pressures, len(setup.ports.names))
    if "loads" in choice.sensors:
        if setup.vehicle is None or record.loads is None:
            raise ValueError(f"{method} needs setup.vehicle and record.loads")
        shapes["loads.value"] = (record.loads.value, 6)
    for name, (array, columns) in shapes.items():
        if (shape := np.shape(array)) != (steps, columns):
            raise ValueError(f"record.{name} must have shape {(steps, columns)}, not {shape}")
    return choice


def _along_path(setup: Setup, record: AirDataRecord) -> tuple[dict[str, Array], Array, Array]:
    """The model's inputs, and the prior atmosphere with its sigmas, at each step."""
    prior, gas = resolve(setup.prior), setup.planet.gas
    time, navigation = jnp.asarray(record.time), jnp.asarray(record.navigation.state)
    altitude, gravity = record.navigation.altitude_and_gravity(setup.planet)
    factor, profile = record.navigation.error_factor(), prior.profile(altitude)

    def change(history: Array) -> Array:
        return jnp.diff(history, axis=0, append=history[-1:])

    level = jnp.linalg.norm(navigation[:, 3:5], axis=1) * change(time) / prior.correlation_distance
    lengths = jnp.hypot(change(altitude) / prior.correlation_height, level)
    # Temperature enters as log(R T) = log(p / rho), which needs no molar mass.
    log_rt, wind = profile[:, 1] - profile[:, 0], profile[:, 2:]
    if prior.correlated:
        decay, wind_forcing = jnp.exp(-lengths), jnp.zeros_like(wind)
        temperature_forcing = change(log_rt) + (1 - decay) * log_rt
    else:  # random walks, which do not follow the prior
        decay, temperature_forcing, wind_forcing = jnp.ones_like(time), 0 * log_rt, -change(wind)
    spread = jnp.append(prior.temperature_std, jnp.asarray(prior.wind_std))
    log_mach = jnp.log(jnp.linalg.norm(navigation[:, 3:6], axis=1)) - log_rt / 2
    residual_lengths = jnp.abs(change(log_mach)) / _RESIDUAL_LENGTH
    each = jnp.ones_like(time)
    inputs = {
        "radius": navigation[:, 0],
        "altitude": altitude,
        "velocity": navigation[:, 3:6],
        "attitude": jnp.unwrap(navigation[:, 6:], axis=0),
        "prior_wind": wind,
        "navigation_factor": factor,
        "rise": change(altitude),
        # From the descent rate: the radius's sigma says little of how its error changes.
        "rise_factor": -(factor[:, 3] + change(factor[:, 3]) / 2) * change(time)[:, None],
        "gravity": gravity + change(gravity) / 2,
        "gas_constant": gas.gas_constant(altitude) * each,
        "heat_capacity_ratio": gas.heat_capacity_ratio * each,
        "decay": decay,
        "temperature_forcing": temperature_forcing,
        "wind_forcing": wind_forcing,
        "air_walk": spread * _markov_noise(lengths)[:, None],
        "pressure_walk": prior.pressure_std * _markov_noise(level),
        "residual_decay": jnp.exp(-residual_lengths),
        "residual_walk": _markov_noise(residual_lengths),
    }
    return inputs, profile, prior.profile_std(altitude)


def _markov_noise(lengths: Array) -> Array:
    """The noise that keeps a unit Markov process steady over so many correlation lengths."""
    moved = lengths > 0
    return moved * jnp.sqrt(-jnp.expm1(-2 * jnp.where(moved, lengths, 1.0)))


def _step(x: State, at: At) -> State:
    """Equation 7 over one step, with temperature and wind drawn towards the prior's."""
    given = at.inputs
    log_rt = x["log_pressure"] - x["log_density"]
    next_log_rt = given["decay"] * log_rt + given["temperature_forcing"]
    rise = given["rise"] + jnp.sum(given["rise_factor"] * x["navigation"])
    scale_heights = given["gravity"] * rise * jnp.exp(-(log_rt + next_log_rt) / 2)
    faded = {name: given["residual_decay"] * x[name] for name in _residuals(x)}
    return {
        **x,
        **faded,
        "log_density": x["log_pressure"] - scale_heights - next_log_rt,
        "log_pressure": x["log_pressure"] - scale_heights,
        "wind_error": given["decay"] * x["wind_error"] + given["wind_forcing"],
    }


def _residuals(x: State) -> list[str]:
    return [name for name in ("aero_residual", "port_residual") if name in x]


def _factors(pressure_std: ArrayLike, temperature_std: ArrayLike, std: State) -> dict[Any, Array]:
    """Independent errors of pressure, temperature and other states, as covariance factors."""
    air = jnp.array([[pressure_std, temperature_std], [pressure_std, 0.0]])
    others = {name: jnp.diag(jnp.atleast_1d(sigmas)) for name, sigmas in std.items()}
    return {("log_density", "log_pressure"): air, **others}


class _Walks(eqx.Module):
    drifts: dict[str, Any]

    def __call__(self, x: State, at: At) -> dict[Any, Array]:
        std = {name: jnp.full_like(x[name], at.inputs["residual_walk"]) for name in _residuals(x)}
        std["wind_error"] = at.inputs["air_walk"][1:]
        for name, drift in self.drifts.items():
            std[name] = jnp.full_like(x[name], jnp.sqrt(at.dt / DRIFT_TIME)) * jnp.asarray(drift)
        return _factors(at.inputs["pressure_walk"], at.inputs["air_walk"][0], std)
