"""Random linear problems against dense conditioning."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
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
