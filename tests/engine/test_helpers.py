"""The small public tools that the systems are built with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrecon as rc

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_linearized_keeps_the_value_and_the_slope_and_drops_the_curvature():
    def function(point, scale):
        return rc.linearized(lambda x, k: k * jnp.sum(x**3), point, scale)

    point = jnp.array([1.0, 2.0])
    value, (slope, by_scale) = jax.value_and_grad(function, (0, 1))(point, jnp.array(2.0))
    np.testing.assert_allclose([value, *slope, by_scale], [18, 6, 24, 9])
    np.testing.assert_array_equal(jax.hessian(function)(point, jnp.array(2.0)), 0)


def test_a_secant_crosses_a_corner_and_keeps_above_its_bound():
    def function(point):
        return rc.linearized(jnp.abs, point, span=jnp.array([1.0, 1.0]), lower=jnp.array([-9, 0.0]))

    point = jnp.array([0.1, 0.1])
    np.testing.assert_allclose(function(point), point)
    np.testing.assert_allclose(jax.jacfwd(function)(point), np.diag([0.2, 1.0]), atol=1e-15)


def test_numbers_become_float_arrays_and_are_never_rounded_in_silence():
    found = rc.as_arrays({"count": 3, "flag": True, "name": "a", "mask": np.array([False])})
    assert found["count"].dtype == float and found["mask"].dtype == bool
    assert (found["flag"], found["name"]) == (True, "a")
    with jax.enable_x64(False), pytest.raises(ValueError, match="the mass is float64"):
        rc.as_arrays([np.ones(2)], "the mass")


def test_readings_are_dropped_one_by_one_by_row_or_by_channel():
    data = rc.Data(np.arange(3.0), {"a": np.ones((3, 2)), "b": np.ones(3)})

    def missing(mask):
        return np.isnan(rc.without_readings(data, {"a": np.array(mask)}).readings["a"]).tolist()

    assert missing([True, False, False]) == [[1, 1], [0, 0], [0, 0]]
    assert missing([[False, True]]) == [[0, 1]] * 3
    for drop in ({"c": np.ones(3, bool)}, {"a": np.ones(2, bool)}, {"b": np.ones(3)}):
        with pytest.raises(ValueError, match=r"no readings of|must be boolean and fit"):
            rc.without_readings(data, drop)


def test_what_a_gate_rejected_is_dropped():
    sensor = rc.Sensor(lambda x, at: x, noise=rc.Noise(std=1.0))
    model = rc.Model(rc.Gaussian(0.0, std=1.0), sensors={"a": sensor})
    data = rc.Data(np.arange(3.0), {"a": np.array([0.5, 40.0, -0.5])})
    kept = rc.without_readings(data, rc.filter(model, data, outliers=rc.Gate()))
    np.testing.assert_array_equal(kept.readings["a"], [0.5, np.nan, -0.5])
