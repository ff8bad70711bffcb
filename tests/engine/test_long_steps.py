"""Steps that a fixed solver cannot cross, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import jaxrecon as rc
from jaxrecon.model._long_steps import is_too_long

pytestmark = pytest.mark.usefixtures("unoptimised")

GAPPED = rc.Data([0, 0.1, 0.2, 10.2], {"y": np.full(4, np.nan)})


def markov(start=1.0, decay=1.0, **options):
    """With `decay` at one it is stationary, of unit variance."""
    rate = jax.tree_util.Partial(decaying, jnp.asarray(decay))
    dynamics = rc.Continuous(rate, noise=rc.Noise(cov=2.0), **options)
    sensors = {"y": rc.Sensor(lambda x, at: x, noise=rc.Noise(std=1.0))}
    return rc.Model(rc.Gaussian(start, std=1.0), dynamics, sensors)


def decaying(decay, x, at):
    return -decay * x


@pytest.mark.parametrize("gap", [1.5, 2.785, 10.0, 900.0])  # at 2.785, RK4 leaves x as it is
@pytest.mark.parametrize("start", [1.0, 0.0])
def test_a_gap_is_divided_for_the_mean_and_the_covariance(start, gap):
    data = rc.Data([0, 0.1, 0.2, 0.2 + gap], GAPPED.readings)
    estimate = rc.filter(markov(start), data)
    assert_allclose(estimate.mean, start * np.exp(-data.time), atol=1e-4)
    assert_allclose(estimate.std, 1, rtol=1e-3)


@pytest.mark.parametrize("method", [rc.EKF(), rc.Cubature()], ids=["ekf", "ckf"])
def test_the_smoother_reaches_back_across_a_gap(method):
    data = rc.Data([0, 3.0], {"y": [np.nan, 2.0]})
    estimate = rc.smooth(markov(0.0, divide=True), data, method=method)
    assert_allclose(estimate.mean, [np.exp(-3), 1], rtol=2e-3)
    assert_allclose(estimate.std**2, [1 - np.exp(-6) / 2, 1 / 2], rtol=2e-3)


def test_eulers_own_steps_stand_and_a_gap_is_crossed():
    def swing(x, at):
        return jnp.array([x[1], -x[0]])

    model = rc.Model(rc.Gaussian([1.0, 0.0], std=0.1), rc.Continuous(swing, solver=rc.Euler()))
    estimate = rc.filter(model, rc.Data([0, 0.5, 2.9], {}))
    turn = np.array([[np.cos(2.4), np.sin(2.4)], [-np.sin(2.4), np.cos(2.4)]])
    assert_allclose(estimate.mean[1:], [[1, -0.5], turn @ [1, -0.5]], atol=1e-4)
    assert_allclose(estimate.cov[2], 0.0125 * np.eye(2), atol=1e-5)


def test_under_jit_a_gap_is_foreseen_or_the_cure_is_named():
    assert "divide=True" in jax.jit(rc.filter)(markov(), GAPPED).status.message
    assert "STEP_TOO_LONG at step 3" in jax.jit(rc.filter)(markov(), GAPPED).status.message
    assert_allclose(jax.jit(lambda model: rc.filter(model, GAPPED).std)(markov()), 1, rtol=1e-3)
    assert rc.filter(markov(divide=False), GAPPED).std[-1] > 100
    with pytest.raises(rc.EstimationError, match="SOLVER_LIMIT at step 3"):
        rc.filter(markov(decay=1e3), GAPPED)


def test_a_stream_crosses_a_gap():
    state = rc.step(rc.init(markov(), 0.0, {"y": None}), 3.0, {}, throw=False)
    assert_allclose([state.mean, state.std], [np.exp(-3), 1], rtol=1e-3)


def test_one_run_of_a_batch_may_need_dividing():
    decays = np.array([0.05, 2.0])
    faded = np.exp(-20.4 * decays)
    found = jax.vmap(lambda decay: rc.filter(markov(decay=decay), GAPPED).cov[-1, 0, 0])(decays)
    assert_allclose(found, faded + (1 - faded) / decays, rtol=3e-3)


def test_tuning_crosses_a_gap():
    """One reading, long after the start: the likeliest variance, 1 / decay + 1, is its square."""
    rate = jax.tree_util.Partial(decaying, rc.Free(1.0, lower=0.0, name="decay"))
    model = markov(0.0).replace(dynamics=rc.Continuous(rate, noise=rc.Noise(cov=2.0)))
    data = GAPPED.replace(readings={"y": [None, None, None, 1.5**0.5]})
    fit = rc.tune(model, data, standard_errors=False, progress=False)
    assert_allclose(fit.values["decay"], 2, rtol=1e-2)
    assert fit.model.dynamics.divide is None


def test_a_simulated_orbit_crosses_a_gap():
    def gravity(x, at):
        return jnp.concatenate([x[2:], -x[:2] / jnp.sum(x[:2] ** 2) ** 1.5])

    start, time = [1.0, 0, 0, 1.2], [0, 0.01, 0.6, 12]
    model = rc.Model(rc.Gaussian(start, std=1e-12), rc.Continuous(gravity))
    exact = integrate.solve_ivp(
        lambda t, x: np.r_[x[2:], -x[:2] / np.hypot(*x[:2]) ** 3],
        (0, 12), start, t_eval=time, rtol=1e-11, atol=1e-12,
    )  # fmt: skip
    assert_allclose(rc.simulate(model, time, 0).truth, exact.y.T, atol=1e-5)


def flagged(rate, start, std, length, solver=rc.RK4, units=1.0, substeps=1):
    def slope(x, fraction):
        return length * units * jnp.asarray(rate(x / units, fraction * length))

    scaled = (units * np.array(each, float) for each in (start, std))
    return bool(is_too_long(slope, *scaled, solver.tableau, solver.limits, substeps))


@pytest.mark.parametrize("units", [[1, 1], [1e-30, 1e12]])
def test_the_check_has_no_units(units):
    def swing(x, t):
        return [x[1], -x[0]]

    found = [flagged(swing, [0, 0], [1, 1], h, units=np.array(units, float)) for h in (1.0, 1.2)]
    assert found == [False, True]
    found = [flagged(swing, [1, 0], [s, s], 0.8, units=np.array(units, float)) for s in (1, 1e-3)]
    assert found == [False, True]


def test_what_a_step_crosses_exactly_is_not_too_long():
    assert not flagged(lambda x, t: [x[1], x[2], 0], [0, 0, 1], [1e-9] * 3, 1e4)
    assert not flagged(lambda x, t: [x[1], -9.8], [0, 0], [0, 0], 0.1, rc.Euler)


def test_a_rate_that_varies_with_time_or_cycles_is_seen():
    assert flagged(lambda x, t: [jnp.cos(t)], [0], [0.1], 10.0)
    assert flagged(lambda x, t: [x[1], x[2], -x[0]], [0, 0, 0], [1] * 3, 2.0)
    assert [flagged(lambda x, t: -x, [0], [1], 5.0, substeps=n) for n in (4, 5)] == [True, False]
