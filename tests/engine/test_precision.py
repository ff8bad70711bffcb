"""Where sigma points or rounding could give a wrong number."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrecon as rc
from tests.engine.linear import linear

pytestmark = pytest.mark.usefixtures("unoptimised")

SIGMA_POINTS = pytest.mark.parametrize("method", [rc.Unscented, rc.Cubature])


@SIGMA_POINTS
def test_wide_angles_do_not_wrap(method):
    """An angle, a rotation, and a plain number that is read as an angle, each with its sensor."""

    def turn(x, at):
        return x | {"spun": x["spun"] + x["spin"]}

    mean = {"angle": rc.Angle(3.0), "plain": 0.0, "q": rc.Quaternion([0, 0, 0, 1.0])}
    model = rc.Model(
        rc.Gaussian(mean | {"spin": 0.0, "spun": rc.Angle(0.0)}, std=1.5),
        rc.Discrete(turn),
        {
            "compass": rc.Sensor(
                lambda x, at: jnp.array([x["angle"], x["plain"]]),
                noise=rc.Noise(std=0.1),
                angles=True,
            ),
            "star": rc.Sensor(lambda x, at: rc.Quaternion(x["q"]), noise=rc.Noise(std=0.1)),
        },
    )
    gap, star = [np.nan], [0, 0, np.sin(0.25), np.cos(0.25)]
    readings = {"compass": [2 * gap, [3.5 - 2 * np.pi, 0.5]], "star": [4 * gap, star]}
    found = rc.filter(model, rc.Data([0, 1], readings), method=method())
    gain = 1.5**2 / (1.5**2 + 0.1**2)
    yaw = 2 * np.arcsin(found.mean["q"][1, 2])
    moved = [found.mean["angle"][1] + 2 * np.pi - 3, found.mean["plain"][1], yaw]
    assert_allclose(moved, 0.5 * gain)
    assert_allclose([found.std[leaf][1] for leaf in ("angle", "plain")], 0.1 * gain**0.5)
    assert_allclose(found.std["spun"][1], 1.5 * 2**0.5)


@SIGMA_POINTS
def test_a_noiseless_reading_of_a_conserved_total_is_passed_over(method):
    def react(x, at):
        return x + 1e-3 * jnp.sin(x[0] - x[1]) * jnp.array([1, -1])

    noise = rc.Noise(factor=0.05 * np.array([[1], [-1]]))
    prior = rc.Gaussian([600.3, 399.7], factor=np.array([[0.2], [-0.2]]))
    sensors = {"y": rc.Sensor(lambda x, at: jnp.array([x[0], x.sum()]), noise=rc.Noise(std=[1, 0]))}
    model = rc.Model(prior, rc.Discrete(react, noise=noise), sensors)
    first = 600 + np.random.default_rng(0).normal(size=40)
    told, untold = (
        rc.smooth(model, rc.Data(np.arange(40), {"y": y}), method=method(iterations=2))
        for y in (np.c_[first, np.full(40, total)] for total in (1000, np.nan))
    )
    assert_allclose(told.mean, untold.mean, rtol=1e-10)
    assert_allclose(told.std, untold.std, rtol=1e-8)
    assert_allclose(told.log_likelihood, untold.log_likelihood)


def test_sigma_points_keep_an_exact_reading_through_their_passes():
    y = [[np.nan, 0.3], [1.0, 0.1], [1.0, 0.5]]
    problem = linear(y, [0, 0], Q=np.zeros((2, 2)), H=[[1, 1], [1, 0]], R=np.diag([0, 1]))
    found = problem.run(method=rc.Cubature(), passes=2)
    problem.y[2, 0] = np.nan
    mean, cov, _ = problem.condition()
    assert_allclose(found.mean, mean)
    assert_allclose(found.cov, cov)


@pytest.mark.parametrize("method", [rc.EKF(), rc.Cubature()], ids=["ekf", "cubature"])
def test_the_smoothers_derivatives_survive_a_wide_prior(method):
    """With no process noise and a flat prior, the smoother fits a straight line."""
    time = np.arange(8.0)
    y = np.r_[np.nan, np.random.default_rng(0).normal(size=7)]

    def start(noise, pace, prior):
        model = rc.Model(
            rc.Gaussian([0.0, 0.0], std=prior),
            rc.Discrete(lambda x, at: jnp.array([x[0] + pace * x[1], x[1]])),
            {"y": rc.Sensor(lambda x, at: x[0], noise=rc.Noise(std=noise))},
        )
        found = rc.smooth(model, rc.Data(time, {"y": y}), method=method)
        return jnp.array([found.std[0, 1], found.mean[0, 1]])

    (slope, _), cov = np.polyfit(time[1:], y[1:], 1, cov="unscaled")
    sigma, derivatives = cov[0, 0] ** 0.5, jax.jit(jax.jacrev(start, (0, 1)))
    for prior in (1e4, 1e8, 1e12):
        assert_allclose(derivatives(1.0, 1.0, prior)[0], [sigma, 0], atol=1e-5)
    # By a value in the dynamics, the filter's own derivatives lose the square of the prior's width.
    assert_allclose(derivatives(1.0, 1.0, 1e5)[1], [-sigma, -slope], atol=1e-4)


def test_a_prior_too_wide_for_the_arithmetic_is_a_warning():
    with pytest.warns(RuntimeWarning, match="precision runs out at step 1"):
        found = linear([np.nan, 1, 2], P=1e36, H=0.3).run(rc.filter)
    assert found.status.ok and "Narrow the prior" in found.status.message
    with warnings.catch_warnings(action="error"):
        found = linear([np.nan, 1, 2], P=1e26, H=0.3).run(rc.filter)
    assert_allclose(found.std[1], 1 / 0.3, rtol=1e-4)


def test_a_record_too_long_for_float32_is_a_warning():
    def average(level):
        one = np.float32(1)
        sensor = rc.Sensor(lambda x, at: x, noise=rc.Noise(std=one))
        readings = np.float32(level + np.random.default_rng(0).normal(size=20_000))
        model = rc.Model(rc.Gaussian(np.float32(level), std=one), None, {"y": sensor})
        return rc.filter(model, rc.Data(np.arange(20_000), {"y": readings}), throw=False)

    assert average(1.0).status.message == "ok"
    assert "precision runs out" in average(1e4).status.message
