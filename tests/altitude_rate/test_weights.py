import jax
import numpy as np
import pytest

import jaxrecon as rc
from jaxrecon.systems import altitude_rate as ar

pytestmark = pytest.mark.usefixtures("unoptimised")

N = 12
PRIOR = {"initial_std": 5.0, "misalignment_std": 3e-3}
PRIOR_STD = np.array(list(PRIOR.values()))


def problem(seed):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((N, N + 3))
    return root @ root.T, np.cumsum(rng.uniform(50, 400, N))


def draws(noise_cov, velocity_change, prior_std, runs=200_000):
    rng = np.random.default_rng(7)
    pairs = prior_std * rng.standard_normal((runs, 2))
    noise = rng.multivariate_normal(np.zeros(N), noise_cov, runs)
    return pairs, pairs[:, :1] + pairs[:, 1:] * velocity_change - noise


@pytest.mark.parametrize("seed", range(5))
def test_equivalent_forms_agree_to_rounding(seed):
    noise_cov, velocity_change = problem(seed)
    first = ar.weights_i1(noise_cov, initial_std=5.0).matrix
    for form in (ar.weights_i2, ar.weights_i3):
        np.testing.assert_allclose(form(noise_cov, initial_std=5.0).matrix, first, rtol=1e-9)
    np.testing.assert_allclose(
        ar.weights_ii1(noise_cov, velocity_change, **PRIOR).matrix,
        ar.weights_ii2(noise_cov, velocity_change, **PRIOR).matrix,
        rtol=1e-9,
    )


def test_white_noise_gives_the_shrunken_mean():
    weights = ar.weights_i1(4 * np.eye(N), initial_std=3.0)
    np.testing.assert_allclose(weights.matrix[0], 9 / (9 * N + 4))
    np.testing.assert_allclose(weights.cov[0, 0], 36 / (9 * N + 4))
    assert "12 differences, which leave sigmas of 0.567 m/s" in repr(weights)


@pytest.mark.parametrize("form", [ar.weights_i3, ar.weights_ii1, ar.weights_joint])
def test_predicted_errors_match_monte_carlo(form):
    noise_cov, velocity_change = problem(0)
    if form is ar.weights_i3:
        weights, prior_std = form(noise_cov, initial_std=5.0), PRIOR_STD * [1, 0]
    else:
        weights, prior_std = form(noise_cov, velocity_change, **PRIOR), PRIOR_STD
    pairs, differences = draws(noise_cov, velocity_change, prior_std)
    errors = weights.estimate(differences) - pairs
    np.testing.assert_allclose(errors.std(axis=0), np.sqrt(np.diag(weights.cov)), rtol=0.01)
    left = weights.correction(differences, 4000.0) - pairs @ [1, 4000.0]
    np.testing.assert_allclose(left.std(), weights.corrected_std(4000.0), rtol=0.01)
    np.testing.assert_allclose(errors[:, 1].std(), weights.nominal_std[1], rtol=0.01)
    memo_is_right = np.isclose(errors[:, 0].std(), weights.nominal_std[0], rtol=0.01)
    assert memo_is_right == (form is not ar.weights_ii1)


@pytest.mark.parametrize("seed", range(5))
def test_the_joint_estimate_is_never_worse_than_solution_two(seed):
    staged, joint = (form(*problem(seed), **PRIOR) for form in (ar.weights_ii1, ar.weights_joint))
    excess = (staged.cov - joint.cov) / np.outer(PRIOR_STD, PRIOR_STD)
    assert np.linalg.eigvalsh(excess).min() > -1e-12
    assert np.trace(excess) > 0


def test_the_joint_estimate_equals_the_filter_with_correlated_noise():
    _, velocity_change = problem(0)
    lag = np.abs(np.arange(N)[:, None] - np.arange(N))
    weights = ar.weights_joint(9 * 0.8**lag + 4 * np.eye(N), velocity_change, **PRIOR)
    difference = np.random.default_rng(2).normal(3.0, 4.0, N)

    def reading(x, at):
        return x["initial"] + x["misalignment"] * at.inputs - x["wander"]

    model = rc.Model(
        prior=rc.Gaussian(
            {"initial": 0.0, "misalignment": 0.0, "wander": 0.0},
            std={"initial": 5.0, "misalignment": 3e-3, "wander": 3.0},
        ),
        dynamics=rc.Discrete(
            lambda x, at: x | {"wander": 0.8 * x["wander"]}, noise=rc.Noise(std={"wander": 1.8})
        ),
        sensors={"difference": rc.Sensor(reading, noise=rc.Noise(std=2.0))},
    )
    data = rc.Data(np.arange(float(N)), {"difference": difference}, inputs=velocity_change)
    filtered = rc.filter(model, data)
    final = [filtered.mean[name][-1] for name in ("initial", "misalignment")]
    np.testing.assert_allclose(weights.estimate(difference), final, rtol=1e-11)
    np.testing.assert_allclose(weights.cov, filtered.cov[-1, :2, :2], rtol=1e-11)


def test_only_the_joint_estimate_survives_a_coast():
    noise_cov, velocity_change = problem(1)
    velocity_change[5:9] = velocity_change[5]
    with pytest.raises(ValueError, match="use weights_joint"):
        ar.weights_ii1(noise_cov, velocity_change, **PRIOR)
    design = np.stack([np.ones(N), velocity_change], axis=1)
    cross = PRIOR_STD[:, None] ** 2 * design.T
    np.testing.assert_allclose(
        jax.jit(ar.weights_joint)(noise_cov, velocity_change, **PRIOR).matrix,
        cross @ np.linalg.inv(design @ cross + noise_cov),
        rtol=1e-8,
    )


def test_a_known_alignment_reduces_to_problem_one():
    noise_cov, velocity_change = problem(2)
    expected = ar.weights_i1(noise_cov, initial_std=5.0).matrix
    for form in (ar.weights_ii1, ar.weights_joint):
        weights = form(noise_cov, velocity_change, initial_std=5.0, misalignment_std=0.0)
        np.testing.assert_allclose(weights.matrix, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("noise_cov", "velocity_change", "message"),
    [
        (np.ones(3), np.ones(3), "square matrix"),
        (np.array([[1.0, 2], [2, 1]]), np.ones(2), "not positive definite"),
        (np.full((2, 2), np.nan), np.ones(2), "holds NaN"),
        (np.eye(2), np.ones(3), r"must have shape \(2,\)"),
    ],
)
def test_bad_input_is_named(noise_cov, velocity_change, message):
    with pytest.raises(ValueError, match=message):
        ar.weights_joint(noise_cov, velocity_change, **PRIOR)
