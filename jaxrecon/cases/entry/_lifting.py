"""The `lifting` example: a guided entry at Mars, flown by the six-degree-of-freedom simulator."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrecon.cases.entry._examples import case_text, in_degrees
from jaxrecon.io.schema import Example
from jaxrecon.physics.aerodynamics import CoefficientTable
from jaxrecon.physics.atmospheres import typical_atmosphere
from jaxrecon.physics.flight import Capsule, mars_lander
from jaxrecon.physics.planets import MARS, Curve
from jaxrecon.systems.entry import (
    Aid,
    Airframe,
    Altimeter,
    Entry,
    EntryVehicle,
    Profile,
    Scenario,
    SensorNoise,
    Strapdown,
)

DURATION, SAMPLE_RATE = 215, 20
ALPHA = np.arange(0.0, 31.0)  # deg


def scenario() -> Scenario:
    """The entry of lifting.toml, with the true noise of its accelerometers."""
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
        EntryVehicle(lander.mass, lander.diameter, aerodynamics),
        time=0.0,
        state=in_degrees(3522.2e3, 18, 66, 5600, -15.5, 93),
        state_std=in_degrees(300, 0.01, 0.01, 0.5, 0.02, 0.02),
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
def fly(setting: Scenario, key: PRNGKeyArray) -> Any:
    """One simulated flight through Mars's typical atmosphere, with waves."""
    air_key, flight_key = jax.random.split(key)
    entry = setting.entry
    return setting.fly(typical_atmosphere(entry.planet, entry.state.latitude, air_key), flight_key)


def case_at(attitude: Array) -> str:
    return case_text("lifting").replace("0, 0, 0, 1", ", ".join(f"{q:.9f}" for q in attitude))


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
        case_at(flown.attitude),
        {"imu.csv": imu, "aerodynamics.csv": aerodynamics, "altimeter.csv": heights},
        Profile(setting.time, flown.truth, {}, True).series.table(),
    )
