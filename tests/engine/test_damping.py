"""Iterations and passes from poor starts, against SciPy's minimisers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxrecon as rc
from experiments import poor_starts

pytestmark = pytest.mark.usefixtures("unoptimised")


def shape(x, at):
    """One compiled sensor, for every case: a bearing, a growth, a kink and a square."""
    kinked = jnp.where(x > 0, 3 * x, x)
    return jnp.array([jnp.arctan(x), jnp.exp(x), kinked, x**2])[at.inputs]


# The sensor, the prior's mean and sigma, the reading and its sigma.
CASES = {
    "bearing": (0, 2.0, 3.0, 0.0, 0.01),
    "growth": (1, 0.0, 5.0, 1000.0, 1.0),
    "kink": (2, 2.0, 1.0, -1.0, 1.0),
    "large residual": (3, 1.0, 1.0, -2.0, 1.0),
}


def scalar(case):
    kind, mean, std, reading, noise = CASES[case]
    sensor = rc.Sensor(shape, noise=rc.Noise(std=noise))
    model = rc.Model(rc.Gaussian(mean, std=std), None, {"y": sensor})
    function = [np.arctan, np.exp, lambda x: max(3 * x, x), np.square][kind]
    mode = optimize.minimize_scalar(
        lambda x: ((x - mean) / std) ** 2 + ((function(x) - reading) / noise) ** 2,
        bounds=(-10, 10),
        options={"xatol": 1e-10},
    ).x
    return model, rc.Data([0.0], {"y": [reading]}, np.array([kind])), mode


@pytest.mark.parametrize("case", CASES)
def test_iterations_and_passes_reach_the_mode(case):
    model, data, mode = scalar(case)
    for found in (
        rc.filter(model, data, method=rc.EKF(iterations=25)),
        rc.smooth(model, data, passes=60, tolerance=1e-3),
    ):
        assert abs(found.mean[0] - mode) < 0.01 * found.std[0]


@pytest.mark.parametrize("method", [rc.EKF, rc.Unscented])
def test_too_few_are_right_or_a_named_failure(method):
    for case in ("bearing", "growth"):
        model, data, mode = scalar(case)
        for found in (
            rc.filter(model, data, method=method(iterations=3), throw=False),
            rc.smooth(model, data, method=method(), passes=3, throw=False),
        ):
            assert np.isfinite(found.mean[0])
            right = abs(found.mean[0] - mode) < 5 * found.std[0]
            assert right or found.status.code == rc.Cause.NOT_CONVERGED


def test_a_precise_range_under_a_wide_prior_is_not_slowed():
    """The answer lies along a thin arc, where only tiny steps lower the cost."""
    sensor = rc.Sensor(lambda x, at: jnp.linalg.norm(x), noise=rc.Noise(std=1e-4))
    mean, std = np.array([1000.0, 1000.0]), np.array([300.0, 30.0])
    model = rc.Model(rc.Gaussian(mean, std=std), None, {"range": sensor})
    found = rc.filter(model, rc.Data([0], {"range": [1800.0]}), method=rc.EKF(iterations=5))

    def arc(angle):
        return 1800 * np.array([np.cos(angle), np.sin(angle)])

    angle = optimize.minimize_scalar(lambda a: np.sum(((arc(a) - mean) / std) ** 2), (0.5, 0.7)).x
    assert_allclose(found.mean[0], arc(angle), atol=0.01)


@pytest.mark.parametrize("problem", [poor_starts.Bearings(), poor_starts.Ranges()], ids="br")
def test_the_smoother_reaches_least_squares_from_poor_starts(problem):
    rng = np.random.default_rng(2)
    trials = [poor_starts.trial(problem, rng) for _ in range(4)]
    assert poor_starts.score(problem, trials, guided=problem.name == "bearings")[0] == 4


def test_damped_passes_work_in_batches_and_have_the_derivative_of_the_mode():
    def mode(reading):
        model, data, _ = scalar("bearing")
        data = data.replace(readings={"y": reading[None]})
        return rc.smooth(model, data, passes=20, tolerance=1e-8).mean[0]

    modes, slopes = jax.jit(jax.vmap(jax.value_and_grad(mode)))(jnp.array([0.0, 1.1]))
    for reading, x, slope in zip([0.0, 1.1], modes, slopes, strict=True):
        misfit, rise = (np.arctan(x) - reading) / 0.01**2, 1 / (1 + x**2)
        assert abs((x - 2) / 9 + misfit * rise) < 1e-5
        curvature = 1 / 9 + rise**2 / 0.01**2 - misfit * 2 * x * rise**2
        assert_allclose(slope, rise / 0.01**2 / curvature, rtol=1e-5)
