"""The Bayesian method on a strapdown record.

The accelerometers drive the trajectory, and the same readings measure the air. Their noise is
declared once, as input noise, so the engine keeps the correlation between those two uses.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrecon.estimation import Estimate
from jaxrecon.model import At, Continuous, Data, Gaussian, Model, Noise, Sensor
from jaxrecon.physics.aerodynamics import Flow
from jaxrecon.physics.frames import cartesian, cartesian_factor
from jaxrecon.studies import Fit
from jaxrecon.systems.entry._aiding import Aid
from jaxrecon.systems.entry._air import AirModel, ModelC, State, density_and_pressure
from jaxrecon.systems.entry._bayesian import (
    BayesianResult,
    EntryProblem,
    Flight,
    problem_around,
    solve,
)
from jaxrecon.systems.entry._column import Column, learn
from jaxrecon.systems.entry._direct import prepare
from jaxrecon.systems.entry._imu_record import ImuRecord
from jaxrecon.systems.entry._profile import Profile, describe, make_profile
from jaxrecon.systems.entry._setup import (
    Entry,
    air_velocity,
    as_arrays,
    at_angle,
    length,
    with_secant_slopes,
)
from jaxrecon.systems.entry._strapdown_direct import DeadReckoning
from jaxrecon.systems.entry._strapdown_setup import Incidence, Strapdown, incidence

ROUGH_TOLERANCE = 1e3  # sigmas: one pass, as a rule


class StrapdownFlight(Flight):
    """The model's functions. The constant errors in the state are in sigmas."""

    unit: Strapdown

    def rate(self, x: State, at: At) -> State:
        return self.air_rate(x, at) | self.unit.motion(self.entry.planet, x, at.inputs)

    def process_noise(self, x: State, at: At) -> State:
        return super().process_noise(x, at) | {"tilt": self.unit.attitude_walk}

    def input_noise(self, x: State, at: At) -> State:
        return {"noise": self.sensor_noise(x, at)}

    def accelerometer(self, x: State, at: At) -> Array:
        """Deceleration along the nose and, given C_N, across it."""
        density, pressure = density_and_pressure(x, at.inputs)
        airspeed, (alpha, side) = self._flow(x, at)
        vehicle, normal = self.entry.vehicle, self.unit.normal_force
        flow = self.entry.flow(at.t, x["position"], airspeed, density, pressure)

        def look_up(flow: Flow) -> Array:
            axial = vehicle.axial_coefficient(flow, x["aerodynamics"])[None]
            if normal is None:
                return axial
            return jnp.append(axial, normal(flow) * jnp.exp(normal.uncertainty * x["normal_force"]))

        coefficients = with_secant_slopes(look_up, dataclasses.replace(flow, alpha=alpha))
        if normal is not None:
            coefficients = jnp.append(coefficients[0], coefficients[1] * side)
        coefficients *= jnp.exp(self.settings.fluctuation(x))
        drag = density * vehicle.sensitivity(at.t, airspeed, coefficients)
        # Errors of scale act on the expected force. On the noisy reading they would be estimated
        # as whatever shrinks its noise, a bias that grows with the number of rows.
        force = self.unit.along_nose(at.inputs["force"]).at[: drag.size].set(-drag)
        error = self.unit.force_error(x, at.inputs | {"force": self.unit.along_axes(force)})
        return drag - self.unit.along_nose(error)[: drag.size]

    def describe(self, x: State, at: At) -> dict[str, Array]:
        alpha = self._flow(x, at)[1].angle
        motion, air = (x["position"], x["velocity"]), density_and_pressure(x, at.inputs)
        entry = at_angle(self.entry, alpha)
        row = describe(entry, at.t, *motion, *air, x["aerodynamics"], x.get("wind"))
        if "wind" in x:
            row |= {"wind_north": x["wind"][0], "wind_east": x["wind"][1]}
        return row | {"alpha": alpha}

    def _flow(self, x: State, at: At) -> tuple[Array, Incidence]:
        through_air = air_velocity(x["position"], x["velocity"], x.get("wind"))
        direction = self.unit.flow_direction(x["tilt"], through_air, at.inputs)
        return length(through_air), incidence(direction)


