"""Model functions: what they read, when they compile, and how their mistakes are told."""

import gc
import math
import pickle
import traceback
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrecon as rc
from jaxrecon.model._traced import traced

pytestmark = pytest.mark.usefixtures("unoptimised")

DATA = rc.Data([0.0, 1.0], {"y": [np.nan, np.nan]})
GAIN = 0.5
TABLE, SCALAR = np.array([0.5, 0.0]), np.array(0.5)


def model(step=lambda x, at: x, measure=lambda x, at: x, std=1.0):
    sensors = {"y": rc.Sensor(measure, noise=rc.Noise(std=std))}
    return rc.Model(rc.Gaussian(1.0, std=1.0), rc.Discrete(step), sensors)


def gain():
    return GAIN


def by_global(x, at):
    return GAIN * x


class Plant:
    gain = 0.5

    def step(self, x, at):
        return self.gain * x


class Network(eqx.Module):
    weight: jax.Array

    def __call__(self, x, at):
        return self.weight * gain() * x


READERS = {
    "global": by_global,
    "attribute": Plant().step,
    "helper": lambda x, at: gain() * x,
    "array": lambda x, at: TABLE @ jnp.array([x, x]),
    "scalar array": lambda x, at: x * SCALAR,
    "module": Network(jnp.ones(())),
}


@pytest.fixture
def set_gain(monkeypatch):
    def change(value):
        monkeypatch.setitem(globals(), "GAIN", value)
        Plant.gain = TABLE[0] = SCALAR[...] = value

    yield change
    change(0.5)


@pytest.mark.parametrize("reader", READERS)
def test_a_new_model_sees_the_present_value_and_an_old_one_its_own(reader, set_gain):
    old = model(READERS[reader])
    traced(old, DATA)
    set_gain(0.7)
    assert rc.filter(model(READERS[reader]), DATA).mean[1] == 0.7
    assert rc.filter(old, DATA).mean[1] == 0.5
    set_gain(0.5)
    assert rc.filter(model(READERS[reader]), DATA).mean[1] == 0.5


def simulated_ratio():
    truth = rc.simulate(model(by_global), DATA, 0).truth
    return truth[1] / truth[0]


def estimates(data):
    return rc.filter(model(by_global), data)


USES = {
    "smooth": lambda: rc.smooth(model(by_global), DATA).mean[1],
    "simulate": simulated_ratio,
    "stream": lambda: rc.step(rc.init(model(by_global), 0.0, {"y": None}), 1.0, {}).mean,
    "budget": lambda: rc.error_budget(model(by_global), DATA).std["x"][1],
    "budget's output": lambda: rc.error_budget(model(), DATA, by_global).std["value"][1],
    "study": lambda: rc.monte_carlo(model(by_global), DATA, runs=2).pointwise["x"].std[1],
    "study of a function": lambda: (
        rc.monte_carlo(estimates, DATA, truth=model(), runs=2).pointwise["x"].std[1]
    ),
    "derive": lambda: rc.filter(model(), DATA).derive(by_global).mean[1],
}


@pytest.mark.parametrize("use", USES)
def test_every_use_of_a_function_sees_the_present_value(use, set_gain):
    for value in (0.5, 0.7):
        set_gain(value)
        assert_allclose(USES[use](), value)


def test_tuning_sees_the_present_value_and_gives_the_functions_back(set_gain):
    """One reading of 2, with the state's variance at the gain squared, leaves the rest to noise."""
    data = DATA.replace(readings={"y": [None, 2.0]})
    for value in (0.5, 0.7):
        set_gain(value)
        start = model(by_global, std=rc.Free(1.0, name="std"))
        fit = rc.tune(start, data, standard_errors=False, progress=False)
        assert_allclose(fit.values["std"] ** 2, (2 - value) ** 2 - value**2, rtol=1e-3)
        assert fit.model.dynamics.step == start.dynamics.step


def test_a_stream_keeps_its_functions_values_and_can_be_pickled(set_gain):
    state = rc.init(model(by_global, by_global), 0.0, {"y": None})
    assert rc.step(pickle.loads(pickle.dumps(state)), 1.0, {}).mean == 0.5
    set_gain(0.7)
    assert rc.step(state, 1.0, {}).mean == 0.5


def structure(step):
    return jax.tree.structure(traced(model(step), DATA))


def test_compiled_code_is_kept_if_and_only_if_the_program_is_the_same():
    def with_slope(slope):
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda x, step: (x[0], slope * step[0]))
        return lambda x, at: same(x)

    first = structure(lambda x, at: jax.nn.softplus(x) + jnp.ones(9) @ np.arange(9.0))
    assert structure(lambda x, at: jax.nn.softplus(x) + jnp.ones(9) @ np.arange(9.0)) == first
    assert structure(lambda x, at: jax.nn.softplus(x) + jnp.ones(9) @ np.ones(9)) != first
    assert structure(Network(jnp.ones(()))) == structure(Network(jnp.zeros(())))
    assert structure(with_slope(2.0)) == structure(with_slope(2.0)) != structure(with_slope(3.0))
    assert structure(rc.Free(Network(jnp.ones(())))) == structure(Network(jnp.ones(())))
    assert structure(lambda x, at: 1.0) != structure(lambda x, at: 2.0)


