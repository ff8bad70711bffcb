"""Crawford (1962): correct an inertial altitude rate with drag, on an Apollo-like skip entry.

python experiments/crawford.py [--runs 400]
"""

import argparse
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.spatial.transform import Rotation

from jaxrecon.physics.atmospheres import Atmosphere, typical_atmosphere
from jaxrecon.physics.flight import BankControl, Capsule, Imu, Triad, Vehicle, fly
from jaxrecon.physics.frames import EntryState, cartesian, fixed_to_inertial
from jaxrecon.physics.planets import EARTH
from jaxrecon.systems import altitude_rate as crawford

jax.config.update("jax_enable_x64", True)

STEP = 0.1
TIME = STEP * np.arange(2001)
WINDOW = 81  # 8 s: several periods of the pitch oscillation
ROWS = np.arange(440, 1561, 40)  # one difference every 4 s while drag is strong
MOMENTS = {"after pull-up (100 s)": 1000, "leaving (160 s)": 1600}
PRIOR = {"initial_std": 10.0, "misalignment_std": 3e-3}
ACCELEROMETER_STD = 0.05
RIPPLE = 2e-3  # what the pitch oscillation does to drag, declared as white noise
SCALE_HEIGHT, SCALE_HEIGHT_STD = 7200.0, 360.0

CAPSULE = Vehicle(
    mass=5500.0,
    inertia=jnp.diag(jnp.array([8000.0, 7100.0, 6400.0])),
    area=math.pi * 3.91**2 / 4,
    diameter=3.91,
    aerodynamics=Capsule(axial=1.55, trim_alpha=math.radians(-20.0)),
)
CONTROL = BankControl(
    times=jnp.array([0.0, 72.0, 120.0]),
    banks=jnp.radians(jnp.array([0.0, 55.0, -55.0])),
    torque=jnp.full(3, 800.0),
)


def skip_entry(atmosphere):
    entry = EntryState(EARTH.radius_at(122e3, 0.0), 0.0, 0.0, 11.03e3, math.radians(-6.5), 1.2)
    start = fixed_to_inertial(EARTH, *cartesian(EARTH, entry, "inertial"), 0.0)
    attitude = {"alpha": CAPSULE.aerodynamics.trim_alpha, "bank": CONTROL.banks[0]}
    return fly(EARTH, atmosphere, CAPSULE, *start, TIME, control=CONTROL, substeps=2, **attitude)


def climb(position, velocity):
    return jnp.sum(jax.vmap(EARTH.up)(position) * velocity, axis=1)


def navigate(flight, key):
    """A stable platform, tilted about the normal to the trajectory and given a wrong climb."""
    noise_key, error_key = jax.random.split(key)
    initial_error, tilt = jnp.array(list(PRIOR.values())) * jax.random.normal(error_key, (2,))
    sensed, _ = Imu(Triad(noise=ACCELEROMETER_STD)).measure(flight, noise_key)
    up = EARTH.up(flight.position[0])
    normal = jnp.cross(up, flight.velocity[0])
    platform = Rotation.from_rotvec(tilt * normal / jnp.linalg.norm(normal))
    force = platform.apply(Rotation.from_quat(flight.attitude).apply(sensed))

    def verlet(state, forces):
        position, velocity = state
        velocity += STEP / 2 * (forces[0] + EARTH.gravity(position))
        position += STEP * velocity
        velocity += STEP / 2 * (forces[1] + EARTH.gravity(position))
        return (position, velocity), state

    start = flight.position[0], flight.velocity[0] + initial_error * up
    _, (position, velocity) = jax.lax.scan(verlet, start, (force, jnp.roll(force, -1, axis=0)))
    air = velocity - jax.vmap(EARTH.corotation)(position)
    speed, rate = jnp.linalg.norm(air, axis=1), climb(position, velocity)
    forward = velocity - rate[:, None] * jax.vmap(EARTH.up)(position)
    horizontal = -jnp.sum(force * forward, axis=1) / jnp.linalg.norm(forward, axis=1)
    return {
        "errors": jnp.array([initial_error, tilt]),
        "altitude": jax.vmap(EARTH.altitude)(position),
        "rate": rate,
        "speed": speed,
        "drag": -jnp.sum(force * air, axis=1) / speed,
        "velocity_change": STEP * jnp.cumsum(horizontal),
    }


def solutions(noise_cov, velocity_change):
    return {
        "I": crawford.weights_i3(noise_cov, initial_std=PRIOR["initial_std"]),
        "II": crawford.weights_ii1(noise_cov, velocity_change, **PRIOR),
        "joint": crawford.weights_joint(noise_cov, velocity_change, **PRIOR),
    }


