"""Several records, held-out ones, and several starts."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.signal import lfilter

import jaxrecon as rc
from tests.studies.models import local_level, record, same

pytestmark = pytest.mark.usefixtures("unoptimised")

LENGTHS = (3, 40, 17)
CALLS = []


def blow_up(x, at):
    """Three steps are harmless; forty would overflow, as would the last row's `dt` of zero."""
    CALLS.append(None)
    return x * jnp.where(at.inputs, 1e40, 0.9) / at.dt


def ragged():
    rng = np.random.default_rng(0)
    records = [record(rng.normal(size=n), np.arange(n) == n - 1) for n in LENGTHS]
    return records, [rng.integers(-2, 3, n) for n in LENGTHS]


def unstable(process):
    return local_level(process, 1.0).replace(
        dynamics=rc.Discrete(blow_up, noise=rc.Noise(cov=process))
    )


def dense(process, y):
    """The negative log-likelihood and the smoothed means."""
    lags = np.subtract.outer(np.arange(len(y)), np.arange(len(y)))
    response = np.tril(0.9**lags) * np.sqrt(np.r_[1, np.full(len(y) - 1, process)])
    state = response @ response.T
    total = state + np.eye(len(y))
    solved = np.linalg.solve(total, y)
    return (np.linalg.slogdet(2 * np.pi * total)[1] + y @ solved) / 2, state @ solved


def last_and_mean(estimate, truth):
    return estimate.mean[-1] + jnp.mean((estimate.mean - truth) ** 2)


@pytest.mark.parametrize("kind", ["likelihood", "truth", "objective"])
def test_records_of_different_lengths_share_a_filter_and_keep_their_loss(kind):
    records, truths = ragged()
    losses, means = zip(*(dense(0.5, np.asarray(r.readings["y"])) for r in records), strict=True)
    squares = [(mean - truth) ** 2 for mean, truth in zip(means, truths, strict=True)]
    options, expected = {
        "likelihood": ({}, sum(losses)),
        "truth": ({}, sum(LENGTHS) / 2 * np.log(np.concatenate(squares).mean())),
        "objective": (
            {"objective": last_and_mean},
            sum(mean[-1] + square.mean() for mean, square in zip(means, squares, strict=True)),
        ),
    }[kind]
    if kind != "likelihood":
        options |= {"truth": truths, "estimator": rc.smooth}
    CALLS.clear()
    fit = rc.tune(unstable(rc.Free(0.5)), records, max_evaluations=2, **options)
    assert fit.initial_loss == pytest.approx(expected, rel=1e-10) and fit.evaluations == 2
    assert len(CALLS) < len(LENGTHS)


def test_with_no_network_held_out_records_join_the_rest():
    model = local_level(0.0, rc.Free(1.0, name="r"), prior=0.0)
    fit = rc.tune(model, record([1, -1, 2, -2]), validation=record([3, -3]))
    assert fit.values["r"] == pytest.approx(28 / 6, rel=1e-4)
    with pytest.raises(ValueError, match="validation= has no truth"):
        rc.tune(model, record([1]), truth=np.ones(1), validation=record([1]))
    with pytest.raises(TypeError, match="validation must be a Data"):
        rc.tune(model, record([1]), validation=0.2)


class Regression(eqx.Module):
    layer: rc.Free

    def __call__(self, x, at):
        return x + self.layer(at.inputs)


def test_held_out_records_keep_a_network_from_driving_the_noise_to_zero():
    """With as many weights as readings, the training record alone can be fitted exactly."""
    rng, size = np.random.default_rng(1), 40

    def draw():
        features = rng.normal(size=(size, size)) / np.arange(1, size + 1)
        return record(10 * features[:, 0] + rng.normal(size=size), features)

    layer = eqx.nn.Linear(size, "scalar", use_bias=False, key=jax.random.key(0))
    sensor = rc.Sensor(Regression(rc.Free(layer)), noise=rc.Noise(std=rc.Free(5.0, name="noise")))
    model = rc.Model(rc.Gaussian(0.0, std=0.0), None, {"y": sensor})
    training, held_out, unseen = draw(), draw(), draw()
    assert rc.tune(model, training).values["noise"] < 0.3
    fit = rc.tune(model, training, validation=held_out)
    innovations = fit.filter(unseen).innovations["y"]
    assert fit.converged and len(fit.history) == fit.evaluations
    assert np.std(innovations.value) < 1.6 and np.std(innovations.value) < fit.values["noise"] < 2.5
    assert fit.loss == pytest.approx(-rc.filter(fit.model, held_out).log_likelihood)


def slow_error(walk, white, std, time):
    sensor = rc.Sensor(same, noise=rc.Noise(std=white), error=rc.GaussMarkov(std, time))
    return local_level(0.0, 1.0).replace(
        dynamics=rc.Discrete(same, noise=rc.Noise(std=walk)), sensors={"y": sensor}
    )


@pytest.fixture(scope="module")
def wandering():
    kicks, white = np.random.default_rng(2).normal(size=(2, 200))
    y = lfilter([2], [1, -0.75], kicks) + 0.3 * white
    guess = slow_error(*map(rc.Free, (5.0, 3.0, 0.3, 1e4)))
    return guess, y, rc.tune(guess, record(y))


def test_restarts_find_the_slow_error_that_one_search_takes_for_motion(wandering):
    guess, y, fit = wandering
    steps = np.arange(len(y))

    def loss(logs):
        walk, white, std, time = np.exp(logs)
        cov = 1 + walk**2 * np.minimum.outer(steps, steps) + white**2 * np.eye(len(y))
        cov += std**2 * np.exp(-np.abs(steps - steps[:, None]) / time)
        return (np.linalg.slogdet(2 * np.pi * cov)[1] + y @ np.linalg.solve(cov, y)) / 2

    best = optimize.minimize(loss, np.log([0.05, 0.3, 3, 3.5]), method="L-BFGS-B").fun
    assert rc.tune(guess, record(y), restarts=0).loss > best + 5
    assert fit.converged and fit.loss == pytest.approx(best, abs=0.02)
    assert fit.initial_loss == pytest.approx(loss(np.log([5.0, 3.0, 0.3, 1e4])))
    traced = jax.jit(lambda y: rc.tune(guess, record(y)))(y)
    assert traced.loss == pytest.approx(best, abs=0.02)
    assert traced.initial_loss == pytest.approx(fit.initial_loss)
    assert np.nanmin(traced.history[: traced.evaluations]) == pytest.approx(best, abs=0.02)


def test_a_components_estimate_is_mixed_with_the_state(wandering):
    _, y, fit = wandering
    values, weights = fit.posterior.values, fit.posterior.weights
    names = "dynamics.noise.std sensors.y.noise.std sensors.y.error.std sensors.y.error.time"
    draws = zip(*(values[name].tolist() for name in names.split()), strict=True)
    errors = [rc.smooth(slow_error(*draw), record(y)).errors["y"] for draw in draws]
    means, stds = np.swapaxes(errors, 0, 1)
    mixed = fit.smooth(record(y)).errors["y"]
    assert_allclose(mixed.mean, weights @ means, atol=1e-9)
    assert_allclose(mixed.std**2, weights @ (stds**2 + (means - mixed.mean) ** 2))
