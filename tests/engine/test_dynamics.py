"""Continuous dynamics, uncertain inputs and rotations, against closed forms and dense algebra."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize
from scipy.spatial.transform import Rotation

import jaxrecon as rc
from tests.engine.linear import dense_update

pytestmark = pytest.mark.usefixtures("unoptimised")

OSCILLATOR = np.array([[0.0, 1.0], [-4.0, -0.5]])
DENSITY = np.array([[0.2, 0.1], [0.1, 0.5]])


def coast(dynamics, prior, time, **options):
    return rc.filter(rc.Model(prior, dynamics), rc.Data(time, {}), **options)


def van_loan(duration):
    block = linalg.expm(duration * np.block([[-OSCILLATOR, DENSITY], [0 * DENSITY, OSCILLATOR.T]]))
    transition = block[2:, 2:].T
    return transition @ transition.T + transition @ block[:2, 2:]


def oscillator(**options):
    return rc.Continuous(lambda x, at: OSCILLATOR @ x, noise=rc.Noise(cov=DENSITY), **options)


@pytest.mark.parametrize(("solver", "order"), [(rc.Euler(), 1), (rc.RK4(), 4)])
def test_covariance_converges_at_the_solvers_order(solver, order):
    dynamics, prior = oscillator(solver=solver, substeps=8), rc.Gaussian([1.0, 0.0], std=1.0)
    # Steps of no length pad the coarse record.
    coarse, fine = (
        np.abs(coast(dynamics, prior, time).cov[-1] - van_loan(1)).max()
        for time in ([0, 0.5, 1, 1, 1], [0, 0.25, 0.5, 0.75, 1])
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)


def test_adaptive_solver_meets_its_tolerance_even_at_rest():
    dynamics = oscillator(solver=rc.AdaptiveRK(tolerance=1e-9))
    for start in ([1.0, 0.0], [0.0, 0.0]):
        result = coast(dynamics, rc.Gaussian(start, std=1.0), [0, 0.1, 3])
        assert_allclose(result.mean[-1], linalg.expm(3 * OSCILLATOR) @ start, rtol=1e-7)
        assert_allclose(result.cov[-1], van_loan(3), rtol=1e-7)
    with pytest.raises(rc.EstimationError, match="SOLVER_LIMIT at step 2"):
        coast(dynamics, rc.Gaussian([1.0, 0.0], std=1.0), [0, 0.1, 300])


def test_white_acceleration_is_exact_in_one_step():
    dynamics = rc.Continuous(lambda x, at: (x[1], 0.0), noise=rc.Noise(cov=(0.0, 3.0)))
    result = coast(dynamics, rc.Gaussian((0.0, 1.0), std=0.0), [0, 2.0])
    assert_allclose(result.cov[-1], 3 * np.array([[8 / 3, 2], [2, 2]]))


def test_time_runs_inside_a_step():
    dynamics = rc.Continuous(lambda x, at: 3 * at.t**2, noise=rc.Noise(std=lambda x, at: at.t))
    result = coast(dynamics, rc.Gaussian(0.0, std=0.0), [1.0, 3.0])
    assert_allclose([result.mean[-1], result.cov[-1, 0, 0]], [26, 26 / 3])


@pytest.mark.parametrize("inputs", ["hold", "linear"])
@pytest.mark.parametrize("shared", [0.0, 2.0], ids=["dynamics only", "sensor too"])
def test_uncertain_inputs_equal_dense_conditioning(inputs, shared):
    time, pushes = np.array([0, 1, 1.5, 3.5]), np.array([1.0, -2, 0.5, 3])
    y = np.array([2.2, -3, np.nan, 4])

    def measure(x, at):
        return x + shared * at.inputs["push"] if shared else x

    model = rc.Model(
        rc.Gaussian(0.0, std=1.0),
        rc.Continuous(lambda x, at: at.inputs["push"], inputs=inputs),
        {"y": rc.Sensor(measure, noise=rc.Noise(std=0.3))},
        input_noise=rc.Noise(std={"push": 0.5}),
    )
    result = rc.smooth(model, rc.Data(time, {"y": y}, {"push": pushes, "row": np.arange(4)}))

    # Both states and readings are linear in the first state and the true inputs.
    if inputs == "linear":
        sums = integrate.cumulative_trapezoid(np.eye(4), time, axis=0, initial=0)
    else:
        sums = np.tri(4, k=-1) * np.diff(time, append=time[-1])
    states = np.c_[np.ones(4), sums]
    readings = (states + shared * np.eye(4, 5, 1))[[0, 1, 3]]
    prior = np.r_[0, pushes], np.diag([1] + [0.25] * 4)
    mean, cov, likelihood = dense_update(*prior, readings, 0.09 * np.eye(3), y[[0, 1, 3]], 1)
    assert_allclose(result.mean, states @ mean[0])
    assert_allclose(result.std**2, np.diag(states @ cov[0] @ states.T))
    assert_allclose(result.log_likelihood, likelihood)


def turning(q, at):
    rate = at.inputs
    return jnp.append(q[3] * rate + jnp.cross(q[:3], rate), -q[:3] @ rate) / 2


def to_body(q, vector):
    twice = 2 * jnp.cross(vector, q[:3])
    return vector + q[3] * twice + jnp.cross(twice, q[:3])


@pytest.mark.parametrize("method", [rc.EKF(), rc.Cubature()], ids=["ekf", "ckf"])
def test_attitude_errors_turn_with_the_body(method):
    start, rate, std = Rotation.from_rotvec([2, -1, 0.5]), np.array([0.3, 0.2, -0.5]), [1, 2, 3]
    model = rc.Model(
        rc.Gaussian(rc.Quaternion(start.as_quat()), std=0.01 * np.array(std)),
        rc.Continuous(turning, noise=rc.Noise(std=0.02), substeps=4),
    )
    data = rc.Data(np.linspace(0, 4, 21), {}, np.tile(rate, (21, 1)))
    result = rc.filter(model, data, method=method)
    turn = Rotation.from_rotvec(4 * rate)
    assert (Rotation.from_quat(result.mean[-1]).inv() * start * turn).magnitude() < 1e-8
    expected = turn.as_matrix().T @ np.diag(np.square(std)) @ turn.as_matrix() + 16 * np.eye(3)
    assert_allclose(result.cov[-1], 1e-4 * expected, atol=1e-10)
    assert result.std.shape == (21, 3)


def test_relinearised_attitude_is_the_most_probable_one():
    prior, truth = Rotation.from_rotvec([0.5, 2.5, -1]), Rotation.from_rotvec([0.9, 2.2, -0.6])
    stars = np.eye(3)[:2]
    y = truth.inv().apply(stars) + np.array([[0.02, -0.01, 0.03], [0.01, 0.0, -0.02]])
    model = rc.Model(
        rc.Gaussian(rc.Quaternion(-prior.as_quat()), std=0.3),
        sensors={
            "star": rc.Sensor(lambda q, at: to_body(q, at.inputs), noise=rc.Noise(std=0.1)),
        },
    )
    result = rc.smooth(model, rc.Data([0, 1], {"star": y}, stars), passes=30, tolerance=1e-9)

    def misfit(attitude):
        seen = (attitude.inv().apply(stars) - y).ravel() / 0.1
        return np.r_[(prior.inv() * attitude).as_rotvec() / 0.3, seen]

    estimate = Rotation.from_quat(result.mean[0])
    best = optimize.least_squares(
        lambda error: misfit(estimate * Rotation.from_rotvec(error)), np.zeros(3), jac="3-point"
    )
    assert np.abs(best.x).max() < 1e-7
    assert_allclose(result.cov, [np.linalg.inv(best.jac.T @ best.jac)] * 2, atol=1e-9)


@pytest.mark.parametrize("method", [rc.Unscented(alpha=0.3, kappa=1.0), rc.Cubature()])
def test_sigma_points_equal_the_textbook_transform(method):
    mean, cov = np.array([1.0, 0.5]), np.array([[0.3, 0.1], [0.1, 0.2]])

    def bend(x, at=None):
        return jnp.array([x[0] * x[1], jnp.sin(x[0]) + x[1] ** 2])

    alpha, beta, kappa = (0.3, 2, 1) if isinstance(method, rc.Unscented) else (1, 0, 0)
    reach = alpha**2 * (2 + kappa)
    steps = np.linalg.cholesky(reach * cov).T
    values = np.array([bend(point) for point in mean + np.r_[[[0, 0]], steps, -steps]])
    weights = np.r_[1 - 2 / reach, [1 / (2 * reach)] * 4]
    spread = values - weights @ values
    expected = spread.T * (weights + np.eye(5)[0] * (1 - alpha**2 + beta)) @ spread

    result = coast(rc.Discrete(bend), rc.Gaussian(mean, cov=cov), [0, 1], method=method)
    assert_allclose(result.mean[1], weights @ values)
    assert_allclose(result.cov[1], expected)


def test_a_large_model_integrates_as_a_small_one():
    dynamics = rc.Continuous(
        lambda x, at: x @ OSCILLATOR.T, noise=rc.Noise(cov=np.kron(np.eye(5), DENSITY))
    )
    result = coast(dynamics, rc.Gaussian(np.ones((5, 2)), std=1.0), np.linspace(0, 1, 51))
    assert_allclose(result.mean[-1], [linalg.expm(OSCILLATOR) @ [1, 1]] * 5, rtol=1e-6)
    assert_allclose(result.cov[-1], np.kron(np.eye(5), van_loan(1)), atol=1e-6)
