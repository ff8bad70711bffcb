"""Random linear problems against dense conditioning, and derivatives against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxrecon as rc
from tests.engine.linear import random_linear

seeds = given(seed=st.integers(0, 2**32))
few = settings(max_examples=25)


def assert_close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(
    ("method", "size", "channels"),
    [
        (rc.EKF(), 4, 3),
        (rc.EKF(), 16, 5),
        (rc.EKF(), 33, 11),
        (rc.Unscented(alpha=0.5, iterations=2), 4, 3),
    ],
    ids=["small", "medium", "large", "unscented"],
)
@few
@seeds
def test_filter_and_smoother_equal_dense_conditioning(method, size, channels, seed):
    problem = random_linear(seed, size, channels)
    filtered, smoothed = problem.run(rc.filter, method=method), problem.run(method=method)
    for step in range(len(problem.y)):
        mean, cov, likelihood = problem.condition(upto=step + 1)
        assert_close(filtered.mean[step], mean[step])
        assert_close(filtered.cov[step], cov[step])
        assert_close(filtered.step_log_likelihood[: step + 1].sum(), likelihood)
    assert_close(smoothed.mean, mean)
    assert_close(smoothed.cov, cov)


@pytest.mark.parametrize("passes", [1, 3])
@few
@seeds
def test_consider_smoother_equals_cloning(passes, seed):
    problem = random_linear(seed, constants=2)
    for estimator, (mean, cov) in zip((rc.filter, rc.smooth), problem.schmidt([2, 3]), strict=True):
        options = {"passes": passes} if estimator is rc.smooth else {}
        result = problem.run(estimator, consider=[2, 3], **options)
        assert_close(result.mean, mean)
        assert_close(result.cov, cov)
        assert_close(result.log_likelihood, problem.condition()[2])


@few
@seeds
def test_a_change_of_units_changes_nothing(seed):
    problem, rng = random_linear(seed), np.random.default_rng(seed)
    s, r = 10.0 ** rng.uniform(-12, 12, 4), 10.0 ** rng.uniform(-12, 12, 3)
    scales = [s, np.outer(s, s), np.outer(s, 1 / s), s, np.outer(s, s), np.outer(r, 1 / s)]
    scaled = problem._make(map(np.multiply, problem, [*scales, np.outer(r, r), r])).run()
    mean, cov, _ = problem.condition()
    assert_close(scaled.mean / s, mean)
    assert_close(scaled.cov / np.outer(s, s), cov)


def test_streaming_equals_the_filter():
    problem = random_linear(1, constants=1)
    model, data = problem.model(consider=[3]), problem.data()
    parts = {"adapt": rc.AdaptSensorNoise("y"), "outliers": rc.Huber(1.0)}
    whole = rc.filter(model, data, **parts)
    for k in range(len(problem.y)):
        row = jax.tree.map(lambda column, k=k: column[k], (data.time, data.readings, data.inputs))
        state = rc.init(model, *row, **parts) if k == 0 else rc.step(state, *row)
        assert_close(state.mean, whole.mean[k])
        assert_close(state.cov, whole.cov[k])
    assert_close(state.log_likelihood, whole.log_likelihood)


def test_gradient_is_exact_where_a_variance_is_zero():
    problem = random_linear(3)
    problem = problem._replace(Q=0 * problem.Q, P=0 * problem.P)

    def smoothed(q):
        result = problem._replace(Q=q * jnp.ones((6, 1, 1)) * jnp.eye(4)).run()
        return result.mean, result.cov, result.log_likelihood

    def dense(q):
        return problem._replace(Q=q * np.ones((6, 1, 1)) * np.eye(4)).condition()

    derivatives = jax.jit(jax.jacfwd(smoothed))(0.0)
    for derivative, above, below in zip(derivatives, dense(1e-6), dense(-1e-6), strict=True):
        assert_allclose(derivative, (above - below) / 2e-6, rtol=1e-5, atol=1e-7)


def pendulum(settings):
    def rate(x, at):
        swing = -settings["stiffness"] * jnp.sin(x["angle"]) + at.inputs
        return {"angle": x["rate"], "rate": swing, "bias": 0.0}

    def measure(x, at):
        return jnp.array([jnp.sin(x["angle"]) + x["bias"], settings["gain"] * x["rate"] ** 2])

    return rc.Model(
        rc.Gaussian(
            {"angle": rc.Angle(settings["start"]), "rate": 0.3, "bias": 0.0},
            std={"angle": settings["spread"], "rate": 0.2, "bias": 0.05},
        ),
        rc.Continuous(rate, noise=rc.Noise(std={"rate": settings["process"]}), solver=rc.Euler()),
        {"y": rc.Sensor(measure, noise=rc.Noise(cov=settings["sensor"] * (1 + jnp.eye(2))))},
        input_noise=rc.Noise(std=settings["input"]),
        consider=settings.get("consider", ()),
    )


START, UNRAVEL = ravel_pytree(
    {"stiffness": 2.0, "gain": 0.7, "start": 0.5}
    | {"spread": 0.3, "process": 0.2, "sensor": 0.01, "input": 0.3}
)
SWINGS = rc.Data(
    [0, 0.2, 0.5, 0.6, 1.0],
    {"y": [[0.6, 0.1], [0.5, np.nan], [np.nan, np.nan], [1.4, 0.2], [-0.1, 0.6]]},
    inputs=[0.1, 0.0, -0.2, 0.3, np.nan],  # the last row drives nothing
)


def differences(function, point, relative=1e-6):
    steps = np.diag(relative * point)
    return np.array([(function(point + s) - function(point - s)) / (2 * s.sum()) for s in steps])


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (rc.filter, {"method": rc.EKF(iterations=2)}),
        (rc.smooth, {"passes": 2, "consider": ["bias"]}),
        (rc.smooth, {"method": rc.Unscented()}),
        (rc.filter, {"adapt": [rc.AdaptSensorNoise("y"), rc.AdaptProcessNoise({"rate": 1.0})]}),
        (rc.filter, {"outliers": rc.StudentT()}),
    ],
    ids=["iterated", "consider passes", "unscented", "adaptive", "robust"],
)
def test_gradients_equal_finite_differences(estimator, options):
    options = dict(options)
    fixed = {"consider": options.pop("consider", ())}

    @jax.jit
    @jax.value_and_grad
    def score(point):
        result = estimator(pendulum(UNRAVEL(point) | fixed), SWINGS, **options)
        return result.log_likelihood + result.mean["rate"].sum() + 10 * result.std["angle"].sum()

    assert_allclose(score(START)[1], differences(lambda p: score(p)[0], START), rtol=1e-5)


def test_second_derivatives_equal_finite_differences():
    gradient = jax.grad(lambda point: rc.filter(pendulum(UNRAVEL(point)), SWINGS).log_likelihood)
    along = jax.jit(lambda point, direction: jax.jvp(gradient, (point,), (direction,)))
    hessian = [along(START, direction)[1] for direction in jnp.eye(START.size)]
    assert_allclose(hessian, differences(lambda p: along(p, START)[0], START), rtol=1e-5)
