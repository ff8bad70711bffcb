"""Names, results, failures and mistakes."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose

import jaxrecon as rc
from tests.engine.linear import linear

pytestmark = pytest.mark.usefixtures("unoptimised")

MEAN = {"speed": 1.0, "height": 2.0, "errors": {"bias": [0.0, 0.0], "scale": 1.0}}
BLOCK = np.array([[4.0, 1.0], [1.0, 9.0]])
ONE = rc.Noise(std=1.0)


def height(x, at):
    return x["height"]


def model(prior=None, dynamics=None, measure=height, noise=ONE, **options):
    prior = prior or rc.Gaussian(MEAN, std=1.0)
    return rc.Model(prior, dynamics, {"radar": rc.Sensor(measure, noise=noise)}, **options)


DATA = rc.Data([0.0, 1.0], {"radar": [nan, 4.0]})


@pytest.fixture(scope="module")
def estimate():
    cov = {("speed", "height"): BLOCK, "errors": {"bias": [0.25, 0.16], "scale": 0.0}}
    return rc.filter(model(rc.Gaussian(MEAN, cov=cov)), DATA)


def test_blocks_go_by_name_whatever_the_order(estimate):
    assert estimate.names == ("errors.bias[0]", "errors.bias[1]", "errors.scale", "height", "speed")
    assert_allclose(estimate.cov[0, 3:, 3:], BLOCK[::-1, ::-1])
    assert_allclose(estimate.std["errors"]["bias"][0], [0.5, 0.4])
    assert_allclose(estimate.mean["speed"], [1, 1.2])


def test_derive_carries_correlations(estimate):
    derived = estimate.derive(lambda x, at: {"product": x["height"] * x["speed"] + at.t})
    assert_allclose(derived.mean["product"], [2, 3.8 * 1.2 + 1])
    assert_allclose(derived.std["product"][0] ** 2, np.array([2, 1]) @ BLOCK @ [2, 1])


def test_views(estimate):
    dataset = estimate.to_xarray(units={"height": "m"})
    assert dataset["height_std"].attrs["units"] == "m"
    assert_allclose(dataset["cov"].sel(time=0, state="speed", other_state="height"), 1)
    assert_allclose(dataset["radar_innovation"], [nan, 2])
    assert_allclose(estimate.innovations["radar"].nis, [nan, 0.4])
    assert_allclose(estimate.to_pandas()["errors.bias[1]_std"], 0.4)
    assert_allclose(estimate.to_pandas(units={"errors.bias": "m"})["errors.bias[1]_std [m]"], 0.4)
    with pytest.raises(ValueError, match="Did you mean 'height'"):
        estimate.to_pandas(units={"hieght": "m"})
    assert "height = 3.8 +/- 0.949" in str(estimate)


def test_models_and_data_print_their_contents():
    text = str(model(noise=rc.Noise(std=rc.Free(2.5)), consider=["errors"]))
    assert "sensor 'radar': height, noise std: Free(2.5)" in text
    assert "consider: errors" in text
    assert "readings 'radar': shape (2,), 1 missing" in str(DATA)


def test_sensors_with_their_own_clocks():
    data = rc.Data.merge({"fast": ([0, 1, 2], [1.0, 2, 3]), "slow": ([1.5, 0], [[4.0, 5], [6, 7]])})
    assert_allclose(data.time, [0, 1, 1.5, 2])
    sensors = {
        "fast": rc.Sensor(lambda x, at: x, noise=ONE),
        "slow": rc.Sensor(lambda x, at: jnp.array([x, x]), noise=ONE),
    }
    result = rc.filter(rc.Model(rc.Gaussian(0.0, std=1.0), sensors=sensors), data)
    assert_allclose(result.mean, [14 / 4, 16 / 5, 25 / 7, 28 / 8])


FAILURES = {
    "IMPOSSIBLE_READING at step 0": linear([[1, nan]], P=0, R=np.zeros((2, 2))),
    "IMPOSSIBLE_READING at step 1": linear([[nan, nan], [1, 2]], P=0.3, R=np.zeros((2, 2))),
    "BAD_SENSOR_NOISE at step 0: the noise of sensor 'y'": linear([[1, 1]], R=[[1, 2], [2, 1]]),
    "BAD_SENSOR_NOISE at step 1": linear([[nan, nan], [1, 1]], R=[[1, 0.5], [0, 1]]),
    "BAD_PROCESS_NOISE at step 2": linear([[1, 1]], Q=[1, -1]),
    "BAD_PRIOR at step 0": linear([[1, 1]], P=-1),
    "DYNAMICS_NOT_FINITE at step 2": linear([[1, 1]], u=[0, nan]),
    "SENSOR_NOT_FINITE at step 0: sensor 'y'": linear([[1, 1]], H=[[1], [np.inf]]),
}


@pytest.mark.parametrize("message", FAILURES)
def test_failures_are_named_and_leave_no_numbers(message):
    with pytest.raises(rc.EstimationError, match=message):
        FAILURES[message].run(rc.filter)
    result = FAILURES[message].run(rc.filter, throw=False)
    bad = int(result.status.step)
    assert np.isfinite(result.mean[:bad]).all()
    assert np.isnan([*result.mean[bad:, 0], *result.std[bad:, 0], result.log_likelihood]).all()


def test_rounding_inherited_from_other_channels_is_not_taken_for_noise():
    # The last channel is the first less the second, noise and all.
    H, R = [[1, 1], [1, 0], [0, 1]], np.outer([0, 1, -1], [0, 1, -1])
    with pytest.raises(rc.EstimationError, match="singular to working precision"):
        linear([[3, 2, 1]], [0, 0], P=[[1e8, 30], [30, 0.01]], H=H, R=R).run(rc.filter)


def test_a_failure_in_a_batch_marks_that_run_alone():
    good = linear([[1, 2], [2, 1]])
    batch = jax.tree.map(lambda *runs: np.stack(runs), good, *FAILURES.values())
    result = jax.vmap(lambda problem: problem.run())(batch)
    assert result.status.ok.tolist() == [True] + [False] * len(FAILURES)
    assert "8 of 9 runs failed. Run 1: IMPOSSIBLE_READING" in result.status.message
    assert_allclose(result.mean[0], good.condition()[0])
    assert np.isnan(result.mean[1:]).all()
    assert_allclose(result.derive(lambda x, at: 2 * x).std[0], 2 * result.std[0])


def test_traced_time_that_runs_backward_is_a_failure():
    run = jax.jit(lambda time: rc.filter(model(), rc.Data(time, DATA.readings)).status)
    assert "BAD_TIME at step 1" in run(jnp.array([1.0, 0.0])).message


def run(data=DATA, parts=None, **pieces):
    return lambda: rc.filter(model(**pieces), data, **(parts or {}))


MISTAKES = {
    "bare array for several leaves": run(prior=rc.Gaussian(MEAN, cov=np.eye(5))),
    r"no value for \['errors.bias'": run(prior=rc.Gaussian(MEAN, std={"speed": 1, "height": 1})),
    "'hieght' is not one of .* Did you mean 'height'": run(consider=["hieght"]),
    "gives 'speed' twice": run(
        prior=rc.Gaussian(MEAN, cov={("speed", "height"): BLOCK, "speed": 1})
    ),
    r"noise std: expected shape \(\), given \(2,\)": run(noise=rc.Noise(std=[1.0, 2.0])),
    r"'radar': expected shape \(\).* gives \(2,\)": run(measure=lambda x, at: x["errors"]["bias"]),
    "step must be shaped like the state": run(dynamics=rc.Discrete(lambda x, at: x["speed"])),
    r"rate, for 'speed': expected shape \(\), given \(3,\)": run(
        dynamics=rc.Continuous(lambda x, at: x | {"speed": jnp.ones(3)})
    ),
    "'radr' is not one of": run(rc.Data([0.0], {"radr": [1.0]})),
    "no readings for sensor 'radar'": run(rc.Data([0.0], {})),
    "the data has no inputs": run(input_noise=ONE),
    "method= takes parts": run(parts={"method": "ekf"}),
    "AdaptSensorNoise: 'sonar'": run(parts={"adapt": [rc.AdaptSensorNoise("sonar")]}),
    "negative variance": run(parts={"method": rc.Unscented(beta=0.0, kappa=-2.0)}),
    "5000 states, and the limit is 4096": run(prior=rc.Gaussian(np.zeros(5000), std=1.0)),
    "exactly one of": lambda: rc.Noise(std=1.0, cov=1.0),
    "must be a Noise": lambda: rc.Sensor(height, noise=1.0),
    "not decrease; row 2": lambda: rc.Data([0, 2, 1], {}),
    "row 1 is infinite": lambda: rc.Data([0, 1], {"y": [0, np.inf]}),
    r"readings.y: expected shape \(2, ...\)": lambda: rc.Data([0, 1], {"y": [1.0]}),
    "probability must be at most 1": lambda: rc.Gate(99),
    "iterations must be a whole number": lambda: rc.EKF(iterations=0),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_name_their_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


def test_float64_is_never_dropped_in_silence():
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            rc.Data(np.array([0.0, 0.1]), {})
        with pytest.raises(ValueError, match="jax_enable_x64"):
            rc.Data(np.array([126462085, 126462086]), {})
        early = model()
    with pytest.raises(ValueError, match="Build it again"):
        rc.filter(early, DATA)


def test_the_engine_changes_no_setting_and_loads_no_other_library():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxrecon as rc
rc.filter, rc.Model, rc.tune
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"pandas", "xarray", "matplotlib", "pint", "pydantic"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
