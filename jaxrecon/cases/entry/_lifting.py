"""The `lifting` example: a guided entry at Mars, flown by the six-degree-of-freedom simulator."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrecon.cases._kind import Example
from jaxrecon.cases._profile import profile_table
from jaxrecon.physics.aerodynamics import CoefficientTable
from jaxrecon.physics.atmospheres import typical_atmosphere
from jaxrecon.physics.flight import Capsule, mars_lander
from jaxrecon.physics.frames import EntryState
from jaxrecon.physics.planets import MARS, Curve
from jaxrecon.systems.entry import Aid, Altimeter, Entry, Strapdown, Vehicle
from jaxrecon.systems.entry._signal import SensorNoise
from jaxrecon.systems.entry._strapdown_truth import Airframe, Scenario, SimulatedImu

CASE = """\
kind = "entry"
title = "A simulated lifting entry at Mars, with bank reversals"

[planet]
name = "mars"

[vehicle]
mass = "3370 kg"
diameter = "4.5 m"

[aerodynamics]
table = "aerodynamics.csv"  # ca against mach and alpha
uncertainty = "3 %"

[normal_force]  # makes the lateral forces measure the angle of attack
table = "aerodynamics.csv"  # cn against alpha; or slope = "0.2 1/rad"
uncertainty = "5 %"

[entry]
time = "0 s"
frame = "inertial"
radius = "3522.2 +/- 0.3 km"
latitude = "18 +/- 0.01 deg"
longitude = "66 +/- 0.01 deg"
speed = "5600 +/- 0.5 m/s"
flight_path_angle = "-15.5 +/- 0.02 deg"
azimuth = "93 +/- 0.02 deg"

[accelerometer]
file = "imu.csv"
axes = ["ax", "ay", "az"]  # the IMU's x, y and z
axial = "ax"
sign = -1  # makes deceleration positive: +x points into the flow
noise = "0.005 m/s^2"  # at rest; what it is in flight is learned from the data
bias = "0 +/- 0.001 m/s^2"
scale_uncertainty = "300 ppm"  # sigmas, on each axis
misalignment_uncertainty = "0.1 mrad"
lever_arm = ["-0.4 m", "0.3 m", "0.5 m"]  # from the centre of mass
# consider = true  # widen the bands for these errors, but do not solve for them

[gyro]
rates = ["wx", "wy", "wz"]
noise = "1e-4 rad/s"
bias_uncertainty = "1 deg/h"
scale_uncertainty = "100 ppm"
misalignment_uncertainty = "0.1 mrad"

[attitude]
frame = "inertial"  # the planet's axes at the entry time
initial = [{attitude}]  # scalar last, from the IMU's axes
uncertainty = "0.05 deg"

[atmosphere]
wind_uncertainty = "20 m/s"

# Further sensors go in one at a time. Try this one, and watch the altitude's sigma.
# [altimeter]
# file = "altimeter.csv"
# noise = "5 m"
# terrain = "-2500 +/- 20 m"
"""

DURATION, SAMPLE_RATE = 215, 20
ALPHA = np.arange(0.0, 31.0)  # deg


def scenario() -> Scenario:
    """The entry of `CASE`, with the true noise of its accelerometers."""
    lander, control = mars_lander()
    capsule = lander.aerodynamics
    assert isinstance(capsule, Capsule) and isinstance(capsule.axial, Curve)
    alpha = np.radians(ALPHA)
    axial = np.outer(capsule.axial.values, np.cos(alpha) ** 2)
    normal = capsule.normal_slope * np.sin(alpha) * np.cos(alpha)
    aerodynamics = CoefficientTable(("mach", "alpha"), (capsule.axial.points, alpha), axial, 0.03)
    degree = math.pi / 180
    entry = Entry(
        MARS,
        Vehicle(lander.mass, lander.diameter, aerodynamics),
        time=0.0,
        state=EntryState(3522.2e3, 18 * degree, 66 * degree, 5600.0, -15.5 * degree, 93 * degree),
        state_std=EntryState(
            300.0, 0.01 * degree, 0.01 * degree, 0.5, 0.02 * degree, 0.02 * degree
        ),
        frame="inertial",
        wind_std=20.0,
    )
    unit = Strapdown(
        attitude_std=0.05 * degree,
        attitude_walk=1e-4 / SAMPLE_RATE**0.5,
        errors={
            "accelerometer_bias": 1e-3,
            "accelerometer_scale": 3e-4,
            "accelerometer_misalignment": 1e-4,
            "gyro_bias": degree / 3600,
            "gyro_scale": 1e-4,
            "gyro_misalignment": 1e-4,
        },
        lever_arm=(-0.4, 0.3, 0.5),
        normal_force=CoefficientTable(("alpha",), (alpha,), normal, 0.05),
    )
    airframe = Airframe(jnp.asarray(lander.inertia), capsule, control, quanta=(1e-3, 1e-5))
    time = np.arange(DURATION * SAMPLE_RATE + 1) / SAMPLE_RATE
    return Scenario(entry, unit, airframe, time, SensorNoise(0.006, 0.002))


@eqx.filter_jit
def fly(setting: Scenario, key: PRNGKeyArray) -> SimulatedImu:
    """One simulated flight through Mars's typical atmosphere, with waves."""
    air_key, flight_key = jax.random.split(key)
    entry = setting.entry
    return setting.fly(typical_atmosphere(entry.planet, entry.state.latitude, air_key), flight_key)


def lifting(seed: int) -> Example:
    echoes = np.arange(170.0, DURATION)
    altimeter = Aid(Altimeter(-2500.0), echoes, np.zeros_like(echoes), 5.0, 20.0)
    setting = eqx.tree_at(lambda old: old.aids, scenario(), {"altimeter": altimeter})
    flown = jax.device_get(fly(setting, jax.random.key(seed)))
    imu: dict[str, Array | np.ndarray] = {"time [s]": setting.time}
    imu |= {f"a{axis} [m/s^2]": flown.force[:, k].round(3) for k, axis in enumerate("xyz")}
    imu |= {f"w{axis} [rad/s]": flown.rate[:, k].round(5) for k, axis in enumerate("xyz")}
    axial, normal = setting.entry.vehicle.aerodynamics, setting.unit.normal_force
    assert isinstance(axial, CoefficientTable) and normal is not None
    mach, alpha = np.meshgrid(axial.grids[0], ALPHA, indexing="ij")
    aerodynamics = {
        "mach": mach.ravel(),
        "alpha [deg]": alpha.ravel(),
        "ca": np.round(axial.values, 6).ravel(),
        "cn": np.tile(np.round(normal.values, 6), len(mach)),
    }
    heights = {"time [s]": echoes, "altitude [m]": np.round(flown.aids["altimeter"].readings, 1)}
    return Example(
        CASE.format(attitude=", ".join(f"{part:.9f}" for part in flown.attitude)),
        {"imu.csv": imu, "aerodynamics.csv": aerodynamics, "altimeter.csv": heights},
        profile_table(setting.time, flown.truth),
    )
