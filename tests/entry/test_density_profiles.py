import numpy as np
import pytest

from experiments import density_profiles as archives
from jaxrecon.physics.planets import GAS_CONSTANT, Gas, Planet
from jaxrecon.systems.entry import profiles_from_density

BALL = Planet("ball", 4e13, 3e6, 3e6, 0.0, 0.0, Gas(0.04))
ALTITUDE = np.linspace(0, 80e3, 81)
RATIO = GAS_CONSTANT / 0.04 * 200  # isothermal at 200 K
DENSITY = 0.02 * np.exp(BALL.gm / RATIO * (1 / (3e6 + ALTITUDE) - 1 / 3e6))


def test_an_isothermal_atmosphere_comes_back_in_any_order():
    order = np.random.default_rng(0).permutation(81)
    found = profiles_from_density(BALL, ALTITUDE[order], DENSITY[order])
    np.testing.assert_allclose(found.temperature, 200, rtol=1e-4)
    np.testing.assert_allclose(found.pressure, RATIO * DENSITY[order], rtol=1e-4)
    np.testing.assert_allclose(found.temperature_std, 60 * DENSITY[-1] / DENSITY[order], rtol=1e-3)


def test_sigmas_match_the_scatter_of_noisy_profiles():
    noisy = DENSITY * (1 + 0.01 * np.random.default_rng(1).normal(size=(400, 81)))
    options = {"density_std": 0.01 * DENSITY, "top_pressure": RATIO * DENSITY[-1]}
    runs = np.array([profiles_from_density(BALL, ALTITUDE, row, **options) for row in noisy])
    np.testing.assert_allclose(runs[:, :2].std(axis=0), runs[0, 2:], rtol=0.15, atol=1e-12)


def test_missing_levels_stay_missing():
    density = np.where(ALTITUDE == 40e3, np.nan, DENSITY)
    temperature = profiles_from_density(BALL, ALTITUDE, density, top_temperature=200).temperature
    np.testing.assert_allclose(temperature, density * 0 + 200, rtol=1e-4)


@pytest.mark.parametrize(
    ("density", "options", "message"),
    [
        (-DENSITY, {}, "set such levels to NaN"),
        (DENSITY[::-1], {}, "does not fall"),
        (DENSITY[1:], {}, "shape"),
        (DENSITY, {"top_pressure": 1.0, "top_temperature": 200.0}, "at most one"),
    ],
)
def test_refusals(density, options, message):
    with pytest.raises(ValueError, match=message):
        profiles_from_density(BALL, ALTITUDE, density, **options)


@pytest.mark.parametrize("known_top", [True, False])
def test_galileos_temperature(real_data, known_top):
    table = archives.galileo(real_data)
    error = archives.solve(table, known_top).temperature / table.temperature - 1
    assert np.abs(error[table.altitude < 700e3]).max() < 0.015


def test_huygens_pressure(real_data):
    table = archives.huygens(real_data)
    assert np.abs(archives.solve(table, True).pressure / table.pressure - 1).max() < 0.025
    # The descent starts where the air is far from isothermal, and the band must allow for that.
    found = archives.solve(table, False)
    assert np.all(
        np.abs(found.pressure - table.pressure) < found.pressure_std + 0.025 * table.pressure
    )


def test_the_top_is_as_good_as_its_sigma_wherever_a_profile_starts(real_data):
    sigmas = np.concatenate(
        [archives.top_errors(read(real_data))[1] for read in archives.READERS.values()]
    )
    assert 0.7 < np.sqrt(np.mean(sigmas**2)) < 1.4
