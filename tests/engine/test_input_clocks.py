"""Inputs on their own clocks, and inputs in whole numbers, against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import jaxrecon as rc
from tests.engine.linear import dense_update

pytestmark = pytest.mark.usefixtures("unoptimised")

CLOCKS = {"a": np.array([0, 1, 2.5, 3]), "b": np.array([0.5, 2, 3.5])}
SAMPLES = {"a": np.array([1.0, -2, 0.5, 3]), "b": np.array([2, 0, -1])}
FIXES, Y = np.array([0.25, 1, 1.75, 4]), np.array([2.2, -3, 0.4, 4])
DATA = rc.Data.merge({"y": (FIXES, Y)}, {name: (CLOCKS[name], SAMPLES[name]) for name in "ba"})


def pushed(inputs):
    """The noise of `a` depends on its own sample and on its own clock's step."""
    return rc.Model(
        rc.Gaussian(0.0, std=1.0),
        rc.Continuous(lambda x, at: at.inputs["a"] + at.inputs["b"], inputs=inputs),
        {"y": rc.Sensor(lambda x, at: x + 2 * at.inputs["a"], noise=rc.Noise(std=0.3))},
        input_noise=rc.Noise(std=lambda x, at: {"a": 0.1 * at.inputs["a"] + at.dt + 0.5, "b": 0.7}),
    )


STD_OF_A = 0.1 * SAMPLES["a"] + np.diff(CLOCKS["a"], append=3) + 0.5


def responses(clock, inputs):
    """Of the input at each row, and of its integral, to each sample."""
    time, each = np.asarray(DATA.time), np.eye(clock.size)
    if inputs == "linear":
        values = np.array([np.interp(time, clock, one) for one in each]).T
        return values, integrate.cumulative_trapezoid(values, time, axis=0, initial=0)
    values = each[np.maximum(np.searchsorted(clock, time, side="right") - 1, 0)]
    return values, np.tri(time.size, k=-1) * np.diff(time, append=0) @ values


@pytest.mark.parametrize("inputs", ["hold", "linear"])
def test_a_sample_has_one_error_however_many_rows_it_spans(inputs):
    (a, sum_a), (_, sum_b) = (responses(CLOCKS[name], inputs) for name in "ab")
    states = np.c_[np.ones(len(a)), sum_a, sum_b]
    readings = (states + 2 * np.pad(a, ((0, 0), (1, 3))))[np.isin(DATA.time, FIXES)]
    prior = np.r_[0, SAMPLES["a"], SAMPLES["b"]], np.diag(np.r_[1, STD_OF_A, [0.7] * 3] ** 2)
    mean, cov, likelihood = dense_update(*prior, readings, 0.09 * np.eye(4), Y, 1)

    result = rc.smooth(pushed(inputs), DATA)
    assert_allclose(result.mean, states @ mean[0])
    assert_allclose(result.std**2, np.diag(states @ cov[0] @ states.T))
    assert_allclose(result.log_likelihood, likelihood)
    assert_allclose(result.inputs["a"], a @ SAMPLES["a"])


def test_a_budget_takes_inputs_on_two_clocks():
    budget = rc.error_budget(pushed("hold"), DATA)
    assert {"input.a", "input.b"} < set(budget.variance)
    assert_allclose(budget.std["x"], rc.filter(pushed("hold"), DATA).std)


def test_a_simulation_draws_one_error_for_each_sample():
    keys = jax.random.split(jax.random.key(0), 2000)
    data, truth = jax.vmap(lambda key: rc.simulate(pushed("linear"), DATA, key))(keys)
    sums = [responses(CLOCKS[name], "linear")[1] @ SAMPLES[name] for name in "ab"]
    assert_allclose(truth[0] - truth[0, 0], sum(sums), atol=1e-12)
    own = np.asarray(data.inputs["a"])[:, np.isin(DATA.time, CLOCKS["a"])]
    assert_allclose(data.inputs["a"], own @ responses(CLOCKS["a"], "hold")[0].T)
    errors = (own - SAMPLES["a"]) / STD_OF_A
    assert_allclose(errors.T @ errors / len(keys), np.eye(4), atol=0.1)


def test_correlated_inputs_must_share_a_clock():
    model = pushed("hold").replace(input_noise=rc.Noise(cov={("a", "b"): np.ones((2, 2))}))
    with pytest.raises(ValueError, match="different clocks"):
        rc.filter(model, DATA)
    both = {name: ([0, 2], [0.0, 0.0]) for name in "ab"}
    estimate = rc.filter(model, rc.Data.merge({"y": ([1], [np.nan])}, both))
    assert_allclose(estimate.cov.ravel(), [1, 1 + 2**2, 1 + 4**2])


def test_whole_numbers_are_interpolated_unless_they_are_labels():
    def rate(x, at):
        looked_up = jnp.array([1.0, 10.0, 100.0])[at.inputs["gear"]]
        return [at.inputs["flow"], looked_up, jnp.where(at.inputs["mode"] == 1, 1.0, 0.0)]

    model = rc.Model(rc.Gaussian(np.zeros(3), std=0.0), rc.Continuous(rate, inputs="linear"))
    inputs = {"flow": np.array([20, 10, 0], np.uint8), "gear": [0, 2, 1], "mode": [1, 2, 1]}
    assert_allclose(rc.filter(model, rc.Data([0, 1, 2], {}, inputs)).mean[-1], [20, 101, 1])