def test_the_prior_of_a_free_value_is_no_model_function():
    marked = model(std=rc.Free(1.0, prior=rc.Within(factor=3)))
    assert eqx.tree_equal(traced(marked, DATA).sensors["y"].noise, marked.sensors["y"].noise)


def test_a_function_is_called_once_for_each_model():
    calls = []
    counted = model(lambda x, at: calls.append(1) or 0.5 * x)
    rc.filter(counted, DATA), rc.filter(counted, DATA), rc.smooth(counted, DATA)
    assert len(calls) == 1
    remains = weakref.ref(counted)
    del counted
    gc.collect()
    assert remains() is None


def test_derivatives_pass_through_closures_and_their_rules():
    class Steep(eqx.Module):
        slope: jax.Array

        def __call__(self, x, at):
            same = jax.custom_jvp(lambda x: x)
            same.defjvp(lambda x, step: (x[0], self.slope * step[0]))
            return same(x)

    slope = jax.grad(lambda k: rc.filter(model(lambda x, at: k * k * x), DATA).mean[1])
    assert [slope(2.0), slope(3.0)] == [4, 6]
    assert rc.filter(model(Steep(jnp.array(3.0))), DATA).std[1] == 3


def assigns(x, at):
    x["v"][0] = 1.0
    return x


def fills(x, at):
    np.eye(2)[0, 1] = at.dt


MISTAKES = {
    r"to NumPy(.|\n)*jax\.numpy": (
        lambda x, at: np.sin(x["v"]),
        jax.errors.TracerArrayConversionError,
    ),
    r"Python number(.|\n)*jnp\.cos": (
        lambda x, at: math.cos(at.t),
        jax.errors.ConcretizationTypeError,
    ),
    r"Python number(.|\n)*jnp\.array": (fills, (ValueError, TypeError)),
    r"branches(.|\n)*jnp\.where": (
        lambda x, at: max(at.t, 0),
        jax.errors.TracerBoolConversionError,
    ),
    r"for a number(.|\n)*\(x, at\)": (lambda x, h: 0.5 * h, TypeError),
    r"`at` for a number": (lambda t, y: y["v"], TypeError),
    r"cannot be called(.|\n)*\(x, at\)": (lambda x: x, TypeError),
    r"at\.time, which does not exist": (lambda x, at: at.time, AttributeError),
    r"the data has none(.|\n)*inputs=": (lambda x, at: at.inputs["u"], TypeError),
    r"key 'sped'(.|\n)*Did you mean 'speed'": (lambda x, at: x["sped"], KeyError),
    r"assigns(.|\n)*x\.at\[k\]\.set": (assigns, TypeError),
    r"fails(.|\n)*'v': shape \(2,\)": (lambda x, at: x["v"] + jnp.ones(3), TypeError),
    r"fails: division by zero": (lambda x, at: 1 / 0, ZeroDivisionError),
    r"returns None": (lambda x, at: None, TypeError),
}
PRIOR, ONE = rc.Gaussian({"v": [0.0, 0.0], "speed": 1.0}, std=1.0), rc.Noise(std=1.0)


def run(dynamics=None, measure=lambda x, at: x["speed"], noise=ONE, **options):
    sensors = {"y": rc.Sensor(measure, noise=noise, **options)}
    return rc.filter(rc.Model(PRIOR, dynamics, sensors), DATA)


ROLES = {
    "The dynamics step function": lambda f: run(rc.Discrete(f)),
    "The dynamics rate function": lambda f: run(rc.Continuous(f)),
    "The measure function of sensor 'y'": lambda f: run(measure=f),
    "The noise std function of sensor 'y'": lambda f: run(noise=rc.Noise(std=f)),
    "The error time function of sensor 'y'": lambda f: run(error=rc.GaussMarkov(1.0, f)),
    "The dynamics noise cov function": lambda f: rc.simulate(
        rc.Model(PRIOR, rc.Discrete(lambda x, at: x, noise=rc.Noise(cov=f))), [0, 1], 0
    ),
    "Derive's argument": lambda f: run().derive(f),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_names_the_function_its_line_and_the_cure(message):
    function, kind = MISTAKES[message]
    for role, use in ROLES.items():
        with pytest.raises(kind, match=message) as caught:
            use(function)
        assert str(caught.value).startswith(f"{role}, `{function.__name__}`")
        assert f'File "{__file__}", line' in str(caught.value)
        assert len("".join(traceback.format_exception(caught.value)).splitlines()) < 25


def test_a_result_of_the_wrong_shape_is_told_briefly():
    with pytest.raises(ValueError, match="must be shaped like the state") as caught:
        run(rc.Discrete(lambda x, at: x["v"]))
    assert len(traceback.extract_tb(caught.tb)) < 6
