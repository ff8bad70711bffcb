"""The atmosphere as part of a filter's state: models A, B and C of the IPPW 2019 slides.

Each has the leaves `log_density` and `log_pressure`, with pressure in hydrostatic balance, and
they differ in what they assume of density. They depart from the slides in three ways. Logarithms
replace density and pressure, which span ten decades. B's rate and C's lapse are states, as neither
is constant. Noise is per scale height travelled, not per second, so that one setting suits any
planet and entry angle.

None knows how the vehicle moves. Each row of `Data.inputs` must hold, from a first solution,
`log_pressure_rate`; `travel_rate`, the scale heights travelled per second; and `above_top`, the
geopotential above the top of the usable atmosphere. Up there the state waits, holding its values
for the top, and the air is extrapolated isothermally from it.
"""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

State = dict[str, Array]
Inputs = dict[str, Array]

# The prior is centred on the direct method's answer, and so must be wide enough to say nothing.
LOG_DENSITY_STD = 3.0
LAPSE_MEMORY = 5.0  # scale heights: a thermosphere or a troposphere keeps its slope for that long


def density_and_pressure(x: State, inputs: Inputs) -> tuple[Array, Array]:
    log_density = extrapolated_log_density(x, inputs)
    return jnp.exp(log_density), jnp.exp(log_density + x["log_pressure"] - x["log_density"])


def extrapolated_log_density(x: State, inputs: Inputs) -> Array:
    return x["log_density"] - inputs["above_top"] * jnp.exp(x["log_density"] - x["log_pressure"])


class AirModel(eqx.Module):
    """How the air changes along the path. `roughness` scales its noise, and may be `Free`."""

    roughness: eqx.AbstractVar[Any]

    def state(self, density: Array, pressure: Array, geopotential_rate: Array) -> State:
        """The leaves for this air, isothermal, at this rate of change of geopotential."""
        return {"log_density": jnp.log(density), "log_pressure": jnp.log(pressure)} | self._extra(
            -geopotential_rate * density / pressure
        )

    def prior_factor(self, travel_rate: Array) -> dict[Any, Array]:
        """Blocks for `Gaussian(factor=)`, given the travel rate at the top."""
        log_temperature_std, extra = self._prior_std(travel_rate)
        pair = jnp.array([[LOG_DENSITY_STD, 0.0], [LOG_DENSITY_STD, log_temperature_std]])
        return {("log_density", "log_pressure"): pair, **extra}

    def rate(self, x: State, geopotential_rate: Array, inputs: Inputs) -> State:
        """The leaves' rates, while geopotential changes at the rate `geopotential_rate`."""
        log_pressure_rate = -geopotential_rate * jnp.exp(x["log_density"] - x["log_pressure"])
        rates = self._rates(x, log_pressure_rate, inputs) | {"log_pressure": log_pressure_rate}
        return {name: jnp.where(inputs["above_top"] > 0, 0.0, rate) for name, rate in rates.items()}

    def noise(self, inputs: Inputs) -> State:
        """The square root of the spectral density, by leaf."""
        densities = self._noise(inputs["travel_rate"])
        return {
            name: jnp.where(inputs["above_top"] > 0, 0.0, std) for name, std in densities.items()
        }

    @abc.abstractmethod
    def _extra(self, log_pressure_rate: Array) -> State:
        """Further leaves, for isothermal air whose log pressure changes at this rate."""

    @abc.abstractmethod
    def _prior_std(self, travel_rate: Array) -> tuple[float, State]:
        """The sigma of log temperature at the top, and those of the further leaves."""

    @abc.abstractmethod
    def _rates(self, x: State, log_pressure_rate: Array, inputs: Inputs) -> State: ...

    @abc.abstractmethod
    def _noise(self, travel_rate: Array) -> State: ...


class ModelA(AirModel):
    """Log density is a random walk, by `roughness` in one scale height.

    Nothing ties density to pressure, so the temperature at the top rests on the direct method's.
    """

    roughness: Any = 0.3

    def _extra(self, log_pressure_rate: Array) -> State:
        return {}

    def _prior_std(self, travel_rate: Array) -> tuple[float, State]:
        return 0.25, {}

    def _rates(self, x: State, log_pressure_rate: Array, inputs: Inputs) -> State:
        return {"log_density": jnp.zeros_like(log_pressure_rate)}

    def _noise(self, travel_rate: Array) -> State:
        return {"log_density": self.roughness * jnp.sqrt(travel_rate)}


class ModelB(AirModel):
    """Density grows at a rate that is a random walk, by the fraction `roughness` in a scale height.

    As in model A, the temperature at the top rests on the direct method's.
    """

    roughness: Any = 0.3

    def _extra(self, log_pressure_rate: Array) -> State:
        return {"growth": log_pressure_rate}

    def _prior_std(self, travel_rate: Array) -> tuple[float, State]:
        return 0.25, {"growth": 0.5 * travel_rate}

    def _rates(self, x: State, log_pressure_rate: Array, inputs: Inputs) -> State:
        return {"log_density": x["growth"], "growth": jnp.zeros_like(log_pressure_rate)}

    def _noise(self, travel_rate: Array) -> State:
        return {"growth": self.roughness * travel_rate**1.5}


class ModelC(AirModel):
    """Density follows pressure by the gas law, at a temperature that changes smoothly.

    The slides' model is isothermal. Here `lapse`, the slope of log temperature against log
    pressure, is a Markov process that wanders by `roughness` in one scale height.
    """

    roughness: Any = 0.2

    def _extra(self, log_pressure_rate: Array) -> State:
        return {"lapse": jnp.zeros_like(log_pressure_rate)}

    def _prior_std(self, travel_rate: Array) -> tuple[float, State]:
        # Thermospheres are steeper than the air below, from which the roughness is learned.
        return 0.5, {"lapse": jnp.hypot(self.roughness, 0.3)}

    def _rates(self, x: State, log_pressure_rate: Array, inputs: Inputs) -> State:
        # Were the lapse to multiply the state's own rate of descent, a steeper path would explain
        # every ripple with less lapse, and the smoother would bend the trajectory to that end.
        return {
            "log_density": log_pressure_rate - x["lapse"] * inputs["log_pressure_rate"],
            "lapse": -inputs["travel_rate"] / LAPSE_MEMORY * x["lapse"],
        }

    def _noise(self, travel_rate: Array) -> State:
        return {"lapse": self.roughness * jnp.sqrt(travel_rate)}