class _Aiding(eqx.Module):
    """One aid as a sensor, with the state carried from the row to the time of the reading."""

    flight: StrapdownFlight
    aid: Aid
    name: str = eqx.field(static=True)

    def measure(self, x: State, at: At) -> Array:
        delay, entry = at.inputs[self.name]["delay"], self.flight.entry
        x = jax.tree.map(lambda now, rate: now + delay * rate, x, self.flight.rate(x, at))
        motion = {name: x[name] for name in ("position", "velocity")}
        row = self.flight.describe(x, at) | motion | {"elapsed": at.t + delay - entry.time}
        expected = self.aid.instrument(entry.planet, row)
        if self.aid.bias_std is None:
            return expected
        return expected + self.aid.bias_std * x[f"{self.name}_bias"]

    def noise(self, x: State, at: At) -> Array:
        return jnp.asarray(self.aid.noise) / jnp.sqrt(at.inputs[self.name]["count"])


class StrapdownProblem(EntryProblem):
    """An `EntryProblem` driven by an inertial unit, from `strapdown_problem`.

    The sensor "accelerometer" has the axial channel and, given C_N, the two lateral ones. Each aid
    is a further sensor under its own name.
    """

    unit: Strapdown
    imu: ImuRecord
    aids: dict[str, Aid]
    rough: State | None = None  # a first smoothing, from `refined`

    def flight(self) -> StrapdownFlight:
        return StrapdownFlight(self.entry, self.settings, self.record.bias_std, self.unit)

    def model(self) -> Model:
        entry, flight, column = self.entry, self.flight(), self.column
        mean = jax.tree.map(lambda leaf: leaf[0], self._dead_reckoning())
        mean["position"], mean["velocity"] = cartesian(entry.planet, entry.state, entry.frame)
        factor = self.settings.prior_factor(column)
        factor["position", "velocity"] = cartesian_factor(
            entry.planet, entry.state, entry.state_std, entry.frame
        )
        factor |= {name: std * jnp.eye(size) for name, (size, std) in self._errors().items()}
        # All of the accelerometer's noise comes in through its inputs.
        sensors = {"accelerometer": Sensor(flight.accelerometer, noise=Noise(std=0.0))}
        for name, aid in self.aids.items():
            aiding = _Aiding(flight, aid, name)
            sensors[name] = Sensor(aiding.measure, noise=Noise(std=aiding.noise))
        return Model(
            prior=Gaussian(mean, factor=factor),
            dynamics=Continuous(
                flight.rate, noise=Noise(std=flight.process_noise), inputs="linear"
            ),
            sensors=sensors,
            consider=self.unit.consider,
            input_noise=Noise(std=flight.input_noise),
        )

    def data(self) -> Data:
        channels = self.unit.axes[: 1 if self.unit.normal_force is None else 3]
        unused = jnp.isnan(self.record.deceleration)[:, None]
        readings = {"accelerometer": jnp.where(unused, jnp.nan, -self.imu.force @ channels.T)}
        inputs: dict[str, Any] = self.column.inputs | self.imu.inputs
        inputs["noise"] = jnp.zeros_like(self.imu.force)
        for name, aid in self.aids.items():
            if name in readings or name in inputs:
                raise ValueError(f"the name {name!r} is taken: give that aid another")
            readings[name], inputs[name] = aid.on_rows(self.imu.time)
        return Data(self.imu.time, readings, inputs)

    def guess(self) -> State:
        return self._dead_reckoning() if self.rough is None else self.rough

    def refined(self) -> "StrapdownProblem":
        """The same problem after one smoothing, from which to learn the noise and to start.

        Dead reckoning knows no wind, so its angle of attack jumps in a bank reversal. Noise
        learned along it would take those jumps for a rough atmosphere.
        """
        if self.unit.normal_force is None:
            return self
        rough = solve(self, None, tolerance=ROUGH_TOLERANCE, throw=False).estimate
        return _started_from(self, rough.mean)

    def learn(self, **options: Any) -> Fit:
        column = self.column if self.rough is None else _rough_column(self)
        return learn(column, self.settings, self.record.noise, **options)

    def _dead_reckoning(self) -> State:
        steps = self.imu.time.size
        history = {name: jnp.zeros((steps, size)) for name, (size, _) in self._errors().items()}
        history |= {"position": self.position, "velocity": self.velocity}
        return history | self.column.history(self.settings.air)

    def profile(self, estimate: Estimate) -> Profile:
        derived, time = estimate.derive(self.flight().describe), self.imu.time
        flying = time <= jnp.max(jnp.where(jnp.isnan(self.record.deceleration), -jnp.inf, time))
        sounded = flying
        for aid in self.aids.values():
            if aid.measures_air:
                read = ~jnp.isnan(aid.on_rows(time)[0])
                sounded |= (jnp.cumsum(read) > 0) & (jnp.cumsum(read[::-1])[::-1] > 0)
        mean, std = dict(derived.mean), dict(derived.std)
        for columns in (mean, std):
            for name in ("alpha", "axial_coefficient"):
                columns[name] = jnp.where(flying, columns[name], jnp.nan)
        return make_profile(time, mean, std, self.column.supported & sounded, estimate.status.ok)

    def _errors(self) -> dict[str, tuple[int, Any]]:
        """The size and prior sigma of each leaf that starts at zero."""
        errors: dict[str, tuple[int, Any]] = dict.fromkeys(self.unit.errors, (3, 1.0))
        errors["tilt"] = (3, self.unit.attitude_std)
        errors["aerodynamics"] = (self.entry.vehicle.aerodynamics.error_count, 1.0)
        if self.unit.normal_force is not None:
            errors["normal_force"] = (1, 1.0)
        if self.entry.wind_std is not None:
            errors["wind"] = errors["shear"] = (2, self.entry.wind_std)
        biased = (name for name, aid in self.aids.items() if aid.bias_std is not None)
        return errors | {f"{name}_bias": (1, 1.0) for name in biased}


