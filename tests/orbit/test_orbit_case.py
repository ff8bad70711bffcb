import shutil

import numpy as np
import pandas as pd
import pytest

from jaxrecon.cases import load_case, monte_carlo_case, reconstruct, tune_case, write_example
from jaxrecon.cases.orbit._ephemeris import reference_states
from jaxrecon.cases.orbit._setup import set_up
from jaxrecon.io import InputError
from jaxrecon.io.ccsds import Ephemeris, read_oem, write_oem
from jaxrecon.io.sp3 import read_sp3
from jaxrecon.physics import earth, timescales
from tests.stored import assert_as_stored

STATE = ["x_m", "y_m", "z_m", "vx_m_s", "vy_m_s", "vz_m_s"]
ACCELERATION = ["ax_m_s2", "ay_m_s2", "az_m_s2"]
EPOCH = "2016-12-31T23:50:00"  # a leap second falls in the arc
CLOCK = f'\n[clock]\nepoch = "{EPOCH}"\n'


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return write_example("orbit", tmp_path_factory.mktemp("orbit") / "example")


@pytest.fixture
def case(original, tmp_path):
    return shutil.copytree(original.parent, tmp_path / "case") / "case.toml"


def edit(path, *changes, append=""):
    text = path.read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    path.write_text(text + append)
    return path


def edit_table(path, change):
    table = pd.read_csv(path)
    change(table)
    table.to_csv(path, index=False)


def dates(seconds, scale):
    return timescales.from_tai(timescales.after(timescales.to_tai(EPOCH, "UTC"), seconds), scale)


def errors_after_400_s(table, truth):
    error = (table[STATE] - pd.read_csv(truth, index_col="time_s")[STATE]).loc[400:].to_numpy()
    return np.sqrt(np.mean(np.sum(error.reshape(-1, 2, 3) ** 2, axis=2), axis=0)), error


def test_tuning_the_example_recovers_its_noise_its_orbit_and_its_acceleration(case):
    edit(case, append=CLOCK + '[reference]\nfile = "truth.csv"\nafter = "400 s"\n')
    out = case.parent / "out"
    tuning = tune_case(edit(case, ('"3 m"', '"9 m"')), out, progress=False)
    assert tuning.result.ok
    assert float(tuning.settings["tracking.range_noise"].removesuffix(" m")) == pytest.approx(
        3, rel=0.05
    )
    table = pd.read_csv(out / "orbit.csv", index_col="time_s")
    (position, velocity), error = errors_after_400_s(table, case.parent / "truth.csv")
    assert position < 1 and velocity < 0.006
    sigma = table[[f"{name}_std" for name in STATE]].loc[400:].to_numpy()
    assert 0.4 < np.sqrt(np.mean((error / sigma) ** 2)) < 1.6
    true = pd.read_csv(case.parent / "truth.csv", index_col="time_s")[ACCELERATION].loc[400:]
    assert np.linalg.norm(table[ACCELERATION].loc[400:] - true) < 0.02 * np.linalg.norm(true)

    reported = tuning.result.summary["reference_position_rms_m"]
    assert reported == pytest.approx(position, rel=1e-3)
    (written,) = read_oem(out / "orbit.oem")
    assert (written.frame, written.dates[120][:19]) == ("ITRF", "2016-12-31T23:59:60")
    np.testing.assert_allclose(written.states, table[STATE], atol=1e-3, rtol=0)


def test_the_example_gives_its_stored_orbit(original):
    assert_as_stored(reconstruct(original), "orbit-tuned")


