"""The Bayesian method: a smoother on a state that holds the trajectory and the air together.

Drag worked out from the state moves the vehicle, and the accelerometer is a measurement only, so
no reading is used twice. The direct method supplies the history that the first pass is linearised
about, and the scales of the noise. The prior centred on it is too wide to carry information.
"""

import dataclasses
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrecon.estimation import Estimate, smooth
from jaxrecon.model import At, Continuous, Data, Gaussian, Model, Noise, Sensor
from jaxrecon.model._free import resolve
from jaxrecon.physics.aerodynamics import CoefficientTable
from jaxrecon.physics.frames import cartesian, cartesian_factor
from jaxrecon.physics.planets import Scalar
from jaxrecon.studies import Fit, error_budget
from jaxrecon.systems.entry._air import AirModel, ModelC, State, density_and_pressure
from jaxrecon.systems.entry._column import Column, Settings, learn, make_column
from jaxrecon.systems.entry._direct import Direct, Solution, prepare
from jaxrecon.systems.entry._markov import wind_noise, wind_rates
from jaxrecon.systems.entry._profile import Columns, Profile, Reconstruction, describe, make_profile
from jaxrecon.systems.entry._record import Record
from jaxrecon.systems.entry._setup import (
    Entry,
    air_velocity,
    as_arrays,
    climb,
    length,
    with_secant_slopes,
)

MOST_PASSES = 30
TOLERANCE = 0.05  # sigmas that the smoothed state may still move by


class Flight(eqx.Module):
    """The model's functions. The constant errors in the state are in sigmas."""

    entry: Entry
    settings: Settings
    bias_std: Scalar

    def rate(self, x: State, at: At) -> State:
        planet, vehicle = self.entry.planet, self.entry.vehicle
        position, velocity = x["position"], x["velocity"]
        lift = vehicle.lift_to_drag + vehicle.lift_to_drag_std * x["lift"]
        through_air = air_velocity(position, velocity, x.get("wind"))
        aerodynamic = vehicle.acceleration(at.t, self._axial(x, at), position, through_air, lift)
        acceleration = planet.free_fall(position, velocity) + aerodynamic
        return self.air_rate(x, at) | {"position": velocity, "velocity": acceleration}

    def air_rate(self, x: State, at: At) -> State:
        """The rates of the air and the wind, and zero for every other leaf."""
        rates = jax.tree.map(jnp.zeros_like, x)
        rates |= self.settings.rate(x, climb(self.entry.planet, x["position"], x["velocity"]), at)
        return rates | wind_rates(x, at) if "wind" in x else rates

    def process_noise(self, x: State, at: At) -> State:
        noise, wind_std = self.settings.process_noise(x, at), self.entry.wind_std
        return noise if wind_std is None else noise | wind_noise(wind_std, at)

    def accelerometer(self, x: State, at: At) -> Array:
        return self._axial(x, at) + self.bias_std * x["sensor_bias"]

    def sensor_noise(self, x: State, at: At) -> Array:
        return self.settings.noise.std(at.inputs["level"])

    def describe(self, x: State, at: At) -> dict[str, Array]:
        motion, air = (x["position"], x["velocity"]), density_and_pressure(x, at.inputs)
        row = describe(self.entry, at.t, *motion, *air, x["aerodynamics"], x.get("wind"))
        if "wind" in x:
            row |= {"wind_north": x["wind"][0], "wind_east": x["wind"][1]}
        return row

    def _axial(self, x: State, at: At) -> Array:
        density, pressure = density_and_pressure(x, at.inputs)
        airspeed = length(air_velocity(x["position"], x["velocity"], x.get("wind")))
        flow = self.entry.flow(at.t, x["position"], airspeed, density, pressure)
        vehicle = self.entry.vehicle
        look_up, table = (
            partial(vehicle.axial_coefficient, errors=x["aerodynamics"]),
            vehicle.aerodynamics,
        )
        has_corners = isinstance(table, CoefficientTable) and set(table.axes) - {"time"}
        coefficient = with_secant_slopes(look_up, flow) if has_corners else look_up(flow)
        coefficient *= jnp.exp(self.settings.fluctuation(x))
        return density * vehicle.sensitivity(at.t, airspeed, coefficient)


