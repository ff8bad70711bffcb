"""Late readings, quaternion readings, odometers, and channels padded with NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxrecon as rc
from tests.engine.linear import dense_update

pytestmark = pytest.mark.usefixtures("unoptimised")

METHODS = pytest.mark.parametrize("method", [rc.EKF(), rc.Cubature()], ids=["ekf", "cubature"])


def same(x, at):
    return x


@pytest.mark.parametrize("rows", [0, 1, 4])
def test_a_delay_of_whole_rows_is_exact_in_the_filter_and_the_smoother(rows):
    steps, y = 12, np.random.default_rng(rows).normal(size=12)
    y[:rows] = np.nan
    model = rc.Model(
        rc.Gaussian(0.0, std=1.0),
        rc.Discrete(same, noise=rc.Noise(std=0.5)),
        {"late": rc.Sensor(same, noise=rc.Noise(std=0.2), delay=0.1 * rows)},
    )
    data = rc.Data(0.1 * np.arange(steps), {"late": y})
    walk = 1 + 0.25 * np.minimum.outer(np.arange(steps), np.arange(steps))

    def given(last):
        seen = np.arange(rows, last + 1)
        H, R = np.eye(steps)[seen - rows], 0.04 * np.eye(seen.size)
        mean, cov, likelihood = dense_update(np.zeros(steps), walk, H, R, y[seen], steps)
        return mean.ravel(), cov.ravel() ** 0.5, likelihood

    filtered, smoothed = rc.filter(model, data), rc.smooth(model, data)
    for step in range(steps):
        found = filtered.mean[step], filtered.std[step]
        np.testing.assert_allclose(found, [part[step] for part in given(step)[:2]], atol=1e-9)
    found = smoothed.mean, smoothed.std, smoothed.log_likelihood
    for ours, dense in zip(found, given(steps - 1), strict=True):
        np.testing.assert_allclose(ours, dense, atol=1e-9)


def swing(x, at):
    return {"angle": x["rate"], "rate": -x["angle"]}


def angle(x, at):
    return x["angle"]


@pytest.mark.parametrize("delay", [0.03, 0.7, -0.12])
def test_a_delay_is_tuned_with_a_standard_error(delay):
    rng = np.random.default_rng(3)
    time = np.cumsum(rng.uniform(0.05, 0.15, 300))
    noise = rc.Noise(std=0.02)
    model = rc.Model(
        rc.Gaussian({"angle": 0.0, "rate": 0.0}, std=2.0),
        rc.Continuous(swing),
        {
            "prompt": rc.Sensor(angle, noise=noise),
            "late": rc.Sensor(angle, noise=noise, delay=rc.Free(0.0, scale=0.1, name="delay")),
        },
    )
    errors = 0.02 * rng.normal(size=(2, time.size))
    readings = {"prompt": np.sin(time) + errors[0], "late": np.sin(time - delay) + errors[1]}
    fit = rc.tune(model, rc.Data(time, readings))
    # Each sensor gives the phase of a unit sine to its noise times sqrt(2 / readings).
    assert fit.std["delay"] == pytest.approx(0.02 * np.sqrt(4 / time.size), rel=0.1)
    assert abs(fit.values["delay"] - delay) < 3 * fit.std["delay"]


@METHODS
def test_a_quaternion_is_the_same_reading_as_its_negative(method):
    true = Rotation.from_rotvec([0.4, -2.0, 2.3])
    errors = 0.01 * np.random.default_rng(0).normal(size=(6, 3))
    readings = (true * Rotation.from_rotvec(errors)).as_quat() * [[1], [-1], [-1], [1], [-3], [1]]
    readings[3, 1] = np.nan
    tracker = rc.Sensor(
        lambda x, at: rc.Quaternion(x), noise=rc.Noise(std=0.01), error=rc.Constant(0.002)
    )
    start = (true * Rotation.from_rotvec([0.02, 0, -0.03])).as_quat()
    model = rc.Model(rc.Gaussian(rc.Quaternion(start), std=0.3), None, {"tracker": tracker})
    estimate = rc.filter(model, rc.Data(np.arange(6), {"tracker": readings}), method=method)

    found = (true.inv() * Rotation.from_quat(np.array(estimate.mean[-1]))).as_rotvec()
    np.testing.assert_allclose(found, np.delete(errors, 3, 0).mean(axis=0), atol=3e-4)
    np.testing.assert_allclose(estimate.std[-1], np.hypot(0.01 / 5**0.5, 0.002), rtol=0.02)
    assert estimate.innovations["tracker"].value.shape == (6, 3)
    kept = rc.without_readings(rc.Data(np.arange(6), {"tracker": readings}), estimate)
    np.testing.assert_array_equal(kept.readings["tracker"], readings)


def test_simulated_quaternions_scatter_by_their_noise_and_zeros_are_refused():
    tracker = rc.Sensor(lambda x, at: rc.Quaternion(x), noise=rc.Noise(std=[0.01, 0.02, 0.1]))
    true = Rotation.from_rotvec([1.0, 2.0, 0.0])
    model = rc.Model(rc.Gaussian(rc.Quaternion(true.as_quat()), std=0.0), None, {"q": tracker})
    drawn = rc.simulate(model, np.arange(2000), 0).data.readings["q"]
    errors = (true.inv() * Rotation.from_quat(np.array(drawn))).as_rotvec()
    np.testing.assert_allclose(errors.std(axis=0), [0.01, 0.02, 0.1], rtol=0.05)
    with pytest.raises(rc.EstimationError, match="step 1: sensor 'q'"):
        rc.filter(model, rc.Data([0, 1], {"q": [true.as_quat(), np.zeros(4)]}))


def test_an_odometer_sees_the_time_since_the_last_row_in_a_record_and_in_a_stream():
    odometer = rc.Sensor(lambda x, at: x * at.elapsed, noise=rc.Noise(std=0.1))
    model = rc.Model(rc.Gaussian(0.0, std=10.0), None, {"odometer": odometer})
    time, distances = np.array([0.0, 1.0, 3.0, 3.5]), np.array([np.nan, 2.1, 3.9, 1.0])
    steps = np.diff(time)
    speed = steps @ distances[1:] / (steps @ steps + 0.1**2 / 10**2)

    assert rc.filter(model, rc.Data(time, {"odometer": distances})).mean[-1] == pytest.approx(speed)
    state = rc.init(model, 0.0, {"odometer": np.nan})
    for t, distance in zip(time[1:], distances[1:], strict=True):
        state = rc.step(state, t, {"odometer": distance})
    assert state.mean == pytest.approx(speed)


def test_at_still_unpacks_as_three():
    t, dt, inputs = rc.At(1.0, 2.0, None)._replace(elapsed=0.5)
    assert (t, dt, inputs) == (1.0, 2.0, None)


@METHODS
def test_nan_in_a_missing_channels_inputs_changes_neither_the_likelihood_nor_its_gradient(method):
    rng = np.random.default_rng(1)
    marks, unseen = rng.uniform(-20, 20, (5, 3, 2)), rng.random((5, 3)) < 0.4
    ranges = np.where(unseen, np.nan, np.linalg.norm(marks - 0.5, axis=2))
    cov = np.broadcast_to(0.04 * np.eye(3) + 0.01, (5, 3, 3))

    @jax.jit
    @jax.value_and_grad
    def likelihood(scale, inputs):
        sensor = rc.Sensor(
            lambda x, at: jnp.linalg.norm(at.inputs["marks"] - x, axis=1),
            noise=rc.Noise(cov=lambda x, at: scale * at.inputs["cov"]),
        )
        model = rc.Model(rc.Gaussian([0.0, 0.0], std=scale), None, {"range": sensor})
        data = rc.Data(np.arange(5), {"range": ranges}, inputs)
        return rc.filter(model, data, method=method).log_likelihood

    padded = {
        "marks": np.where(unseen[..., None], np.nan, marks),
        "cov": np.where(unseen[..., None] | unseen[:, None], np.nan, cov),
    }
    expected = likelihood(1.0, {"marks": marks, "cov": cov})
    assert unseen.any() and np.isfinite(expected).all()
    np.testing.assert_allclose(likelihood(1.0, padded), expected, rtol=1e-10)
    row, channel = np.argwhere(~unseen)[0]
    for name in padded:  # a channel that does have a reading
        spoilt = padded[name].copy()
        spoilt[row, channel] = np.nan
        assert np.isnan(likelihood(1.0, padded | {name: spoilt})[0])


def test_a_stream_with_a_delay_starts_and_resets_soundly():
    late = rc.Sensor(lambda x, at: x["place"], noise=rc.Noise(std=0.1), delay=0.2)
    model = rc.Model(
        rc.Gaussian({"place": 0.0, "speed": 10.0}, std={"place": 10.0, "speed": 0.0}),
        rc.Discrete(lambda x, at: x | {"place": x["place"] + 0.1 * x["speed"]}),
        {"late": late},
    )
    state = rc.init(model, 0.0, {"late": -2.0})
    for row in range(1, 6):
        state = rc.step(state, 0.1 * row, {"late": row - 2.0})
    assert state.mean["place"] == pytest.approx(5.0)
    state = state.reset({"place": 104.0}, std={"place": 10.0})
    state = rc.step(state, 0.6, {"late": 104.0})
    assert (state.mean["place"], state.std["place"]) == pytest.approx((106.0, 0.1), rel=1e-3)
