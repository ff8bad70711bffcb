"""A record filtered in two halves equals the record filtered whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose

import jaxrecon as rc
from tests.engine.linear import linear, random_linear

pytestmark = pytest.mark.usefixtures("unoptimised")


def assert_close(actual, expected):
    jax.tree.map(lambda *pair: assert_allclose(*pair, rtol=1e-8, atol=1e-9), actual, expected)


def halves(problem, cut):
    rows = problem.data()
    return [jax.tree.map(lambda c, s=s: c[s], rows) for s in (slice(cut), slice(cut, None))]


def test_the_second_half_equals_dense_algebra():
    for seed in range(8):
        problem = random_linear(seed, size=3, channels=2, constants=1)
        model, (early, late) = problem.model([2]), halves(problem, 3)
        first = rc.filter(model, early)
        second = rc.smooth(model, late, start=first)
        _, (mean, cov) = problem.schmidt([2])
        assert_close((second.mean, second.cov), (mean[3:], cov[3:]))
        assert_close(first.log_likelihood + second.log_likelihood, problem.condition()[2])


def test_a_wide_prior_costs_the_last_row_no_digits():
    problem = linear([1.0, nan, 3.0, nan], [0, 0], P=1e18 * np.eye(2), Q=np.zeros((2, 2)))
    early, late = halves(problem, 2)
    second = rc.filter(problem.model(), late, start=rc.filter(problem.model(), early))
    assert_allclose(second.innovations["y"].std[0], 2**0.5, rtol=1e-5)


def turning(x, at):
    yaw = x["yaw"] + at.inputs * at.dt + 0.01 * jnp.sin(at.t)
    return {"yaw": yaw, "turn": rc.Quaternion.plus(x["turn"], jnp.array([0.1, 0, 0]) * at.inputs)}


def sight(x, at):
    return jnp.array([x["yaw"], x["turn"][0] + x["turn"][1]])


MODEL = rc.Model(
    rc.Gaussian({"yaw": rc.Angle(2.8), "turn": rc.Quaternion([0.0, 0, 0, 1])}, std=0.3),
    rc.Discrete(turning),
    {
        "sight": rc.Sensor(
            sight, noise=rc.Noise(std=0.02), angles=[True, False], error=rc.GaussMarkov(0.05, 5.0)
        )
    },
    input_noise=rc.Noise(std=0.05),
)
ADAPT = [rc.AdaptSensorNoise("sight")]
DATES = pd.date_range("2024-01-01", periods=6, freq="s")
READINGS = np.array([[2.9, 0.1], [3.1, 0.3], [3.0, 0.1], [-2.9, 0.3], [-2.8, nan], [-2.4, 0.2]])
RATES = np.linspace(0.1, 0.3, 6)


def record(rows):
    return rc.Data(DATES[rows], {"sight": READINGS[rows]}, RATES[rows])


def stream(rows, **options):
    state = None
    for k in rows:
        row = DATES[k], {"sight": READINGS[k]}, RATES[k]
        state = rc.step(state, *row) if state else rc.init(MODEL, *row, adapt=ADAPT, **options)
    return state


def test_angles_quaternions_components_dates_and_adaptation_carry_over():
    whole, first = (rc.filter(MODEL, record(rows), adapt=ADAPT) for rows in (slice(6), slice(3)))
    assert whole.mean["yaw"][2] > 0 > whole.mean["yaw"][3]
    assert whole.adaptation["sight"][2].max() > 0

    def told(result):
        return result.time, result.mean, result.cov, result.errors, result.adaptation

    def rows(chosen):
        return jax.tree.map(lambda column: column[chosen], told(whole))

    for start in (first, whole.at_row(2), stream(range(3))):
        second = rc.filter(MODEL, record(slice(3, 6)), adapt=ADAPT, start=start)
        assert_close(told(second), rows(slice(3, 6)))
        assert second.dates.equals(DATES[3:])
    assert_close(told(stream(range(3, 6), start=first)), rows(-1))

    prior = rc.filter(rc.Model(MODEL.prior), rc.Data([0], {})).as_prior()
    assert jax.tree.structure(prior.mean) == jax.tree.structure(MODEL.prior.mean)
    assert_close(rc.filter(rc.Model(prior), rc.Data([0], {})).cov[0], 0.09 * np.eye(4))
    with pytest.raises(ValueError, match="start="):
        first.as_prior()
    with pytest.raises(ValueError, match="after the data's first row"):
        rc.filter(MODEL, record(slice(1, 4)), start=first)
    plain = MODEL.replace(sensors={"sight": MODEL.sensors["sight"].replace(error=None)})
    with pytest.raises(ValueError, match="component 'sight'"):
        rc.filter(plain, record(slice(3, 6)), start=first)


def test_the_time_since_the_last_row_survives_the_cut():
    model = rc.Model(rc.Gaussian(0.0, std=1.0), rc.Discrete(lambda x, at: x + at.elapsed))
    early = rc.filter(model, rc.Data([0, 1, 3], {}))
    assert rc.filter(model, rc.Data([4, 8, 9], {}), start=early).mean[-1] == 8
    assert rc.init(model, 4.0, {}, start=early).mean == 3
    with pytest.raises(ValueError, match="cannot resume"):
        rc.error_budget(model, rc.Data([4, 8, 9], {}), start=early)