def test_a_late_clock_a_stations_bias_and_a_bad_span_are_all_taken_out(case):
    def spoil(rows):
        time = rows["time [s]"]
        rows["range [m]"] -= 0.02 * rows["range_rate [m/s]"]  # as it was 20 ms before
        rows["range [m]"] += (rows["station"] == "S05") * 30.0 + time.between(2000, 2100) * 900.0

    edit_table(case.parent / "tracking.csv", spoil)
    keys = """[sensors.Range]
    bias = "0 +/- 20 m"
    slow_uncertainty = "0.5 m"
    correlation_time = "10 min"
    delay = "0 +/- 50 ms"
    leave_out = ["2000 s", "2100 s"]
    """
    result = reconstruct(edit(case, append=keys), method="u-bar")
    errors = result.tables["sensor_errors"].set_index("error")
    for name, true, most in (("bias S05", 30, 3), ("bias S06", 0, 3), ("delay", 0.02, 1e-3)):
        estimate, std = errors.loc[f"range {name}", ["estimate", "std"]]
        assert abs(estimate - true) < 3 * std < 3 * most, name
    assert result.tables["slow_errors"]["error"].nunique() == 13
    assert result.summary["range_residual_rms_m"] < 3.1


def test_sentinel_3a_comes_within_a_metre_and_a_centimetre_a_second(real_data):
    folder = real_data.parent / "cases" / "orbit"
    result = reconstruct(folder / "case.toml")
    (position, velocity), _ = errors_after_400_s(result.table.to_pandas(), folder / "truth.csv")
    assert result.ok and position < 1 and velocity < 0.01


def test_the_sp3_file_gives_the_sentinel_case_its_initial_state_and_its_truth(real_data, tmp_path):
    folder, file = real_data.parent / "cases" / "orbit", next(real_data.glob("sentinel3a/*.sp3"))
    truth = pd.read_csv(folder / "truth.csv", index_col="time_s")[STATE]
    whole = read_sp3(file)
    start = whole.dates[np.linalg.norm(whole.states - truth.to_numpy()[0], axis=1).argmin()]
    text = (folder / "case.toml").read_text()
    (tmp_path / "case.toml").write_text(
        f'kind = "orbit"\n[clock]\nepoch = "{start}"\nscale = "TAI"\n'
        f'[reference]\nfile = "{file}"\n'
        f'[initial]\nfile = "{file}"\n'
        'position_uncertainty = "1 m"\nvelocity_uncertainty = "1 mm/s"\n'
        + text[text.index("[tracking]") :]
        .replace('"tr', f'"{folder}/tr')
        .replace('"st', f'"{folder}/st')
    )
    case = load_case(tmp_path / "case.toml")
    setup = set_up(case)
    found = reference_states(case.reference, setup.frame, setup.clock, truth.index.to_numpy(float))
    np.testing.assert_allclose(found, truth, atol=0.01, rtol=0)


def test_a_study_of_the_example_above_a_mask_meets_the_papers_accuracy(case):
    edit(case, append='elevation_mask = "6 deg"\n')
    trials = monte_carlo_case(case, runs=8, method="q-hat", progress=False)
    rows, stations, truth = (
        pd.read_csv(case.parent / name, index_col=index)
        for name, index in (("tracking.csv", None), ("stations.csv", 0), ("truth.csv", 0))
    )
    place = stations.loc[rows["station"]].to_numpy()
    sight = truth.loc[rows["time [s]"], STATE[:3]].to_numpy() - place
    up = place / np.array([6378137.0, 6378137.0, 6356752.3]) ** 2
    sine = np.vecdot(sight, up) / np.linalg.norm(sight, axis=1) / np.linalg.norm(up, axis=1)
    left_out = int(trials.notes[0].split()[0])
    assert left_out == pytest.approx(np.sum(sine < np.sin(np.radians(6))), abs=1) and left_out > 20
    study = trials.study
    late = {name: study.pointwise[name].rmse.value[80:] for name in ("position", "velocity")}
    assert np.sqrt(3 * np.mean(late["position"] ** 2)) < 3
    assert np.sqrt(3 * np.mean(late["velocity"] ** 2)) < 0.05


