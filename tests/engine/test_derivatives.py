"""Derivatives of the filter and the smoother, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxrecon as rc
from tests.engine.linear import random_linear

pytestmark = pytest.mark.usefixtures("unoptimised")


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
