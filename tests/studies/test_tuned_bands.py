"""Bands over the tuned values' posterior, against quadrature and closed forms."""

import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import jaxrecon as rc
from tests.studies.models import local_level, record

pytestmark = pytest.mark.usefixtures("unoptimised")

STEPS = 100
WEAK = np.log(30)
SAMPLES = Path(__file__).parent / "samples"
WALK = np.minimum.outer(np.arange(STEPS), np.arange(STEPS))


def guess():
    return local_level(rc.Free(0.1), rc.Free(1.0), 1.0)


def noise(seed):
    return np.random.default_rng(seed).normal(size=STEPS)


@pytest.fixture(scope="module")
def fit():
    """The best fit has no process noise at all, though the data allow some."""
    return rc.tune(guess(), record(noise(3)))


def quadrature(tuned_on, y):
    """The smoothed mean and sigma over a grid of both log sigmas, by dense algebra."""
    sensors = np.linspace(-0.5, 0.5, 21)
    logs, means, variances = [], [], []
    for process in np.linspace(-14, 1, 61):
        strengths, axes = np.linalg.eigh(1 + 0.1 * np.exp(2 * process) * WALK)
        for sensor in sensors:
            total = strengths + np.exp(2 * sensor)
            misfit = np.sum(np.log(total) + (tuned_on @ axes) ** 2 / total)
            logs.append(-(misfit + (process**2 + sensor**2) / WEAK**2) / 2)
            means.append(axes @ (y @ axes * strengths / total))
            variances.append(axes**2 @ (strengths * np.exp(2 * sensor) / total))
    weights = np.exp(logs - np.logaddexp.reduce(logs))
    mean = weights @ means
    return mean, np.sqrt(weights @ (variances + (means - mean) ** 2))


@pytest.mark.parametrize("seed", [3, 4])
def test_the_bands_are_those_of_the_whole_posterior(fit, seed):
    mean, std = quadrature(noise(3), noise(seed))
    estimate, best = fit.smooth(record(noise(seed))), rc.smooth(fit.model, record(noise(seed)))
    assert np.max(std / best.std) > 1.4
    assert_allclose(estimate.std, std, rtol=0.1)
    assert np.max(np.abs(estimate.mean - mean) / std) < 0.1
    assert_allclose(estimate.cov[:, 0, 0], estimate.std**2)
    assert estimate.log_likelihood == best.log_likelihood
    assert_allclose(fit.filter(record(noise(seed))).std[-1], estimate.std[-1])


def test_the_posterior_is_drawn_once_and_always_alike(fit):
    again = rc.tune(guess(), record(noise(3)))
    assert fit.posterior is fit.posterior
    assert eqx.tree_equal(again.posterior, fit.posterior)
    assert jax.tree.structure(again) == jax.tree.structure(fit)


def test_the_posterior_goes_through_files_pickles_and_jit(fit, tmp_path):
    data = record(noise(4))
    expected = fit.smooth(data).std
    fit.save(tmp_path / "fit.npz")
    assert_array_equal(rc.Fit.load(tmp_path / "fit.npz", guess()).smooth(data).std, expected)
    carried = pickle.loads(pickle.dumps(fit.with_posterior()))
    assert_allclose(jax.jit(lambda fit, data: fit.smooth(data).std)(carried, data), expected)


def test_a_fit_that_has_no_posterior_says_why(fit, tmp_path):
    data = record(noise(3))
    rc.tune(guess(), data).save(tmp_path / "bare.npz", posterior=False)
    old = local_level(0.0, rc.Free(1.0, name="noise"))
    for lacking, message in [
        (rc.Fit.load(SAMPLES / "fit-1.npz", old), "file holds only the values"),
        (rc.Fit.load(tmp_path / "bare.npz", guess()), "file holds only the values"),
        (rc.Fit.load(tmp_path / "bare.npz"), "holds no Model"),
        (rc.Fit.load(tmp_path / "bare.npz", local_level(0.1, rc.Free(1.0))), "no Free for"),
        (jax.tree.map(lambda leaf: leaf, fit), "with_posterior"),
        (rc.minimize(lambda model: model.prior.cov, guess()), "negative log-likelihood"),
    ]:
        with pytest.raises(ValueError, match=message):
            lacking.smooth(data)


def test_too_small_a_budget_is_kept_and_warned_of(fit):
    hurried = fit.with_posterior(max_evaluations=12, draws=4)
    assert hurried.posterior.evaluations <= 14 and len(hurried.posterior.weights) <= 4
    with pytest.warns(UserWarning, match="bands are rough"):
        hurried.smooth(record(noise(3)))


