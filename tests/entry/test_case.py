import json
import math
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

from jaxrecon.cases import load_case, monte_carlo_case, reconstruct, tune_case
from jaxrecon.cases.entry import KIND
from jaxrecon.cases.entry._checks import bias_taken_for_air
from jaxrecon.cases.entry._reading import read_case
from jaxrecon.io import InputError
from jaxrecon.physics.aerodynamics import Flow
from jaxrecon.physics.planets import value_at
from jaxrecon.systems.entry import bayesian, direct
from tests.entry.sensors import further_sensors
from tests.stored import assert_as_stored

AXIAL = "axial [m/s^2]"


def change_readings(case, change):
    path = case.parent / "accelerometer.csv"
    frame = pd.read_csv(path)
    frame[AXIAL] = change(frame[AXIAL])
    frame.to_csv(path, index=False)
    return case


@pytest.mark.parametrize("method", ["bayesian", "direct"])
def test_the_example_comes_back_with_its_error_budget(example, tmp_path, method):
    result = reconstruct(example, tmp_path, method=method)
    assert result.ok and not result.warnings
    assert_as_stored(result, f"entry-{method}")
    profile, truth = pd.read_csv(tmp_path / "profile.csv"), pd.read_csv(example / "truth.csv")
    np.testing.assert_array_equal(profile["time_s"], truth["time_s"])
    for name in (
        "radius_m",
        "altitude_m",
        "speed_m_s",
        "density_kg_m3",
        "pressure_pa",
        "temperature_k",
    ):
        assert ((profile[name] - truth[name]) / profile[f"{name}_std"]).abs().median() < 3
    assert (profile["temperature_k"] - truth["temperature_k"]).abs().median() < 5
    assert json.loads((tmp_path / "summary.json").read_text())

    found = {"bayesian": partial(bayesian, budget=True), "direct": direct}[method](
        *read_case(load_case(example))[:2]
    ).profile
    assert "Error budget" in (tmp_path / "report.html").read_text()
    for name in ("density", "temperature"):
        total = sum(parts[name] for parts in found.variance.values())
        np.testing.assert_allclose(np.sqrt(total), found.std[name], rtol=0.01)
    share = np.sqrt(found.variance["aerodynamics"]["density"]) / found.mean["density"]
    assert np.nanmedian(share) == pytest.approx(0.03, rel=0.01)


@pytest.mark.parametrize("method", ["bayesian", "direct"])
def test_tuning_finds_the_simulated_noise_and_gives_it_as_keys(example, method):
    tuning = tune_case(example, method=method, progress=False)
    assert tuning.ok
    for name in ("noise", "relative_noise"):
        assert abs(tuning.fit.values[name] - 0.003) < 3 * tuning.fit.std[name] < 0.0006
    noise = float(tuning.settings["accelerometer.noise"].split()[0])
    assert tuning.result.summary["noise_m_s2"] == pytest.approx(noise, rel=1e-3)


def test_a_study_draws_the_stated_errors(edit, unoptimised_once):
    """With a slow error, of 30 times the noise, that nothing but its keys accounts for."""
    slow = '[sensors.accelerometer]\nslow_uncertainty = "0.1 m/s^2"\ncorrelation_time = "40 s"\n'
    case = edit(("[atmosphere]", slow + "[atmosphere]"))
    trials = monte_carlo_case(case, runs=12, method="direct", progress=False)
    speed = trials.study.overall["speed"]
    assert trials.ok and 0.5 < speed.rmse.value / speed.std < 1.6
    # Integrated over t = 190 s, its variance is 2 std^2 time^2 (t / time - 1 + exp(-t / time)).
    last = trials.study.pointwise["speed"].std[-1]
    assert last == pytest.approx(0.1 * 40 * np.sqrt(2 * 3.76), rel=0.3)


def test_a_run_of_the_smoothers_study_holds_its_truth(example):
    """Outside `jit`, a run shares the programs of the other tests."""
    loaded = KIND.load(load_case(example), "bayesian", "montecarlo")
    problem, truth = loaded.problem.truth(jax.random.key(0))
    assert (
        np.abs(
            problem.data.readings["accelerometer"] - loaded.problem.data.readings["accelerometer"]
        ).max()
        > 1
    )
    trial = problem.solve().series.against(truth, loaded.scores)
    for name in loaded.scores:
        assert np.nanmedian(np.abs(trial.estimate[name] - trial.truth[name]) / trial.std[name]) < 3