class EntryProblem(eqx.Module):
    """An entry set up for the engine, from `entry_problem`, to run with any of its parts.

    For example, `smooth(problem.model(), problem.data(), guess=problem.guess(), adapt=...)`, and
    then `problem.profile(estimate)`. The sensor is called "accelerometer". `first` holds the direct
    method's answer under the names of a `Profile`, without error bars.
    """

    entry: Entry
    record: Record
    settings: Settings
    column: Column
    position: Array
    velocity: Array
    first: Columns

    def flight(self) -> Flight:
        return Flight(self.entry, self.settings, self.record.bias_std)

    def model(self) -> Model:
        entry, flight, column = self.entry, self.flight(), self.column
        mean = jax.tree.map(lambda leaf: leaf[0], self.guess())
        mean["position"], mean["velocity"] = cartesian(entry.planet, entry.state, entry.frame)
        factor = self.settings.prior_factor(column) | {
            ("position", "velocity"): cartesian_factor(
                entry.planet, entry.state, entry.state_std, entry.frame
            ),
            "aerodynamics": jnp.eye(mean["aerodynamics"].size),
            "lift": 1.0,
            "sensor_bias": 1.0,
        }
        if entry.wind_std is not None:
            factor["wind"] = factor["shear"] = entry.wind_std * jnp.eye(2)
        sensor = Sensor(flight.accelerometer, noise=Noise(std=flight.sensor_noise))
        return Model(
            prior=Gaussian(mean, factor=factor),
            dynamics=Continuous(
                flight.rate, noise=Noise(std=flight.process_noise), inputs="linear"
            ),
            sensors={"accelerometer": sensor},
        )

    def data(self) -> Data:
        readings = {"accelerometer": self.record.deceleration}
        return Data(self.record.time, readings, self.column.inputs)

    def guess(self) -> State:
        """The direct method's answer, as a history of the state."""
        steps = self.record.time.size
        history = self.column.history(self.settings.air) | {
            "position": self.position,
            "velocity": self.velocity,
            "aerodynamics": jnp.zeros((steps, self.entry.vehicle.aerodynamics.error_count)),
            "lift": jnp.zeros(steps),
            "sensor_bias": jnp.zeros(steps),
        }
        if self.entry.wind_std is not None:
            history["wind"] = history["shear"] = jnp.zeros((steps, 2))
        return history

    def profile(self, estimate: Estimate) -> Profile:
        derived = estimate.derive(self.flight().describe)
        supported, ok = self.column.supported, estimate.status.ok
        return make_profile(jnp.asarray(self.record.time), derived.mean, derived.std, supported, ok)

    def learn(self, **options: Any) -> Fit:
        """Fit the noise, the roughness and the unsteadiness. `options` go to `minimize`."""
        return learn(self.column, self.settings, self.record.noise, **options)

    def using(self, settings: Settings) -> "EntryProblem":
        return eqx.tree_at(lambda problem: problem.settings, self, as_arrays(resolve(settings)))


def entry_problem(
    entry: Entry, record: Record, *, air: AirModel | None = None, learn_noise: bool = True
) -> EntryProblem:
    """Run the direct method's outer loop and build the Bayesian model around its answer.

    With `learn_noise` the sensor noise is a first estimate from the readings' scatter, which
    `.learn()` refines; without, it is the record's.
    """
    entry, record, model = as_arrays((entry, record, air or ModelC()))
    return _entry_problem(entry, record, model, learn_noise)


@eqx.filter_jit
def _entry_problem(entry: Entry, record: Record, air: AirModel, learn_noise: bool) -> EntryProblem:
    method = prepare(entry, record, learn_noise)
    return problem_around(method, method.solve()[0], air)