def test_draws_that_fail_are_left_out_and_warned_of(fit):
    def run(values):
        process, sensor = map(float, (values["dynamics.noise.cov"], values["sensors.y.noise.cov"]))
        model = local_level(process, sensor, -1.0 if process > 1e-3 else 1.0)
        return rc.smooth(model, record(noise(3)), throw=False)

    with pytest.warns(UserWarning, match="failed at"):
        assert np.all(fit.mix(run).std < 0.2)


def test_both_arms_of_a_bent_ridge_are_found():
    """Only the sum of two variances is known, so by symmetry each is the larger half the time."""

    def loss(sigmas):
        total = jnp.sum(sigmas**2)
        return 1000 * (jnp.log(total) + 1 / total)

    fit = rc.minimize(loss, rc.Free([0.3, 0.3], lower=0.0), standard_errors=True)
    drawn, weights = fit.posterior.values["value"], fit.posterior.weights
    assert_allclose(np.sum(drawn**2, axis=1), 1, atol=0.12)
    assert_allclose(weights @ drawn**2, 0.5, atol=0.12)


def test_priors_of_each_kind_are_densities_and_a_network_is_held():
    tree = {
        "factor": rc.Free(2.0, prior=rc.Within(factor=1.1)),
        "normal": rc.Free(5.0, lower=0.0, prior=rc.Within(std=0.2)),
        "gamma": rc.Free(1.0, lower=0.0, prior=lambda value: 2 * jnp.log(value) - value),
        "far": rc.Free(0.0),
        "net": rc.Free(eqx.nn.Linear(2, 2, use_bias=False, key=jax.random.key(0))),
    }
    loss = lambda t: jnp.sum((t["net"].weight - 1) ** 2) + ((t["far"] - 9) / 80) ** 2 / 2  # noqa: E731
    fit = rc.minimize(loss, tree, standard_errors=True)
    values, weights = fit.posterior.values, fit.posterior.weights
    for drawn, mean, std in [
        (np.log(values["factor"]), np.log(2), np.log(1.1)),
        (values["normal"], 5, 0.2),
        (values["gamma"], 3, 3**0.5),
        (values["far"], 9, 80),
    ]:
        assert abs(weights @ drawn - mean) < 0.2 * std
        assert np.sqrt(weights @ (drawn - mean) ** 2) == pytest.approx(std, rel=0.2)
    assert fit.posterior.held == ("net.weight",) and np.ptp(values["net.weight"], axis=0).max() == 0


def test_angles_and_quaternions_mix_across_half_a_turn():
    loss = lambda yaw: ((yaw - np.pi) / 0.1) ** 2 / 2  # noqa: E731
    fit = rc.minimize(loss, rc.Free(3.0, name="yaw"), standard_errors=True)

    def run(values):
        yaw = float(values["yaw"])
        turn = Rotation.from_euler("z", yaw).as_quat(canonical=True)
        state = {"heading": rc.Angle(yaw), "turn": rc.Quaternion(turn)}
        return rc.filter(rc.Model(rc.Gaussian(state, std=0.05)), rc.Data([0.0], {}))

    estimate = fit.mix(run)
    assert fit.posterior.evaluations < 40
    assert_allclose(np.abs(estimate.mean["heading"]), np.pi, atol=1e-3)
    assert_allclose(np.abs(estimate.mean["turn"][0]), [0, 0, 1, 0], atol=1e-3)
    assert_allclose(estimate.std["turn"][0], [0.05, 0.05, np.hypot(0.05, 0.1)], rtol=0.01)
    assert_allclose(estimate.cov[0, 0, 3], 0.1**2, rtol=0.01)


def test_a_printed_fit_says_that_the_model_still_fails(fit, tmp_path):
    ringing = rc.tune(guess(), record(noise(3) + 3 * np.resize([1, -1], STEPS)))
    assert "still fails" in str(ringing) and "still fails" not in str(fit)
    ringing.save(tmp_path / "fit.npz")
    assert str(rc.Fit.load(tmp_path / "fit.npz")) == str(ringing)


def test_what_is_deferred_keeps_the_precision_that_it_was_tuned_in(fit):
    again = rc.tune(guess(), record(noise(3)))
    with jax.enable_x64(False):
        assert str(again) == str(fit)
        assert_array_equal(again.posterior.weights, fit.posterior.weights)