def test_a_gate_finds_the_wild_ranges_with_u_along_the_orbits_own_axes(case):
    wild, rows = [300, 700, 701, 1200], pd.read_csv(case.parent / "tracking.csv")
    rows.loc[wild, "range [m]"] += 200.0
    rows.to_csv(case.parent / "tracking.csv", index=False)
    edit(case, append='outliers = "Gate"\n[unmodelled]\nsymmetry = "orbital"\n')
    result = reconstruct(case, method="u-bar")

    rejected = result.tables["residuals"].query("rejected and abs(residual) > 100")
    assert rejected[["time_s", "station"]].values.tolist() == rows.iloc[wild, :2].values.tolist()
    assert result.summary["rejected"] <= len(wild) + 0.003 * result.summary["readings"]
    table, truth = result.to_pandas(), case.parent / "truth.csv"
    (position, velocity), _ = errors_after_400_s(table, truth)
    assert position < 1 and velocity < 0.015
    true = pd.read_csv(truth, index_col="time_s")[ACCELERATION].loc[400:]
    assert np.linalg.norm(table[ACCELERATION].loc[400:] - true) < 0.05 * np.linalg.norm(true)


def test_a_mascon_lies_where_the_case_puts_it(case):
    buried = '{gm = "0.02 km^3/s^2", latitude = "0 deg", longitude = "90 deg", depth = "100 km"}'
    plain = set_up(load_case(case)).problem.gravity
    edit(case, ("[dynamics]", f"[dynamics]\nmascons = [{buried}]"))
    field, above = set_up(load_case(case)).problem.gravity, np.array([0.0, 7378137.0, 0.0])
    expected = -2e7 * (1 / 1100e3**2 + 1 / 6278137.0**2)  # its pull here, and on the Earth
    extra = field.acceleration(above) - plain.acceleration(above)
    np.testing.assert_allclose(extra, [0, expected, 0], atol=1e-12)


def test_a_tdm_in_gps_time_gives_the_same_problem_as_the_table(case):
    expected = set_up(load_case(edit(case, append=CLOCK))).problem.tracking
    lines = ["CCSDS_TDM_VERS = 2.0"]
    for station, rows in pd.read_csv(case.parent / "tracking.csv").groupby("station"):
        lines += ["META_START", "TIME_SYSTEM = GPS", "PARTICIPANT_1 = SAT", "PATH = 2,1,2"]
        lines += [f"PARTICIPANT_2 = {station.lower()}", "META_STOP", "DATA_START"]
        for date, (*_, distance, rate) in zip(
            dates(rows["time [s]"], "GPS"), rows.values, strict=True
        ):
            lines += [f"RANGE = {date} {2 * distance / 1e3}", f"PR_N0 = {date} 30"]
            lines += [f"DOPPLER_INSTANTANEOUS = {date} {2 * rate / 1e3}"]
        lines += ["DATA_STOP"]
    (case.parent / "pass.tdm").write_text("\n".join(lines))
    edit(case, ("tracking.csv", "pass.tdm"), ("light_time = false", "round_trip = true"))
    edit(case, append='scale = "UTC"\n')

    setup = set_up(load_case(case))
    assert setup.problem.light_time == "two-way"
    assert ["PR_N0" in warning for warning in setup.warnings] == [True]
    found, expected = (
        rows.select(np.lexsort((rows.station, rows.time)))
        for rows in (setup.problem.tracking, expected)
    )
    for name, values in expected.readings.items():
        given = np.isfinite(found.readings[name])
        np.testing.assert_allclose(found.readings[name][given], values, rtol=1e-14)
        np.testing.assert_array_equal(found.time[given], expected.time)
        np.testing.assert_array_equal(found.station[given], expected.station)


def test_an_initial_state_is_interpolated_from_an_oem_in_another_frame(case):
    truth = pd.read_csv(case.parent / "truth.csv", index_col="time_s")[STATE]
    epoch, time = timescales.to_tai(EPOCH, "UTC"), truth.index.to_numpy()
    to_inertial = np.linalg.inv(earth.frame_transform("earth-fixed", time, epoch))
    inertial = np.matvec(to_inertial, truth.to_numpy())
    states = np.matvec(earth.frame_transform("eme2000", time, epoch), inertial)
    text = case.read_text()
    initial = '[initial]\nfile = "a.oem"\ntime = "625 s"\nposition_uncertainty = "10 m"\n'
    initial += 'velocity_uncertainty = "1 cm/s"\n'
    case.write_text('kind = "orbit"\n' + initial + text[text.index("[tracking]") :] + CLOCK)

    write_oem(
        case.parent / "a.oem", Ephemeris(dates(time[::12], "TT"), states[::12], "TT", "EME2000")
    )
    setup = set_up(load_case(case))
    np.testing.assert_allclose(setup.problem.initial, inertial[125], atol=1e-3, rtol=0)
    assert setup.frame == "eme2000" and "before initial.time" in setup.warnings[0]

    write_oem(
        case.parent / "a.oem", Ephemeris(dates(time[::120], "TT"), states[::120], "TT", "GCRF")
    )
    with pytest.raises(InputError, match="nor enough close states"):
        set_up(load_case(case))