def test_every_further_sensor_joins_an_axial_case_and_carries_it_past_until(edit, example):
    truth = pd.read_csv(example / "truth.csv")
    case = edit(
        ('# until = "190 s"', 'until = "170 s"\nlearn_noise = false\nrelative_noise = 0.003'),
        ('"0.002 m/s^2"', '"0.003 m/s^2"'),
        ("sign = 1", 'sign = -1\nbias = "0.5 +/- 0.001 m/s^2"'),
    )
    change_readings(case, lambda a: 0.5 - a)
    some = truth.iloc[3::4]
    heights = {"time [s]": some.time_s + 0.4, "altitude [m]": some.altitude_m + 1000}
    heights = pd.DataFrame(heights)[some.time_s > 120]
    heights.iloc[:, 1] += np.random.default_rng(1).normal(0, 5, len(heights))
    heights.iloc[10, 1] += 3000  # a false echo
    heights.iloc[20:25, 1] += 15  # too little for the gate
    heights.to_csv(case.parent / "altimeter.csv", index=False)
    keys = """
        [altimeter]
        file = "altimeter.csv"
        noise = "5 m"
        terrain = "-1000 m"
        [sensors.altimeter]
        delay = "0.3 +/- 0.2 s"
        outliers = "gate"
        leave_out = [["140.5 s", "145.5 s"]]
    """
    case.write_text(case.read_text() + keys + further_sensors(truth, case.parent, air_after=160))
    result = reconstruct(case)
    assert result.ok, result.verdict
    table, truth = result.to_pandas(), truth.set_index("time_s")
    for name in ("altitude_m", "speed_m_s", "density_kg_m3", "temperature_k"):
        assert ((table[name] - truth[name]).abs() / table[f"{name}_std"]).median() < 2.5
    # Unaided, the altitude is good to 600 m, and the density to C_A's 3%.
    end = table.loc[188.0]
    assert end.altitude_m_std < 25 and table.latitude_deg_std.iloc[-1] < 0.001
    assert end.density_kg_m3_std < 0.01 * end.density_kg_m3 and np.isnan(end.axial_coefficient)
    errors = result.tables["sensor_errors"].set_index("error")
    for name, true in {
        "accelerometer bias": 0.5,
        "doppler bias": 3,
        "altimeter delay": 0.4,
    }.items():
        assert (
            abs(errors.estimate[name] - true) < 3 * errors["std"][name] < 3 * errors.prior_std[name]
        )


@pytest.mark.parametrize(("stated", "faulted"), [(0, True), (0.02, False)])
def test_a_bias_that_would_pass_for_air_is_named(edit, stated, faulted):
    case = edit(("sign = 1", f'bias = "{stated} +/- 0.03 m/s^2"'))
    record = read_case(load_case(change_readings(case, lambda a: a + 0.02))).record
    assert bool(bias_taken_for_air(record, 0.003)) == faulted


