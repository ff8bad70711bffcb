"""Motion from one accelerometer: the force opposes the velocity, but for a constant lift.

Drag worked out from the state moves the vehicle, and the accelerometer is a measurement only, so
no reading is used twice. Once the vehicle's aerodynamics end, the readings move it instead.
"""

from functools import partial
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxrecon.components import Constant, Process
from jaxrecon.model import At
from jaxrecon.physics.aerodynamics import CoefficientTable
from jaxrecon.systems.entry._air import Inputs, State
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
from jaxrecon.systems.entry._signal import Series, midpoints

NOISE_PROBES = 40
# Assumed: under a parachute the force strays from the axis by a tenth, for a second at a time.
SWING = 0.1  # sqrt(s)


class Axial(Motion):
    axial: AxialRecord
    causes: ClassVar = {"accelerometer_bias": "sensor_bias"}

    @property
    def record(self) -> AxialRecord:
        return self.axial

    def error_sizes(self) -> dict[str, int]:
        slow = {} if self.record.slow is None else {"accelerometer_slow": NOISE_PROBES}
        return {"lift": 1, "sensor_bias": 1, "sensor_noise": NOISE_PROBES} | slow

    def track(
        self, entry: Entry, errors: Errors, noise: Series, air: Solution | None, wind: Wind
    ) -> Track:
        time, vehicle = jnp.asarray(self.record.time), entry.vehicle
        scatter = white_noise(errors["sensor_noise"], time.size)
        error = scatter * noise + errors["sensor_bias"] * self.record.bias_std
        if (slow := errors.get("accelerometer_slow")) is not None:
            error += self.record.slow_error(time, white_noise(slow, time.size))
        lift = vehicle.lift_to_drag + vehicle.lift_to_drag_std * errors["lift"][0]

        def rate(motion: Array, row: Inputs) -> Array:
            x = {"position": motion[0], "velocity": motion[1]}
            flow = air_velocity(motion[0], motion[1], row.get("wind"))
            rates = _rates(entry, x, row["time"], row, row["drag"], flow, lift)
            return jnp.stack([rates["position"], rates["velocity"]])

        def fly(drag: Series, wind: Wind) -> tuple[Vectors, Vectors]:
            inputs = self.data()[1] | {"time": time, "drag": drag}
            inputs |= {} if wind is None else {"wind": wind}
            start = jnp.stack(start_of(entry, errors["entry_state"]))
            motion = runge_kutta(rate, start, time, inputs, {"drag": midpoints(time, drag)})
            return motion[:, 0], motion[:, 1]

        return Track(self.record.deceleration + error, scatter, fly)

    def data(self) -> tuple[Array, Inputs]:
        readings, descent = jnp.asarray(self.record.deceleration), self.record.descent
        if descent is None:
            return readings, {}
        return readings, {"descent": jnp.asarray(descent), "flying": 1.0 * self.record.flying}

    def processes(self, entry: Entry) -> dict[str, Process]:
        lift = Constant(entry.vehicle.lift_to_drag_std, mean=entry.vehicle.lift_to_drag)
        bias = Constant(self.record.bias_std, mean=self.record.bias)
        return {"lift": lift, "accelerometer_bias": bias}

    def rate(self, entry: Entry, x: State, at: At) -> State:
        inputs = dict(at.inputs)
        if "descent" in inputs:
            inputs["descent"] -= self.record.sign * self.offset(at)
        drag, lift = _drag(entry, x, at), at.processes["lift"]
        return _rates(entry, x, at.t, inputs, drag, through_air(x, at), lift)

    def process_noise(self, at: At) -> State:
        if "descent" not in at.inputs:
            return {}
        return {"velocity": SWING * (1 - at.inputs["flying"]) * jnp.abs(at.inputs["descent"])}

    def accelerometer(self, entry: Entry, x: State, at: At) -> Array:
        return _drag(entry, x, at) + self.record.sign * self.offset(at)


def _drag(entry: Entry, x: State, at: At) -> Array:
    flow, scale = free_stream(entry, x, at)
    table = entry.vehicle.aerodynamics
    look_up = partial(entry.vehicle.axial_coefficient, errors=at.processes["aerodynamics"])
    has_corners = isinstance(table, CoefficientTable) and set(table.axes) - {"time"}
    return scale * (with_secant_slopes(look_up, flow) if has_corners else look_up(flow))


def _rates(
    entry: Entry, x: State, time: Array, inputs: Inputs, drag: Array, flow: Array, lift: Array
) -> State:
    position, velocity = x["position"], x["velocity"]
    force = entry.vehicle.acceleration(time, drag, position, flow, lift)
    if "descent" in inputs:
        measured = -inputs["descent"] * flow / length(flow)
        force = measured + inputs["flying"] * (force - measured)
    return {"position": velocity, "velocity": entry.planet.free_fall(position, velocity) + force}
