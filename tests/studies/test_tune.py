import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jaxrecon as rc
from tests.studies.models import local_level, record, same

pytestmark = pytest.mark.usefixtures("unoptimised")

PROCESS, SENSOR = "dynamics.noise.cov", "sensors.y.noise.cov"
STEPS = 100


def walk(seed, steps=STEPS):
    """A random walk of variance 0.1 a step, and its readings in unit noise."""
    rng = np.random.default_rng(seed)
    truth = rng.normal() + np.cumsum(np.r_[0, rng.normal(size=steps - 1)]) * 0.1**0.5
    return truth, truth + rng.normal(size=steps)


def state_covariance(process, steps):
    return 1 + process * np.minimum.outer(np.arange(steps), np.arange(steps))


def dense_loss(variances, *series):
    total = 0
    for y in series:
        cov = state_covariance(variances[0], len(y)) + variances[1] * np.eye(len(y))
        total += (np.linalg.slogdet(2 * np.pi * cov)[1] + y @ np.linalg.solve(cov, y)) / 2
    return total


def dense_optimum(*series):
    found = optimize.minimize(lambda u: dense_loss(np.exp(u), *series), np.log([0.1, 1]), tol=1e-9)
    return np.exp(found.x)


def free_level(process=0.1, sensor=1.0, prior=1.0):
    return local_level(rc.Free(process), rc.Free(sensor), prior)


@pytest.fixture(scope="module")
def fit():
    return rc.tune(free_level(), record(walk(0)[1]))


def test_values_and_standard_errors_match_the_dense_likelihood(fit):
    y = walk(0)[1]
    best = dense_optimum(y)
    steps = np.diag(1e-3 * best)
    hessian = [
        [
            sum(s * t * dense_loss(best + s * a + t * b, y) for s in (1, -1) for t in (1, -1))
            for a in steps
        ]
        for b in steps
    ] / np.outer(2e-3 * best, 2e-3 * best)
    cov = np.linalg.inv(hessian)
    assert fit.converged and fit.names == [PROCESS, SENSOR] and not fit.inseparable
    np.testing.assert_allclose(fit.to_pandas()["value"], best, rtol=1e-4)
    np.testing.assert_allclose(fit.to_xarray()["std"], np.sqrt(np.diag(cov)), rtol=1e-3)
    assert fit.correlation[0, 1] == pytest.approx(cov[0, 1] / np.prod(np.diag(cov)) ** 0.5, 1e-3)
    assert fit.to_pandas(units={SENSOR: "m^2"})["units"].tolist() == ["", "m^2"]
    assert fit.to_xarray(units={SENSOR: "m^2"})["units"].sel(parameter=SENSOR) == "m^2"
    assert fit.loss == pytest.approx(dense_loss(best, y)) == min(fit.history)
    assert fit.initial_loss == pytest.approx(dense_loss([0.1, 1], y))


@pytest.mark.parametrize("unit", [1.0, 1e-12, 1e7])
def test_it_converges_from_sigmas_off_by_100_in_any_units(fit, unit):
    data = record(unit * walk(0)[1])
    for process, sensor in itertools.product([1e-4, 1e4], repeat=2):
        again = rc.tune(free_level(0.1 * process * unit**2, sensor * unit**2, unit**2), data)
        assert again.converged
        for name, value in fit.values.items():
            assert again.values[name] / unit**2 == pytest.approx(value, rel=1e-3)


def test_the_nile_variances(real_data):
    (path,) = (real_data / "nile").glob("*.csv")
    flow = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1]
    fit = rc.tune(free_level(1.0, 1.0, prior=1e14), record(flow))
    assert fit.values[SENSOR] == pytest.approx(15098.5, rel=1e-3)
    assert fit.values[PROCESS] == pytest.approx(1469.18, rel=1e-3)


def test_the_error_bar_of_a_tuned_value():
    fit = rc.tune(local_level(0.0, rc.Free(1.0), prior=0.0), record([1, -1, 2, -2]))
    assert fit.values[SENSOR] == pytest.approx(2.5, rel=1e-4)
    assert fit.std[SENSOR] == pytest.approx(1.767767, rel=1e-4)


class TwoNoises(eqx.Module):
    first: rc.Free
    second: rc.Free

    def __call__(self, x, at):
        return self.first + self.second