def test_a_span_left_out_is_a_gap_and_a_known_delay_moves_the_readings(edit):
    whole = read_case(load_case(edit())).record
    keys = '[sensors.accelerometer]\nleave_out = [["60 s", "70 s"]]\ndelay = "1 s"\n[atmosphere]'
    record = read_case(load_case(edit(("[atmosphere]", keys)))).record
    stamps = whole.time[4:]
    np.testing.assert_array_equal(record.time, stamps - 1)
    expected = np.where((stamps >= 60) & (stamps <= 70), np.nan, whole.deceleration[4:])
    np.testing.assert_array_equal(record.deceleration, expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sign = 1", "sign = -1", "set sign = 1"),
        ('radius = "3522.2', 'radius = "125', "is it an altitude"),
        ('radius = "3522.2', 'altitude = "3522.2', "is it a radius"),
        ("5600 +/- 1 m/s", "5.6 m/s", "entry.speed"),
        ("-13 +/-", "13 +/-", "ascending"),
        ("600 kg", "600 g", "mass over area"),
        ('time = "0 s"', 'time = "500 s"', "only 0 readings"),
        ('"0.002 m/s^2"', '"0.02 km/s^2"', "accelerometer.noise"),
        ('"mars"', '"marz"', "mars"),
        ('diameter = "2.65 m"', "", "give diameter or area"),
        ('table = "ca.csv"', 'shape = "sphere-cone"', "half_angle"),
        ("# until", 'bias = "1 m/s^2"\n[sensors.accelerometer]\nbias = "1 m/s^2"#', "only one"),
        ("-13 +/-", "-30 +/-", "underground"),
    ],
)
def test_nonsense_in_the_case_is_refused(edit, old, new, message):
    with pytest.raises(InputError, match=message):
        reconstruct(edit((old, new)), method="direct")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: a * 1000, "add up to"),
        (lambda a: a * 9.81, "add up to"),
        (lambda a: a / 1000, "thinner with depth"),
        (lambda a: a / 9.81, "thinner with depth"),
        (lambda a: a.clip(upper=50), 'saturated sensor. Set full_scale = "50 m/s'),
    ],
)
def test_nonsense_in_the_readings_is_refused(edit, change, message):
    with pytest.raises(InputError, match=message):
        reconstruct(change_readings(edit(), change), method="direct")


def test_too_low_an_entry_speed_shows_in_the_temperature(edit):
    result = reconstruct(edit(("5600 +/-", "5100 +/-")), method="direct")
    assert any("faster than in any known atmosphere" in warning for warning in result.warnings)


def test_coarse_rounding_is_not_taken_for_saturation(edit):
    case = change_readings(edit(('"0.002 m/s^2"', '"0.3 m/s^2"')), np.round)
    assert not read_case(load_case(case)).remarks.rejected


def test_a_declared_range_turns_saturation_into_a_listed_gap(edit, example):
    case = edit(("sign = 1", 'full_scale = "60 m/s^2"'))
    result = reconstruct(change_readings(case, lambda a: a.clip(upper=60)), method="direct")
    clipped = pd.read_csv(example / "accelerometer.csv")[AXIAL] >= 60
    assert len(result.tables["rejected"]) == clipped.sum() > 20
    assert np.isnan(result.table["density_kg_m3"].values[clipped]).all()
    speed = pd.read_csv(example / "truth.csv")["speed_m_s"].iloc[-1]
    assert abs(result.table["speed_m_s"][-1] - speed) < 3 * result.table["speed_m_s_std"][-1]


def test_a_table_must_cover_the_flight(edit):
    case = edit()
    for lowest, highest in ((0.5, 3), (2.5, 30)):
        table = pd.DataFrame(
            {"mach": np.linspace(lowest, highest, 9), "ca": np.linspace(1.5, 1.7, 9)}
        )
        table.to_csv(case.parent / "ca.csv", index=False)
        if highest == 3:
            with pytest.raises(InputError, match="does not cover"):
                reconstruct(case, method="direct")
        else:
            assert "does not cover" in reconstruct(case, method="direct").warnings[0]


def test_assumptions_and_a_parachute_are_pointed_out(edit):
    case = edit(('lift_to_drag = "0 +/- 0.002"', ""))
    change_readings(case, lambda a: a.where(a.index < 720, 6 * a))
    remarks = read_case(load_case(case)).remarks
    assert any("zero lift was assumed" in note for note in remarks.notes)
    assert "parachute" in remarks.warnings[0]
    _, record, *_, remarks = read_case(load_case(edit(('# until = "190 s"', 'until = "179 s"'))))
    assert record.time[-1] == 179 and not remarks.warnings


