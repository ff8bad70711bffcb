"""Streams against dense algebra and the batch filter."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jaxrecon as rc
from tests.engine.linear import random_linear

pytestmark = pytest.mark.usefixtures("unoptimised")


def assert_close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-8, atol=1e-9)


def problem_of(seed, **options):
    return random_linear(seed, size=3, channels=2, **options)


def row(problem, k, channels=(0, 1)):
    reading = np.where(np.isin([0, 1], channels), problem.y[k], nan)
    return float(k), {"y": reading}, {name: getattr(problem, name)[k] for name in "FuQHR"}


def test_fixed_lag_smoothing_with_a_consider_parameter_equals_dense_algebra():
    consider = [2]
    for seed in range(8):
        problem = problem_of(seed, constants=1)
        state = rc.init(problem.model(consider), *row(problem, 0), window=2)
        assert np.isnan(state.smooth().mean[:2]).all()
        for k in range(1, 6):
            state = rc.step(state, *row(problem, k))
            _, (mean, cov) = problem._replace(y=problem.y[: k + 1]).schmidt(consider)
            lagged, kept = state.smooth(), min(k + 1, 3)
            assert_close(lagged.mean[-kept:], mean[-kept:])
            assert_close(lagged.cov[-kept:], cov[-kept:])
            assert_close(lagged.time[-kept:], np.arange(k + 1)[-kept:])
        assert_close(state.log_likelihood, problem.condition()[2])


def test_late_rows_and_late_channels_change_nothing():
    for seed in range(8):
        problem = problem_of(seed)
        state = rc.init(problem.model(), *row(problem, 0, [0]), window=2)
        arrivals = [(2, [1]), (1, [0, 1]), (0, [1]), (4, [0, 1]), (2, [0]), (5, [0]), (3, [0, 1])]
        if seed % 2:
            arrivals[-2:] = arrivals[:-3:-1]
        for k, channels in [*arrivals, (5, [1])]:
            time, readings, inputs = row(problem, k, channels)
            joins = (k, channels) in [(0, [1]), (2, [0])]
            state = rc.step(state, time, readings, None if joins else inputs)
        mean, cov, likelihood = problem.condition()
        assert_close(state.smooth().mean, mean[3:])
        assert_close(state.smooth().cov, cov[3:])
        assert_close(state.cov, cov[-1])
        assert_close([state.time, state.log_likelihood], [5, likelihood])
        with pytest.raises(rc.EstimationError, match=r"TOO_LATE at step 6.*longer window="):
            rc.step(state, *row(problem, 2))


def drift(x, at):
    return at.inputs["speed"] + 0 * x


def gauge(x, at):
    return x + at.elapsed


WALK = rc.Model(
    rc.Gaussian(0.0, std=10.0),
    rc.Continuous(drift, noise=rc.Noise(std=1.0)),
    {"gauge": rc.Sensor(gauge, noise=rc.Noise(std=1.0), error=rc.Constant(0.5))},
)


def walked(times, readings, speeds):
    """`WALK` by hand: the mean and covariance of the position and the gauge's bias."""
    mean, cov = np.zeros(2), np.diag([100, 0.25])
    for reading, speed, step in zip(
        readings, [0, *speeds], np.diff(times, prepend=times[0]), strict=False
    ):
        mean, cov = mean + np.array([speed * step, 0]), cov + np.diag([step, 0])
        if not np.isnan(reading):
            gain = cov.sum(axis=1) / (cov.sum() + 1)
            mean, cov = (
                mean + gain * (reading - step - mean.sum()),
                cov - np.outer(gain, cov.sum(0)),
            )
    return mean, np.sqrt(np.diag(cov))


DATES = pd.Timestamp("2024-03-31 00:59:58", tz="Europe/London") + pd.to_timedelta([0, 1, 3, 4], "s")


@pytest.mark.parametrize(
    "times", [[0.0, 1.0, 3.0, 4.0], [1_700_000_000 + k for k in (0, 1, 3, 4)], DATES], ids=type
)
def test_rows_as_people_hold_them(times):
    state = rc.init(WALK, times[0], {"gauge": None}, {"speed": 1})
    state = rc.step(state, times[1], {"gauge": 2}, pd.Series({"speed": 0.5}))
    state = rc.step(state, times[2], {"gauge": np.ma.masked_equal([-999.0], -999.0)})
    state = rc.step(state, times[3], {"gauge": jnp.array(5.0)}, {"speed": 0})
    mean, std = walked([0, 1, 3, 4], [nan, 2, nan, 5], [1, 0.5, 0.5])
    assert_close([state.mean, state.errors["gauge"].mean], mean)
    assert_close([state.std, state.errors["gauge"].std], std)
    assert state.date == (DATES[3] if times is DATES else None)


