"""Adaptation and outliers, against the papers' recursions written out in covariance form."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxrecon as rc
from tests.engine.linear import linear, random_linear

pytestmark = pytest.mark.usefixtures("unoptimised")

STEPS = 30
F, GAMMA = np.array([[1, 1], [0, 1.0]]), np.array([[0.5], [1]])


def tracking(channels):
    rng = np.random.default_rng(channels)
    y = 0.1 * np.arange(STEPS)[:, None] ** 2 + rng.normal(0, 3, (STEPS, channels))
    y[7], y[12, 0] = np.nan, np.nan
    H, R = np.array([[1, 0], [1, 0.3]])[:channels], np.diag([1, 4.0][:channels])
    return linear(y, [0, 0], F=F, Q=0.01 * np.eye(2), H=H, R=R)


def test_sensor_noise_follows_argentiero():
    problem = tracking(1)
    x, P, extra, beta, omega, extras, likelihood = np.zeros(2), np.eye(2), 0.5, 40.0, 2.0, [], 0
    for k, (y,) in enumerate(problem.y):
        if k:
            x, P = F @ x, F @ P @ F.T + problem.Q[0]
        if np.isfinite(y):
            chi, z = 1 + extra + P[0, 0], beta + omega
            likelihood += stats.norm.logpdf(y, x[0], np.sqrt(chi))
            inner = z / (z + 2 * chi**2)
            extra, beta = max(extra + inner * ((y - x[0]) ** 2 - chi), 0), z * (1 - inner)
            gain = P[0] / (1 + extra + P[0, 0])
            x, P = x + gain * (y - x[0]), P - np.outer(gain, P[0])
        extras.append(extra)

    result = problem.run(adapt=rc.AdaptSensorNoise("y", variance=0.5, uncertainty=40, drift=2))
    assert_allclose(result.adaptation["y"][:, 0], extras)
    assert_allclose(result.log_likelihood, likelihood)
    mean, cov, _ = problem._replace(R=problem.R + np.reshape(extras, (-1, 1, 1))).condition()
    assert_allclose(result.mean, mean, rtol=1e-6)
    assert_allclose(result.cov, cov, rtol=1e-6)


def test_process_noise_follows_jazwinski():
    problem = tracking(2)
    x, P, level, count, levels = np.zeros(2), np.eye(2), 0.0, 0.0, []
    for k, y in enumerate(problem.y):
        seen = np.isfinite(y)
        H, R = problem.H[k][seen], problem.R[k][np.ix_(seen, seen)]
        if k:
            x, P = F @ x, F @ P @ F.T + problem.Q[0]
        if k and seen.any():
            weights = 1 / np.sqrt(np.diag(R)) / seen.sum()
            expected = 1 / seen.sum() + weights @ H @ P @ H.T @ weights
            excess = (weights @ (y[seen] - H @ x)) ** 2 - expected
            count = 0.8 * count + 1
            likeliest = max(excess / (weights @ H @ GAMMA).item() ** 2, 0)
            level = (count - 1) / count * level + likeliest / count
        P = P + level * GAMMA @ GAMMA.T
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        x, P = x + gain @ (y[seen] - H @ x), P - gain @ H @ P
        levels.append(level)

    result = problem.run(adapt=[rc.AdaptProcessNoise(GAMMA, forgetting=0.8)])
    assert_allclose(result.adaptation["process"], levels)
    added = np.roll(levels, -1)[:, None, None] * (GAMMA @ GAMMA.T)
    mean, cov, _ = problem._replace(Q=problem.Q + added).condition()
    assert_allclose(result.mean, mean, rtol=1e-5)
    assert_allclose(result.cov, cov, rtol=1e-5)


def test_held_covariance_is_reset_but_the_mean_moves():
    result = linear([3, 3], [0, 0], Q=np.zeros((2, 2))).run(rc.filter, adapt=rc.HoldCovariance([1]))
    assert_allclose(result.mean[0], [1, 1])
    assert_allclose(result.cov[0], [[2 / 3, -1 / 3], [-1 / 3, 1]])
    assert_allclose(result.cov[:, 1, 1], 1)


def test_gate_finds_an_outlier_that_hides_in_a_wide_prior():
    y = np.array([[50.2, 70, 49.9], [50.4, 49.7, 50.1], [-10, 50.3, np.nan]])
    problem = linear(y, P=1e4, Q=0.1)
    result = problem.run(outliers=rc.Gate())
    listed = result.rejected()
    assert listed[["step", "sensor", "channel"]].to_numpy().tolist() == [[0, "y", 1], [2, "y", 0]]
    y[0, 1] = y[2, 0] = np.nan
    mean, cov, _ = problem._replace(y=y).condition()
    assert_allclose(result.mean, mean)
    assert_allclose(result.cov, cov)

    clean = problem._replace(y=y).run(outliers=rc.Gate(1.0))
    assert_allclose(clean.log_likelihood, problem._replace(y=y).condition()[2])


@pytest.mark.parametrize(
    ("outliers", "weight"), [(rc.Huber(2.0), 2 / 10), (rc.StudentT(4.0), 5 / 104)]
)
def test_robust_weight_scales_the_pull(outliers, weight):
    result = linear([10 * np.sqrt(2)]).run(rc.filter, outliers=outliers)
    assert_allclose(result.innovations["y"].weight[0], weight)
    assert_allclose(result.mean[0], weight * 10 * np.sqrt(2) / 2)


@pytest.mark.parametrize("outliers", [rc.Gate(0.95), rc.Huber(1.0), rc.StudentT(3.0)])
def test_robust_densities_are_normalised(outliers):
    density = jax.jit(lambda z: jax.numpy.exp(outliers.log_density(z)))
    pieces = [integrate.quad(density, *span)[0] for span in ((0, 5), (5, np.inf))]
    assert_allclose(2 * sum(pieces), 1, rtol=1e-6)


def test_parts_combine_and_a_rejected_reading_teaches_nothing():
    problem = tracking(2)
    wild, absent = problem.y.copy(), problem.y.copy()
    wild[20, 1], absent[20, 1] = 1e6, np.nan
    adapt = [rc.AdaptSensorNoise("y"), rc.AdaptProcessNoise(GAMMA)]
    with_outlier, without = (
        problem._replace(y=y).run(adapt=adapt, outliers=rc.Gate(), consider=[1])
        for y in (wild, absent)
    )
    assert with_outlier.innovations["y"].weight[20, 1] == 0
    assert_allclose(with_outlier.mean, without.mean)
    assert_allclose(with_outlier.adaptation["y"], without.adaptation["y"])


def test_streaming_equals_the_filter():
    problem = random_linear(1, constants=1)
    model, data = problem.model(consider=[3]), problem.data()
    parts = {"adapt": rc.AdaptSensorNoise("y"), "outliers": rc.Huber(1.0)}
    whole = rc.filter(model, data, **parts)
    for k in range(len(problem.y)):
        row = jax.tree.map(lambda column, k=k: column[k], (data.time, data.readings, data.inputs))
        state = rc.init(model, *row, **parts) if k == 0 else rc.step(state, *row)
        assert_allclose(state.mean, whole.mean[k], rtol=1e-8, atol=1e-9)
        assert_allclose(state.cov, whole.cov[k], rtol=1e-8, atol=1e-9)
    assert_allclose(state.log_likelihood, whole.log_likelihood, rtol=1e-8)
