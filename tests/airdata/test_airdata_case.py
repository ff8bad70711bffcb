"""The `airdata` kind, from its example's files, against the simulator's truth."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxrecon.cases import load_case, reconstruct, tune_case
from jaxrecon.cases.airdata._reading import read_flight
from jaxrecon.io import InputError
from jaxrecon.model import At
from jaxrecon.systems import airdata
from jaxrecon.systems.airdata import build
from tests.stored import assert_as_stored

ATMOSPHERE = {"log_density", "log_pressure", "wind_error"}


@pytest.fixture(scope="module")
def hybrid(example):
    return reconstruct(example / "case.toml", example / "out")


def changed(column, function):
    return lambda table: table.assign(**{column: function(table[column], table)})


def relabelled(old, new):
    return lambda table: table.rename(columns=lambda name: name.replace(old, new))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def test_every_column_agrees_with_the_truth(hybrid, truth, example):
    assert hybrid.ok and not hybrid.warnings and hybrid.diagnosis.to_pandas()["ok"].all()
    assert_as_stored(hybrid, "airdata-hybrid")
    table = pd.read_csv(example / "out" / "profile.csv")
    np.testing.assert_array_equal(table["time_s"], truth["time_s"])
    for name in truth.columns[1:]:
        assert rms((table[name] - truth[name]) / table[f"{name}_std"]) < 3, name
    assert rms(table["dynamic_pressure_pa"] / truth["dynamic_pressure_pa"] - 1) < 0.005
    assert rms(table["alpha_deg"] - truth["alpha_deg"]) < 0.15
    assert json.loads((example / "out" / "summary.json").read_text())
    assert len(pd.read_csv(example / "out" / "aero_parameters.csv")) == 14


def test_density_is_as_good_as_the_airspeed_allows(hybrid, truth):
    # Density is 2 q / V^2. Trusting the prior's wind, 15 m/s, and q to 0.5% would give this sigma.
    plain = np.hypot(2 * 15 / truth["speed_m_s"], 0.005)
    density, std = hybrid.table["density_kg_m3"].values, hybrid.table["density_kg_m3_std"].values
    assert np.all(std / density < plain)
    assert rms((density / truth["density_kg_m3"] - 1) / plain) < 1.96


def test_low_range_ports_drop_out_and_return(hybrid, example):
    readings = pd.read_csv(example / "pressures.csv").to_numpy()[:, 1:]
    expected = (readings < 0.995 * np.array([35e3, *6 * [7e3]])).sum(axis=0)
    assert hybrid.tables["ports"]["used"].tolist() == expected.tolist()
    assert expected[0] == len(readings) > expected[1:].max()


def test_methods_differ_in_sensors_and_in_what_is_solved_for(example):
    flight = read_flight(load_case(example / "case.toml"), "hybrid")

    def described(method):
        model = jax.eval_shape(lambda: build(flight.setup, flight.record, method)[0])
        solved = {
            name: x.size for name, x in model.prior.mean.items() if name not in model.consider
        }
        return set(model.sensors) - {"prior"}, solved

    sensors, solved = described("hybrid")
    assert sensors == {"pressures", "loads"} and sum(solved.values()) == 33
    for method, expected in (("fads", {"pressures"}), ("sads", {"loads"})):
        sensors, solved = described(method)
        assert sensors == expected and set(solved) == ATMOSPHERE


@pytest.fixture(scope="module")
def late_step(example):
    """The model, a state with some wind error, and a row in supersonic flight."""
    flight = read_flight(load_case(example / "case.toml"), "hybrid")
    model, data = eqx.filter_jit(build)(flight.setup, flight.record)
    air = {"log_density": np.log(5e-3), "log_pressure": np.log(190.0)}
    x = model.prior.mean | air | {"wind_error": np.array([20.0, -30.0, 4.0])}
    inputs = jax.tree.map(lambda history: np.asarray(history)[1200], data.inputs)
    return model, x, At(180.0, 0.125, inputs)


def test_the_blind_direction_is_the_same_wherever_the_filter_linearises(late_step):
    # Faster flight through thinner air keeps q and Mach. If the way to do that depended on the
    # estimate, each update would seem to tell of it, and density would be biased.
    model, x, at = late_step
    blind = {"log_density": -2.0, "wind_error": at.inputs["prior_wind"] - at.inputs["velocity"]}

    @jax.jit
    def readings(amount):
        moved = x | {name: x[name] + amount * change for name, change in blind.items()}
        return jnp.concatenate(
            [model.sensors[s].measure(moved, at) for s in ("pressures", "loads")]
        )

    np.testing.assert_allclose(readings(0.05), readings(0.0), rtol=1e-9)


def test_an_error_in_the_descent_rate_reaches_the_pressure(late_step, example):
    model, x, at = late_step
    step = jax.jacfwd(lambda errors: model.dynamics.step(x | {"navigation": errors}, at))
    slopes = jax.jit(step)(np.zeros(7))["log_pressure"]
    sigma = pd.read_csv(example / "navigation.csv")["velocity_down_std [m/s]"][1200]
    hydrostatic = 5e-3 * 3.69 * sigma * at.dt / 190  # dp / p = rho g v dt / p, at 12 km on Mars
    assert np.linalg.norm(slopes) == pytest.approx(hydrostatic, rel=0.01)


def test_a_result_on_arrays_becomes_a_table(hybrid, example):
    flight = read_flight(load_case(example / "case.toml"), "hybrid")
    result = airdata.reconstruct(flight.setup, flight.record)
    table = result.to_pandas()
    np.testing.assert_allclose(np.degrees(table["alpha_std"]), hybrid.table["alpha_deg_std"])
    assert len(table.columns) == 2 * len(result.mean) and "kg/m^3" in repr(result)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        airdata.reconstruct(flight.setup, flight.record)


def stuck(readings, table):
    return readings.where(table["time [s]"] < 70, readings[table["time [s]"] == 70].item())


def drifting(readings, table):
    return readings + 4 * (table["time [s]"] - 150).clip(lower=0)


def noisy(readings, table):
    return readings + np.random.default_rng(0).normal(0, 3, len(readings)) * (readings < 6900)


@pytest.mark.parametrize(
    ("port", "fault", "status"),
    [
        ("P1", stuck, "stuck"),
        ("P3", stuck, "stuck"),  # while saturated, so it never returns
        ("P5", drifting, "drifting"),
        ("P6", noisy, "noisy"),
    ],
)
def test_a_failed_port_is_named_and_does_little_harm(edit, hybrid, truth, port, fault, status):
    result = reconstruct(edit(pressures=changed(f"{port} [Pa]", fault)))
    assert result.ok and result.summary["failed_ports"] == {port: status}
    assert any(f"Port {port} is {status}" in warning for warning in result.warnings)
    before, after = (run.table["density_kg_m3"].values for run in (hybrid, result))
    assert rms((after - before) / result.table["density_kg_m3_std"].values) < 1


def test_a_wrong_pressure_model_fails_the_run_and_blames_no_port(edit):
    def reordered(table):
        return table.set_axis([*table.columns[:4], *table.columns[:3:-1]], axis=1)

    result = reconstruct(edit(pressure_coefficients=reordered))
    assert not result.ok and "no few ports are to blame" in result.verdict
    assert result.summary["failed_ports"] == {}
    assert not result.diagnosis.channels["port P7"].ok and "port P7" in result.verdict


def test_a_wrong_centre_of_mass_fails_the_run(edit):
    result = reconstruct(edit(('"-1.3 m"', '"1.3 m"')))
    assert not result.ok and "the centre of mass" in result.verdict


def test_gaps_in_the_pressures_are_filled_with_empty_steps(edit, truth):
    case = edit(pressures=lambda table: table.drop(range(400, 440)))
    record = read_flight(load_case(case), "hybrid").record
    np.testing.assert_allclose(record.time, truth["time_s"])
    assert np.flatnonzero(np.isnan(record.pressures[:, 0])).tolist() == list(range(400, 440))


def test_navigation_covariance_is_read_whole(example):
    cov = read_flight(load_case(example / "case.toml"), "hybrid").record.navigation.cov[-1]
    row = pd.read_csv(example / "navigation.csv").iloc[-1]
    sigmas = row["velocity_down_std [m/s]"] * np.radians(row["pitch_std [deg]"])
    np.testing.assert_allclose(
        [cov[7, 5], cov[5, 7]], sigmas * row["velocity_down_pitch_correlation"]
    )
    assert abs(row["velocity_down_pitch_correlation"]) > 0.1


@pytest.mark.parametrize(
    ("replacement", "tables", "message"),
    [
        (None, {"navigation": changed("radius [m]", lambda r, _: r - 3394e3)}, "not the altitude"),
        (None, {"navigation": changed("velocity_down [m/s]", lambda v, _: -v)}, "check its sign"),
        (None, {"navigation": changed("radius_pitch_correlation", lambda c, _: 1.2)}, "no covar"),
        (None, {"navigation": lambda t: t.drop(columns="yaw_std [deg]")}, "attitude_uncertainty"),
        (None, {"navigation": lambda t: t.drop(range(300, 400))}, "has a gap of 12.6 s"),
        (None, {"imu": changed("acceleration_x [m/s^2]", lambda a, _: -a)}, "negative under drag"),
        (None, {"imu": relabelled("[m/s^2]", "[g]")}, "axial force is .* times"),
        (None, {"imu": relabelled("[rad/s]", "[deg/s]")}, "rate_x is .* deg/s from"),
        (None, {"pressures": relabelled("[Pa]", "[mPa]")}, "pressures are .* times"),
        (None, {"pressures": changed("time [s]", lambda t, _: t + 540)}, "navigation's clock"),
        (None, {"atmosphere": changed("altitude [m]", lambda h, _: h + 30e3)}, "covers 22 to"),
        (None, {"atmosphere": relabelled("[Pa]", "[kPa]")}, "give a temperature of"),
        (None, {"aerodynamics": changed("mach", lambda m, _: m + 2.8)}, "covers mach from 4 to"),
        (None, {"aerodynamics": lambda t: t.drop(11)}, "a row for every combination"),
        (None, {"imu": changed("acceleration_x [m/s^2]", lambda a, _: a.clip(-60))}, "x is satur"),
        (('"7 kPa"', '"7 Pa"'), {}, "6 of its 7 ports never read below full_scale"),
        ((r'^full_scale = "7 kPa"', ""), {}, "port P2 saturates at 7000 Pa"),
        ((r'^noise = "1 Pa"', ""), {}, "give noise, for port P2"),
        ((r"5000 kg m", "50000 kg m"), {}, "no real body"),
        ((r"^\[imu\][^{]*", ""), {}, 'imu: is needed by the hybrid method.*method = "fads"'),
    ],
)
def test_nonsense_is_refused_with_its_cause(edit, replacement, tables, message):
    with pytest.raises(InputError, match=message):
        reconstruct(edit(*filter(None, [replacement]), **tables))


def test_tuning_finds_the_noise_of_the_ports(edit):
    # P1 starts too low, so the untuned run excludes it.
    tuning = tune_case(edit(('"1 Pa"', '"2 Pa"'), ('"5 Pa"', '"2 Pa"')), progress=False)
    np.testing.assert_allclose(tuning.fit.values["port_noise"], [5, *6 * [1]], rtol=0.3)
    assert tuning.ok and list(tuning.settings) == [f"pressures.ports.P{n}.noise" for n in "1234567"]
    assert sum("scatter need not rise" in note for note in tuning.notes) == 2
