"""Simulated orbits and tracking."""

from collections.abc import Mapping, Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxrecon.model import Data, as_floats
from jaxrecon.physics import earth
from jaxrecon.physics.frames import spin_matrix
from jaxrecon.physics.gravity import GravityField, third_body_acceleration
from jaxrecon.physics.planets import EARTH
from jaxrecon.physics.tracking import LightTime, observe
from jaxrecon.systems.orbit._data import sites
from jaxrecon.systems.orbit._problem import OrbitProblem, Tracking

_BODY_TABLE_STEP = 600.0  # a straight line over this strays 120 m from the Moon's path


def fly_orbit(
    initial: Float[np.ndarray, "6"],
    time: Float[np.ndarray, " steps"],
    gravity: GravityField,
    *,
    epoch: np.datetime64 | None = None,
    third_bodies: Sequence[str] = (),
) -> Float[np.ndarray, "steps 6"]:
    """Inertial states at rising times, from the one at `time[0]`, by an adaptive integrator."""
    if third_bodies and epoch is None:
        raise ValueError("third_bodies need an epoch, to place the Sun and the Moon")
    time = np.asarray(as_floats(np.asarray(time, float), "An orbit"))
    if np.shape(initial) != (6,) or not np.isfinite(initial).all():
        raise ValueError(f"initial must be a finite position and velocity, stacked, not {initial}")
    if time.ndim != 1 or not (len(time) and np.isfinite(time).all() and all(np.diff(time) >= 0)):
        raise ValueError("time must be a vector of finite, rising times")
    knots = np.arange(time[0], time[-1] + 2 * _BODY_TABLE_STEP, _BODY_TABLE_STEP)
    bodies = {
        body: earth.third_body_state(body, knots, epoch)[:, 0]
        for body in third_bodies
        if epoch is not None
    }
    to_fixed = earth.orientation(time[0], epoch).to_fixed
    elapsed = time - time[0]
    return np.asarray(_integrate(np.asarray(initial, float), elapsed, gravity, to_fixed, bodies))


@eqx.filter_jit
def _integrate(
    initial: np.ndarray,
    elapsed: np.ndarray,
    gravity: GravityField,
    to_fixed: np.ndarray,
    bodies: dict[str, np.ndarray],
) -> Array:
    def rate(t: Any, state: Array, _: None) -> Array:
        rotation = spin_matrix(EARTH, t).T @ to_fixed
        acceleration = gravity.acceleration(rotation @ state[:3]) @ rotation
        for body, path in bodies.items():
            knots = _BODY_TABLE_STEP * jnp.arange(len(path))
            place = jax.vmap(jnp.interp, (None, None, 1))(t, knots, path)
            acceleration += third_body_acceleration(state[:3], earth.THIRD_BODY_GM[body], place)
        return jnp.concatenate([state[3:], acceleration])

    size = jnp.repeat(jnp.linalg.norm(initial.reshape(2, 3), axis=1), 3)
    return diffrax.diffeqsolve(
        diffrax.ODETerm(rate),
        diffrax.Tsit5(),
        0.0,
        elapsed[-1],
        1.0,
        initial,
        saveat=diffrax.SaveAt(ts=jnp.asarray(elapsed)),
        stepsize_controller=diffrax.PIDController(rtol=1e-13, atol=1e-13 * size),
        max_steps=None,
        adjoint=diffrax.ForwardMode(),
    ).ys


def track_orbit(
    states: Float[np.ndarray, "steps 6"],
    time: Float[np.ndarray, " steps"],
    stations: Float[np.ndarray, "stations 3"],
    *,
    observables: Sequence[str] = ("range", "range_rate"),
    elevation_mask: ArrayLike = 0.0,
    epoch: np.datetime64 | None = None,
    light_time: LightTime = "none",
    refraction: bool = False,
) -> Tracking:
    """Exact readings from every station that sees the satellite above its mask."""
    states = as_floats(np.asarray(states, float), "An orbit")
    everywhere = np.broadcast_to(stations, (len(time), *np.shape(stations)))
    site = sites(everywhere, earth.orientation(time, epoch))
    seen = jax.device_get(_observe_all(states, site, None, light_time, refraction))
    step, station = np.nonzero(seen.elevation >= np.asarray(elevation_mask))
    readings = {name: getattr(seen, name)[step, station] for name in observables}
    return Tracking(np.asarray(time, float)[step], station, readings)


@eqx.filter_jit
def _observe_all(
    states: np.ndarray, site: Any, count_time: Array | None, light_time: LightTime, refraction: bool
) -> Any:
    def look(state: Any, site: Any, count_time: Array | None) -> Any:
        return observe(
            state[:3],
            state[3:],
            site,
            light_time=light_time,
            refraction=refraction,
            count_time=count_time,
        )

    return jax.vmap(jax.vmap(look, (None, 0, 0)))(states, site, count_time)


def predicted_readings(
    problem: OrbitProblem, data: Data, states: Float[np.ndarray, "steps 6"]
) -> Mapping[str, Float[np.ndarray, "steps slots"]]:
    """All four readings in every slot of `data`, without noise or bias."""
    inputs = data.inputs
    seen = _observe_all(
        states, inputs.site, inputs.count_time, problem.light_time, problem.refraction
    )
    return jax.device_get(seen)._asdict()
