import jax
import numpy as np
import pytest

from jaxrecon.systems.altitude_rate import altitude_rate_from_drag

pytestmark = pytest.mark.usefixtures("unoptimised")

SCALE_HEIGHT = 7000.0
TIME = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.3, 120))
SPEED = 11e3 - 30 * TIME - 0.4 * TIME**2
CLIMB = -300 + 24 * TIME
DRAG = 1.4e-3 * 1.3 * np.exp(-(60e3 - 300 * TIME + 12 * TIME**2) / SCALE_HEIGHT) * SPEED**2


def rate(drag=DRAG, time=TIME, **options):
    options = {"drag_std": 0.05, "scale_height": SCALE_HEIGHT} | options
    return altitude_rate_from_drag(time, drag, SPEED, **options)


@pytest.mark.parametrize("causal", [False, True])
def test_exact_for_a_parabolic_pull_up_on_uneven_steps(causal):
    value = rate(causal=causal).value
    start = 2 if causal else 0
    assert np.isnan(value[:start]).all()
    np.testing.assert_allclose(value[start:], CLIMB[start:], atol=1e-7)


def test_a_causal_rate_ignores_later_samples():
    spoilt = np.where(np.arange(TIME.size) > 60, 2 * DRAG, DRAG)
    np.testing.assert_allclose(rate(spoilt, causal=True).value[2:61], CLIMB[2:61], atol=1e-7)


def test_missing_and_weak_readings_are_left_out():
    drag = DRAG.copy()
    drag[[30, 31, 70]] = np.nan, -0.02, 0.1
    result = rate(drag)
    assert np.flatnonzero(np.isnan(result.value)).tolist() == [30, 31, 70]
    assert np.flatnonzero(np.isnan(result.std)).tolist() == [30, 31, 70]
    kept = np.isfinite(result.value)
    np.testing.assert_allclose(result.value[kept], CLIMB[kept], atol=1e-7)


def test_covariance_matches_monte_carlo():
    rng = np.random.default_rng(1)
    runs, rows = 4000, np.array([0, 20, 24, 60, 119])
    drags = DRAG + 0.05 * rng.standard_normal((runs, TIME.size))
    heights = SCALE_HEIGHT + 30 * rng.standard_normal(runs)
    values = jax.jit(jax.vmap(lambda drag, height: rate(drag, scale_height=height).value[rows]))
    errors = values(drags, heights) - CLIMB[rows]
    predicted = rate(scale_height_std=30.0)
    cov = predicted.covariance(rows)
    np.testing.assert_allclose(np.sqrt(np.diag(cov)), predicted.std[rows])
    whitened = np.linalg.solve(np.linalg.cholesky(cov), errors.T)
    np.testing.assert_allclose(whitened @ whitened.T / runs, np.eye(rows.size), atol=0.08)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drag": -DRAG}, "drag must be positive"),
        ({"drag": DRAG[1:]}, "one length"),
        ({"time": TIME[::-1]}, "time must increase"),
        ({"window": 2}, "degree < window"),
        ({"drag_std": 0.0}, "drag_std must be positive"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        rate(**options)


def test_a_row_past_the_end_is_refused_and_the_rate_prints_as_a_summary():
    found = rate()
    assert repr(found).startswith(f"Altitude rate at 120 of 120 samples: {CLIMB[0]:.4g} to ")
    with pytest.raises(ValueError, match="index the 120 samples"):
        found.covariance([0, 120])


def test_float64_is_never_rounded_in_silence():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        rate(time=TIME + 1.2e8)
