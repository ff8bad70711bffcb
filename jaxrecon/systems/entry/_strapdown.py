"""Motion from a strapdown unit: the measured force, in its measured direction.

The accelerometers drive the trajectory, and the same readings measure the air. Their noise is
declared once, as input noise, so the engine keeps the correlation between those two uses.
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrecon.components import Constant, Process
from jaxrecon.model import At
from jaxrecon.physics.aerodynamics import Flow
from jaxrecon.systems.entry._air import Inputs, State
from jaxrecon.systems.entry._imu import Strapdown, incidence
from jaxrecon.systems.entry._imu_record import ImuRecord
from jaxrecon.systems.entry._motion import (
    Errors,
    Motion,
    Solution,
    Track,
    Vectors,
    Wind,
    free_stream,
    runge_kutta,
    start_of,
    through_air,
    white_noise,
)
from jaxrecon.systems.entry._record import AxialRecord
from jaxrecon.systems.entry._setup import Entry, air_velocity, length, with_secant_slopes
from jaxrecon.systems.entry._signal import Series

NOISE_PROBES = 16  # for each axis
WALK_TERMS = 4  # of a random walk's Karhunen-Loeve series: 95% of its variance

# The force ratio is believed over the angle between nose and velocity once it is this precise.
NAVIGATED_ANGLE_STD = 0.02


class Inertial(Motion):
    unit: Strapdown
    imu: ImuRecord
    driven: ClassVar[bool] = True

    @property
    def record(self) -> AxialRecord:
        return self.imu.axial

    @property
    def reads_lateral_force(self) -> bool:
        return self.unit.normal_force is not None

    def error_sizes(self) -> dict[str, int]:
        sizes = {"attitude": 3, "sensor_noise": 3 * NOISE_PROBES, "gyro_noise": 3 * WALK_TERMS}
        sizes |= {triad: 3 * len(names) for triad, names in self._stated().items()}
        sizes |= {} if self.record.slow is None else {"accelerometer_slow": 3 * NOISE_PROBES}
        return sizes if self.unit.normal_force is None else sizes | {"normal_force": 1}

    def track(
        self, entry: Entry, errors: Errors, noise: Series, air: Solution | None, wind: Wind
    ) -> Track:
        unit, time = self.unit, self.imu.time
        constants = {
            name: unit.errors[name] * sigmas
            for triad, names in self._stated().items()
            for name, sigmas in zip(names, errors[triad].reshape(-1, 3), strict=True)
        }
        inputs = self.imu.inputs | {
            "noise": white_noise(errors["sensor_noise"].reshape(3, -1), time.size) * noise[:, None],
            "walk": unit.attitude_walk * _cosines(time) @ errors["gyro_noise"].reshape(-1, 3),
        }
        if (slow := errors.get("accelerometer_slow")) is not None:
            white = white_noise(slow.reshape(3, -1), time.size)
            inputs["noise"] += self.record.slow_error(time, white)

        def rate(motion: Array, row: Inputs) -> Array:
            x = dict(zip(("position", "velocity", "tilt"), motion, strict=True))
            rates = unit.motion(entry.planet, x, constants, row)
            return jnp.stack([rates["position"], rates["velocity"], rates["tilt"] + row["walk"]])

        tilt = unit.attitude_std * errors["attitude"]
        start = jnp.stack([*start_of(entry, errors["entry_state"]), tilt])
        position, velocity, tilt = jnp.unstack(runge_kutta(rate, start, time, inputs), axis=1)
        flow = jax.vmap(air_velocity)(position, velocity, wind)
        direction = jax.vmap(unit.flow_direction)(tilt, flow, inputs)
        error = jax.vmap(unit.force_error, (None, 0))(constants, inputs)
        force = (self.imu.force - error) @ unit.axes.T
        if air is not None and unit.normal_force is not None:
            rows = (time, position, length(flow), air.smooth_density, air.smooth_pressure)
            stream = jax.vmap(entry.flow)(*rows)
            direction = self._by_force_ratio(entry, errors, noise, stream, force, direction)
        readings = jnp.where(jnp.isnan(self.record.deceleration), jnp.nan, -force[:, 0])
        alpha = jax.vmap(incidence)(direction).angle
        return Track(readings, jnp.zeros(time.size), lambda *_: (position, velocity), alpha)

    def data(self) -> tuple[Array, Inputs]:
        channels = self.unit.axes[: 1 if self.unit.normal_force is None else 3]
        unused = jnp.isnan(self.record.deceleration)[:, None]
        inputs = self.imu.inputs | {"noise": jnp.zeros_like(self.imu.force)}
        return jnp.where(unused, jnp.nan, -self.imu.force @ channels.T), inputs

    def processes(self, entry: Entry) -> dict[str, Process]:
        unit, means = self.unit, {"accelerometer_bias": self.record.bias}
        found: dict[str, Process] = {
            name: Constant(std, mean=means.get(name, 0.0), consider=name in unit.consider)
            for name, std in unit.errors.items()
        }
        return found if unit.normal_force is None else found | {"normal_force": Constant(1.0)}

    def rate(self, entry: Entry, x: State, at: At) -> State:
        return self.unit.motion(entry.planet, x, self._errors(at), at.inputs)

    def process_noise(self, at: At) -> State:
        return {"tilt": self.unit.attitude_walk}

    def accelerometer(self, entry: Entry, x: State, at: At) -> Array:
        """Deceleration along the nose and, given C_N, across it."""
        unit, (flow, scale) = self.unit, free_stream(entry, x, at)
        alpha, side = incidence(unit.flow_direction(x["tilt"], through_air(x, at), at.inputs))
        coefficients = with_secant_slopes(
            lambda flow: self._coefficients(entry, at.processes, flow),
            dataclasses.replace(flow, alpha=alpha),
        )
        if unit.normal_force is not None:
            coefficients = jnp.append(coefficients[0], coefficients[1] * side)
        drag = scale * coefficients
        # Errors of scale act on the expected force. On the noisy reading they would be estimated
        # as whatever shrinks its noise, a bias that grows with the number of rows.
        force = unit.along_nose(at.inputs["force"]).at[: drag.size].set(-drag)
        error = unit.force_error(self._errors(at), at.inputs | {"force": unit.along_axes(force)})
        return drag - unit.along_nose(error)[: drag.size]

    def further_leaves(self) -> State:
        return {"tilt": self.unit.attitude_std * jnp.ones(3)}

    def angle_of_attack(self, x: State, at: At) -> Array:
        return incidence(self.unit.flow_direction(x["tilt"], through_air(x, at), at.inputs)).angle

    def _errors(self, at: At) -> State:
        return {**at.processes, "accelerometer_bias": self.offset(at)}

    def _coefficients(self, entry: Entry, errors: Errors, flow: Flow) -> Array:
        """C_A and, if there is a table of it, C_N."""
        axial = entry.vehicle.axial_coefficient(flow, errors["aerodynamics"])[None]
        if (normal := self.unit.normal_force) is None:
            return axial
        scale = jnp.exp(normal.uncertainty * errors["normal_force"])
        return jnp.append(axial, normal(flow) * scale)

    def _by_force_ratio(
        self,
        entry: Entry,
        errors: Errors,
        noise: Series,
        flow: Flow,
        force: Vectors,
        navigated: Vectors,
    ) -> Vectors:
        """The flow's direction from the lateral force, or `navigated` where noise hides that."""
        alpha = jnp.clip(jax.vmap(incidence)(navigated).angle, NAVIGATED_ANGLE_STD, 1.0)
        axial, normal = jax.vmap(lambda flow: self._coefficients(entry, errors, flow))(
            dataclasses.replace(flow, alpha=alpha)
        ).T
        # Lateral force is `gain` times the tangent of the angle. Least squares joins the two.
        gain = (normal / axial / jnp.tan(alpha) * force[:, 0])[:, None]
        doubt = (noise[:, None] / NAVIGATED_ANGLE_STD) ** 2
        forward, across = navigated[:, :1], navigated[:, 1:]
        across = (gain * force[:, 1:] * forward + doubt * across) / (gain**2 + doubt)
        return jnp.hstack([forward, across])

    def _stated(self) -> dict[str, list[str]]:
        """The names of the unit's errors, by triad."""
        triads: dict[str, list[str]] = {}
        for name in sorted(self.unit.errors):
            triads.setdefault(name.partition("_")[0], []).append(name)
        return triads


def _cosines(time: Series) -> Float[Array, "steps terms"]:
    """The slowest of the orthonormal cosines that make up white noise over these times."""
    elapsed = time - time[0]
    phase = jnp.pi * (jnp.arange(WALK_TERMS) + 0.5) * elapsed[:, None] / elapsed[-1]
    return jnp.sqrt(2 / elapsed[-1]) * jnp.cos(phase)