def test_it_says_that_only_a_sum_can_be_known():
    noise = TwoNoises(rc.Free(1.0, lower=0.0, name="r1"), rc.Free(0.2, lower=0.0, name="r2"))
    fit = rc.tune(local_level(0.0, noise, prior=0.0), record([1, -1, 2, -2]))
    assert fit.values["r1"] + fit.values["r2"] == pytest.approx(2.5, rel=1e-4)
    assert fit.std == {"r1": np.inf, "r2": np.inf}
    assert "cannot separate r1, r2: near this fit only their sum, 2.5 +/- 1.77" in str(fit)


@pytest.mark.parametrize("steps", [20, STEPS])
def test_an_unbounded_likelihood_is_named(steps):
    fit = rc.tune(free_level(1.0, 1.0), record(np.zeros(steps)))
    assert fit.status == "unbounded" and not fit.converged
    assert all(0 < value < 1 for value in fit.values.values()) and np.isfinite(fit.loss)
    assert "no minimum" in str(fit) and SENSOR in fit.message


def test_a_noise_that_the_data_do_not_need_goes_to_its_bound_and_says_so():
    fit = rc.tune(free_level(), record(np.resize([1.0, -1.0], STEPS)))
    assert fit.converged and fit.values[PROCESS] < 1e-8
    assert fit.std[PROCESS] == np.inf and 0.1 < fit.std[SENSOR] < 0.2
    assert f"do not determine {PROCESS}" in fit.inseparable[0]


def test_a_failure_at_the_start_names_its_cause():
    with pytest.raises(rc.EstimationError, match="BAD_PRIOR"):
        rc.tune(free_level(prior=-1.0), record(walk(0)[1]))


def test_running_out_of_evaluations_is_a_status():
    fit = rc.tune(free_level(100.0), record(walk(0)[1]), max_evaluations=3)
    assert fit.status == "max_evaluations" and len(fit.history) == 3
    assert fit.loss < fit.initial_loss and np.isnan(fit.std[SENSOR])


def test_any_optax_optimiser_can_replace_the_default(fit):
    data = record(walk(0)[1])
    adam = rc.tune(free_level(1.0, 3.0), data, optimizer=optax.adam(0.2))
    assert adam.converged and adam.values[SENSOR] == pytest.approx(fit.values[SENSOR], rel=1e-2)


