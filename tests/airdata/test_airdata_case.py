"""The `airdata` kind, from its example's files, against the simulator's truth."""

import json
import re
import shutil

import jax
import numpy as np
import pandas as pd
import pytest

from jaxrecon.cases import load_case, monte_carlo_case, reconstruct, tune_case, write_example
from jaxrecon.cases.airdata._reading import read_flight
from jaxrecon.io import InputError
from jaxrecon.systems.airdata import NewtonianPressures, build

ATMOSPHERE = {"log_density", "log_pressure", "wind_error"}


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    return write_example("airdata", tmp_path_factory.mktemp("airdata")).parent


@pytest.fixture(scope="module")
def truth(example):
    return pd.read_csv(example / "truth.csv")


@pytest.fixture(scope="module")
def hybrid(example):
    return reconstruct(example / "case.toml", example / "out")


@pytest.fixture
def edit(example, tmp_path):
    """A copy of the example, with patterns in its case replaced and its tables changed."""

    def edited(*replacements, **tables):
        shutil.copytree(example, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("out"))
        text = (tmp_path / "case.toml").read_text()
        for old, new in replacements:
            text, count = re.subn(old, new, text, flags=re.MULTILINE)
            assert count, old
        (tmp_path / "case.toml").write_text(text)
        for name, change in tables.items():
            change(pd.read_csv(example / f"{name}.csv")).to_csv(
                tmp_path / f"{name}.csv", index=False
            )
        return tmp_path / "case.toml"

    return edited


def changed(column, function):
    return lambda table: table.assign(**{column: function(table[column], table)})


def relabelled(old, new):
    return lambda table: table.rename(columns=lambda name: name.replace(old, new))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def density_error(result, truth):
    return rms(result.table["density_kg_m3"].values / truth["density_kg_m3"] - 1)


def test_every_column_agrees_with_the_truth(hybrid, truth, example):
    assert hybrid.ok and not hybrid.warnings
    table = pd.read_csv(example / "out" / "profile.csv")
    np.testing.assert_array_equal(table["time_s"], truth["time_s"])
    for name in truth.columns[1:]:
        assert rms((table[name] - truth[name]) / table[f"{name}_std"]) < 3, name
    assert rms(table["dynamic_pressure_pa"] / truth["dynamic_pressure_pa"] - 1) < 0.005
    assert rms(table["alpha_deg"] - truth["alpha_deg"]) < 0.15
    assert density_error(hybrid, truth) < 0.05
    assert json.loads((example / "out" / "summary.json").read_text())
    assert len(pd.read_csv(example / "out" / "aero_parameters.csv")) == 14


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


def stuck(readings, table):
    return readings.where(table["time [s]"] < 70, readings[table["time [s]"] == 70].item())


def drifting(readings, table):
    return readings + 4 * (table["time [s]"] - 150).clip(lower=0)


@pytest.mark.parametrize(
    ("port", "fault", "status"),
    [("P1", stuck, "stuck"), ("P5", drifting, "drifting"), ("P3", stuck, "stuck")],
)  # P3 sticks while saturated, so it never returns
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


def test_a_wrong_centre_of_mass_fails_the_run(edit):
    result = reconstruct(edit(('"-1.3 m"', '"1.3 m"')))
    assert not result.ok and "the centre of mass" in result.verdict


def test_newtonian_models_stand_in_for_tables(edit):
    shape = 'shape = "sphere-cone"\nhalf_angle = "70 deg"\nnose_radius = "1.125 m"'
    case = edit((r'^table = "pressure.*\n.*', ""), (r'^table = "aerodynamics.*', shape))
    setup = read_flight(load_case(case), "hybrid").setup
    assert isinstance(setup.ports.distribution, NewtonianPressures)
    assert setup.ports.distribution.uncertainty == 0.05
    assert setup.vehicle.aerodynamics.sigmas[0] == pytest.approx(0.03)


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
        (None, {"atmosphere": lambda t: t[:60]}, "atmosphere.file: covers -8 to"),
        (None, {"atmosphere": relabelled("[Pa]", "[kPa]")}, "give a temperature of"),
        (None, {"aerodynamics": lambda t: t[t["mach"] > 3]}, "covers mach from 4 to 40"),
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
    window = ("^# until.*", 'start = "150 s"\nuntil = "170 s"')
    tuning = tune_case(edit(window, ('"1 Pa"', '"3 Pa"')), method="fads", progress=False)
    np.testing.assert_allclose(tuning.fit.values["port_noise"], [5, *6 * [1]], rtol=0.3)
    assert tuning.result.ok and "pressures.ports.P2.noise" in tuning.settings


def test_monte_carlo_finds_sads_as_good_as_its_axial_coefficient(edit):
    case = edit(("^# until.*", 'start = "60 s"\nuntil = "63 s"'))
    score = monte_carlo_case(case, runs=60, method="sads", progress=False).study.overall
    assert score["dynamic_pressure"].std == pytest.approx(1.0, rel=0.1)  # Table 1: 3% at 3 sigma
    assert score["dynamic_pressure"].rmse.value == pytest.approx(1.0, rel=0.3)
