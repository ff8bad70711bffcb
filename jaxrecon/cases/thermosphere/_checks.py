"""Checks that a pass makes physical sense, before it is fitted."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrecon.cases.thermosphere._schema import ThermosphereCase
from jaxrecon.io.schema import Checks
from jaxrecon.model import as_arrays
from jaxrecon.systems.thermosphere import Pass, Thermosphere

_LEAST_READINGS = 5
_SAMPLED = 101
_STRONG = 4.0  # sigmas


def check_pass(case: ThermosphereCase, name: str, one: Pass, check: Checks) -> bool:
    def holds(condition: object, message: str, key: str = "readings.file") -> bool:
        return check(condition, key, f"pass {name}: {message}" if name else message)

    present = np.isfinite(one.reading)
    if not holds(
        present.sum() >= _LEAST_READINGS,
        f"has {present.sum()} complete readings, and a fit needs {_LEAST_READINGS}",
    ):
        return False
    one = jax.tree.map(lambda column: np.asarray(column)[present], one)
    what = "acceleration" if case.vehicle else "density"
    perigee, reference = one.altitude.min(), case.atmosphere.reference_altitude
    strong = one.reading > _STRONG * one.reading_std
    negative = one.reading < -_STRONG * one.reading_std
    sensible = [
        holds(
            -50e3 < perigee - reference < 1000e3,
            f"the lowest altitude is {perigee / 1e3:.6g} km, far from the reference altitude of "
            f"{reference / 1e3:.6g} km: is it a radius, or in another unit?",
        ),
        holds(
            np.ptp(one.altitude) < 1e9,
            f"altitudes reach {one.altitude.max() / 1e3:.6g} km: is that a fill value?",
        ),
        not case.vehicle
        or holds(
            (one.speed > 100) & (one.speed < 200e3),
            f"speeds run from {one.speed.min():.6g} to {one.speed.max():.6g} m/s, which is no "
            "orbit: check the unit, and declare any fill value",
        ),
        not case.vehicle
        or holds(
            (one.drag_factor > 1e-4) & (one.drag_factor < 1e3),
            f"the ballistic coefficient is {0.5 / np.median(one.drag_factor):.3g} kg/m^2, "
            "which is no spacecraft's: check the units",
            "vehicle",
        ),
        holds(
            negative.sum() <= strong.sum(),
            f"the {what} is mostly negative; drag counts as positive, so change its sign",
        )
        and holds(
            np.mean(one.reading < -50 * np.hypot(one.reading_std, one.bias_std)) < 0.05,
            f"many readings are over 50 sigmas below zero: check the units of {what} and "
            f"{what}_noise, and declare any fill value or {what}_bias",
        )
        and holds(
            strong.sum() >= _LEAST_READINGS,
            f"only {strong.sum()} readings stand {_STRONG:g} sigmas above the noise: check the "
            f"units of {what} and {what}_noise",
        ),
    ]
    if not all(sensible):
        return False

    peak = one.reading == one.reading.max()
    unsaturated = holds(
        peak.sum() < 5 or np.ptp(one.altitude[peak]) < 1e3 + 2 * one.altitude_std.max(),
        f"{peak.sum()} readings at different altitudes equal the largest, as from a saturated "
        "sensor: declare that value under `missing`",
    )
    # A fixed number of the strong readings, so that passes of any length share one program.
    rows = np.flatnonzero(strong)[np.linspace(0, strong.sum() - 1, _SAMPLED).astype(int)]
    prior, sigma = _log_prior(as_arrays(case.atmosphere.prior()), one.altitude[rows])
    misfit = np.median(np.log(one.reading[rows] / one.gain[rows]) - np.asarray(prior))
    return unsaturated & holds(
        abs(misfit) < max(np.log(100), 3 * np.median(sigma)),
        f"the readings give 10^{misfit / np.log(10):+.1f} times this prior's density: check the "
        f"units of {what}, altitude{' and the vehicle' if case.vehicle else ''}, or move the prior",
        "atmosphere",
    )


@eqx.filter_jit
def _log_prior(atmosphere: Thermosphere, altitude: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """The logarithm of the prior's density, and its sigma."""
    names = ("density", "temperature", "slope")

    def log_density(sigmas: jax.Array) -> jax.Array:
        moved = {
            name: getattr(atmosphere, name) + getattr(atmosphere, f"{name}_std") * step
            for name, step in zip(names, sigmas, strict=True)
        }
        return jnp.log(dataclasses.replace(atmosphere, **moved).density_at(altitude))

    return log_density(jnp.zeros(3)), jnp.linalg.norm(jax.jacfwd(log_density)(jnp.zeros(3)), axis=1)