def test_a_saved_fit_applies_to_a_model_again(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    loaded = rc.Fit.load(tmp_path / "fit.npz")
    assert str(loaded) == str(fit)
    assert eqx.tree_equal(loaded.apply(free_level(5.0, 5.0)), fit.model)
    assert eqx.tree_equal(rc.Fit.load(tmp_path / "fit.npz", free_level()).model, fit.model)
    with pytest.raises(ValueError, match=r"no value named 'prior\.cov'"):
        loaded.apply(free_level(prior=rc.Free(1.0)))
    with pytest.raises(ValueError, match="holds a jaxrecon fit"):
        rc.Study.load(tmp_path / "fit.npz")


def test_a_batch_of_records_of_different_lengths():
    series = [walk(1)[1], walk(2, steps=20)[1], walk(3)[1]]
    fit = rc.tune(free_level(), [record(y) for y in series])
    np.testing.assert_allclose(fit.to_pandas()["value"], dense_optimum(*series), rtol=1e-3)


def test_it_runs_under_jit_and_vmap(fit):
    readings = jnp.array([walk(0)[1], walk(1)[1]])
    fits = jax.jit(jax.vmap(lambda y: rc.tune(free_level(), record(y))))(readings)
    assert fits.converged.all() and "2 converged" in str(fits)
    expected = [fit.values[SENSOR], dense_optimum(walk(1)[1])[1]]
    np.testing.assert_allclose(fits.values[SENSOR], expected, rtol=1e-3)


def test_the_error_against_truth_as_the_objective():
    truth, y = walk(4)
    truth[::7] = np.nan

    def error(log_process):
        cov = state_covariance(np.exp(log_process), STEPS)
        return np.nanmean((cov @ np.linalg.solve(cov + np.eye(STEPS), y) - truth) ** 2)

    fit = rc.tune(local_level(rc.Free(10.0), 1.0), record(y), truth=truth, estimator=rc.smooth)
    best = np.exp(optimize.minimize_scalar(error, (-3, -2)).x)
    assert fit.converged and fit.values[PROCESS] == pytest.approx(best, rel=1e-3)
    assert np.isnan(fit.std[PROCESS])


def test_an_objective_and_a_prior_of_ones_own():
    """An inverse-gamma prior on a variance has a closed-form posterior mode."""
    fit = rc.tune(
        local_level(0.0, rc.Free(1.0, name="r"), prior=0.0),
        record([1, -1, 2, -2]),
        objective=lambda estimate: -estimate.step_log_likelihood[1:].sum(),
        log_prior=lambda values: -3 * jnp.log(values["r"]) - 4 / values["r"],
    )
    assert fit.values["r"] == pytest.approx((9 / 2 + 4) / (3 / 2 + 3), rel=1e-4)


def test_a_full_covariance_reaches_the_sample_covariance():
    scale = np.array([1e-6, 1.0, 1e3])
    mixing = np.array([[1, 0, 0], [0.9, 0.4, 0], [-0.5, 0.5, 0.7]]) * scale[:, None]
    y = np.random.default_rng(5).normal(size=(STEPS, 3)) @ mixing.T
    noise = rc.Noise(cov=rc.Free(np.diag(1e4 * scale**2), name="r"))
    model = rc.Model(rc.Gaussian(np.zeros(3), std=0.0), None, {"y": rc.Sensor(same, noise=noise)})
    fit = rc.tune(model, record(y))
    sample = y.T @ y / STEPS
    wishart = np.sqrt((sample**2 + np.outer(np.diag(sample), np.diag(sample))) / STEPS)
    np.testing.assert_allclose(fit.values["r"], sample, rtol=1e-3)
    np.testing.assert_allclose(fit.std["r"], wishart, rtol=1e-3)
    assert fit.converged and not fit.inseparable


class Square(eqx.Module):
    gain: rc.Free

    def __call__(self, x, at):
        return self.gain * x**2


def test_a_bounded_constant_through_iterated_updates():
    y = 2.2 * 9 + np.random.default_rng(6).normal(size=STEPS)
    sensor = rc.Sensor(
        Square(rc.Free(0.5, lower=0.0, upper=4.0, name="gain")), noise=rc.Noise(std=1.0)
    )
    model = rc.Model(rc.Gaussian(3.0, std=1e-4), None, {"y": sensor})
    fit = rc.tune(model, record(y), method=rc.EKF(iterations=3))
    assert fit.values["gain"] == pytest.approx(y.mean() / 9, rel=1e-5)
    assert fit.std["gain"] == pytest.approx(0.1 / 9, rel=1e-3)


def test_a_parts_own_setting():
    y = 2 * np.random.default_rng(7).standard_t(3, size=400)
    model = local_level(0.0, rc.Free(1.0), prior=0.0)
    fit = rc.tune(model, record(y), outliers=rc.StudentT(rc.Free(30.0)))
    dof, _, scale = stats.t.fit(y, floc=0)
    assert fit.values["outliers.dof"] == pytest.approx(dof, rel=1e-3)
    assert fit.values[SENSOR] == pytest.approx(scale**2, rel=1e-3)
    assert fit.options["outliers"].dof.value == fit.values["outliers.dof"]


class NoiseNetwork(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, x, at):
        return jnp.exp(2 * self.layers(at.inputs[None]))


def test_a_network_learns_how_the_noise_varies():
    where = np.linspace(-1, 1, 2000)
    std = 0.3 + 2 * where**2
    y = std * np.random.default_rng(8).normal(size=where.size)
    layers = eqx.nn.MLP(1, "scalar", 12, 1, jnp.tanh, key=jax.random.key(0))
    model = local_level(0.0, rc.Free(NoiseNetwork(layers)), prior=0.0)
    fit = rc.tune(model, record(y, where), max_evaluations=100, standard_errors=False)
    learned = rc.filter(fit.model, record(y, where)).innovations["y"].std
    assert np.sqrt(np.mean(np.log(learned / std) ** 2)) < 0.1


def test_the_error_bars_of_a_robust_fit_survive_its_rough_loss():
    # Correlated channels trade places in the screening, and the gradient jumps each time.
    rng = np.random.default_rng(2)  # a draw whose best fit lies beside a jump
    y = np.cumsum(rng.normal(size=(300, 1)), 0) + rng.standard_t(4, (300, 4)) * [1, 1, 3, 3]
    noise = rc.Noise(std=rc.Free(np.array([1.0, 1, 3, 3]), name="noise"))
    model = rc.Model(
        rc.Gaussian(0.0, std=1.0),
        rc.Discrete(same, noise=rc.Noise(std=1.0)),
        {"y": rc.Sensor(lambda x, at: x * jnp.ones(4), noise=noise)},
    )
    fit = rc.tune(model, record(y), outliers=rc.StudentT(4.0))
    # With the state known, the information on a t's log scale is 2 dof / (dof + 3) a reading.
    least = (300 * 8 / 7) ** -0.5
    relative = fit.std["noise"] / fit.values["noise"]
    assert not fit.inseparable
    assert np.all((0.95 * least < relative) & (relative < 2 * least))