def problem_around(method: Direct, first: Solution, air: AirModel) -> EntryProblem:
    entry, record = method.entry, method.record
    time = jnp.asarray(record.time)
    column = make_column(
        entry.planet,
        time,
        jnp.asarray(record.deceleration),
        method.signal,
        method.noise.floor,
        first.position,
        first.velocity,
        entry.vehicle.sensitivity(time, length(first.velocity), first.coefficient),
        first.smooth_density,
        first.smooth_pressure,
    )
    errors = method.no_errors().aerodynamics
    motion = (first.position, first.velocity)
    rows = (time, *motion, first.smooth_density, first.smooth_pressure)
    columns = jax.vmap(lambda t, r, v, rho, p: describe(entry, t, r, v, rho, p, errors))(*rows)
    exact = jax.tree.map(jnp.zeros_like, columns)
    shown = make_profile(time, columns, exact, column.supported, jnp.array(True)).mean
    settings = Settings(method.noise, air, entry.vehicle.unsteadiness)
    return EntryProblem(entry, record, settings, column, *motion, shown)


class BayesianResult(Reconstruction):
    """The profile, the smoother's estimate, the problem as it was solved, and the fit if any."""

    estimate: Estimate
    problem: EntryProblem
    fit: Fit | None


def bayesian(
    entry: Entry,
    record: Record,
    *,
    air: AirModel | None = None,
    learn_noise: bool = True,
    budget: bool = False,
    **options: Any,
) -> BayesianResult:
    """Reconstruct by the Bayesian method, with model C by default.

    With `learn_noise`, the sensor's noise, the air's roughness and the drag's unsteadiness are
    fitted first. With `budget`, the profile's `.variance` is filled in. `options` go to `smooth`.
    Without a budget it works under `jit` and `vmap`, where a failure shows in `.profile.ok`.
    """
    problem, fit = entry_problem(entry, record, air=air, learn_noise=learn_noise), None
    if learn_noise:
        fit = problem.learn(progress=False)
        problem = problem.using(fit.model)
    return solve(problem, fit, budget=budget, **options)


def solve(
    problem: EntryProblem, fit: Fit | None, *, budget: bool = False, **options: Any
) -> BayesianResult:
    model, data, guess = _assemble(problem)
    options = {"passes": MOST_PASSES, "tolerance": TOLERANCE} | options
    estimate = smooth(model, data, guess=guess, **options)
    profile = _profile(problem, estimate)
    if budget:
        parts = error_budget(
            model, data, problem.flight().describe, estimator=smooth, guess=guess, **options
        )
        profile = dataclasses.replace(profile, variance=_by_cause(parts.variance, profile.std))
    return BayesianResult(profile, estimate, problem, fit)


_CAUSES = {
    **dict.fromkeys(("position", "velocity"), "entry_state"),
    **dict.fromkeys(("log_density", "log_pressure", "growth", "lapse"), "upper_boundary"),
    **dict.fromkeys(("accelerometer", "noise"), "sensor_noise"),
    "shear": "wind",
    "tilt": "attitude",
    "unsteady": "unsteady_drag",
}


def _by_cause(variance: Mapping[str, Columns], std: Columns) -> dict[str, Columns]:
    """The engine's sources, gathered under the names that the direct method gives them."""
    causes: dict[str, Columns] = {}
    for source, columns in variance.items():
        kind, _, leaves = source.partition(".")
        leaf = re.split(r"[,\[]", leaves)[0]
        cause = _CAUSES.get(leaf, leaf or kind)
        if cause == "upper_boundary" and kind == "process":
            cause = "fine_structure"
        # Starting from zero times the sigma leaves NaN wherever the profile has it.
        earlier = causes.get(cause) or {name: 0 * np.asarray(std[name]) for name in columns}
        causes[cause] = {name: earlier[name] + np.asarray(columns[name]) for name in columns}
    return causes


@eqx.filter_jit
def _assemble(problem: EntryProblem) -> tuple[Model, Data, State]:
    return problem.model(), problem.data(), problem.guess()


@eqx.filter_jit
def _profile(problem: EntryProblem, estimate: Estimate) -> Profile:
    return problem.profile(estimate)