def scale(column, factor):
    def change(table):
        table[column] *= factor

    return change


@pytest.mark.parametrize(
    ("file", "change", "cause"),
    [
        ("tracking.csv", scale("range_rate [m/s]", -1), "range_rate have the opposite sign"),
        ("tracking.csv", scale("range [m]", 1e-3), "range are a thousandth"),
        ("tracking.csv", scale("range [m]", 2), "twice .* tracking.round_trip"),
        ("tracking.csv", scale("range [m]", 0), "declare it as missing"),
        ("tracking.csv", scale("time [s]", 1e3), "change 0.001 times as fast"),
        ("tracking.csv", scale("time [s]", 0), "already has another range"),
        ("tracking.csv", lambda table: table.pop("range [m]"), "range"),
        ("stations.csv", scale("z [m]", 1e-3), "is at an altitude of"),
        ("stations.csv", scale("z [m]", -1), "below the horizon"),
        ("stations.csv", scale("station", 2), '"S01" is not in the table'),
    ],
)
def test_a_slip_in_a_table_is_named_before_the_run(case, file, change, cause):
    edit_table(case.parent / file, change)
    with pytest.raises(InputError, match=cause):
        set_up(load_case(case))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("100 m", "100 km", "initial.position: .* check the unit"),
        ("0.1 m/s", "0.1 km/s", "initial.velocity: .* check the unit"),
        ('["5197', '["-5197', "initial: misses the first values of range"),
        (" +/- 100 m", " m", "position_uncertainty"),
        ('"0 s"', '"2 h"', "later than all the tracking"),
        ('"0 s"', '"2020-01-01"', "initial.time uses dates"),
        ('"earth-fixed"', '"EME2000"', "initial.frame: needs a date"),
        ("[dynamics]", '[dynamics]\nthird_bodies = ["Moon"]', "third_bodies: needs a date"),
        ('range_noise = "3 m"', "", "range_noise: is needed"),
    ],
)
def test_a_slip_in_the_case_is_named_before_the_run(case, old, new, cause):
    with pytest.raises(InputError, match=cause):
        set_up(load_case(edit(case, (old, new))))


def test_geodetic_stations_and_a_table_of_harmonics(case):
    (case.parent / "stations.csv").write_text(
        "station,latitude [deg],longitude [deg],altitude [km],range_bias [m]\n"
        "S01,81,77,0,7\n" + "".join(f"S{n:02},90,0,1,\n" for n in range(2, 14))
    )
    (case.parent / "field.csv").write_text("degree,order,c,s\n0,0,1,0\n2,0,-4.84165e-4,0\n")
    harmonics = 'harmonics = {file = "field.csv", gm = "398600 km^3/s^2", radius = "6378 km"} #'
    edit(case, ('gravity = "two-body"', harmonics), ('# range_bias = "0', 'range_bias = "2'))
    problem = set_up(load_case(case)).problem
    np.testing.assert_allclose(problem.stations[1], [0, 0, 6357752.314], atol=1e-3)
    mean, std = problem.station_biases("range")
    assert (mean[:2].tolist(), std[:2].tolist()) == ([7, 2], [10, 10])
    polar = float(problem.gravity.potential(np.array([0, 0, 6378e3])))
    assert polar == pytest.approx(398600e9 / 6378e3 * (1 - 1.082626e-3), rel=1e-8)

    edit(case.parent / "field.csv", ("-4.84165e-4", "-1.0826e-3"))
    with pytest.raises(InputError, match=r"line 3: .* fully normalised"):
        set_up(load_case(case))
