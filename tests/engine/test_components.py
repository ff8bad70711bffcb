"""Components against dense Gaussian algebra, built from their kernels and Van Loan's method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxrecon as rc
from jaxrecon.model import _markov

pytestmark = pytest.mark.usefixtures("unoptimised")

TIME = np.array([0.0, 0.3, 0.3, 1.0, 1.001, 4.0, 90.0, 91.0])
LAG, SOONER = np.abs(TIME[:, None] - TIME), np.minimum(TIME[:, None], TIME)
READINGS = np.random.default_rng(0).normal(size=(TIME.size, 2))
NOISE = rc.Noise(std=0.3)


def same(x, at):
    return x


def van_loan(drift, density, dt):
    """Doubled up from a short step, since the plain form overflows over a long one."""
    size, doublings = len(drift), 12
    block = linalg.expm(np.block([[-drift, density], [0 * drift, drift.T]]) * dt / 2**doublings)
    transition = block[size:, size:].T
    noise = transition @ block[:size, size:]
    for _ in range(doublings):
        transition, noise = transition @ transition, noise + transition @ noise @ transition.T
    return transition, noise


def path_covariance(drift, density, prior):
    """Of a linear system's states at all the times, with axes (time, state, time, state)."""
    size = len(drift)
    reach, noises = np.eye(TIME.size * size), [prior]
    for k, dt in enumerate(np.diff(TIME)):
        transition, noise = van_loan(np.array(drift, float), density, dt)
        reach[(k + 1) * size :][:size] += transition @ reach[k * size :][:size]
        noises.append(noise)
    return (reach @ linalg.block_diag(*noises) @ reach.T).reshape((TIME.size, size) * 2)


