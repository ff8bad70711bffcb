"""A gate that locks out, against dense conditioning on the readings that were sound."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrecon as rc
from tests.engine.linear import linear

pytestmark = pytest.mark.usefixtures("unoptimised")

STEPS = 90
TIME = np.arange(STEPS)
NOISE = np.clip(np.random.default_rng(0).normal(size=(2, STEPS)), -2.5, 2.5)
RULES = pytest.mark.parametrize(
    "rule", [rc.Gate(), rc.StudentT(recover=True)], ids=["gate", "student"]
)


def track(first, second=np.nan, H=((1, 0), (1, 0)), speed_std=100.0):
    """A position and its speed, and two sensors; the second is silent unless it is given."""
    y = np.c_[first + NOISE[0], second + NOISE[1]]
    P, Q = np.diag([1e4, speed_std**2]), np.diag([1e-4, 1e-6 * bool(speed_std)])
    return linear(y, [0, 0], P=P, F=[[1, 1], [0, 1]], Q=Q, H=H)


def sigmas_off(result, truth):
    return np.abs(result.mean[:, 0] - truth) / result.std[:, 0]


def rejected(result):
    return sorted(set(result.rejected(below=0.1)["step"]))


@RULES
@pytest.mark.parametrize(
    "truth",
    [30.0 * (TIME >= 40), 1e7 * (TIME >= 40), 6.0 * np.maximum(TIME - 39, 0)],
    ids=["jump", "huge jump", "turn"],
)
def test_a_real_change_is_followed(rule, truth):
    filtered, smoothed = (track(truth).run(each, outliers=rule) for each in (rc.filter, rc.smooth))
    assert filtered.recovered[45:58].any() and sigmas_off(filtered, truth)[60:].max() < 3.5
    assert np.flatnonzero(smoothed.recovered).tolist() == [40]
    assert sigmas_off(smoothed, truth).max() < 3.5 and not rejected(smoothed)


@RULES
@pytest.mark.parametrize("speed_std", [0.0, 100.0])
def test_the_smoother_rejects_a_wild_first_reading(rule, speed_std):
    problem = track(60.0 * (TIME == 0), speed_std=speed_std)
    assert sigmas_off(problem.run(rc.filter, outliers=rule), 0)[20:].max() < 3.5
    smoothed = problem.run(outliers=rule)
    assert rejected(smoothed) == [0] and not smoothed.recovered.any()
    problem.y[0] = np.nan
    mean, cov, _ = problem.condition()
    exact = isinstance(rule, rc.Gate)
    assert_allclose(smoothed.mean[:, 0], mean[:, 0], atol=1e-5 if exact else 0.1)
    assert_allclose(smoothed.std[:, 0] ** 2, cov[:, 0, 0], rtol=1e-5 if exact else 0.2)


def test_a_wild_first_fix_is_found_by_another_sensor():
    problem = track(np.where(TIME == 0, 60.0, np.nan), np.where(TIME == 0, np.nan, 0), speed_std=0)
    smoothed = problem.run(outliers=rc.Gate())
    assert rejected(smoothed) == [0] and sigmas_off(smoothed, 0).max() < 3.5


@RULES
def test_a_scattered_burst_stays_rejected_however_long(rule):
    burst = (TIME >= 30) & (TIME < 80)
    wild = np.random.default_rng(1).uniform(20, 100, STEPS)
    filtered = track(burst * wild).run(rc.filter, outliers=rule)
    assert rejected(filtered) == TIME[burst].tolist() and not filtered.recovered.any()


@pytest.mark.parametrize("length", range(8, 16))
def test_the_smoother_rejects_a_steady_burst_that_ends(length):
    burst = (TIME >= 30) & (30 + length > TIME)
    smoothed = track(25.0 * burst).run(outliers=rc.Gate())
    assert rejected(smoothed) == TIME[burst].tolist()
    assert sigmas_off(smoothed, 0).max() < 3.5


@pytest.mark.parametrize("every", [1, 15])
def test_a_failed_sensor_beside_a_good_one_stays_rejected(every):
    problem = track(12.0 * (TIME >= 31), np.where(TIME % every, np.nan, 0))
    filtered = problem.run(rc.filter, outliers=rc.Gate())
    assert rejected(filtered) == TIME[31:].tolist() and not filtered.recovered.any()
    assert (filtered.rejected()["channel"] == 0).all()


def test_a_sensor_of_another_state_does_not_hold_the_lock():
    truth = 30.0 * (TIME >= 40)
    filtered = track(truth, 0.0, H=np.eye(2)).run(rc.filter, outliers=rc.Gate())
    assert sigmas_off(filtered, truth)[55:].max() < 3.5


def test_streams_and_budgets_recover_as_the_estimators_do():
    problem = track(30.0 * (TIME >= 40) + 60.0 * (TIME == 0))
    model, data = problem.model(), problem.data()
    filtered = rc.filter(model, data, outliers=rc.Gate())
    rows = jax.tree.map(np.asarray, (data.time, data.readings, data.inputs))
    for k in range(20):
        row = jax.tree.map(lambda column, k=k: column[k], rows)
        state = rc.init(model, *row, outliers=rc.Gate()) if k == 0 else rc.step(state, *row)
    assert filtered.recovered[:20].any()
    assert_allclose(state.mean, filtered.mean[19])

    budget = rc.error_budget(model, data, estimator=rc.smooth, outliers=rc.Gate())
    total = sum(share["x"] for share in budget.variance.values())
    assert_allclose(total, rc.smooth(model, data, outliers=rc.Gate()).std ** 2, rtol=1e-6)


@pytest.mark.parametrize("rule", [rc.Gate(recover=False), rc.StudentT()], ids=["gate", "student"])
def test_without_recovery_a_long_disturbance_is_ridden_out_and_faulted(rule):
    filtered = track(300.0 * ((TIME >= 40) & (TIME < 65))).run(rc.filter, outliers=rule)
    assert sigmas_off(filtered, 0)[10:].max() < 3.5
    assert rejected(filtered) == list(range(40, 65))
    assert not rc.diagnose(filtered, cures=False).ok
