"""The profile, the cylinder and the three-axis reading, against closed forms and quadrature."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from jaxrecon.systems import thermosphere as th
from jaxrecon.systems.thermosphere._atmosphere import polygon
from jaxrecon.systems.thermosphere._model import norm_moments

pytestmark = pytest.mark.usefixtures("unoptimised")

PRIOR = th.explorer_prior()
ALTITUDE = np.linspace(90e3, 300e3, 22)
HEIGHT = ALTITUDE - 100e3
HYDROSTATIC = 9.5 * 28.96e-3 / 8.31446261815324


@jax.jit
def log_density(slope):
    return jnp.log(dataclasses.replace(PRIOR, slope=slope).density_at(ALTITUDE) / 1.9e-6)


@pytest.mark.parametrize("slope", [13e-3, 1e-5, -1e-3])
def test_the_profile_is_equation_five(slope):
    expected = -(1 + HYDROSTATIC / slope) * np.log1p(slope * HEIGHT / 260)
    np.testing.assert_allclose(log_density(slope), expected, rtol=1e-11, atol=1e-14)


def test_zero_slope_is_isothermal_with_the_right_derivative():
    value, derivative = jax.jvp(log_density, (0.0,), (1.0,))
    np.testing.assert_allclose(value, -HYDROSTATIC * HEIGHT / 260, atol=1e-13)
    np.testing.assert_allclose(derivative, -HEIGHT / 260 + HYDROSTATIC * HEIGHT**2 / 2 / 260**2)


def test_a_slope_that_would_cross_zero_kelvin_stays_finite():
    value, derivative = jax.jvp(log_density, (-5e-3,), (1.0,))
    assert np.all(np.diff(value) < 0) and np.isfinite(derivative).all()


def test_breakpoints_match_quadrature_and_keep_the_scale_height_at_a_knot():
    def shape(altitude):
        slopes, knots = jnp.array([12e-3, 9e-3, 4e-3]), jnp.array([125e3, 160e3])
        return polygon(altitude, PRIOR, 210.0, slopes, knots)[0]

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(shape)))(ALTITUDE[1:])
    np.testing.assert_allclose(5e-7 * np.exp(value), th.explorer_density(ALTITUDE[1:]), rtol=1e-6)
    np.testing.assert_allclose(slope[ALTITUDE[1:] == 160e3], -(HYDROSTATIC + 4e-3) / 825)


def test_the_cylinder_has_the_hyperthermal_limits():
    gas = {"molar_mass": 0.028, "gas_temperature": 1e-2, "wall_temperature": 300.0}
    area, coefficient = th.cylinder_drag([0, np.pi / 2], 8e3, diameter=1.0, length=3.0, **gas)
    rebound = np.sqrt(2 * 8.314462618 / 0.028 * 300) / 8e3
    np.testing.assert_allclose(area, [np.pi / 4, 3.0])
    expected = 2 + rebound * np.array([np.pi**0.5, np.pi**1.5 / 4])
    np.testing.assert_allclose(coefficient, expected, rtol=2e-3)


def test_the_side_of_a_cylinder_along_the_flow_feels_thermal_shear():
    drag = [
        np.prod(th.cylinder_drag(0.0, 8e3, diameter=1.0, length=length, molar_mass=0.028))
        for length in (1.0, 2.0)
    ]
    mean_speed = np.sqrt(8 * 8.314462618 * 800 / (np.pi * 0.028))
    # Molecules arrive at a quarter of density times mean speed, and each leaves its momentum.
    np.testing.assert_allclose(drag[1] - drag[0], np.pi * mean_speed / 4 / (8e3 / 2))


@pytest.mark.parametrize("signal", [0.0, 0.005, 0.5, 3.0, 7.9, 8.1, 40.0])
def test_the_root_sum_square_has_the_noncentral_moments(signal):
    squared = stats.ncx2(3, signal**2)
    span = max(signal - 9, 0), signal + 9
    mean, _ = integrate.quad(lambda r: 2 * r**2 * squared.pdf(r**2), *span)
    expected = mean, np.sqrt(signal**2 + 3 - mean**2)
    np.testing.assert_allclose(norm_moments(jnp.asarray(signal)), expected, rtol=1e-7)
