"""What a state says of the free stream, and what each sensor should read (equation 5)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrecon.model import At
from jaxrecon.physics.surface_pressure import NewtonianPressures, PressureTable, flow_angles
from jaxrecon.systems.airdata._loads import AirDataVehicle
from jaxrecon.systems.airdata._navigation import to_body

State = dict[str, Array]
UNITS = {  # in which the outputs of `air_data` are shown
    **dict.fromkeys(("radius", "altitude"), "m"),
    "speed": "m/s",
    "density": "kg/m^3",
    "pressure": "Pa",
    "temperature": "K",
    "dynamic_pressure": "Pa",
    "mach": "",
    **dict.fromkeys(("alpha", "beta"), "deg"),
    **dict.fromkeys(("wind_north", "wind_east", "wind_down"), "m/s"),
}
_IS_FORCE = np.arange(6) < 3


def air_data(x: State, at: At) -> dict[str, Array]:
    """The free stream of a state, by name; for `Estimate.derive` and `error_budget`."""
    flow, rise = _free_stream(x, at), _navigation_error(x, at)[0]
    alpha, beta = flow_angles(flow.direction)
    return {
        "radius": at.inputs["radius"] + rise,
        "altitude": at.inputs["altitude"] + rise,
        "speed": flow.speed,
        "density": flow.density,
        "pressure": flow.pressure,
        "temperature": flow.pressure / (flow.density * at.inputs["gas_constant"]),
        "wind_north": flow.wind[0],
        "wind_east": flow.wind[1],
        "wind_down": flow.wind[2],
        "alpha": alpha,
        "beta": beta,
        "mach": flow.mach,
        "dynamic_pressure": flow.dynamic_pressure,
    }


class _FreeStream(NamedTuple):
    density: Array
    pressure: Array
    wind: Array
    speed: Array
    direction: Array
    mach: Array
    dynamic_pressure: Array


def _navigation_error(x: State, at: At) -> Float[Array, "7"]:
    return jnp.sum(at.inputs["navigation_factor"] * x["navigation"], axis=1)


def _free_stream(x: State, at: At) -> _FreeStream:
    given, error = at.inputs, _navigation_error(x, at)
    speed, heading = _stretch_and_turn(
        given["velocity"] - given["prior_wind"], error[1:4] - x["wind_error"]
    )
    wind = given["velocity"] + error[1:4] - speed * heading
    direction = to_body(given["attitude"] + error[4:], heading)
    density, pressure = jnp.exp(x["log_density"]), jnp.exp(x["log_pressure"])
    mach = speed / jnp.sqrt(given["heat_capacity_ratio"] * pressure / density)
    return _FreeStream(density, pressure, wind, speed, direction, mach, density * speed**2 / 2)


def _stretch_and_turn(
    velocity: Float[Array, "3"], change: Float[Array, "3"]
) -> tuple[Float[Array, ""], Float[Array, "3"]]:
    """The size and direction of `velocity + change`, to first order in `change`.

    The sensors cannot tell thinner air from a lower airspeed. With the log of the speed linear in
    the state, that blind direction is the same wherever the filter linearises. With a plain sum it
    turns at each update, and the filter mistakes the turning for information: at 8 Hz that put
    density several per cent too high.
    """
    speed = jnp.sqrt(jnp.sum(velocity**2))
    stretch = jnp.sum(change * velocity) / speed**2
    turned = (1 - stretch) * velocity + change
    return speed * jnp.exp(stretch), turned / jnp.sqrt(jnp.sum(turned**2))


class PortReadings(eqx.Module):
    distribution: NewtonianPressures | PressureTable

    def __call__(self, x: State, at: At) -> Float[Array, " ports"]:
        flow, distribution = _free_stream(x, at), self.distribution
        coefficient = distribution(flow.direction, flow.mach, at.inputs["heat_capacity_ratio"])
        # The symmetric root of a correlation of one half between every two ports.
        own = x["port_residual"]
        shared = (own + (np.sqrt(1 + own.size) - 1) * own.mean()) / np.sqrt(2)
        impact = flow.dynamic_pressure * coefficient * (1 + distribution.uncertainty * shared)
        return (flow.pressure + impact) * (1 + x["port_scale"]) + x["port_bias"]


class LoadReadings(eqx.Module):
    """The force and moment of equations 3 and 4, as `aerodynamic_loads` reports them."""

    vehicle: AirDataVehicle

    def __call__(self, x: State, at: At) -> Float[Array, "6"]:
        flow, vehicle = _free_stream(x, at), self.vehicle
        coefficients = vehicle.aerodynamics(
            flow.direction,
            flow.mach,
            jnp.asarray(vehicle.centre_of_mass) / vehicle.diameter,
            jnp.concatenate([x["aero"], x["other_aero"]]),
            x["aero_residual"],
            # The blend is a convention: the filter must not read Mach number from its slope.
            blend_mach=jax.lax.stop_gradient(flow.mach),
        )
        return _per_coefficient(vehicle, x, at) * coefficients


class LoadNoise(eqx.Module):
    vehicle: AirDataVehicle

    def __call__(self, x: State, at: At) -> Float[Array, "6"]:
        database = self.vehicle.aerodynamics
        scatter = jnp.where(_IS_FORCE, database.force_scatter, database.moment_scatter)
        return jnp.hypot(at.inputs["load_std"], scatter * _per_coefficient(self.vehicle, x, at))


def _per_coefficient(vehicle: AirDataVehicle, x: State, at: At) -> Float[Array, "6"]:
    # The force was worked out from the acceleration with the nominal mass.
    nominal_over_true = 1 / (1 + vehicle.mass_std / vehicle.mass * x["mass"])
    force = _free_stream(x, at).dynamic_pressure * vehicle.area
    return force * jnp.where(_IS_FORCE, nominal_over_true, vehicle.diameter)


def prior_profile(x: State, at: At) -> Float[Array, "5"]:
    """The atmosphere at the navigated altitude, which is where the prior was looked up."""
    inverse_height = at.inputs["gravity"] * jnp.exp(x["log_density"] - x["log_pressure"])
    logs = jnp.stack([x["log_density"], x["log_pressure"]])
    logs += inverse_height * _navigation_error(x, at)[0]
    return jnp.concatenate([logs, at.inputs["prior_wind"] + x["wind_error"]])


def prior_profile_std(x: State, at: At) -> Float[Array, "5"]:
    return at.inputs["profile_std"]


def prior_pressure(x: State, at: At) -> Array:
    return prior_profile(x, at)[1]