@eqx.filter_jit
def _started_from(problem: StrapdownProblem, history: State) -> StrapdownProblem:
    """A failed smoothing is NaN, and leaves the guess as it was for the next one to report."""
    rough = jax.tree.map(lambda a, b: jnp.where(jnp.isnan(a), b, a), history, problem.guess())
    return dataclasses.replace(problem, rough=rough)


@eqx.filter_jit
def _rough_column(problem: StrapdownProblem) -> Column:
    def along(x: State, time: Array, inputs: Any) -> tuple[Array, ...]:
        steady = x | {"unsteady": jnp.zeros(2)}
        level = problem.flight().accelerometer(steady, At(time, 0 * time, inputs))[0]
        return level, *density_and_pressure(x, inputs)

    column, data = problem.column, problem.data()
    level, density, pressure = jax.vmap(along)(problem.guess(), problem.imu.time, data.inputs)
    # Where the air is lost in noise, a bias can make the expected reading negative.
    return jax.tree.map(
        lambda new, old: jnp.where(column.supported & (level > 0), new, old) if new.ndim else old,
        dataclasses.replace(column, level=level, density=density, pressure=pressure),
        column,
    )


def strapdown_problem(
    entry: Entry,
    unit: Strapdown,
    record: ImuRecord,
    *,
    aids: Mapping[str, Aid] | None = None,
    air: AirModel | None = None,
    learn_noise: bool = True,
) -> StrapdownProblem:
    """Dead-reckon, and build the Bayesian model around that answer, as `entry_problem` does."""
    parts = (entry, unit, record, dict(aids or {}), air or ModelC())
    entry, unit, record, named, model = as_arrays(parts)
    return _strapdown_problem(entry, unit, record, named, model, learn_noise)


@eqx.filter_jit
def _strapdown_problem(
    entry: Entry,
    unit: Strapdown,
    record: ImuRecord,
    aids: dict[str, Aid],
    air: AirModel,
    learn_noise: bool,
) -> StrapdownProblem:
    method = prepare(entry, record.axial, learn_noise)
    first, _ = DeadReckoning(method, unit, record).solve()
    return StrapdownProblem(
        **vars(problem_around(method, first, air)), unit=unit, imu=record, aids=aids
    )


def strapdown_bayesian(
    entry: Entry,
    unit: Strapdown,
    record: ImuRecord,
    *,
    aids: Mapping[str, Aid] | None = None,
    air: AirModel | None = None,
    learn_noise: bool = True,
    **options: Any,
) -> BayesianResult:
    """Reconstruct by the Bayesian method from all three axes, the attitude and any aids.

    The arguments are those of `bayesian`. The profile gains `alpha`, the total angle of attack.
    The vehicle's `lift_to_drag` and `angle_of_attack` are not used: both are measured.
    """
    problem = strapdown_problem(entry, unit, record, aids=aids, air=air, learn_noise=learn_noise)
    if not learn_noise:
        return solve(problem, None, **options)
    problem = problem.refined()
    fit = problem.learn(progress=False)
    return solve(problem.using(fit.model), fit, **options)
