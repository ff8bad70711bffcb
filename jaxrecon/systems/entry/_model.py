"""The Bayesian method's model, whose state holds the trajectory and the air together."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrecon.components import Constant, Matern32
from jaxrecon.model import At, Continuous, Gaussian, Model, Noise, Sensor, resolve
from jaxrecon.physics.frames import cartesian, cartesian_factor
from jaxrecon.systems.entry._aids import Aid
from jaxrecon.systems.entry._air import State, density_and_pressure
from jaxrecon.systems.entry._motion import Motion
from jaxrecon.systems.entry._profile import profile_row
from jaxrecon.systems.entry._reference import ReferenceAir
from jaxrecon.systems.entry._settings import Settings
from jaxrecon.systems.entry._setup import WIND_MEMORY, Entry, geopotential_rate


class Flight(eqx.Module):
    """The model's functions."""

    entry: Entry
    motion: Motion
    settings: Settings
    reference: ReferenceAir

    def prior(self) -> Gaussian:
        """It is centred on the first solution's air, but too wide to carry information of it."""
        entry, settings, reference = self.entry, resolve(self.settings), self.reference
        mean = jax.tree.map(lambda leaf: leaf[0], reference.history(settings.air))
        mean["position"], mean["velocity"] = cartesian(entry.planet, entry.state, entry.frame)
        factor = settings.prior_factor(reference)
        factor["position", "velocity"] = cartesian_factor(
            entry.planet, entry.state, entry.state_std, entry.frame
        )
        for name, std in self.motion.further_leaves().items():
            mean[name], factor[name] = 0 * std, jnp.diag(std)
        return Gaussian(mean, factor=factor)

    def model(self, aids: dict[str, Aid]) -> Model:
        entry, motion = self.entry, self.motion
        processes = motion.processes(entry)
        processes["aerodynamics"] = Constant(jnp.ones(entry.vehicle.aerodynamics.error_count))
        if motion.record.slow is not None:
            processes["accelerometer_slow"] = motion.record.slow
        if entry.wind_std is not None:
            processes["wind"] = Matern32(entry.wind_std * jnp.ones(2), _wind_time)  # type: ignore
        noise = Noise(std=0.0 if motion.driven else self.sensor_noise)
        sensors = {"accelerometer": Sensor(self.accelerometer, noise=noise)}
        for name, aid in aids.items():
            aiding = _Aiding(self, aid, name)
            sensors[name] = Sensor(aiding.measure, noise=Noise(std=aiding.noise))
            if aid.bias_std is not None:
                processes[f"{name}_bias"] = Constant(aid.bias_std, mean=aid.bias)
            if aid.delay_std is not None:
                processes[f"{name}_delay"] = Constant(aid.delay_std, mean=aid.delay)
        # A record has no long steps: rows are added across its gaps.
        return Model(
            self.prior(),
            Continuous(
                self.rate, noise=Noise(std=self.process_noise), inputs="linear", divide=False
            ),
            sensors,
            input_noise=Noise(std=self.input_noise) if motion.driven else None,
            processes=processes,
        )

    def rate(self, x: State, at: At) -> State:
        rise = geopotential_rate(self.entry.planet, x["position"], x["velocity"])
        return self.settings.rate(x, rise, at) | self.motion.rate(self.entry, x, self._row(x, at))

    def process_noise(self, x: State, at: At) -> State:
        return self.settings.process_noise(x, at) | self.motion.process_noise(at)

    def accelerometer(self, x: State, at: At) -> Array:
        return self.motion.accelerometer(self.entry, x, self._row(x, at))

    def sensor_noise(self, x: State, at: At) -> Array:
        return self.settings.noise.std(at.inputs["drag"])

    def input_noise(self, x: State, at: At) -> State:
        return {"noise": self.sensor_noise(x, at)}

    def profile_row(self, x: State, at: At) -> dict[str, Array]:
        return profile_row(
            self.entry,
            at.processes["aerodynamics"],
            at.t,
            x["position"],
            x["velocity"],
            *density_and_pressure(x, at.inputs),
            at.processes.get("wind"),
            self.motion.angle_of_attack(x, at),
        )

    def _row(self, x: State, at: At) -> At:
        unsteady = {"unsteady_drag": self.settings.fluctuation(x)}
        return at._replace(processes={**at.processes, **unsteady})


def _wind_time(x: State, at: At) -> Array:
    return 3**0.5 * WIND_MEMORY / at.inputs["travel_rate"]


class _Aiding(eqx.Module):
    """One aid as a sensor, with the state carried from the row to the time of the reading."""

    flight: Flight
    aid: Aid
    name: str = eqx.field(static=True)

    def measure(self, x: State, at: At) -> Array:
        unforeseen = at.processes.get(f"{self.name}_delay", self.aid.delay) - self.aid.delay
        delay, entry = at.inputs[self.name]["delay"] - unforeseen, self.flight.entry
        x = jax.tree.map(lambda now, rate: now + delay * rate, x, self.flight.rate(x, at))
        motion = {name: x[name] for name in ("position", "velocity")}
        row = self.flight.profile_row(x, at) | motion | {"elapsed": at.t + delay - entry.time}
        bias = at.processes.get(f"{self.name}_bias", self.aid.bias)
        return self.aid.instrument(entry.planet, row) + bias

    def noise(self, x: State, at: At) -> Array:
        return jnp.asarray(self.aid.noise) / jnp.sqrt(at.inputs[self.name]["count"])