def assert_conditioned(found, mean, prior, cross, total, residual):
    gain = np.linalg.solve(total, cross.T).T
    np.testing.assert_allclose(found.mean, mean + gain @ residual, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(found.std**2, np.diag(prior - gain @ cross.T), rtol=1e-5, atol=1e-9)


def test_every_process_on_a_sensor_has_its_own_kernel():
    r = np.sqrt(3) * LAG / 2.0
    clock = path_covariance([[0, 1], [0, 0]], np.diag([0, 0.01**2]), np.diag([0.04, 0.01]))
    turning = path_covariance(np.eye(3, k=1), np.diag([0, 0, 1e-8]), np.diag([0, 0, 1e-6]))
    kernels = {
        "fix.constant": 0.5**2 + 0 * LAG,
        "fix.random_walk": 0.2**2 + 0.1**2 * SOONER,
        "fix.gauss_markov": 0.7**2 * np.exp(-LAG / 3.0),
        "smooth": 0.4**2 * (1 + r) * np.exp(-r),
        "fix.constant_velocity": clock[:, 0, :, 0],
        "fix.constant_acceleration": turning[:, 0, :, 0],
    }
    errors = [
        rc.Constant(0.5, mean=2.0),
        rc.RandomWalk(0.1, initial_std=0.2),
        rc.GaussMarkov(0.7, 3.0, mean=-0.5),
        rc.Matern32(0.4, 2.0, name="smooth"),
        rc.ConstantVelocity(0.01, initial_std=0.2, rate_std=0.1),
        rc.ConstantAcceleration(1e-4, acceleration_std=1e-3),
    ]
    sensor = rc.Sensor(same, noise=NOISE, error=errors)
    model = rc.Model(rc.Gaussian(0.0, std=2.0), None, {"fix": sensor})
    estimate = rc.smooth(model, rc.Data(TIME, {"fix": READINGS[:, 0]}))

    whole, residual = sum(kernels.values()), READINGS[:, 0] - 1.5
    total = whole + 4 + 0.09 * np.eye(TIME.size)
    assert estimate.mean.shape == TIME.shape
    assert_conditioned(estimate, 0, 4 + 0 * LAG, 4 + 0 * LAG, total, residual)
    means = {"fix.constant": 2.0, "fix.gauss_markov": -0.5, "fix": 1.5}
    for name, kernel in (kernels | {"fix": whole}).items():
        found = estimate.errors[name]
        assert_conditioned(found, means.get(name, 0), kernel, kernel, total, residual)
    rate = estimate.errors["fix.constant_velocity.rate"]
    assert_conditioned(rate, 0, clock[:, 1, :, 1], clock[:, 1, :, 0], total, residual)


def coast(x, at):
    return {"position": x["velocity"], "velocity": 0.0}


def coast_in_wind(x, at):
    return {"position": x["velocity"], "velocity": at.processes["wind"]}


@pytest.mark.parametrize("named", [False, True], ids=["gauss-markov force", "matern process"])
def test_a_force_moves_a_position_exactly_over_any_step(named):
    prior = rc.Gaussian({"position": 0.0, "velocity": 0.0}, std=1.0)
    sensors = {"fix": rc.Sensor(lambda x, at: x["position"], noise=NOISE)}
    if named:
        decay, drift = np.sqrt(3) / 0.8, np.eye(4, k=1)
        drift[3, 2:] = -(decay**2), -2 * decay
        density, start = np.diag([0, 0, 0, decay**3]), np.diag([1, 1, 0.25, 0.25 * decay**2])
        wind = {"wind": rc.Matern32(0.5, 0.8)}
        model = rc.Model(prior, rc.Continuous(coast_in_wind), sensors, processes=wind)
    else:
        drift = np.eye(3, k=1) - np.diag([0, 0, 1 / 0.8])
        density, start = np.diag([0, 0, 0.5 / 0.8]), np.diag([1, 1, 0.25])
        force = {"velocity": rc.GaussMarkov(0.5, 0.8)}
        model = rc.Model(prior, rc.Continuous(coast, force=force), sensors)
    estimate = rc.smooth(model, rc.Data(TIME, {"fix": READINGS[:, 0]}))

    joint = path_covariance(drift, density, start)
    total = joint[:, 0, :, 0] + 0.09 * np.eye(TIME.size)
    force = estimate.errors["wind" if named else "force.velocity"]
    speed = rc.Derived(estimate.mean["velocity"], estimate.std["velocity"])
    checked = [(1, speed), (2, force)]
    if named:
        checked.append((2, estimate.derive(lambda x, at: at.processes["wind"])))
    for row, found in checked:
        assert_conditioned(
            found, 0, joint[:, row, :, row], joint[:, row, :, 0], total, READINGS[:, 0]
        )


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("dt", [0.0, 1e-9, 0.5, 2.0, 1e9])
def test_a_stationary_process_stays_stationary(order, dt):
    stationary = np.array([[0.5]]) if order == 1 else np.array([[0.25, 0.25], [0.25, 0.5]])
    one, dt = jnp.ones(()), jnp.asarray(dt)
    transition, noise = _markov_step(order, one, dt)
    after = transition @ stationary @ transition.T + noise.factor @ noise.factor.T
    np.testing.assert_allclose(after, stationary, rtol=1e-9)


@jax.jit(static_argnums=0)
def _markov_step(order, one, dt):
    return _markov.transition(order, one, dt, False), _markov.noise(order, one, one, dt, False)


def integrate(x, at):
    return at.inputs["gyro"]


@pytest.mark.parametrize("inputs", ["hold", "linear"])
def test_an_inputs_bias_is_taken_out_before_the_dynamics_see_it(inputs):
    model = rc.Model(
        rc.Gaussian(0.0, std=1.0),
        rc.Continuous(integrate, inputs=inputs),
        {"fix": rc.Sensor(same, noise=NOISE)},
        input_noise=rc.Noise(std={"gyro": 0.05}),
        input_error={"gyro": rc.GaussMarkov(0.2, 5.0, mean=0.1)},
    )
    estimate = rc.smooth(model, rc.Data(TIME, {"fix": READINGS[:, 0]}, {"gyro": READINGS[:, 1]}))

    later = 0.5 * (inputs == "linear")
    steps = np.diff(TIME)[:, None] * ((1 - later) * np.eye(7, 8) + later * np.eye(7, 8, 1))
    summing = np.vstack([np.zeros(8), np.cumsum(steps, axis=0)])
    bias, mean = 0.04 * np.exp(-LAG / 5), summing @ (READINGS[:, 1] - 0.1)
    angle = 1 + summing @ (bias + 0.05**2 * np.eye(8)) @ summing.T
    total, residual = angle + 0.09 * np.eye(8), READINGS[:, 0] - mean
    assert_conditioned(estimate, mean, angle, angle, total, residual)
    assert_conditioned(estimate.errors["input.gyro"], 0.1, bias, -bias @ summing.T, total, residual)


def test_scale_factors_are_recovered_from_a_simulation_and_from_a_numpy_truth():
    time = np.arange(60.0)
    rate = np.cos(time / 5)
    angle = np.r_[0, np.cumsum(rate[:-1])]
    scale = rc.ScaleFactor(rc.Constant(0.1))
    model = rc.Model(
        rc.Gaussian(0.0, std=1e-3),
        rc.Discrete(lambda x, at: x + at.inputs["gyro"]),
        {
            "fix": rc.Sensor(same, noise=rc.Noise(std=1e-3)),
            "dial": rc.Sensor(same, noise=rc.Noise(std=1e-3), error=[scale, rc.Constant(1.0)]),
        },
        input_error={"gyro": [rc.Constant(0.1), scale]},
    )
    data = rc.Data(time, {"fix": angle, "dial": 0.97 * angle + 0.4}, {"gyro": 1.05 * rate - 0.02})
    errors = rc.smooth(model, data, passes=4).errors
    truth = {"dial": 0.4, "dial.scale_factor": -0.03, "input.gyro": -0.02}
    truth["input.gyro.scale_factor"] = 0.05
    assert {name: e.mean[-1] for name, e in errors.items()} == pytest.approx(truth, abs=1e-5)

    drawn = rc.simulate(model, rc.Data(time, {}, {"gyro": rate}), 0)
    np.testing.assert_allclose(drawn.truth - drawn.truth[0], angle, atol=1e-12)
    gain, bias = np.polyfit(rate, drawn.data.inputs["gyro"], 1)
    errors = rc.smooth(model, drawn.data, passes=4).errors
    assert abs(bias) > 1e-3 and abs(gain - 1) > 1e-3
    assert errors["input.gyro"].mean[-1] == pytest.approx(bias, abs=1e-4)
    assert errors["input.gyro.scale_factor"].mean[-1] == pytest.approx(gain - 1, abs=3e-4)


def test_a_considered_error_counts_and_has_its_share_of_the_budget():
    sensor = rc.Sensor(same, noise=NOISE, error=rc.Constant([0.5, 0.1], mean=1.0, consider=True))
    model = rc.Model(rc.Gaussian([0.0, 0.0], std=1e3), None, {"fix": sensor})
    data = rc.Data(TIME, {"fix": READINGS})
    estimate, budget = rc.filter(model, data), rc.error_budget(model, data)
    np.testing.assert_allclose(estimate.errors["fix"].mean, 1.0)
    np.testing.assert_allclose(estimate.mean[-1], READINGS.mean(axis=0) - 1, atol=1e-5)
    np.testing.assert_allclose(estimate.std[-1] ** 2, np.array([0.25, 0.01]) + 0.09 / 8, rtol=1e-5)
    np.testing.assert_allclose(budget.variance["consider.fix"]["x"][-1], [0.25, 0.01], rtol=1e-5)
    np.testing.assert_allclose(budget.variance["sensor.fix"]["x"][-1], 0.09 / 8, rtol=1e-5)


def test_the_likelihoods_gradient_in_every_setting_is_the_dense_one():
    def ours(settings):
        errors = [rc.GaussMarkov(*settings[:2]), rc.Matern32(*settings[2:4], mean=settings[4])]
        model = rc.Model(
            rc.Gaussian(0.0, std=2.0), None, {"y": rc.Sensor(same, noise=NOISE, error=errors)}
        )
        return rc.filter(model, rc.Data(TIME, {"y": READINGS[:, 0]})).log_likelihood

    def dense(settings):
        rough, rough_time, smooth, smooth_time, mean = settings
        r = np.sqrt(3) * LAG / smooth_time
        total = rough**2 * jnp.exp(-LAG / rough_time) + smooth**2 * (1 + r) * jnp.exp(-r)
        total = total + 4 + 0.09 * np.eye(8)
        return jax.scipy.stats.multivariate_normal.logpdf(READINGS[:, 0], jnp.full(8, mean), total)

    settings = [0.7, 3.0, 0.4, 2.0, 0.3]
    found, expected = (jax.jit(jax.grad(f))(settings) for f in (ours, dense))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_a_simulated_process_has_its_kernel_and_may_follow_an_input():
    error = rc.GaussMarkov(np.full(50, 2.0), lambda x, at: at.inputs["time"])
    sensor = rc.Sensor(lambda x, at: jnp.zeros(50), noise=rc.Noise(std=0.0), error=error)
    model = rc.Model(rc.Gaussian(0.0, std=0.0), None, {"y": sensor})
    template = rc.Data(np.arange(400.0), {}, {"time": np.repeat([1.0, 4.0], 200)})
    drawn = np.asarray(rc.simulate(model, template, 1).data.readings["y"])
    for half, time in zip(np.split(drawn, 2), (1.0, 4.0), strict=True):
        assert half.std() == pytest.approx(2.0, rel=0.05)
        assert np.mean(half[1:] * half[:-1]) / half.var() == pytest.approx(
            np.exp(-1 / time), abs=0.03
        )


def run(error=None, **model):
    sensors = {"fix": rc.Sensor(same, noise=NOISE, error=error)}
    built = rc.Model(rc.Gaussian([0.0, 0.0], std=1.0), sensors=sensors, **model)
    return jax.eval_shape(rc.filter, built, rc.Data(TIME, {"fix": READINGS}, {"gyro": TIME}))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: rc.GaussMarkov(1.0, 0.0), "GaussMarkov time must be above 0"),
        (lambda: rc.RandomWalk(-1.0), "RandomWalk std must be at least 0"),
        (lambda: rc.Constant(1.0, mean=np.nan), "Constant mean"),
        (lambda: rc.ScaleFactor(0.01), r"ScaleFactor\(Constant"),
        (lambda: run(NOISE), "Sensor error takes a process"),
        (lambda: run(rc.Constant([1.0, 1.0, 1.0])), r"'fix'.* shape \(2,\)"),
        (lambda: run(input_error={"giro": rc.Constant(1.0)}), "Did you mean 'gyro'"),
        (lambda: run(rc.Constant(1.0), processes={"fix": rc.Constant(1.0)}), "called 'fix'"),
        (
            lambda: rc.Discrete(same, force=rc.ScaleFactor(rc.Constant(1.0))),
            "force takes a process",
        ),
        (lambda: rc.Sensor(same, noise=NOISE, delay=[0.1, 0.2]), "one number"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def test_eulers_method_integrates_a_brief_force_exactly():
    force = rc.GaussMarkov(1.0, 0.1)
    dynamics = rc.Continuous(lambda x, at: 0 * x, solver=rc.Euler(), force=force)
    estimate = rc.filter(rc.Model(rc.Gaussian(0.0, std=0.0), dynamics), rc.Data(np.arange(20), {}))
    assert estimate.std[-1] ** 2 == pytest.approx(2 * 0.1 * (19 - 0.1))