def test_whole_seconds_are_not_rounded_to_float32():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        rc.init(rc.Model(rc.Gaussian(0.0, std=1.0)), 1_700_000_001, {})


@pytest.fixture(scope="module")
def started():
    return rc.init(WALK, 0.0, {"gauge": 1.0}, {"speed": 0.0})


def test_a_scan_carries_the_state_and_its_gradient(started):
    def run(readings):
        def take(state, row):
            state = rc.step(state, row[0], {"gauge": row[1]}, {"speed": 0.5})
            return state, state

        states = jax.lax.scan(take, started, (jnp.array([1.0, 3.0]), readings))[1]
        return states.mean[-1], states

    (_, states), slope = jax.value_and_grad(run, has_aux=True)(jnp.array([2.0, 4.0]))
    expected = [walked([0, 1, 3], [1, first, 4], [0, 0.5])[0][0] for first in (2, 3)]
    assert_close(states.mean[-1], expected[0])
    assert_close(slope[0], expected[1] - expected[0])
    assert states.status.ok.tolist() == [True, True]
    assert_close(pickle.loads(pickle.dumps(started)).mean, started.mean)


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("'guage' is not one of", (1.0, {"guage": 1.0})),
        (r"expected shape \(\), given \(2,\)", (1.0, {"gauge": [1.0, 2.0]})),
        ("inputs: expected shapes", (1.0, {}, {"sped": 1.0})),
        ("one time at a step", ([1.0, 2.0], {})),
        ("is a date", (DATES[1], {})),
        ("BAD_TIME at step 1", (-1.0, {})),
    ],
)
def test_a_bad_row_names_its_cause(started, message, arguments):
    with pytest.raises((ValueError, TypeError, rc.EstimationError), match=message):
        rc.step(started, *arguments)


@pytest.mark.parametrize("field", ["mean", "std", "cov", "time", "log_likelihood"])
def test_an_edit_is_refused_with_its_cure(started, field):
    with pytest.raises(TypeError, match=r"state\.reset"):
        eqx.tree_at(lambda state: getattr(state, field), started, 3.0)


def test_a_stream_warns_when_precision_runs_out():
    with pytest.warns(RuntimeWarning, match="precision runs out at step 0"):
        rc.init(WALK.replace(prior=rc.Gaussian(0.0, std=1e18)), 0.0, {"gauge": 1.0}, {"speed": 0.0})


def test_a_failed_stream_starts_again_from_a_reset(started):
    failed = rc.step(started, 1.0, {"gauge": np.inf}, throw=False)
    with pytest.raises(rc.EstimationError, match="SENSOR_NOT_FINITE"):
        failed.reset(2.0)
    again = rc.step(failed.reset(), 2.0, {"gauge": 4.0})
    assert_close(again.mean, walked([1, 2], [nan, 4], [0])[0][0])
    assert_close(failed.reset(2.0, std=3.0).errors["gauge"].std, 0.5)


def heading(x, at):
    return x["heading"] + x["offset"]


def test_a_reset_changes_what_it_names_and_keeps_the_rest():
    mean = {"heading": rc.Angle(0.0), "offset": 0.0, "turn": rc.Quaternion([0.0, 0, 0, 1])}
    compass = rc.Sensor(heading, noise=rc.Noise(std=1.0), angles=True)
    model = rc.Model(rc.Gaussian(mean, std=1.0), sensors={"compass": compass})
    state = rc.init(model, 0.0, {"compass": 0.3}, window=1)

    turn = Rotation.from_rotvec([0.3, -1, 2]).as_quat()
    moved = state.reset({"heading": 3.0, "turn": rc.Quaternion(2 * turn)})
    assert_close(moved.cov, state.cov)
    assert_close(moved.mean["turn"], turn)
    assert_close(rc.step(moved, 1.0, {"compass": 3.1 + 1.0}).mean["heading"], 3.2 - 2 * np.pi)

    fresh = rc.step(state, 1.0, {}).reset({"heading": 1.0}, std={"heading": 2.0})
    assert_close(fresh.cov[:2, :2], np.diag([4, 2 / 3]))
    later = rc.step(fresh, 2.0, {"compass": 2.1})
    assert_close(later.smooth().mean["offset"], 0.1 + (2 / 3) / (4 + 2 / 3 + 1))
    with pytest.raises(rc.EstimationError, match="TOO_LATE"):
        rc.step(fresh, 0.5, {})
    with pytest.raises(ValueError, match="Did you mean 'heading'"):
        state.reset({"haeding": 1.0})
