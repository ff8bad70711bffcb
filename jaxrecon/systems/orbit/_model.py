"""The J-adaptive estimators of Jazwinski and Hipkins (1973), as models and parts for the engine."""

from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.components import Constant
from jaxrecon.estimation import AdaptProcessNoise, HoldCovariance
from jaxrecon.model import At, Discrete, Free, Gaussian, Model, Noise, Sensor, Within, linearized
from jaxrecon.physics.tracking import LightTime, Observation, Site, observe
from jaxrecon.systems.orbit._data import time_grid
from jaxrecon.systems.orbit._dynamics import Gamma, Motion, State, Walks
from jaxrecon.systems.orbit._problem import OrbitProblem, scales

Method = Literal["tuned", "q-hat", "u-bar", "consider", "constant-q"]
METHODS: tuple[str, ...] = get_args(Method)


def orbit_model(
    problem: OrbitProblem, method: Method = "tuned", *, free_noise: bool = False
) -> tuple[Model, dict[str, Any]]:
    """The model for `orbit_data(problem)`, and the keywords to give `filter` or `smooth` with it.

    Args:
        method: one of
            "tuned": u, its rate and the velocity take random walks, whose sizes are `Free`;
            "q-hat": J-A-q-hat, eqs 7-27: u takes a random walk sized by the recent residuals;
            "u-bar": J-A-U-bar, eqs 5-6: u has a rate whose covariance is never allowed to fall;
            "consider": the adaptive consider mode: "q-hat" with u held at zero;
            "constant-q": eqs 7-21, with q the square of `acceleration_rate_std`.
        free_noise: whether the readings' sigmas are `Free` too.
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    size = scales(problem)
    start = np.asarray(problem.initial, float)
    mean = {"position": start[:3], "velocity": start[3:], "acceleration": np.zeros(3)}
    cov: dict[Any, Any] = {
        ("position", "velocity"): problem.initial_cov,
        "acceleration": size.acceleration**2 * np.eye(3),
    }
    if method in ("tuned", "u-bar"):
        mean["acceleration_rate"] = np.zeros(3)
        cov["acceleration_rate"] = size.acceleration_rate**2 * np.eye(3)

    sensors, biases = {}, {}
    for name in problem.tracking.readings:
        offset, spread = problem.station_biases(name)
        if spread.any():
            biases[f"{name}_bias"] = Constant(spread, mean=offset)
        sigma = np.asarray(problem.noise[name], float)
        sensors[name] = Sensor(
            Reading(name, offset, problem.light_time, problem.refraction),
            noise=Noise(std=_free(sigma, f"{name}_noise") if free_noise else sigma),
            angles=name == "azimuth",
        )

    noise = None
    adapt: list[Any] = []
    if method == "tuned":
        noise = Noise(factor=_walks(problem))
    elif method == "constant-q":
        noise = Noise(factor=Gamma(np.asarray(size.acceleration_rate), problem.symmetry))
    elif method == "u-bar":
        adapt = [HoldCovariance(["acceleration_rate"])]
    else:
        adapt = [AdaptProcessNoise(Noise(factor=Gamma(np.ones(()), problem.symmetry)))]
    model = Model(
        prior=Gaussian(mean, cov=cov),
        dynamics=Discrete(
            Motion(problem.gravity, problem.symmetry, time_grid(problem)[1]), noise=noise
        ),
        sensors=sensors,
        processes=biases,
        consider=["acceleration"] if method == "consider" else [],
    )
    return model, {"adapt": adapt}


class Reading(eqx.Module):
    """One kind of reading, from the station in each slot."""

    name: str = eqx.field(static=True)
    known_bias: Float[ArrayLike, " stations"]
    light_time: LightTime = eqx.field(static=True)
    refraction: bool = eqx.field(static=True)

    def __call__(self, x: State, at: At) -> Float[Array, " slots"]:
        # Since a delayed reading's moment the stations have turned, so the satellite is turned too.
        turn = at.inputs.site.spin[0] * (at.inputs.time - at.t)
        state = jnp.concatenate([x[n] + jnp.cross(turn, x[n]) for n in ("position", "velocity")])
        effects = {"light_time": self.light_time, "refraction": self.refraction}
        geometry = linearized(_from_slots, state, at.inputs.site, at.inputs.count_time, effects)
        errors = at.processes or {}
        error = errors.get(f"{self.name}_bias", self.known_bias) + errors.get(
            f"{self.name}_slow", 0
        )
        return getattr(geometry, self.name) + jnp.asarray(error)[at.inputs.station]


def _from_slots(
    state: Array, sites: Site, count_times: Array | None, effects: dict[str, Any]
) -> Observation:
    def from_site(site: Site, count_time: Array | None) -> Observation:
        return observe(state[:3], state[3:], site, count_time=count_time, **effects)

    return jax.vmap(from_site)(sites, count_times)


def _free(start: ArrayLike, name: str) -> Free:
    """A level believed to lie within a factor of 30 of its start.

    Good tracking overrules that at once. A short pass cannot tell a random walk from none, and
    the likelihood alone would then set it to zero and claim to know the orbit too well.
    """
    return Free(np.asarray(start), lower=0.0, name=name, prior=Within(factor=30.0))


def _walks(problem: OrbitProblem) -> Walks:
    """Starting sizes: in a radian of orbit the rate renews itself, and the others add little.

    Across a longer gap in the tracking such walks would lose the orbit, so they are slowed until
    they take that gap to change u by its own size.
    """
    size = scales(problem)
    gaps = np.diff(np.unique(np.append(problem.tracking.time, problem.start))) * size.frequency
    slowing = 1 / gaps.max(initial=1.0)
    root = np.sqrt(size.frequency * slowing)
    brief = 0.01 * size.acceleration / np.sqrt(size.frequency)

    def free(name: str, value: float) -> Any:
        return _free(value, f"{name}_walk") if value else np.zeros(())

    return Walks(
        velocity=free("velocity", brief),
        along_track=free("along_track", brief) if gaps.sum() > 2 * np.pi else None,
        acceleration=free("acceleration", 0.1 * size.acceleration * root),
        acceleration_rate=free("acceleration_rate", size.acceleration_rate * slowing * root),
        perigee=np.asarray(size.radius),
        fading=max(problem.gravity.degree + 1, 2) + 2,
        symmetry=problem.symmetry,
    )
