"""Both methods against the simulator. All records have one shape, and so share their programs."""

import dataclasses

import jax
import numpy as np
import pytest

from jaxrecon import At
from jaxrecon.cases.entry._examples import fly, mars_setting
from jaxrecon.systems.entry import (
    Aid,
    ModelA,
    ModelB,
    ModelC,
    bayesian,
    direct,
    entry_problem,
    make_record,
)
from jaxrecon.systems.entry._air import density_and_pressure
from jaxrecon.systems.entry._direct import WIND_MEMORY, WIND_TERMS, wind_profile
from jaxrecon.systems.entry._record import find_spikes

ENTRY, RECORD = mars_setting()
METHODS = pytest.mark.parametrize("method", [bayesian, direct])
AIR = ("density", "pressure", "temperature")


def flown(seed, entry=ENTRY, record=RECORD):
    return jax.device_get(fly(entry, record, jax.random.key(seed)))


def without(record, start, stop):
    missing = (record.time >= start) & (record.time < stop)
    return dataclasses.replace(record, deceleration=np.where(missing, np.nan, record.deceleration))


def sigmas(profile, truth, name):
    return (np.asarray(profile.mean[name]) - truth[name]) / np.asarray(profile.std[name])


@METHODS
def test_exact_inputs_give_the_truth_back(method):
    table = dataclasses.replace(ENTRY.vehicle.aerodynamics, uncertainty=0.0)
    vehicle = dataclasses.replace(
        ENTRY.vehicle,
        aerodynamics=table,
        lift_to_drag=0.03,
        lift_to_drag_std=0.0,
        angle_of_attack=0.05,
    )
    exact = dataclasses.replace(ENTRY, vehicle=vehicle, state_std=type(ENTRY.state)(*[0.0] * 6))
    record, truth = flown(0, exact, RECORD.with_noise(1e-6))
    mean = jax.device_get(method(exact, record).profile.mean)
    deep = record.time > 60
    np.testing.assert_allclose(mean["radius"], truth["radius"], atol=0.5, rtol=0)
    np.testing.assert_allclose(mean["density"][deep], truth["density"][deep], rtol=2e-4)
    np.testing.assert_allclose(mean["temperature"][deep], truth["temperature"][deep], atol=0.4)


@METHODS
@pytest.mark.parametrize("gap", [(0, 0), (0, 60), (85, 110)], ids=["whole", "late", "gap"])
def test_errors_are_the_size_of_the_bands(method, gap):
    squares = []
    for seed in range(10):
        record, truth = flown(seed, record=without(RECORD, *gap))
        profile = method(ENTRY, record.with_noise(0.002)).profile
        assert profile.ok
        squares.append([np.nanmean(sigmas(profile, truth, n) ** 2) for n in (*AIR, "altitude")])
    # Each run has about one independent error of each: chi-square of ten, at 99.8%.
    assert np.all((np.mean(squares, axis=0) > 0.15) & (np.mean(squares, axis=0) < 2.96))


@METHODS
def test_noise_is_not_reported_as_atmosphere(method):
    record, truth = flown(1, record=RECORD.with_noise(0.1))
    profile = jax.device_get(method(ENTRY, record).profile)
    signal = truth["dynamic_pressure"] * truth["axial_coefficient"] * np.pi / 4 * 2.65**2 / 600
    for name in AIR:
        assert np.isnan(profile.mean[name][signal < 0.2]).all()
        assert np.isnan(profile.std[name][signal < 0.2]).all()
        assert np.isfinite(profile.mean[name][signal > 1.0]).all()
    assert np.isfinite(profile.mean["altitude"]).all()


def test_in_flight_noise_is_learned_unless_refused():
    record = flown(2)[0].with_noise(0.001)
    for noise in (bayesian(ENTRY, record).problem.settings.noise, direct(ENTRY, record).noise):
        assert noise.floor == pytest.approx(RECORD.noise, rel=0.2)
        assert noise.fraction == pytest.approx(RECORD.relative_noise, rel=0.15)
    trusting = bayesian(ENTRY, record, learn_noise=False, throw=False)
    assert np.nanmean(trusting.estimate.innovations["accelerometer"].nis) > 100


