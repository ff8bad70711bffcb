"""What both methods need to know of how a vehicle moves: `Axial` and `Inertial` tell them."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrecon.components import Process
from jaxrecon.model import At
from jaxrecon.physics.aerodynamics import Flow
from jaxrecon.physics.frames import EntryState, cartesian
from jaxrecon.systems.entry._air import Inputs, State, density_and_pressure
from jaxrecon.systems.entry._record import AxialRecord
from jaxrecon.systems.entry._setup import Entry, Vector, air_velocity, length
from jaxrecon.systems.entry._signal import Series

Errors = dict[str, Array]  # everything that may be wrong, by source and in sigmas
Vectors = Float[Array, "steps 3"]
Wind = Float[Array, "steps 2"] | None


class Solution(NamedTuple):
    """A result of the direct method. The air is as measured; its smooth twin is always positive."""

    position: Vectors
    velocity: Vectors
    deceleration: Series
    coefficient: Series
    density: Series
    pressure: Series
    smooth_density: Series
    smooth_pressure: Series


class Track(NamedTuple):
    """A record as the direct method sees it, once some errors are made.

    Attributes:
        readings: axial deceleration, NaN where it does not measure the air.
        gap_errors: a unit normal for each row, which stands for the air unseen in a gap.
        fly: planet-fixed position and velocity, given the deceleration at every row and the wind.
        alpha: the total angle of attack, if it is measured.
    """

    readings: Series
    gap_errors: Series
    fly: Callable[[Series, Wind], tuple[Vectors, Vectors]]
    alpha: Series | None = None


class Motion(eqx.Module):
    """A record of an entry, and the trajectory and readings that it implies."""

    # Whether the readings move the vehicle. Their noise is then that of the input "noise".
    driven: ClassVar[bool] = False
    causes: ClassVar[dict[str, str]] = {}  # the direct method's names for the engine's sources

    @property
    @abc.abstractmethod
    def record(self) -> AxialRecord:
        """The rows, and the axial deceleration."""

    @property
    def reads_lateral_force(self) -> bool:
        return False

    @abc.abstractmethod
    def error_sizes(self) -> dict[str, int]:
        """How many errors of its own the direct method must differentiate by, by source."""

    @abc.abstractmethod
    def track(
        self, entry: Entry, errors: Errors, noise: Series, air: Solution | None, wind: Wind
    ) -> Track:
        """For the direct method. `noise` is each reading's sigma, and `air` an earlier answer."""

    @abc.abstractmethod
    def data(self) -> tuple[Array, Inputs]:
        """The accelerometer's readings, and the inputs of the functions below."""

    @abc.abstractmethod
    def processes(self, entry: Entry) -> dict[str, Process]:
        """The errors that the functions below read from `at.processes`."""

    @abc.abstractmethod
    def rate(self, entry: Entry, x: State, at: At) -> State:
        """The rates of position, velocity and the further leaves."""

    @abc.abstractmethod
    def process_noise(self, at: At) -> State:
        """The square root of the spectral density, by leaf."""

    @abc.abstractmethod
    def accelerometer(self, entry: Entry, x: State, at: At) -> Array:
        """The expected reading."""

    def offset(self, at: At) -> Array:
        """The accelerometer's bias and slow error, less the bias already taken out of it."""
        bias = at.processes.get("accelerometer_bias", self.record.bias)
        return bias - self.record.bias + at.processes.get("accelerometer_slow", 0.0)

    def further_leaves(self) -> State:
        """The prior sigmas of any leaves beside position and velocity. They start at zero."""
        return {}

    def angle_of_attack(self, x: State, at: At) -> Array | None:
        """The total angle, if it is measured."""
        return None


def through_air(x: State, at: At) -> Vector:
    return air_velocity(x["position"], x["velocity"], at.processes.get("wind"))


def free_stream(entry: Entry, x: State, at: At) -> tuple[Flow, Array]:
    """The flow at a state, and the deceleration that a coefficient of one would give in it."""
    density, pressure = density_and_pressure(x, at.inputs)
    flow = entry.flow(at.t, x["position"], length(through_air(x, at)), density, pressure)
    wobble = jnp.exp(at.processes["unsteady_drag"])
    return flow, density * entry.vehicle.sensitivity(at.t, flow.speed, wobble)


def start_of(entry: Entry, sigmas: Float[Array, "6"]) -> tuple[Vector, Vector]:
    """Planet-fixed position and velocity at entry, with these errors in the entry state."""
    state = jnp.array(entry.state) + jnp.array(entry.state_std) * sigmas
    return cartesian(entry.planet, EntryState(*state), entry.frame)


def white_noise(probes: Float[Array, "*axes probes"], steps: int) -> Float[Array, "steps *axes"]:
    """Unit noise on every row, from a few unit normals.

    White noise has one error for each sample, too many to differentiate by. Sums of a few with
    fixed random signs stand in (Hutchinson 1989): exact for a row's own noise, which is nearly all
    of its effect, and with 40 of them good to 11% in sigma for what accumulates from other rows.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (steps, *probes.shape))
    return jnp.sum(signs * probes, axis=-1) / probes.shape[-1] ** 0.5


def runge_kutta(
    rate: Callable[[Array, Inputs], Array],
    start: Array,
    time: Series,
    inputs: Inputs,
    halfway: Inputs | None = None,
) -> Array:
    """The state at every row. Inputs are linear between rows, unless they are given `halfway`."""

    def nodes(name: str) -> Array:
        first, last = inputs[name][:-1], inputs[name][1:]
        middle = (halfway or {}).get(name, (first + last) / 2)
        return jnp.stack([first, middle, middle, last], axis=1)

    def step(state: Array, interval: tuple[Array, Inputs]) -> tuple[Array, Array]:
        dt, rows = interval

        def stage(slope: Array, node: tuple[Array, Inputs]) -> tuple[Array, Array]:
            slope = rate(state + node[0] * dt * slope, node[1])
            return slope, slope

        # As a loop, the four stages compile as one.
        k1, k2, k3, k4 = jax.lax.scan(stage, 0 * state, (jnp.array([0, 0.5, 0.5, 1]), rows))[1]
        state += dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return state, state

    _, states = jax.lax.scan(step, start, (jnp.diff(time), {name: nodes(name) for name in inputs}))
    return jnp.concatenate([start[None], states])
