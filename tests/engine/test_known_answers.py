"""Small problems whose answers come from hand arithmetic or dense conditioning."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose

import jaxrecon as rc
from tests.engine.linear import linear

pytestmark = pytest.mark.usefixtures("unoptimised")

METHODS = [rc.EKF(), rc.EKF(iterations=3), rc.Unscented(), rc.Cubature()]
every_method = pytest.mark.parametrize("method", METHODS, ids=["ekf", "iekf", "ukf", "ckf"])
TWICE = [[1], [1]]

# The problem, then the first smoothed means, their variances and the log-likelihood.
LINEAR = {
    "base": (
        linear([1, 2, 3]),
        np.array([12, 23, 31]) / 13,
        np.array([5, 6, 8]) / 13,
        -5.231597971,
    ),
    "gap": (linear([1, nan, 2]), np.array([5, 8, 11]) / 7, None, -3.382260712),
    "nothing seen": (linear([nan] * 3), [0, 0, 0], [1, 2, 3], 0.0),
    "one channel missing": (
        linear([[nan, 3]], H=TWICE, R=[[1, 0.5], [0.5, 2]]),
        [1],
        [2 / 3],
        -2.968244678,
    ),
    "several channels": (linear([[1, 0]], P=0, R=[[2, 1], [1, 2]]), [0], [0], -2.720516544),
    "smoother off by one": (
        linear([1, 2, 3], F=[2, 0.5], Q=[1, 3]),
        [109 / 134, 130 / 67, 167 / 67],
        [33 / 134, 48 / 67, 51 / 67],
        None,
    ),
    "inputs": (linear([1, 12, 8], u=[10, -5]), np.array([12, 153, 96]) / 13, None, None),
    "varying noise": (
        linear([1, 2, 3], Q=[1, 10], R=[1, 2, 4]),
        [3 / 4, 5 / 4, 5 / 2],
        None,
        -5.766511049,
    ),
    "tiny variances": (linear([1e-6], P=1e-12, R=1e-12), [5e-7], [5e-13], None),
    "a reading counts once": (linear([1]), [1 / 2], [1 / 2], None),
    "noise reaches the points": (linear([nan, 3]), [1, 2], [2 / 3, 2 / 3], None),
    "a noiseless reading, repeated": (linear([0.7, 0.7], P=3, Q=0, R=0), [0.7, 0.7], [0, 0], None),
}


@every_method
@pytest.mark.parametrize("name", LINEAR)
def test_linear(name, method):
    problem, means, variances, likelihood = LINEAR[name]
    result = problem.run(method=method)
    assert_allclose(result.mean[: len(means), 0], means, rtol=1e-10)
    if variances is not None:
        assert_allclose(result.cov[: len(variances), 0, 0], variances, rtol=1e-10)
    if likelihood is not None:
        assert_allclose(result.log_likelihood, likelihood, rtol=1e-9)


def singular_prediction(q=1.0):
    P = np.diag([1.0, 0])
    problem = linear([6, 7], mean=[0, 5], P=P, Q=P)
    return problem._replace(Q=q * problem.Q)


@every_method
def test_singular_prediction(method):
    result = singular_prediction().run(method=method)
    assert_allclose(result.mean[:2], [[0.8, 5], [1.4, 5]])
    assert_allclose(result.std[:2] ** 2, [[0.4, 0], [0.6, 0]])
    assert_allclose(result.log_likelihood, -3.342596023)


@every_method
def test_rank_one_process_noise(method):
    problem = linear([1, 2], [0, 0], F=[[1, 1], [0, 1]], Q=[[0.25, 0.5], [0.5, 1]], H=[[1, 0]])
    assert_allclose(problem.run(method=method).mean[:2], [[17 / 22, 6 / 11], [16 / 11, 9 / 11]])


@pytest.mark.parametrize("method", METHODS[:3], ids=["ekf", "iekf", "ukf"])
def test_likelihood_gradients(method):
    @jax.jit
    @jax.grad
    def gradient(problem):
        return problem.run(rc.filter, method=method).log_likelihood

    def padded(y):  # the shape of the singular problem, to share its compilation
        return linear(y, mean=[0, 0], H=[[1, 0]])

    gap = gradient(padded([1, nan, 2]))
    assert_allclose([gap.Q[:, 0, 0].sum(), gap.R.sum()], [-0.10204082, -0.29591837], rtol=1e-7)
    assert not any(leaf.any() for leaf in gradient(padded([nan] * 3)))
    singular = gradient(singular_prediction())
    assert_allclose(singular.Q[0, 0, 0], -0.02)
    assert all(np.isfinite(leaf).all() for leaf in singular)


@every_method
def test_units_do_not_matter(method):
    scale = np.array([1e8, 1e-8])
    cov = np.diag(scale**2)
    problem = linear(np.outer([1, 2, 3], scale), [0, 0], P=cov, Q=cov, H=np.eye(2), R=cov)
    result = problem.run(method=method)
    assert_allclose(result.mean, np.outer([12, 23, 31], scale) / 13, rtol=1e-12)
    assert_allclose(result.std**2, np.outer([5, 6, 8], scale**2) / 13, rtol=1e-12)


def same(x, at):
    return x


def square(x, at):
    return x**2


def scalar_model(prior, measure=same, noise=1.0, step_noise=1.0, angles=False):
    return rc.Model(
        prior,
        rc.Discrete(same, noise=rc.Noise(std=step_noise)),
        {"y": rc.Sensor(measure, noise=rc.Noise(std=noise), angles=angles)},
    )


def record(y):
    return rc.Data(np.arange(len(y)), {"y": y})


def test_std_is_not_a_variance():
    result = rc.filter(scalar_model(rc.Gaussian(0.0, std=1.0), noise=2.0), record([5.0]))
    assert_allclose([result.mean[0], result.std[0] ** 2], [1, 0.8])


@every_method
def test_angles_wrap(method):
    def smooth(sigma, y):
        prior = rc.Gaussian(rc.Angle(np.radians(179)), std=np.radians(sigma))
        model = scalar_model(prior, same, np.radians(sigma), np.radians(1), angles=True)
        result = rc.smooth(model, record(np.radians(y)), method=method)
        return np.degrees(result.mean), np.degrees(result.std) ** 2

    mean, variance = smooth(2, [-177, nan, nan])
    assert_allclose([mean[0], variance[0]], [-179, 2])
    assert_allclose(smooth(1, [180, -179, -178])[0] % 360, 179 + np.array([12, 23, 31]) / 13)


@pytest.mark.parametrize("method", [rc.EKF(), rc.Cubature()], ids=["ekf", "ckf"])
def test_ill_conditioned_update_in_float32(method):
    d = 2.0**-13
    problem = linear([[0, 0]], [0, 0, 0], H=[[1, 1, 1], [1, 1, 1 + d]], R=d**2 * np.eye(2))
    result = jax.tree.map(np.float32, problem).run(rc.filter, method=method)
    assert result.cov.dtype == np.float32
    assert_allclose(result.cov[0], np.array([[5, -3, -2], [-3, 5, -2], [-2, -2, 4]]) / 8, atol=0.01)


def test_iterated_update():
    model = scalar_model(rc.Gaussian(1.0, std=1.0), square)
    result = rc.filter(model, record([4.0]), method=rc.EKF(iterations=20))
    assert_allclose([result.mean[0], result.cov[0, 0, 0]], [1.938537191, 0.062376394], rtol=1e-8)


def test_iterated_smoother():
    model, data = scalar_model(rc.Gaussian(1.0, std=1.0), square), record([1.0, 4.0])
    result = rc.smooth(model, data, passes=50, tolerance=1e-10)
    assert_allclose(result.mean, [1.137978562, 1.947353567], rtol=1e-8)
    assert_allclose(result.std**2, [0.140486274, 0.062385104], rtol=1e-7)
    assert 3 < result.passes < 50
    assert rc.smooth(model, data, guess=result.mean, tolerance=1e-8).passes == 1


def test_unconverged_passes_are_a_failure_that_keeps_the_estimate():
    model, data = scalar_model(rc.Gaussian(1.0, std=1.0), square), record([1.0, 4.0])
    result = rc.smooth(model, data, passes=2, tolerance=1e-10, throw=False)
    assert (result.status.code, result.status.step) == (rc.Cause.NOT_CONVERGED, 1)
    assert_allclose(result.mean, [1.138, 1.947], atol=0.1)


@every_method
def test_schmidt_filter_and_consider_smoother(method):
    def run(q, estimator):
        problem = linear([3, 3], [0, 0], Q=np.diag([q, 0]))
        return problem.run(estimator, consider=[1], method=method)

    still = run(0, rc.filter)
    assert_allclose(still.mean[1], [4 / 3, 0])
    assert_allclose(still.cov[1], [[11 / 18, -4 / 9], [-4 / 9, 1]])
    filtered, smoothed = run(1, rc.filter), run(1, rc.smooth)
    assert_allclose([filtered.mean[1, 0], filtered.cov[1, 0, 0]], [17 / 9, 29 / 27])
    assert_allclose([smoothed.mean[0, 0], smoothed.cov[0, 0, 0]], [11 / 9, 17 / 27])
    assert not smoothed.mean[:, 1].any()


def test_wide_prior_costs_the_smoother_few_digits():
    # With no process noise and a flat prior, this is the least-squares line through the readings.
    y, design = np.array([1.0, 3, 2]), np.array([[1, 0], [1, 1], [1, 2.0]])
    problem = linear(y, [0, 0], 1e16 * np.eye(2), [[1, 1], [0, 1]], Q=np.zeros((2, 2)), H=[[1, 0]])
    result = problem.run()
    assert_allclose(result.mean[0], np.linalg.lstsq(design, y)[0], rtol=1e-6)
    assert_allclose(result.cov[0], np.linalg.inv(design.T @ design), rtol=1e-6)


def test_program_does_not_grow_or_retrace():
    traces = []

    def counted(x, at):
        traces.append(None)
        return x

    def model(noise):
        return scalar_model(rc.Gaussian(0.0, std=1.0), counted, noise)

    def lines(steps):
        return len(str(jax.make_jaxpr(rc.smooth)(model(1.0), record(jnp.ones(steps)))).split(" = "))

    assert lines(100) == lines(50_000)
    built = model(1.0)
    first = rc.filter(built, record([1.0, 2.0]))
    traces.clear()
    assert rc.filter(built, record([1.0, 3.0])).log_likelihood != first.log_likelihood
    assert not traces
    # A new model is read once, for what its function now does, and the filter is not traced.
    assert rc.filter(model(2.0), record([1.0, 2.0])).log_likelihood != first.log_likelihood
    assert len(traces) == 1


def test_kfas_reference(real_data):
    table = pd.read_csv(real_data / "kfas" / "macrodata.csv")
    y = table[["realgdp", "realcons", "realinv"]].diff().to_numpy(copy=True)[1:]
    y[0:50, 0] = y[19:70, 1] = y[39:90, 2] = y[119:130, 0] = y[119:130, 2] = nan
    result = rc.smooth(scalar_model(rc.Gaussian(np.zeros(3), std=1e3)), record(y))
    reference = pd.read_csv(real_data / "kfas" / "results_smoothing_R.csv")
    assert_allclose(result.log_likelihood, -205310.9767, atol=1e-4, rtol=0)
    assert_allclose(result.mean, reference[["alphahat1", "alphahat2", "alphahat3"]], atol=1e-6)
    assert_allclose(np.linalg.det(result.cov), reference["detV"], rtol=1e-6)