@pytest.mark.parametrize("air", [ModelA(), ModelB(), ModelC()])
def test_air_models_follow_the_slides(air):
    density, pressure, gravity, descent = 1e-3, 40.0, 3.7, 200.0
    x = air.state(density, pressure, -gravity * descent)
    inputs = {"log_pressure_rate": 0.0185, "travel_rate": 0.02, "above_top": 0.0}
    rates = air.rate(x, -gravity * descent, inputs)
    assert pressure * rates["log_pressure"] == pytest.approx(gravity * density * descent)
    growth = 0 if isinstance(air, ModelA) else gravity * density**2 * descent / pressure
    assert density * rates["log_density"] == pytest.approx(growth)
    higher = density_and_pressure(x, {"above_top": pressure / density})
    np.testing.assert_allclose(higher, np.array([density, pressure]) / np.e)


def test_a_plain_function_is_an_instrument():
    record, _ = flown(0)
    aid = Aid(lambda planet, row: 2 * row["altitude"], [100.1], [0.0], 1.0, bias=7.0)
    problem = entry_problem(ENTRY, record, aids={"doubled": aid})
    model, data = jax.jit(lambda: (problem.model(), problem.data()))()
    row = 400  # at 100 s
    x, inputs = jax.tree.map(lambda leaf: leaf[row], (problem.guess(), data.inputs))
    errors = dict.fromkeys(model.processes, 0.0)
    found = jax.jit(model.sensors["doubled"].measure.__call__)(
        x, At(100.0, 0.25, inputs, processes=errors)
    )
    assert found == pytest.approx(
        2 * np.interp(100.1, record.time, problem.first["altitude"]) + 7, abs=0.5
    )


def test_learning_keeps_the_other_fields_of_an_air_model():
    class Tagged(ModelC):
        tag: float = 1.0

    problem = entry_problem(ENTRY, flown(0)[0])
    settings = dataclasses.replace(problem.settings, air=Tagged(0.3, tag=5.0))
    air = problem.using(settings).free_settings.air
    assert air.tag == 5.0 and air.roughness.name == "roughness"


def test_a_steeper_path_gains_nothing_from_a_lapse():
    def warming(climb):
        x = ModelC().state(1e-3, 40.0, climb) | {"lapse": 0.2}
        rates = ModelC().rate(
            x, climb, {"log_pressure_rate": 0.02, "travel_rate": 0.02, "above_top": 0.0}
        )
        return rates["log_pressure"] - rates["log_density"]

    assert warming(-800.0) == pytest.approx(0.2 * 0.02) == warming(-900.0)


def test_the_direct_methods_winds_correlate_as_the_smoothers_do():
    depth = np.linspace(0, 5, 11)
    terms = jax.jit(jax.jacfwd(wind_profile))(np.zeros(WIND_TERMS), np.exp(depth))
    north, east = np.asarray(terms).transpose(1, 0, 2)
    matern = (1 + depth / WIND_MEMORY) * np.exp(-depth / WIND_MEMORY)
    np.testing.assert_allclose(north @ north[0], matern, atol=0.07)
    np.testing.assert_allclose(north @ east.T, 0, atol=1e-12)


@METHODS
def test_a_result_prints_and_converts(method):
    found = method(ENTRY, flown(0)[0])
    assert "temperature [K]" in repr(found) and len(repr(found).splitlines()) < 10
    assert found.to_xarray()["latitude_std"].attrs["units"] == "rad"
    np.testing.assert_array_equal(found.to_pandas()["density"], found.profile.mean["density"])


def test_record_starts_at_the_entry_and_fills_gaps():
    time = np.concatenate([[-2.0, -1.0], np.arange(30.0, 60.0), np.arange(80.0, 100.0)])
    record = make_record(0.0, time, np.ones_like(time), 0.1)
    assert record.time[0] == 0 and np.diff(record.time).max() <= 1.5
    np.testing.assert_array_equal(record.time[record.sampled], time[2:])
    np.testing.assert_array_equal(np.isnan(record.deceleration), ~record.sampled)


def test_a_long_record_is_averaged():
    time = np.arange(1_000_000) / 4000
    record = make_record(0.0, time, 3 * time, 0.5)
    assert record.sampled.sum() == 10_000 and record.noise == pytest.approx(0.05)
    np.testing.assert_allclose(record.deceleration[record.sampled], 3 * record.time[record.sampled])


def test_spikes_and_lost_samples_are_found_and_nothing_else():
    readings = np.array(flown(3)[0].deceleration)
    assert not find_spikes(readings, 0.002).any()
    wild = [20, 300, 301, *range(500, 510)]
    readings[wild] = [1.0, 90.0, -90.0, *[0.0] * 10]
    assert np.flatnonzero(find_spikes(readings, 0.002)).tolist() == wild
