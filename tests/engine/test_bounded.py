"""States between bounds, against SciPy's truncated normal and the unbounded filter."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrecon as rc

pytestmark = pytest.mark.usefixtures("unoptimised")

METHODS = pytest.mark.parametrize("method", [rc.EKF(), rc.Unscented()], ids=["ekf", "unscented"])
TIME = np.arange(20)


def same(x, at):
    return x


def gauge(mean, std=1.0, measure=same, drift=0.0, noise=1.0):
    sensors = {"gauge": rc.Sensor(measure, noise=rc.Noise(std=noise))}
    return rc.Model(
        rc.Gaussian(mean, std=std), rc.Discrete(same, noise=rc.Noise(std=drift)), sensors
    )


@METHODS
def test_a_bounded_constant_has_the_truncated_posterior(method):
    lower, upper = np.array([0.0, -np.inf, 0.0, -50.0]), np.array([np.inf, 0.2, 0.25, 50.0])
    readings = np.random.default_rng(0).normal([-0.1, 0.3, 0.1, 1.0], 1.0, (TIME.size, 4))
    model = gauge(rc.Bounded(np.full(4, 0.1), lower=lower, upper=upper))
    data = rc.Data(TIME, {"gauge": readings})

    counts = 2 + TIME[:, None]
    centre, scale = (0.1 + np.cumsum(readings, axis=0)) / counts, counts**-0.5
    exact = stats.truncnorm((lower - centre) / scale, (upper - centre) / scale, centre, scale)
    filtered, smoothed = (run(model, data, method=method) for run in (rc.filter, rc.smooth))
    for estimate, rows in (filtered, TIME), (smoothed, 0 * TIME - 1):
        np.testing.assert_allclose(estimate.mean, exact.mean()[rows], atol=1e-3)
        np.testing.assert_allclose(estimate.std, exact.std()[rows], rtol=0.02)


def root(x, at):
    return jnp.sqrt(x)


@METHODS
def test_a_positive_state_is_never_evaluated_outside_its_domain(method):
    truth = 0.02
    data = rc.Data(TIME, {"gauge": np.random.default_rng(1).normal(truth**0.5, 0.05, TIME.size)})
    with pytest.raises(rc.EstimationError, match="SENSOR_NOT_FINITE"):
        rc.filter(gauge(1.0, 2.0, root, 0.01, 0.05), data, method=method)

    model = gauge(rc.Bounded(1.0, lower=0.0), 2.0, root, 0.01, 0.05)
    filtered = rc.filter(model, data, method=method)
    smoothed = rc.smooth(model, data, method=method, passes=30, tolerance=0.01)
    assert np.all(filtered.mean > 0) and np.all(smoothed.mean > 0)
    assert abs(filtered.mean[-1] - truth) < 3 * filtered.std[-1]
    assert np.all(np.abs(smoothed.mean - truth) < 3 * smoothed.std)


def test_a_simulation_is_reflected_at_the_bounds():
    model = gauge(rc.Bounded(0.5, lower=0.0, upper=1.0), drift=0.7)
    truth = np.asarray(rc.simulate(model, np.arange(2000), 0).truth)
    assert stats.kstest(truth, "uniform").pvalue > 0.01


def test_a_prior_outside_its_bounds_is_refused():
    with pytest.raises(ValueError, match="strictly between"):
        rc.Bounded([1.0, 0.0], lower=0.0)


def test_a_delayed_sensor_and_passes_follow_a_state_that_leaves_its_bound():
    data = rc.Data(TIME, {"gauge": np.r_[0.2, -0.3, -0.3, -0.2, np.linspace(0.2, 4, 16)]})
    free, bounded = (gauge(mean, drift=0.3, noise=0.3) for mean in (0.5, rc.Bounded(0.5, lower=0)))
    late = {"gauge": free.sensors["gauge"].replace(delay=1.0)}
    expected = rc.filter(free.replace(sensors=late), data)
    found = rc.smooth(bounded.replace(sensors=late), data, passes=6, tolerance=0.01)
    np.testing.assert_allclose(found.mean[-1], expected.mean[-1], rtol=1e-6)
    np.testing.assert_allclose(found.std[-1], expected.std[-1], rtol=1e-6)


def test_draws_have_the_truncated_moments():
    readings = np.random.default_rng(0).normal(-0.3, 1.0, TIME.size)
    model, data = gauge(rc.Bounded(0.1, lower=0.0)), rc.Data(TIME, {"gauge": readings})
    centre, scale = (0.1 + readings.sum()) / 21, 21**-0.5
    drawn = np.asarray(rc.sample_posterior(model, data, 0, 2000).states)
    exact = stats.truncnorm(-centre / scale, np.inf, centre, scale)
    assert stats.kstest(drawn[:, 7], exact.cdf).pvalue > 0.01