def test_own_planet_and_tables(edit, tmp_path):
    own = 'name = "Barsoom"\ngm = "42828 km^3/s^2"\nequatorial_radius = "3390 km"\n'
    own += 'rotation_rate = "350.89 deg/day"\nmolar_mass_table = "gas.csv"'
    case = edit(
        ('name = "mars"', own),
        ('mass = "600 kg"', 'mass_table = "mass.csv"'),
        ('radius = "3522.2', 'altitude = "130'),
        ('diameter = "2.65 m"', f'area = "{math.pi} m^2"'),
    )
    (tmp_path / "gas.csv").write_text("altitude [km],molar_mass [g/mol]\n200,30\n0,44\n")
    (tmp_path / "mass.csv").write_text("time [s],mass [kg]\n0,600\n200,500\n")
    grid = "alpha [deg],mach,ca\n10,2,1.3\n0,30,1.7\n0,2,1.5\n10,30,1.5\n"
    (tmp_path / "ca.csv").write_text(grid)
    entry = read_case(load_case(case))[0]
    assert entry.state.radius == pytest.approx(3520e3)
    assert entry.planet.rotation_rate == pytest.approx(7.0882e-5, rel=1e-4)
    assert value_at(entry.planet.gas.molar_mass, 100e3) == pytest.approx(0.037)
    assert entry.vehicle.sensitivity(100.0, 10.0, 1.0) == pytest.approx(50 * math.pi / 550)
    assert entry.vehicle.aerodynamics(Flow(0, 1, 16.0, 1, math.radians(5))) == pytest.approx(1.5)

    (tmp_path / "ca.csv").write_text(grid.removesuffix("10,30,1.5\n"))
    with pytest.raises(InputError, match="do not fill a grid"):
        read_case(load_case(case))


def test_a_sensor_that_settles_after_a_change_of_range_loses_the_whole_burst(edit):
    def settling(readings):
        return readings * np.r_[np.ones(250), 40, 45, 40, 25, 12, 6, 3, 1.8, np.ones(503)]

    rejected = read_case(load_case(change_readings(edit(), settling))).remarks.rejected
    np.testing.assert_array_equal(rejected["time_s"], np.arange(250, 258) / 4)


def test_a_coarse_upper_range_is_not_taken_for_saturation(edit):
    time = np.arange(6000) / 32
    drag = 70 * np.exp(-(((time - 95) / 30) ** 2))
    case = edit()
    frame = {"time [s]": time, AXIAL: np.where(drag > 7, 0.06 * np.round(drag / 0.06), drag)}
    pd.DataFrame(frame).to_csv(case.parent / "accelerometer.csv", index=False)
    assert not read_case(load_case(case)).remarks.rejected


def test_rows_that_contradict_each_other_are_left_out_unless_the_clock_is_coarse(edit):
    case, path = load_case(edit()), edit().parent / "accelerometer.csv"
    frame = pd.read_csv(path)
    pd.concat([frame, frame.loc[[300]].assign(**{AXIAL: 0.0})]).to_csv(path, index=False)
    record = read_case(case).record
    np.testing.assert_array_equal(record.time[record.sampled], frame["time [s]"].drop(300))
    assert any("2 rows were left out" in note for note in case.origin.notes)
    frame.round({"time [s]": 0}).to_csv(path, index=False)
    with pytest.raises(InputError, match="has the same time"):
        read_case(case)


def test_a_body_may_be_let_go_slowly(edit):
    case = change_readings(edit(("5600 +/-", "50 +/-")), lambda a: a / 20)
    assert read_case(load_case(case)).entry.state.speed == 50


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"mars"', '"mars"\nmolar_mass = "29 g/mol"', "in proportion to it"),
        ('time = "0 s"', 'time = "50 s"', "drag before entry.time"),
    ],
)
def test_doubtful_inputs_are_warned_of(edit, old, new, words):
    assert words in read_case(load_case(edit((old, new)))).remarks.warnings[0]


@pytest.mark.parametrize(
    ("change", "parachute"),
    [
        (("5600 +/-", "5700 +/-"), 1),
        (("5600 +/-", "4600 +/-"), 1),
        (("5600 +/-", "5840 +/-"), 1),  # as from the wrong frame
        (("sign = 1", ""), 6),
    ],
)
def test_an_impossible_atmosphere_fails(edit, change, parachute):
    case = change_readings(edit(change), lambda a: a.where(a.index < 720, parachute * a))
    result = reconstruct(case, method="direct")
    assert not result.ok and "Check the entry state" in result.verdict
