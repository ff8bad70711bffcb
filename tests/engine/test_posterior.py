"""Draws, predictions, leave-one-out residuals and observability, against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.spatial.transform import Rotation

import jaxrecon as rc
from jaxrecon.estimation import _sample
from tests.engine.linear import Linear, linear, random_linear

pytestmark = pytest.mark.usefixtures("unoptimised")
SEEDS = range(12)


def assert_close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-8, atol=1e-9)


def problem_of(seed):
    return random_linear(seed, size=3, channels=2, steps=5, constants=1)


def unit_normals(key, count, size, dtype):
    """In place of random ones: zeros, which give the mean, and then each normal alone."""
    return jnp.eye(count, size, -1, dtype)


@pytest.mark.parametrize("consider", [(), (2,)], ids=["solved", "consider"])
def test_draws_have_the_joint_covariance_of_dense_algebra(consider, monkeypatch):
    monkeypatch.setattr(_sample, "_unit_normals", unit_normals)
    for seed in SEEDS:
        problem = problem_of(seed)
        draws = rc.sample_posterior(problem.model(consider), problem.data(), 0, 44)
        centre, *paths = np.array(draws.states).reshape(44, -1)
        _, mean, cov = problem.cloned(consider)
        assert_close(centre, mean)
        assert_close((paths - centre).T @ (paths - centre), cov)


def spin(x, at):
    return x


def test_draws_wrap_angles_turn_quaternions_and_carry_components():
    turn = Rotation.from_rotvec([0.3, -1, 2])
    prior = rc.Gaussian({"yaw": rc.Angle(3.1), "turn": rc.Quaternion(turn.as_quat())}, std=0.2)
    compass = rc.Sensor(
        lambda x, at: x["yaw"], noise=rc.Noise(std=0.1), angles=True, error=rc.Constant(0.2)
    )
    model, data = rc.Model(prior, sensors={"yaw": compass}), rc.Data([0, 1], {"yaw": [nan, 3.1]})
    draws = rc.sample_posterior(model, data, 1, 4000)
    yaw, bias = draws.states["yaw"][:, 0], draws.errors["yaw"][:, 0]
    assert np.abs(yaw).max() <= np.pi < np.ptp(yaw)
    expected = np.array([[5, -4], [-4, 5]]) * 0.04 / 9
    assert_allclose(np.cov(np.remainder(yaw, 2 * np.pi), bias), expected, rtol=0.08)
    errors = (turn.inv() * Rotation.from_quat(np.array(draws.states["turn"][:, 1]))).as_rotvec()
    assert_allclose(np.cov(errors.T), 0.04 * np.eye(3), atol=0.003)
    assert_close(draws.derive(lambda x, at: x["yaw"] + at.t)[:, 1], yaw + 1)


def test_the_gradient_of_draws_follows_the_noise():
    def spread(variance):
        problem = linear([1.0], P=3)._replace(R=jnp.full((3, 1, 1), variance))
        return rc.sample_posterior(problem.model(), problem.data(), 0, 4000).states[:, 0].var()

    value, slope = jax.jvp(spread, (1.0,), (1.0,))
    assert_allclose([value, slope], [3 / 4, 9 / 16], rtol=0.08)


def left_out(problem, dropped=False):
    """Each channel given the others, from the dense covariance of all the readings."""
    mean, cov = problem.joint()
    H, y = linalg.block_diag(*problem.H), problem.y.ravel()
    S, innovation = H @ cov @ H.T + linalg.block_diag(*problem.R), y - H @ mean
    found = np.full((2, y.size), nan)
    for one in np.flatnonzero(~np.isnan(y)):
        rest = ~np.isnan(y) & ~np.ravel(dropped) & (np.arange(y.size) != one)
        gain = np.linalg.solve(S[np.ix_(rest, rest)], S[rest, one])
        found[:, one] = innovation[one] - gain @ innovation[rest], S[one, one] - gain @ S[rest, one]
    return found[0].reshape(problem.y.shape), np.sqrt(found[1]).reshape(problem.y.shape)


class Graded(rc.Outliers):
    """Rejects readings that are very far off, and halves the weight of those less so."""

    def weight(self, residual):
        return jnp.select([jnp.abs(residual) > 1e4, jnp.abs(residual) > 30], [0.0, 1e-3], 1.0)

    def log_density(self, residual):
        return jax.scipy.stats.norm.logpdf(residual)


def test_leave_one_out_equals_dense_algebra_for_used_and_rejected_readings():
    for seed in SEEDS:
        problem, wild = problem_of(seed), np.zeros((5, 2), bool)
        wild[seed % 5, seed % 2] = seed % 3
        problem = problem._replace(y=np.where(wild, 1e7, problem.y))
        found = rc.leave_one_out(problem.model([2]), problem.data(), outliers=Graded())["y"]
        value, std = left_out(problem, wild)
        assert_close(found.value, value)
        assert_close(found.std, std)

    # A reading's residual and its sigma owe nothing to its own weight.
    problem.y[2] = [1e3, 0.5]
    problem.y[problem.y == 1e7] = nan
    found = rc.leave_one_out(problem.model([2]), problem.data(), outliers=Graded())["y"]
    assert_close([found.value[2, 0], found.std[2, 0]], np.array(left_out(problem))[:, 2, 0])


def test_leave_one_out_keeps_its_digits_under_a_wide_prior():
    found = linear([1.0, 2.0, 6.0], P=1e16, Q=0).run(rc.leave_one_out)["y"]
    assert_close(found.value[:, 0], [-3, -1.5, 4.5])
    assert_close(found.std, 1.5**0.5)


def test_forecasts_of_discrete_dynamics_equal_dense_algebra():
    for seed in SEEDS:
        whole = problem_of(seed)
        whole.y[3:] = nan
        known = Linear(*whole[:2], *(field[:3] for field in whole[2:]))
        inputs = {name: getattr(whole, name)[[1, 3, 4]] for name in "FuQHR"}
        found = rc.predict(whole.model(), known.data(), [1, 3, 4], inputs)
        mean, cov = (each[[1, 3, 4]] for each in whole.condition()[:2])
        H, R = inputs["H"], inputs["R"]
        assert_close(found.mean, mean)
        assert_close(found.cov, cov)
        assert_close(found.readings["y"].mean, np.einsum("kij,kj->ki", H, mean))
        assert_close(found.readings["y"].std ** 2, np.einsum("kii->ki", H @ cov @ H.mT + R))


@pytest.mark.parametrize(
    ("message", "times", "driven"),
    [
        ("before the record", [-1.0], True),
        ("out of order", [2.0, 1.0], True),
        ("between two rows", [0.5], True),
        ("ask for every step", [7.0], True),
        ("Give inputs=", [5.0], False),
    ],
)
def test_a_time_that_cannot_be_reached_is_refused(message, times, driven):
    problem = problem_of(0)
    inputs = {name: getattr(problem, name)[: len(times)] for name in "FuQHR"}
    with pytest.raises(ValueError, match=message):
        rc.predict(problem.model(), problem.data(), times, inputs if driven else None)


def cart(x, at):
    return jnp.array([x[1], x[2] + at.inputs["kick"] / at.dt, 0])


def pushed(x, at):
    return jnp.array([x[1], x[2] + at.inputs["kick"], 0])


def position(x, at):
    return x[0]


def dense_cart(rows, times, pushes, readings, interpolates):
    """The cart on a grid of all the times. Its states go on with this input error and the next."""
    grid, F, u, Q = np.union1d(rows, times), [], [], []
    chain = np.zeros((5, 5))  # position, speed, bias, push, and the push's rate
    chain[0, 1] = chain[1, 2] = chain[1, 3] = chain[3, 4] = 1
    for start, end in zip(grid, [*grid[1:], grid[-1]], strict=True):
        k = min(np.searchsorted(rows, start, side="right") - 1, len(rows) - 2)
        slope = interpolates * np.array([-1, 1]) / (rows[k + 1] - rows[k])
        samples = np.array([np.array([1, 0]) + (start - rows[k]) * slope, slope])
        step, h = np.eye(5), end - start
        step[:3] = (linalg.expm(chain * h) @ linalg.block_diag(np.eye(3), samples))[:3]
        u.append(np.pad(step[:3, 3:] @ pushes[k : k + 2], (0, 2)))
        Q.append(linalg.block_diag(0.09 * np.array([[h**3 / 3, h**2 / 2], [h**2 / 2, h]]), 0, 0, 0))
        if end in rows:
            step[3:], Q[-1][4, 4] = [[0, 0, 0, 0, 1], [0] * 5], 0.25
        F.append(step)
    y = np.full(len(grid), nan)
    y[np.searchsorted(grid, rows)] = readings
    P, H = np.diag([4, 1, 0.04, 0.25, 0.25]), np.eye(1, 5)
    return linear(y, np.zeros(5), P, F, u, Q, H, 0.01), np.searchsorted(grid, times)


@pytest.mark.parametrize(("inputs", "consider"), [("hold", (2,)), ("linear", ())])
def test_estimates_between_and_beyond_rows_equal_dense_algebra(inputs, consider):
    holds = inputs == "hold"
    noise = rc.Noise(std=[0.0, 0.3, 0.0])
    model = rc.Model(
        rc.Gaussian(np.zeros(3), std=[2.0, 1.0, 0.2]),
        rc.Continuous(cart if holds else pushed, noise=noise, inputs=inputs),
        {"y": rc.Sensor(position, noise=rc.Noise(std=0.1))},
        consider=consider,
        input_noise=rc.Noise(std=(lambda x, at: 0.5 * at.dt) if holds else 0.5),
    )
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        rows, pushes = np.cumsum(rng.uniform(0.5, 2, 6)), rng.normal(size=6)
        readings = np.append(np.where(rng.random(4) < 0.2, nan, rng.normal(size=4)), [nan, nan])
        times = np.sort([*rng.uniform(rows[0], rows[3], 4), rows[1], *rows[3:]])
        kicks = pushes * np.diff(rows, append=0) if holds else pushes
        data = rc.Data(rows[:4], {"y": readings[:4]}, {"kick": kicks[:4]})
        found = rc.predict(model, data, times, {"kick": np.pad(kicks[4:], (6, 0))})
        dense, places = dense_cart(rows, times, pushes, readings, not holds)
        mean, cov = (each[places] for each in dense.schmidt(consider)[1])
        assert_close(found.mean, mean[:, :3])
        assert_close(found.cov, cov[:, :3, :3])
        assert_close(found.readings["y"].std ** 2, cov[:, 0, 0] + 0.01)


def test_predictions_take_dates_and_components():
    gauge = rc.Sensor(spin, noise=rc.Noise(std=0.5), error=rc.GaussMarkov(2.0, 3600.0))
    model = rc.Model(rc.Gaussian(0.0, std=1e8), sensors={"gauge": gauge})
    dates = pd.date_range("2024-06-01", periods=5, freq="h", tz="Asia/Tokyo")
    found = rc.predict(model, rc.Data(dates[[0, 2]], {"gauge": [1.0, 3.0]}), dates[[1, 4]])
    # Ordinary kriging with an exponential covariance.
    cov = 4 * np.exp(-np.abs(np.subtract.outer([0, 2, 1, 4], [0, 2, 1, 4]))) + 0.25 * np.eye(4)
    bordered = np.block([[cov[:2, :2], np.ones((2, 1))], [np.ones(2), 0]])
    links = np.vstack([cov[:2, 2:], np.ones(2)])
    weights = np.linalg.solve(bordered, links)
    assert_allclose(found.readings["gauge"].mean, [1, 3] @ weights[:2], rtol=1e-6)
    assert_allclose(found.readings["gauge"].std ** 2, 4.25 - (weights * links).sum(0), rtol=1e-6)
    assert_close(found.errors["gauge"].mean + found.mean, found.readings["gauge"].mean)
    assert found.to_pandas().index.equals(dates[[1, 4]])


def test_under_jit_a_time_that_cannot_be_reached_is_a_status():
    problem = linear([1.0, 2.0, 3.0])
    found = jax.jit(lambda times: rc.predict(problem.model(), problem.data(), times))(
        jnp.array([1.0, 1.5])
    )
    assert "UNREACHABLE_TIME at step 1" in found.status.message
    assert_allclose(found.mean[:, 0], [problem.condition()[0][1, 0], nan])


def survey(x, at):
    return jnp.array([x["level"] + at.inputs * x["tide"], x["rate"]])


def test_what_the_data_do_not_determine_is_named_in_any_units():
    reports = []
    for unit in (1.0, 1e-9):
        std = {"level": 100.0, "tide": 2.0 / unit, "rate": 5.0, "salt": 1.0, "zero": 0.0}
        sensor = rc.Sensor(survey, noise=rc.Noise(std=0.1))
        model = rc.Model(rc.Gaussian(dict.fromkeys(std, 0.0), std=std), sensors={"survey": sensor})
        data = rc.Data([0, 1], {"survey": np.ones((2, 2))}, np.full(2, 4 * unit))
        reports.append(report := rc.observability(model, data, passes=1))
        assert report.undetermined == [
            {"level": 1, "tide": pytest.approx(-0.25 / unit)},
            {"salt": 1},
        ]
        sigmas = np.array([5, np.hypot(100, 8)])
        assert_allclose(report.ratios, [1, 1, *(1 + 200 * sigmas**2) ** -0.5, nan], rtol=1e-6)
    assert str(reports[0]).splitlines() == [
        "At row 0, the data do not determine:",
        "- level: the readings hardly change if it rises by 1 while tide falls by 0.25.",
        "- salt.",
        "Of the rest, the least determined keeps 1.4% of its prior sigma.",
        "Exactly known at this row, and so not examined: zero.",
    ]


def test_a_turn_about_a_range_sensor_is_found_undetermined():
    radar = rc.Sensor(
        lambda x, at: jnp.hypot(x[0], x[1]), noise=rc.Noise(std=0.01), error=rc.Constant(1e-4)
    )
    model = rc.Model(rc.Gaussian([3.0, 4.0], std=[1.0, 0.3]), sensors={"radar": radar})
    data = rc.Data(np.arange(20), {"radar": np.full(20, 5.5)})
    turn, bias = rc.observability(model, data, row=-1, passes=8).undetermined
    # The most likely point on the circle of that range.
    angles = np.linspace(0, np.pi / 2, 100_001)
    best = angles[
        np.argmin((5.5 * np.cos(angles) - 3) ** 2 + ((5.5 * np.sin(angles) - 4) / 0.3) ** 2)
    ]
    assert turn == {"x[0]": 1, "x[1]": pytest.approx(-1 / np.tan(best), rel=1e-3)}
    assert bias == {"errors.radar": 1}
