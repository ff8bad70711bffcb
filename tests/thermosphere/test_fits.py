"""The estimators, against the paper's equations, a batch optimiser and simulated truth."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

from jaxrecon.systems import thermosphere as th
from jaxrecon.systems.thermosphere._model import fitted

PRIOR = th.explorer_prior()
ALTITUDE = 1e3 * np.arange(130, 201)
TRUTH = th.explorer_density(ALTITUDE)
WHITE, CONSTANT = th.explorer_pass(errors="white"), th.explorer_pass()
ON_TRACK = th.explorer_density(WHITE.altitude)
RUNS = 60
KEYS = jax.random.split(jax.random.key(3), RUNS)


def draws(track):
    return th.stack_passes([th.simulate_pass(key, track, ON_TRACK) for key in KEYS])


@functools.cache
def white():
    return draws(WHITE)


def first(passes):
    return jax.tree.map(lambda column: column[0], passes)


def score(fit):
    """The median over passes of the mean error, and how often the 95% band holds the truth."""
    assert np.all(fit.estimate.status.ok)
    density, std, *_ = map(np.asarray, fit.profile(ALTITUDE))
    error = np.abs(density - TRUTH)
    return np.median((error / TRUTH).mean(axis=1)), np.mean(error < 1.96 * std)


def drag(x, y):
    """Eq 8."""
    (density, temperature, slope), (altitude, speed, factor) = x, y
    exponent = 1 + 9.5 * 28.96e-3 / (8.31446261815324 * slope)
    ratio = temperature / (temperature + slope * (altitude - 100e3))
    return factor * speed**2 * density * ratio**exponent


def gradient(function, point):
    return np.array([function(point + 1e-30j * step).imag / 1e-30 for step in np.eye(3)])


def test_the_filter_is_equation_41_with_the_clamp():
    one = jax.tree.map(np.asarray, first(white()))
    x, cov = np.array([1.9e-6, 260, 13e-3]), np.diag([1.9e-6, 100, 3e-3]) ** 2
    variance, beta = 1e-7, 1e-14
    for reading, *y in zip(one.reading, one.altitude, one.speed, one.drag_factor, strict=True):
        y = np.array(y)
        by_x = gradient(lambda moved, y=y: drag(moved, y), x)
        by_y = gradient(lambda moved, x=x: drag(x, moved), y)
        y_std = np.array([500, 4, y[2] * np.sqrt(0.01**2 + 2 * 0.05**2)])
        known = 5e-5**2 + by_x @ cov @ by_x + np.sum((by_y * y_std) ** 2)
        residual, expected, z = reading - drag(x, y), known + variance, beta + 1e-18
        inner_gain = z / (z + 2 * expected**2)
        variance = max(variance + inner_gain * (residual**2 - expected), 0)
        beta = z * (1 - inner_gain)
        gain = cov @ by_x / (known + variance)
        x, cov = x + gain * residual, cov - np.outer(gain, cov @ by_x)

    fit = th.fit_argentiero(PRIOR, white())[0]
    names = ("density", "temperature", "slope")
    np.testing.assert_allclose([fit.estimate.mean[name][-1] for name in names], x, rtol=1e-7)
    np.testing.assert_allclose(
        [fit.estimate.std[name][-1] for name in names], np.sqrt(np.diag(cov)), rtol=1e-7
    )
    expected = drag(x, (ALTITUDE, 1.0, 1.0))
    np.testing.assert_allclose(fit.profile(ALTITUDE).density, expected, rtol=1e-7)


def test_the_whole_pass_beats_the_filter_and_is_honest():
    error, coverage = score(th.fit_whole_pass(PRIOR, white()))
    filter_error, _ = score(th.fit_argentiero(PRIOR, white()))
    assert error < 0.02 < filter_error < 0.035
    assert 0.9 < coverage < 0.99


def test_constant_vehicle_errors_need_the_constant_model():
    passes = draws(CONSTANT)
    assert score(th.fit_whole_pass(PRIOR, passes))[1] > 0.9
    swapped = {"white_error": passes.constant_error, "constant_error": passes.white_error}
    assert score(th.fit_whole_pass(PRIOR, dataclasses.replace(passes, **swapped)))[1] < 0.6


def test_dropouts_cost_accuracy_and_not_honesty():
    passes = white()
    lost = np.random.default_rng(0).random(passes.reading.shape) < 0.2
    lost[:, 80:100] = True  # the perigee itself
    gappy = dataclasses.replace(passes, reading=np.where(lost, np.nan, passes.reading))
    error, coverage = score(th.fit_whole_pass(PRIOR, gappy))
    assert error < 0.028 and coverage > 0.9
    assert score(th.fit_argentiero(PRIOR, gappy))[0] < 0.045


def test_biased_readings_are_rejected_or_down_weighted():
    passes = white()
    bad = np.random.default_rng(1).random(passes.reading.shape) < 0.03
    spoilt = dataclasses.replace(passes, reading=passes.reading + 5e-3 * bad)
    fit = th.fit_whole_pass(PRIOR, spoilt)
    error, coverage = score(fit)
    assert error < 0.02 and coverage > 0.9
    assert fit.rejected[bad].mean() > 0.95 and fit.rejected[~bad].mean() < 0.002
    adaptive, _ = score(th.fit_argentiero(PRIOR, spoilt))
    plain = th.fit_argentiero(PRIOR, spoilt, variance=0, uncertainty=0, drift=0)
    surviving = np.abs(plain.profile(ALTITUDE).density / TRUTH - 1).mean(axis=1)
    assert adaptive < np.nanmedian(surviving) / 2


def test_a_declared_offset_in_every_reading_is_found():
    passes = draws(dataclasses.replace(WHITE, bias_std=WHITE.bias_std + 5e-4))
    few = jax.tree.map(lambda column: column[:10], passes)  # these use up every relinearisation
    undeclared = dataclasses.replace(few, bias_std=0 * few.bias_std)
    ignored = th.fit_whole_pass(PRIOR, undeclared).profile(ALTITUDE).density
    error, coverage = score(th.fit_whole_pass(PRIOR, passes))
    assert error < 0.04 and coverage > 0.85
    assert np.nanmedian(np.abs(ignored / TRUTH - 1).mean(axis=1)) > 0.2


@pytest.mark.parametrize("density", [1e-8, 5e-5])
def test_a_prior_far_too_thin_or_too_dense_still_converges(density):
    prior = dataclasses.replace(PRIOR, density=density, density_std=4 * density)
    assert score(th.fit_whole_pass(prior, white()))[0] < 0.022


def test_three_axes_are_expected_with_the_bias_and_scatter_that_they_have():
    track = dataclasses.replace(WHITE, axes=3, altitude_std=0 * WHITE.altitude_std)
    truth = {
        "density": 5e-7,
        "temperature": 210.0,
        "slope": 12e-3,
        "vehicle_error": 0.0,
        "bias": 0.0,
    }
    truth["slope_change"] = np.array([-3e-3, -5e-3])
    atmosphere = dataclasses.replace(PRIOR, breakpoints=np.array([125e3, 160e3]))
    mean, scatter = jax.jit(fitted)(truth, atmosphere, track)
    residual = np.asarray((draws(track).reading - mean) / scatter)
    assert abs(residual.mean()) < 0.03 and abs(residual.std() - 1) < 0.03
    assert mean[0] > 3 * track.gain[0] * ON_TRACK[0]  # in the wings it is nearly all noise


def test_legs_of_unequal_length_stack_without_gaining_readings():
    whole = first(white())
    inbound, outbound = th.split_legs(jax.tree.map(lambda column: column[:120], whole))
    assert inbound.altitude[-1] == whole.altitude.min()
    batch = th.stack_passes([inbound, outbound])
    assert np.isfinite(batch.reading).sum(axis=1).tolist() == [
        inbound.time.size,
        outbound.time.size,
    ]
    assert inbound.time.size + outbound.time.size == 120


def test_the_filling_of_a_short_pass_does_not_change_its_fit():
    one = first(white())
    ended = dataclasses.replace(one, reading=one.reading.at[80:].set(np.nan))
    filled = dataclasses.replace(ended, reading_std=ended.reading_std.at[80:].mul(100))
    fits = th.fit_argentiero(PRIOR, th.stack_passes([ended, filled]))
    np.testing.assert_allclose(*fits.profile(ALTITUDE).density, rtol=1e-12)


def test_a_fit_prints_as_a_summary_and_converts_with_units():
    fits = th.fit_whole_pass(PRIOR, th.stack_passes(2 * [first(white())]))
    assert repr(fits).startswith("Fit of 2 passes of 350 readings from 13")
    assert "status: ok\n  at 13" in repr(fits[0])
    assert fits[0].to_xarray()["density_kg_m3_std"].attrs["units"] == "kg/m^3"
    np.testing.assert_allclose(fits[0].to_pandas()["density_kg_m3"].loc[ALTITUDE], TRUTH, rtol=0.1)
    with pytest.raises(ValueError, match=r"pick one as fit\[i\]"):
        fits.to_pandas()


def test_a_batch_gives_the_same_under_jit():
    fits = th.fit_whole_pass(PRIOR, jax.tree.map(lambda column: column[:2], white()))
    traced = jax.jit(lambda fits: fits.profile(ALTITUDE))(fits)
    np.testing.assert_allclose(traced, fits.profile(ALTITUDE), rtol=1e-10)
    assert traced.density.shape == (2, ALTITUDE.size)


def test_float64_is_never_rounded_in_silence():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        th.density_pass(1.2e8 + np.arange(3.0), np.ones(3), np.ones(3), density_std=0.1)


def test_a_row_without_an_altitude_is_a_missing_reading():
    one = th.density_pass([0.0, 1, 2], np.array([1e5, np.nan, 2e5]), np.ones(3), density_std=0.1)
    assert np.isnan(one.reading).tolist() == [False, True, False]
    assert np.isfinite(one.altitude).all()


def test_columns_of_the_wrong_length_are_named():
    with pytest.raises(ValueError, match=r"altitude must be one number or have shape \(3,\)"):
        th.density_pass(np.arange(3.0), np.ones(2), np.ones(3), density_std=0.1)
