"""Parts written as a user would write them, and outlier rules by sensor."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrecon as rc
from tests.engine.linear import linear

pytestmark = pytest.mark.usefixtures("unoptimised")


def level(x, at):
    return x


GAUGES = rc.Model(
    rc.Gaussian(0.0, std=10.0),
    None,
    {name: rc.Sensor(level, noise=rc.Noise(std=1.0)) for name in ("radar", "baro")},
)
READINGS = rc.Data([0, 1], {"radar": [0.0, 0.5], "baro": [30.0, np.nan]})


class Cauchy(rc.Outliers):
    def weight(self, z):
        return 1 / (1 + z**2)

    def log_density(self, z):
        return -jnp.log(jnp.pi * (1 + z**2))


def test_a_rule_holds_for_its_own_sensor_and_the_others_are_gaussian():
    result = rc.filter(GAUGES, READINGS, outliers={"radar": Cauchy()})
    mean, variance = 30 / 1.01, 1 / 1.01  # given the barometer, wild though it is
    z = mean / np.sqrt(variance + 1)
    assert_allclose(result.innovations["baro"].weight[0], 1)
    assert_allclose(result.innovations["radar"].weight[0], 1 / (1 + z**2))
    assert_allclose(result.mean[0], mean - variance / (variance + 1) / (1 + z**2) * mean)
    radar = stats.cauchy.logpdf(0, mean, np.sqrt(variance + 1))
    assert_allclose(result.step_log_likelihood[0], stats.norm.logpdf(30, 0, 101**0.5) + radar)


def test_rules_by_sensor_reach_streams_and_budgets():
    rules = {"baro": rc.Gate()}
    state = rc.init(GAUGES, 0.0, {"radar": 0.0, "baro": 30.0}, outliers=rules)
    assert_allclose([state.mean, state.std**2], [0, 1 / 1.01], atol=1e-12)
    budget = rc.error_budget(GAUGES, READINGS, outliers=rules)
    shares = {source: share["x"][-1] for source, share in budget.variance.items()}
    assert_allclose(sum(shares.values()), 1 / 2.01)
    assert_allclose(max(shares.values()), 2 / 2.01**2)


class Overeager(Cauchy):
    def weight(self, z):
        return 2.0


def test_bad_rules_are_named():
    with pytest.raises(ValueError, match=r"outliers: 'rader' is not one of .* mean 'radar'"):
        rc.filter(GAUGES, READINGS, outliers={"rader": rc.Gate()})
    with pytest.raises(TypeError, match="outliers= takes parts such as Gate"):
        rc.filter(GAUGES, READINGS, outliers={"radar": rc.Gate})
    with pytest.raises(rc.EstimationError, match="outliers= is out of range"):
        rc.filter(GAUGES, READINGS, outliers=Overeager())


class Fading(rc.Adaptation):
    """Half of the recent squared innovations as sensor noise, and half as process noise."""

    memory: float
    setting_ranges: ClassVar = {"memory": (0.0, math.inf)}

    def start(self, readings):
        return 0.0

    def learn(self, excess, evidence):
        (squared,) = evidence.innovation[evidence.channels("y")] ** 2
        return excess + (squared - excess) / (1 + self.memory)

    def sensor_noise(self, excess):
        return {"y": excess / 2}

    def process_noise(self, excess):
        return excess / 2, rc.Noise(std=1.0)

    def history(self, excess):
        return {"excess": excess}


def test_an_adaptation_from_outside_equals_its_recursion():
    problem = linear([2.0, -1.0, 4.0])
    result = jax.jit(lambda: problem.run(rc.filter, adapt=Fading(3.0)))()
    x, P, excess = 0.0, 1.0, 0.0
    for k, (y,) in enumerate(problem.y):
        excess += ((y - x) ** 2 - excess) / 4
        P += (1 + excess / 2) * (k > 0)
        gain = P / (P + 1 + excess / 2)
        x, P = x + gain * (y - x), P * (1 - gain)
        found = result.mean[k, 0], result.cov[k, 0, 0], result.adaptation["excess"][k]
        assert_allclose(found, (x, P, excess))


class SecondOrder(rc.Method):
    def linearize(self, function, factor):
        zero = jnp.zeros(len(factor))
        curvature = factor.T @ jax.hessian(function)(zero) @ factor
        residual = curvature.reshape(len(curvature), -1) / 2**0.5
        return jnp.trace(curvature, axis1=1, axis2=2) / 2, jax.jacfwd(function)(zero), residual


def test_a_method_from_outside_gives_the_moments_of_a_square():
    model = rc.Model(rc.Gaussian(3.0, std=0.5), rc.Discrete(lambda x, at: x**2))
    result = rc.filter(model, rc.Data([0, 1], {}), method=SecondOrder())
    assert_allclose([result.mean[1], result.std[1] ** 2], [9 + 0.25, 4 * 9 * 0.25 + 2 * 0.25**2])