def correct(flight, navigator, scale_height, scale_height_std, correlation):
    """The error and predicted sigma of each altitude rate, using only what is past."""
    from_drag = crawford.altitude_rate_from_drag(
        TIME,
        navigator["drag"],
        navigator["speed"],
        drag_std=jnp.hypot(ACCELEROMETER_STD, RIPPLE * navigator["drag"]),
        scale_height=scale_height,
        scale_height_std=scale_height_std,
        window=WINDOW,
        degree=3,
    )
    noise_cov = from_drag.covariance(ROWS, scale_height_correlation=correlation)
    difference = (navigator["rate"] - from_drag.value)[ROWS]
    change = navigator["velocity_change"]
    truth = climb(flight.position, flight.velocity)
    scores = {}
    for moment, now in MOMENTS.items():
        error, past = navigator["rate"][now] - truth[now], np.sum(now - WINDOW // 2 >= ROWS)
        unaided = jnp.hypot(PRIOR["initial_std"], PRIOR["misalignment_std"] * change[now])
        scores[moment, "inertial alone"] = error, unaided
        last = ROWS[past - 1]
        scores[moment, "drag alone"] = from_drag.value[last] - truth[last], from_drag.std[last]
        for name, weights in solutions(noise_cov[:past, :past], change[ROWS[:past]]).items():
            left = error - weights.correction(difference[:past], change[now])
            scores[moment, name] = left, weights.corrected_std(change[now])
    for name, weights in solutions(noise_cov, change[ROWS]).items():
        left, std = weights.estimate(difference) - navigator["errors"], jnp.diag(weights.cov) ** 0.5
        scores["initial error", name] = left[0], std[0]
        if name != "I":
            scores["misalignment (mrad)", name] = 1e3 * left[1], 1e3 * std[1]
        if name == "II":
            scores["initial error", "II, the memo's sigma"] = left[0], weights.nominal_std[0]
    return scores


def as_assumed(flight, navigator, key):
    """The same navigator with the memo's errors only: linear in f, and white noise on drag."""
    drag = (
        flight.flow.dynamic_pressure * navigator["drag"].max() / flight.flow.dynamic_pressure.max()
    )
    noise = jnp.hypot(ACCELEROMETER_STD, RIPPLE * drag) * jax.random.normal(key, drag.shape)
    error = navigator["errors"][0] + navigator["errors"][1] * navigator["velocity_change"]
    rate = climb(flight.position, flight.velocity) + error
    return navigator | {"drag": drag + noise, "speed": flight.flow.speed, "rate": rate}


def exponential_worlds():
    """One scale height, which the navigator knows to 5%."""
    levels = jnp.array([0.0, 200e3])
    density = 1.3 * jnp.exp(-levels / SCALE_HEIGHT)
    flight = skip_entry(Atmosphere(levels, density, 287 * 246 * density, jnp.full(2, 246.0)))
    lowest = np.argmin(flight.altitude)
    print(
        f"Pull-up at {TIME[lowest]:.0f} s and {flight.altitude[lowest] / 1e3:.0f} km; peak load "
        f"{np.linalg.norm(flight.specific_force, axis=1).max() / 9.81:.1f} g; at {TIME[-1]:.0f} s, "
        f"{flight.altitude[-1] / 1e3:.0f} km and {np.linalg.norm(flight.velocity[-1]):.0f} m/s."
    )

    def run(key, idealised):
        navigator_key, height_key, noise_key = jax.random.split(key, 3)
        navigator = navigate(flight, navigator_key)
        if idealised:
            navigator = as_assumed(flight, navigator, noise_key)
        assumed = SCALE_HEIGHT + SCALE_HEIGHT_STD * jax.random.normal(height_key)
        return correct(flight, navigator, assumed, SCALE_HEIGHT_STD, 1.0)

    return {"as assumed": partial(run, idealised=True), "flown": partial(run, idealised=False)}


def wavy_world():
    """A layered atmosphere with waves. Their statistics come from other draws than those flown."""
    levels = jnp.linspace(30e3, 130e3, 401)

    def scale_heights(key):
        density = typical_atmosphere(EARTH, key=key)
        return -500.0 / jnp.log(density(levels + 250).density / density(levels - 250).density)

    samples = 1 / jax.jit(jax.vmap(scale_heights))(jax.random.split(jax.random.key(1), 500))
    nominal = 1 / samples.mean(axis=0)
    departures = samples * nominal - 1

    def run(key):
        navigator_key, wave_key = jax.random.split(key)
        flight = skip_entry(typical_atmosphere(EARTH, key=wave_key))
        navigator = navigate(flight, navigator_key)
        altitude = navigator["altitude"]
        met = jax.vmap(lambda draw: jnp.interp(altitude[ROWS], levels, draw))(departures)
        scale_height = jnp.interp(altitude, levels, nominal)
        std = scale_height * jnp.interp(altitude, levels, departures.std(axis=0))
        # A tenth of the variance is left white: the navigator's altitude is a kilometre off.
        correlation = 0.9 * jnp.corrcoef(met.T) + 0.1 * jnp.eye(ROWS.size)
        return correct(flight, navigator, scale_height, std, correlation)

    return run


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    keys = jax.random.split(jax.random.key(0), parser.parse_args().runs)
    table = {}
    for world, run in (exponential_worlds() | {"flown, waves": wavy_world()}).items():
        scores = jax.lax.map(run, keys)
        for column, name in enumerate(["measured", "predicted"]):
            table[world, name] = {
                row: np.sqrt(np.mean(np.square(pair[column]))) for row, pair in scores.items()
            }
    print(f"RMS error in m/s over {len(keys)} runs\n{pd.DataFrame(table).round(2).to_string()}")


if __name__ == "__main__":
    main()
