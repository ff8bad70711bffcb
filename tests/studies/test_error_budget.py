"""Against dense algebra: every error written out as a linear map of all the unit noises."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrecon as rc
from tests.studies.models import local_level, record

pytestmark = pytest.mark.usefixtures("unoptimised")

STEPS = 6
RNG = np.random.default_rng(0)
# The state is (a, b, c) and the input's error; c is a Markov bias.
F = np.array([[1.0, 0.5, 0.3], [-0.2, 0.9, 0.1], [0.0, 0.0, 0.8]])
DRIVE = np.array([0.2, 1.0, 0.0])
H = np.array([[1.0, 0.0, 1.0], [0.3, -1.0, 0.5]])
FEEDTHROUGH = np.array([0.0, 0.7])
PRIOR = np.array([[4.0, 1.0], [1.0, 2.0]])
READINGS = RNG.normal(size=(STEPS, 2))
READINGS[[0, 3, 3], [1, 0, 1]] = np.nan
OUTPUT = np.array([[1.0, 0, 0], [2.0, -1.0, 3.0]])


def vector(x):
    return jnp.array([x["a"], x["b"], x["c"]])


def step(x, at):
    return dict(zip("abc", F @ vector(x) + DRIVE * at.inputs["u"], strict=True))


def first(x, at):
    return H[0] @ vector(x)


def second(x, at):
    return H[1] @ vector(x) + FEEDTHROUGH[1] * at.inputs["u"]


def output(x, at):
    return {"mix": OUTPUT @ vector(x)}


def model(consider):
    return rc.Model(
        rc.Gaussian(dict.fromkeys("abc", 0.0), cov={("a", "b"): PRIOR, "c": 0.25}),
        rc.Discrete(step, noise=rc.Noise(std={"b": 0.3, "c": 0.1})),
        {
            "first": rc.Sensor(first, noise=rc.Noise(std=0.4)),
            "second": rc.Sensor(second, noise=rc.Noise(std=0.6)),
        },
        consider=consider,
        input_noise=rc.Noise(std={"u": 0.5}),
    )


def dense_budget(considered, smoothing):
    """Update all the steps' states at once, reading by reading, with Schmidt's zeroed gains."""
    owners = []

    def noise(source):
        owners.append(source)
        return np.eye(40)[len(owners) - 1]

    pair = np.linalg.cholesky(PRIOR) @ [noise("prior.a,b"), noise("prior.a,b")]
    states = [np.vstack([pair, 0.5 * noise("consider.c" if considered else "prior.c")])]
    readings = []
    for _ in range(STEPS):
        u = 0.5 * noise("input.u")
        sensors = np.array([0.4 * noise("sensor.first"), 0.6 * noise("sensor.second")])
        readings.append(H @ states[-1] + np.outer(FEEDTHROUGH, u) + sensors)
        kicks = [
            0 * u,
            0.3 * noise("process.b"),
            0.1 * noise("consider.c" if considered else "process.c"),
        ]
        states.append(F @ states[-1] + np.outer(DRIVE, u) + kicks)

    errors, filtered = np.array(states[:STEPS]), []
    input_errors = 0.5 * np.eye(40)[np.flatnonzero(np.array(owners) == "input.u")]
    for k in range(STEPS):
        seen = ~np.isnan(READINGS[k])
        sensors = readings[k] - H @ states[k] - np.outer(FEEDTHROUGH, input_errors[k])
        innovation = (H @ errors[k] + np.outer(FEEDTHROUGH, input_errors[k]) + sensors)[seen]
        explain = innovation.T @ np.linalg.solve(innovation @ innovation.T, innovation)
        change = errors[: k + 1] @ explain
        change[:, 2] *= not considered
        errors[: k + 1] -= change
        filtered.append(errors[k].copy())
        if k + 1 < STEPS:
            kicks = states[k + 1] - F @ states[k] - np.outer(DRIVE, input_errors[k])
            left = input_errors[k] - input_errors[k] @ explain
            errors[k + 1] = F @ errors[k] + np.outer(DRIVE, left) + kicks
    squares = (OUTPUT @ (errors if smoothing else np.array(filtered)))[..., : len(owners)] ** 2
    return {source: squares[..., np.array(owners) == source].sum(-1) for source in set(owners)}


@pytest.mark.parametrize(("considered", "estimator"), [(False, rc.filter), (True, rc.smooth)])
def test_each_share_equals_dense_algebra(considered, estimator):
    readings = {"first": READINGS[:, 0], "second": READINGS[:, 1]}
    data = rc.Data(np.arange(STEPS), readings, {"u": np.ones(STEPS)})
    given = model(["c"] if considered else [])
    budget = rc.error_budget(given, data, output, estimator=estimator)
    expected = dense_budget(considered, estimator is rc.smooth)
    assert set(budget.variance) == set(expected)
    for source, variance in expected.items():
        np.testing.assert_allclose(budget.variance[source]["mix"], variance, atol=1e-12)
    reported = estimator(given, data).derive(output).std["mix"]
    np.testing.assert_allclose(budget.std["mix"], reported, rtol=1e-10)

    np.testing.assert_allclose(budget.to_xarray()["mix_fraction"].sum("source"), 1)
    assert budget.to_xarray(units={"mix": "m"})["mix_variance"].attrs["units"] == "(m)^2"
    assert budget.to_pandas(units={"time": "s"}).index.name == "time [s]"
    frame = budget.to_pandas()
    np.testing.assert_allclose(frame["mix[1]", "input.u"], expected["input.u"][:, 1], atol=1e-12)
    assert "mix[1]" in str(budget)


def turning(x, at):
    *axis, scalar = x["attitude"]
    rate = jnp.array([0.3, 0.1, x["spin"]])
    change = scalar * rate + jnp.cross(jnp.array(axis), rate)
    return {"attitude": jnp.append(change, -jnp.array(axis) @ rate) / 2, "spin": -0.1 * x["spin"]}


def vector_part(x, at):
    return x["attitude"][:3]


def test_the_shares_of_a_relinearised_attitude_add_up():
    given = rc.Model(
        rc.Gaussian({"attitude": rc.Quaternion([0.0, 0, 0, 1]), "spin": 0.2}, std=0.2),
        rc.Continuous(turning, noise=rc.Noise(std={"spin": 0.05}), solver=rc.Euler()),
        {"y": rc.Sensor(vector_part, noise=rc.Noise(std=0.02))},
    )
    data = rc.simulate(given, 0.2 * np.arange(12), 0).data
    budget = rc.error_budget(given, data, estimator=rc.smooth, passes=8)
    assert list(budget.variance) == ["prior.attitude", "prior.spin", "process.spin", "sensor.y"]
    for name, std in rc.smooth(given, data, passes=8).std.items():
        np.testing.assert_allclose(budget.std[name], std, rtol=1e-6)


def test_noise_that_parts_add_is_not_lost():
    given, data = local_level(0.1, 1.0, prior=1e12), record([0, 3, -2, 9, 1, 6])
    parts = [rc.AdaptSensorNoise("y"), rc.AdaptProcessNoise(rc.Noise(std=1.0))]
    budget = rc.error_budget(given, data, adapt=parts)
    np.testing.assert_allclose(budget.std["x"], rc.filter(given, data, adapt=parts).std)
    assert budget.fraction["sensor.y"]["x"][0] == pytest.approx(1)
    assert budget.fraction["other"]["x"].max() > 0.01
